//! The time from the promotion of a synchronous standby until a cluster of three nodes works again.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use hookwright_harness::{Home, Postgres};
use tokio::time::{sleep, timeout};

use super::{Bench, site::Site};
use crate::{
    load::Load,
    report::Unit,
    server::{Launch, Place, Server},
    tasks::{PATIENCE, until},
};

/// From the crash to the promotion. The longer one outlasts the nodes' leases.
const OUTAGES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(12)];
const LOAD_BEFORE_CRASH: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

impl Bench<'_> {
    pub(super) async fn failover(&mut self) -> Result<()> {
        for _ in 0..self.options.runs {
            for outage in OUTAGES {
                let seconds = self.fail_over(outage).await?.as_secs_f64();
                let name = format!("Failover after {outage:?}: until all destinations are sent to");
                self.record(&name, seconds, Unit::Seconds);
            }
        }
        Ok(())
    }

    /// Fails unless every acknowledged event arrives. Some may arrive twice.
    async fn fail_over(&self, outage: Duration) -> Result<Duration> {
        let mut primary = Postgres::start_in(Home::Folder(&self.options.directory), &[]).await;
        let standby = primary.start_replica().await;
        primary.reload_with("synchronous_standby_names", "*").await;
        let url =
            format!("postgres://postgres@{},{}/postgres", primary.address(), standby.address());
        let (launch, everyday) = (Launch { nodes: 3, ..self.launch() }, self.everyday());
        let server = Server::start(self.options, launch, Place::new(self.options, Some(url))?);
        let Site { server, receiver, streams, .. } = Self::site_on(server.await?, everyday).await?;

        // A round is one event for each stream. Only the ids of whole rounds are known.
        let round = async || {
            let load = Load { events: streams.len(), ..everyday.load };
            let calls = load.publish(&server.api, &streams).await?;
            anyhow::Ok(Vec::from_iter(calls.into_iter().flat_map(|call| call.event_ids)))
        };
        let mut acknowledged = Vec::new();
        let publish = async {
            while let Ok(ids) = round().await {
                acknowledged.extend(ids);
            }
        };
        tokio::join!(publish, async {
            sleep(LOAD_BEFORE_CRASH).await;
            primary.kill().await;
            sleep(outage).await;
        });
        ensure!(!acknowledged.is_empty(), "nothing was published before the crash");
        // The standby takes writes at some moment within this call, so the time errs on the long side.
        let promoted = Instant::now();
        standby.promote().await;

        let retry = async {
            loop {
                match round().await {
                    Ok(ids) => return ids,
                    Err(_) => sleep(RETRY_PAUSE).await,
                }
            }
        };
        acknowledged.extend(timeout(PATIENCE, retry).await?);
        let mut missing: HashSet<_> = acknowledged.iter().map(|id| id.as_bytes()).collect();
        let mut last = promoted;
        let all_arrived = until("every acknowledged event", RETRY_PAUSE, async || {
            for arrival in receiver.take(0).await? {
                if missing.remove(&*arrival.event) {
                    last = last.max(arrival.time);
                }
            }
            Ok(missing.is_empty())
        });
        server.explain(all_arrived.await)?;
        server.stop().await?;
        Ok(last - promoted)
    }
}
