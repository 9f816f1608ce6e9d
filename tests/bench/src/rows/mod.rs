//! The workloads, and the targets that each is held to.

mod backlog;
mod history;
mod latency;
mod spread;
mod throughput;

use std::time::Duration;

use anyhow::Result;

use crate::{
    options::{Database, Options, Row},
    postgres::Postgres,
    receiver::Receiver,
    report::{Report, Target, Unit},
    server::{Place, Server},
    system,
};

/// Measures on one database.
pub struct Bench<'a> {
    pub options: &'a Options,
    pub database: Database,
    pub postgres: Option<&'a Postgres>,
    pub receiver: Receiver,
    pub report: &'a mut Report,
}

impl Bench<'_> {
    pub async fn run(mut self) -> Result<()> {
        let options = self.options;
        if options.wants(&[Row::Single]) {
            self.single().await?;
        }
        if options.wants(&[Row::Batch]) {
            self.batch().await?;
        }
        if options.wants(&[Row::Latency, Row::Hanging]) {
            self.latency().await?;
        }
        if options.wants(&[Row::Spread, Row::FanOut, Row::Idle]) {
            self.many_destinations().await?;
        }
        if options.wants(&[Row::Backlog]) {
            self.backlog().await?;
        }
        Ok(())
    }

    /// A server on an empty database, with one stream to the receiver, and that stream's id.
    async fn fresh_server(&self) -> Result<(Server, [String; 1])> {
        self.with_stream(self.empty_server("bench").await?).await
    }

    async fn with_stream(&self, server: Server) -> Result<(Server, [String; 1])> {
        let destinations = self.receiver.destinations(1);
        let streams = server.api.create_pairs("healthy", destinations, None).await?;
        Ok((server, [streams.concat()]))
    }

    async fn empty_server(&self, name: &str) -> Result<Server> {
        Server::start(self.options, Place::new(self.options, self.postgres, name).await?).await
    }

    fn judge(&mut self, measure: &str, value: f64, unit: Unit, target: Target) {
        self.report.add(self.database, measure, value, unit, Some(target));
    }

    fn note(&mut self, measure: &str, value: f64, unit: Unit) {
        self.report.add(self.database, measure, value, unit, None);
    }

    fn cpu(&self, server: &Server) -> Result<Cpu> {
        Ok(Cpu {
            server: server.cpu()?,
            postgres: self.postgres.map(Postgres::cpu).transpose()?,
            driver: system::cpu(std::process::id())?,
        })
    }
}

/// The CPU time of each program that shares the machine.
struct Cpu {
    server: Duration,
    postgres: Option<Duration>,
    driver: Duration,
}

impl Cpu {
    fn since(&self, then: &Self) -> Self {
        Self {
            server: self.server.saturating_sub(then.server),
            postgres: self.postgres.zip(then.postgres).map(|(now, then)| now.saturating_sub(then)),
            driver: self.driver.saturating_sub(then.driver),
        }
    }
}
