//! One stream and one destination, as shares of the limit.

use anyhow::{Result, ensure};

use super::Bench;
use crate::{
    load::{self, Load, Routing},
    options::Database,
    report::{Target, Unit},
    server::Server,
    system::Steal,
};

const LIMIT_REQUESTS: usize = 100_000;

impl Bench<'_> {
    /// The workload of the first row.
    fn single_load(&self) -> Load {
        Load::new(64, 1, self.options.scaled(50_000))
    }

    pub(super) async fn single(&mut self) -> Result<()> {
        let target = if self.database == Database::Sqlite { 25.0 } else { 20.0 };
        for _ in 0..self.options.runs {
            let name = "One event per call, 64 publishers";
            let memory = self.against_limit(name, self.single_load(), target).await?;
            self.judge(
                "Peak server memory in that run",
                memory,
                Unit::Megabytes,
                Target::Under(50.0),
            );
        }
        Ok(())
    }

    /// Puts the first row's load on `streams`, and compares it with a run on an empty database just
    /// before. The speed of a shared machine drifts too much for one from minutes ago.
    pub(super) async fn against_first_row(
        &mut self,
        name: &str,
        server: &Server,
        streams: &[String],
        target: f64,
    ) -> Result<()> {
        let (load, beside) = (self.single_load(), format!("{name}, the run before"));
        let (empty, stream) = self.with_stream(self.empty_server("baseline").await?).await?;
        let baseline = self.throughput(&beside, &empty, load, &stream, Routing::Paired).await?;
        empty.stop().await?;
        let rate = self.throughput(name, server, load, streams, Routing::Paired).await?;
        let measure = format!("{name}: share of the first row's throughput");
        self.judge(&measure, 100.0 * rate / baseline, Unit::Percent, Target::AtLeast(target));
        Ok(())
    }

    pub(super) async fn batch(&mut self) -> Result<()> {
        let target = if self.database == Database::Sqlite { 40.0 } else { 33.0 };
        let load = Load::new(4, 100, self.options.scaled(100_000));
        for _ in 0..self.options.runs {
            self.against_limit("100 events per call, 4 publishers", load, target).await?;
        }
        Ok(())
    }

    /// One run on an empty database. Returns the server's peak memory.
    async fn against_limit(&mut self, name: &str, load: Load, target: f64) -> Result<f64> {
        // The server starts first, so that PostgreSQL has no work left from the last run.
        let (server, stream) = self.fresh_server().await?;
        let limit = load::limit(&self.receiver, self.options.scaled(LIMIT_REQUESTS)).await?;
        self.note(&format!("{name}: the limit"), limit, Unit::PerSecond);
        let rate = self.throughput(name, &server, load, &stream, Routing::Paired).await?;
        let stats = server.explain(server.api.recorded(&stream[0], load.events).await)?;
        let failed = stats.total.unwrap_or_default().failed_count;
        ensure!(failed == 0, "{failed} attempts failed");
        let (measure, share) = (format!("{name}: share of the limit"), 100.0 * rate / limit);
        self.judge(&measure, share, Unit::Percent, Target::AtLeast(target));
        let memory = server.peak_megabytes()?;
        server.stop().await?;
        Ok(memory)
    }

    /// Webhooks per second, from the first publish to the last receipt.
    pub(super) async fn throughput(
        &mut self,
        name: &str,
        server: &Server,
        load: Load,
        streams: &[String],
        routing: Routing,
    ) -> Result<f64> {
        let (before, steal) = (self.cpu(server)?, Steal::start()?);
        let calls = server.explain(load.publish(&server.api, streams).await)?;
        let receipt = server.explain(load::account(&self.receiver, &calls, routing).await)?;
        let webhooks = receipt.latencies.len() as f64;
        let rate = webhooks / receipt.elapsed.as_secs_f64();
        self.note(&format!("{name}: webhooks"), rate, Unit::PerSecond);
        self.note(&format!("{name}: time stolen by the host"), steal.percent()?, Unit::Percent);
        let cpu = self.cpu(server)?.since(&before);
        let times = [("server", cpu.server), ("driver and receiver", cpu.driver)];
        for (who, time) in times.into_iter().chain(cpu.postgres.map(|time| ("PostgreSQL", time))) {
            let measure = format!("{name}: CPU per webhook, {who}");
            self.note(&measure, time.as_secs_f64() * 1e6 / webhooks, Unit::Micros);
        }
        Ok(rate)
    }
}
