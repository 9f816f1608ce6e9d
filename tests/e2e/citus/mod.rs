//! Clusters of a test's own. `scripts/test` also runs the tests of PostgreSQL on a shared one, and
//! `faults` has a cluster whose workers are killed and rebalanced.

mod distribute;
mod main_job;
mod workers;

use std::time::Duration;

use futures_util::future::join_all;
use hookwright_harness::{v1::*, *};

use crate::support::*;

/// Enough that each worker holds some.
const STREAMS: usize = 12;

async fn start_citus(workers: usize) -> Citus {
    Citus::start(workers, &["fsync=off", "citus.shard_count=8"], Home::Temporary).await
}

/// Creates streams that lead to `receiver`.
async fn create_streams(api: &Api, receiver: &Receiver) -> Vec<String> {
    let streams: Vec<_> = (0..STREAMS).map(|n| format!("orders-{n}")).collect();
    for id in &streams {
        api.create_stream(wide_stream(api, id, 1, receiver).await).await;
    }
    streams
}
