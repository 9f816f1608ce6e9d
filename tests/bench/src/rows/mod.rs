//! The rows of the report.

mod backlog;
mod chains;
mod citus;
mod customers;
mod failover;
mod history;
mod latency;
mod migration;
mod neighbours;
mod one_key;
mod site;
mod sources;
mod spread;
mod svix;
mod throughput;

use std::{path::Path, time::Duration};

use anyhow::Result;

use crate::{
    options::{Database, Options, Row},
    postgres::Postgres,
    report::{Report, Table, Unit},
    server::Server,
    svix::Svix,
    system,
};

/// Runs the measurements for one database.
pub struct Bench<'a> {
    pub options: &'a Options,
    pub binary: &'a Path,
    pub database: Database,
    pub postgres: Option<&'a Postgres>,
    pub report: &'a mut Report,
}

impl Bench<'_> {
    pub async fn run(mut self) -> Result<()> {
        let options = self.options;
        if let Some(url) = &options.svix {
            return self.against_svix(&Svix::connect(url).await?).await;
        }
        if options.wants(&[Row::Everyday, Row::Ordering, Row::Failures, Row::Http])
            || self.postgres.is_some() && options.wants(&[Row::Distant, Row::ThreeNodes])
        {
            self.everyday_rows().await?;
        }
        if options.wants(&[Row::Plain, Row::Batch]) {
            self.plain_rows().await?;
        }
        if options.wants(&[Row::Sources]) {
            self.sources().await?;
        }
        if options.wants(&[Row::OneKey]) {
            self.one_key().await?;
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
        if options.wants(&[Row::Customers]) {
            self.customers().await?;
        }
        if options.wants(&[Row::Neighbours]) {
            self.neighbours().await;
        }
        if options.wants(&[Row::Chains]) {
            self.chains().await?;
        }
        if self.postgres.is_some() && options.wants(&[Row::Failover]) {
            self.failover().await?;
        }
        if self.postgres.is_some() && options.wants(&[Row::Citus]) {
            self.citus().await?;
        }
        if options.wants(&[Row::Migration]) {
            self.migration().await?;
        }
        Ok(())
    }

    fn record(&mut self, measure: &str, value: f64, unit: Unit) {
        self.report.add(self.database, measure, value, unit, Table::Main);
    }

    fn note(&mut self, measure: &str, value: f64, unit: Unit) {
        self.report.add(self.database, measure, value, unit, Table::Details);
    }

    fn ratio(&mut self, name: &str, rate: f64, other_name: &str, other: f64) {
        self.record(&format!("{name}: against {other_name}"), rate / other, Unit::Times);
    }

    fn cpu(&self, server: &Server) -> Result<Cpu> {
        Cpu::of(server, self.postgres.map(|postgres| &postgres.server))
    }
}

/// The CPU time of each program that shares the machine.
struct Cpu {
    server: Duration,
    /// One time for each PostgreSQL server.
    postgres: Vec<Duration>,
    driver: Duration,
}

impl Cpu {
    fn of<'a>(
        server: &Server,
        postgres: impl IntoIterator<Item = &'a hookwright_harness::Postgres>,
    ) -> Result<Self> {
        let pids = postgres.into_iter().map(|postgres| postgres.pid().as_raw_pid().unsigned_abs());
        Ok(Self {
            server: server.cpu()?,
            postgres: pids.map(system::family_cpu).collect::<Result<_>>()?,
            driver: system::cpu(std::process::id())?,
        })
    }

    fn since(&self, then: &Self) -> Self {
        let postgres = self.postgres.iter().zip(&then.postgres);
        Self {
            server: self.server.saturating_sub(then.server),
            postgres: postgres.map(|(now, then)| now.saturating_sub(*then)).collect(),
            driver: self.driver.saturating_sub(then.driver),
        }
    }
}
