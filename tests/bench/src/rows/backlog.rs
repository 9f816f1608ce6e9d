//! A million waiting retries, with the million events, deliveries and attempts that made them.
//!
//! The backlog is built through the API: destinations on a closed port fail each event once, and
//! their retry is a day away.

use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use hookwright_api::v1::{CircuitBreaker, Destination, HealthPolicy, RetryPolicy};

use super::{
    Bench,
    history::{self, Landmarks, RARE_TYPE},
};
use crate::{
    api::Api,
    load::{self, Load, Routing},
    receiver::loopback_socket,
    report::{Target, Unit},
    server::Server,
};

const SMALL: usize = 10_000;
const LARGE: usize = 1_000_000;
/// A failing destination gets few requests at a time, so one alone would fill slowly.
const FAILING_STREAMS: usize = 20;
/// More than one page, of each kind of row that stays rare.
const RARE_EVENTS: usize = 100;
const NAME: &str = "With 1,000,000 waiting retries";

impl Bench<'_> {
    pub(super) async fn backlog(&mut self) -> Result<()> {
        let (options, closed) = (self.options, loopback_socket()?);
        let url = format!("http://{}/", closed.local_addr()?);
        let (mut server, healthy) = self.fresh_server().await?;
        let api = server.api.clone();
        let failing = create_failing(&api, "waiting", &url, FAILING_STREAMS, 1).await?;
        let dying = create_failing(&api, "dying", &url, 1, 0).await?;

        // The rare rows are the oldest, so a page that scans for them reads all the others first.
        let rare = Load { event_type: RARE_TYPE, ..Load::new(1, RARE_EVENTS, RARE_EVENTS) };
        let calls = rare.publish(&api, &healthy).await?;
        load::account(&self.receiver, &calls, Routing::Paired).await?;
        rare.publish(&api, &dying).await?;
        api.recorded(&dying[0], RARE_EVENTS).await?;
        let small = options.scaled(SMALL).div_ceil(FAILING_STREAMS);
        let large = options.scaled(LARGE).div_ceil(FAILING_STREAMS);
        server.explain(fill(&api, &failing, 0, small).await)?;
        let landmarks = Landmarks {
            busy: failing[0].clone(),
            quiet: dying[0].clone(),
            event: calls.iter().flat_map(|call| &call.event_ids).next().context("no id")?.clone(),
            early: SystemTime::now().into(),
        };
        let before = server.explain(history::time_pages(&api, &landmarks).await)?;

        eprintln!("{}: building the backlog", self.database);
        let started = Instant::now();
        server.explain(fill(&api, &failing, small, large).await)?;
        self.note("Building the backlog", started.elapsed().as_secs_f64(), Unit::Seconds);
        self.note(
            "Building the backlog: peak server memory",
            server.peak_megabytes()?,
            Unit::Megabytes,
        );
        for _ in 0..options.runs {
            let after = server.explain(history::time_pages(&api, &landmarks).await)?;
            self.compare_pages(&before, &after);
        }
        drop(api);

        for _ in 0..options.runs {
            server = self.restart(server, &healthy).await?;
            self.against_first_row(NAME, &server, &healthy, 80.0).await?;
            let (measure, memory) =
                (format!("{NAME}: peak server memory"), server.peak_megabytes()?);
            self.judge(&measure, memory, Unit::Megabytes, Target::Under(150.0));
        }
        server.explain(check_waiting(&server.api, &failing, large).await)?;
        server.stop().await?;
        Ok(())
    }

    async fn restart(&mut self, server: Server, stream: &[String]) -> Result<Server> {
        let place = server.stop().await?;
        let started = Instant::now();
        let server = Server::start(self.options, place).await?;
        let listening = started.elapsed();
        let calls = server.explain(Load::new(1, 1, 1).publish(&server.api, stream).await)?;
        let receipt =
            server.explain(load::account(&self.receiver, &calls, Routing::Paired).await)?;
        let (measure, time) =
            (format!("{NAME}: start to first webhook"), listening + receipt.elapsed);
        self.judge(&measure, time.as_secs_f64(), Unit::Seconds, Target::Under(2.0));
        Ok(server)
    }

    fn compare_pages(&mut self, before: &[(&str, f64)], after: &[(&str, f64)]) {
        let mut worst = 0.0_f64;
        for ((page, small), (_, large)) in before.iter().zip(after) {
            self.note(&format!("Page of {page}, at 1,000,000 rows"), *large, Unit::Millis);
            self.note(&format!("Page of {page}, against 10,000 rows"), large / small, Unit::Times);
            worst = worst.max(large / small);
        }
        let measure = "The history page that slows most from 10,000 to 1,000,000 rows";
        self.judge(measure, worst, Unit::Times, Target::AtMost(3.0));
    }
}

/// Streams that go on sending to `url` however often it fails.
async fn create_failing(
    api: &Api,
    name: &str,
    url: &str,
    count: usize,
    retries: u32,
) -> Result<Vec<String>> {
    let intervals = vec![prost_types::Duration { seconds: 24 * 60 * 60, nanos: 0 }];
    let destination = Destination {
        url: url.to_owned(),
        retry_policy: Some(RetryPolicy {
            max_retries: Some(retries),
            intervals,
            ..Default::default()
        }),
        circuit_breaker: Some(CircuitBreaker { disabled: true, ..Default::default() }),
        ..Default::default()
    };
    let off =
        HealthPolicy { min_success_rate: Some(0), max_pending: Some(0), ..Default::default() };
    api.create_pairs(name, vec![destination; count], Some(off)).await
}

/// Takes each stream from `from` waiting retries to `to`.
async fn fill(api: &Api, streams: &[String], from: usize, to: usize) -> Result<()> {
    const PER_CALL: usize = 100;
    let (calls, rest) = ((to - from) / PER_CALL, (to - from) % PER_CALL);
    for (per_call, each) in [(PER_CALL, calls * PER_CALL), (rest, rest)] {
        if each > 0 {
            Load::new(4, per_call, each * streams.len()).publish(api, streams).await?;
        }
    }
    check_waiting(api, streams, to).await
}

async fn check_waiting(api: &Api, streams: &[String], count: usize) -> Result<()> {
    for stream in streams {
        let stats = api.recorded(stream, count).await?;
        let found = [stats.pending_count, stats.total.unwrap_or_default().failed_count];
        ensure!(found == [count as u64; 2], "{stream} should have {count} waiting: {stats:?}");
    }
    Ok(())
}
