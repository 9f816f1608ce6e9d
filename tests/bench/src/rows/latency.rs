//! The time from publish to receipt, alone and beside hanging destinations.

use std::time::Duration;

use anyhow::Result;

use super::Bench;
use crate::{
    load::{self, Load, Routing, until},
    options::Row,
    receiver::{Answer, Receiver},
    report::{Target, Unit, percentile},
    server::Server,
    system::Steal,
};

const PER_SECOND: u32 = 200;
const EVENTS: usize = 1000;
/// These open the connections, and are not counted.
const WARM_UP_EVENTS: usize = 50;
const HANGING_DESTINATIONS: usize = 500;
/// More than a destination may have in flight, so that each keeps a backlog.
const HANGING_BACKLOG: usize = 100;

impl Bench<'_> {
    pub(super) async fn latency(&mut self) -> Result<()> {
        for _ in 0..self.options.runs {
            let (server, [stream]) = self.fresh_server().await?;
            let steal = Steal::start()?;
            let [p50, p99] = self.percentiles(&server, &stream).await?;
            let name = "Publish to receipt at 200 events/s";
            self.judge(&format!("{name}: p50"), p50, Unit::Millis, Target::Under(2.0));
            self.judge(&format!("{name}: p99"), p99, Unit::Millis, Target::Under(10.0));
            self.note(&format!("{name}: time stolen by the host"), steal.percent()?, Unit::Percent);
            if self.options.wants(&[Row::Hanging]) {
                self.beside_hanging(&server, &stream, p99).await?;
            }
            server.kill().await?;
        }
        Ok(())
    }

    async fn beside_hanging(&mut self, server: &Server, stream: &str, alone: f64) -> Result<()> {
        let count = self.options.scaled(HANGING_DESTINATIONS);
        let hanging = Receiver::start(Answer::Never).await?;
        let streams = server.api.create_pairs("hanging", hanging.destinations(count), None).await?;
        let load = Load::new(4, HANGING_BACKLOG, count * HANGING_BACKLOG);
        server.explain(load.publish(&server.api, &streams).await)?;
        let all_hang = async || Ok(hanging.reached() == count);
        until("a request to each hanging destination", Duration::from_secs(1), all_hang).await?;

        let [p50, p99] = self.percentiles(server, stream).await?;
        let name = "Beside 500 hanging destinations";
        self.note(&format!("{name}: p50"), p50, Unit::Millis);
        self.note(&format!("{name}: p99"), p99, Unit::Millis);
        self.note(
            &format!("{name}: peak server memory"),
            server.peak_megabytes()?,
            Unit::Megabytes,
        );
        let measure = format!("{name}: p99 against that without them");
        self.judge(&measure, p99 / alone, Unit::Times, Target::AtMost(2.0));
        Ok(())
    }

    async fn percentiles(&self, server: &Server, stream: &str) -> Result<[f64; 2]> {
        let run = async |events| {
            let calls = load::paced(&server.api, stream, PER_SECOND, events).await?;
            load::account(&self.receiver, &calls, Routing::Paired).await
        };
        server.explain(run(WARM_UP_EVENTS).await)?;
        let receipt = server.explain(run(self.options.scaled(EVENTS)).await)?;
        Ok([50, 99].map(|percent| percentile(&receipt.latencies, percent)))
    }
}
