//! 10,000 destinations, busy and idle. All runs share one server.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::Bench;
use crate::{
    load::{self, Load, Routing},
    options::Row,
    report::{Target, Unit},
    server::Server,
};

const DESTINATIONS: usize = 10_000;
const FAN_OUT_EVENTS: usize = 5;
const IDLE_TIME: Duration = Duration::from_secs(8);

impl Bench<'_> {
    pub(super) async fn many_destinations(&mut self) -> Result<()> {
        let (options, server) = (self.options, self.empty_server("bench").await?);
        let destinations = self.receiver.destinations(options.scaled(DESTINATIONS));
        let ids = server.explain(server.api.create_pairs("spread", destinations, None).await)?;
        if options.wants(&[Row::Spread]) {
            for _ in 0..options.runs {
                self.against_first_row("10,000 streams and destinations", &server, &ids, 70.0)
                    .await?;
            }
        }
        if options.wants(&[Row::Idle]) {
            self.idle(&server, &ids).await?;
        }
        if options.wants(&[Row::FanOut]) {
            let (stream, ids) = (["fan-out".to_owned()], &ids[..ids.len().min(DESTINATIONS)]);
            server.api.create_stream(&stream[0], ids, None).await?;
            for _ in 0..options.runs {
                let (name, load) =
                    ("One stream to 10,000 destinations", Load::new(1, 1, FAN_OUT_EVENTS));
                self.throughput(name, &server, load, &stream, Routing::FanOut(ids.len())).await?;
            }
        }
        let memory = server.peak_megabytes()?;
        self.note("Peak server memory with 10,000 destinations", memory, Unit::Megabytes);
        server.stop().await?;
        Ok(())
    }

    /// Each destination gets a webhook first, so that the server holds whatever it keeps for one.
    async fn idle(&mut self, server: &Server, streams: &[String]) -> Result<()> {
        let calls = Load::new(64, 1, streams.len()).publish(&server.api, streams).await;
        load::account(&self.receiver, &server.explain(calls)?, Routing::Paired).await?;
        tokio::time::sleep(Duration::from_secs(2)).await;
        for _ in 0..self.options.runs {
            let (before, started) = (self.cpu(server)?, Instant::now());
            tokio::time::sleep(IDLE_TIME.mul_f64(self.options.scale)).await;
            let times = self.cpu(server)?.since(&before);
            let share = |time: Duration| 100.0 * time.div_duration_f64(started.elapsed());
            let name = "Idle with 10,000 destinations: share of a core";
            self.judge(name, share(times.server), Unit::Percent, Target::Under(1.0));
            if let Some(postgres) = times.postgres {
                self.note(&format!("{name}, PostgreSQL"), share(postgres), Unit::Percent);
            }
        }
        Ok(())
    }
}
