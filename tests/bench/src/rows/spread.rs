//! 10,000 destinations, busy and idle. All runs share one server.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{
    Bench,
    site::{KEPT, Site, Workload},
};
use crate::{api, ledger::Routing, load::Load, options::Row, report::Unit};

pub const DESTINATIONS: usize = 10_000;
pub const FAN_OUT_EVENTS: usize = 3;
const IDLE_TIME: Duration = Duration::from_secs(5);

impl Bench<'_> {
    pub(super) async fn many_destinations(&mut self) -> Result<()> {
        let options = self.options;
        let spread = Workload { streams: options.scaled(DESTINATIONS), ..self.everyday() };
        let mut site = self.site(spread, KEPT).await?;
        if options.wants(&[Row::Spread]) {
            for _ in 0..options.runs {
                let name = "10,000 streams and destinations";
                let everyday = self.run_before(name, self.everyday()).await?;
                let rate = self.throughput(name, &site, spread.load).await?;
                self.ratio(name, rate, "everyday", everyday);
            }
        }
        if options.wants(&[Row::Idle]) {
            self.idle(&site).await?;
        }
        if options.wants(&[Row::FanOut]) {
            self.fan_out(&mut site).await?;
        }
        let memory = site.server.peak_megabytes()?;
        self.note("Peak server memory with 10,000 destinations", memory, Unit::Megabytes);
        site.stop().await
    }

    async fn fan_out(&mut self, site: &mut Site) -> Result<()> {
        site.fan_out().await?;
        for _ in 0..self.options.runs {
            let name = "One stream to 10,000 destinations";
            let plain = self.run_before(name, self.plain()).await?;
            let rate = self.throughput(name, site, Load::new(1, 1, FAN_OUT_EVENTS)).await?;
            self.ratio(name, rate, "plain", plain);
        }
        Ok(())
    }

    /// Each destination gets a webhook first, so that the server holds whatever it keeps for one.
    async fn idle(&mut self, site: &Site) -> Result<()> {
        let server = &site.server;
        site.deliver(Load::new(64, 1, site.streams.len())).await?;
        tokio::time::sleep(Duration::from_secs(2)).await;
        for _ in 0..self.options.runs {
            let (before, started) = (self.cpu(server)?, Instant::now());
            tokio::time::sleep(self.options.scaled_time(IDLE_TIME)).await;
            let times = self.cpu(server)?.since(&before);
            let share = |time: Duration| 100.0 * time.div_duration_f64(started.elapsed());
            let name = "Idle with 10,000 destinations: share of a core";
            self.record(name, share(times.server), Unit::Percent);
            for postgres in times.postgres {
                self.note(&format!("{name}, PostgreSQL"), share(postgres), Unit::Percent);
            }
        }
        Ok(())
    }
}

impl Site {
    /// From now on, events go to one new stream that leads to all the destinations.
    pub async fn fan_out(&mut self) -> Result<()> {
        let ids = std::mem::replace(&mut self.streams, vec!["fan-out".to_owned()]);
        let connections: Vec<_> =
            ids.iter().take(DESTINATIONS).map(|id| api::connection(id)).collect();
        self.routing = Routing::FanOut(connections.len());
        self.server.api.create_stream(&self.streams[0], connections, None).await
    }
}
