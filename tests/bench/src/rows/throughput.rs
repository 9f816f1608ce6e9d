//! Everyday and plain work, and their variants.
//!
//! The speed of a shared machine drifts within minutes. So each round measures a workload together
//! with all that is compared with it, and the report gives the median of the rounds' ratios.

use anyhow::{Result, ensure};

use super::{
    Bench,
    site::{FRESH, Site, Workload},
};
use crate::{
    load::{self, Load},
    options::Row,
    postgres::{Postgres, Route},
    raw::Raw,
    receiver::Answer,
    report::Unit,
    server::Launch,
    system::Steal,
};

const LIMIT_REQUESTS: usize = 30_000;
const ORDERING_KEYS: usize = 1000;

/// A run on an empty database.
struct Run {
    per_second: f64,
    megabytes: f64,
}

impl<'a> Bench<'a> {
    pub(super) async fn everyday_rows(&mut self) -> Result<()> {
        let (options, everyday) = (self.options, self.everyday());
        for round in 0..options.runs {
            let rate = self.headline(Row::Everyday, "Everyday", everyday, round).await?;
            if options.wants(&[Row::Ordering]) {
                let load = Load { ordering_keys: Some(ORDERING_KEYS), ..everyday.load };
                let ordered = Workload { load, ..everyday };
                self.variant("1,000 ordering keys", ordered, "everyday", rate).await?;
            }
            if options.wants(&[Row::Failures]) {
                let failing = Workload { answer: Answer::FailTenth, ..everyday };
                self.variant("10% of first attempts fail", failing, "everyday", rate).await?;
            }
            if options.wants(&[Row::Http]) {
                for (raw, name) in
                    [(Raw::Http1, "Raw over HTTP/1.1"), (Raw::Http2, "Raw over HTTP/2")]
                {
                    let workload =
                        Workload { load: Load { raw: Some(raw), ..everyday.load }, ..everyday };
                    self.variant(name, workload, "gRPC", rate).await?;
                }
            }
            if let Some(postgres) = self.postgres {
                self.cluster_rows(postgres, rate).await?;
            }
        }
        Ok(())
    }

    /// The rows that only PostgreSQL has. `local` is the rate of everyday work in this round.
    async fn cluster_rows(&mut self, postgres: &Postgres, local: f64) -> Result<()> {
        let (options, everyday) = (self.options, self.everyday());
        let distant = Workload { route: Route::Distant, ..everyday };
        let three = Launch { nodes: 3, ..everyday.launch };
        if options.wants(&[Row::ThreeNodes]) {
            let workload = Workload { launch: three, ..everyday };
            self.variant("Three nodes", workload, "one node", local).await?;
        }
        if !options.wants(&[Row::Distant, Row::ThreeNodes]) {
            return Ok(());
        }
        let name = "Distant database";
        let rate = self.variant(name, distant, "local", local).await?;
        if options.wants(&[Row::ThreeNodes]) {
            let workload = Workload { launch: three, ..distant };
            self.variant("Three nodes, distant database", workload, "one node", rate).await?;
        }
        let round_trip = postgres.round_trip(Route::Distant).await?;
        self.record(&format!("{name}: round trip"), round_trip, Unit::Millis);
        self.note(
            "Local database: round trip",
            postgres.round_trip(Route::Local).await?,
            Unit::Millis,
        );
        if options.wants(&[Row::Distant]) {
            let site = self.site(distant, FRESH).await?;
            let [p50, _] = self.percentiles(&site, distant.load).await?;
            self.record(
                &format!("{name}: p50 at 200 events/s"),
                p50 / round_trip,
                Unit::RoundTrips,
            );
            self.note(&format!("{name}: that p50 as a time"), p50, Unit::Millis);
            site.stop().await?;
        }
        Ok(())
    }

    pub(super) async fn plain_rows(&mut self) -> Result<()> {
        let (options, plain) = (self.options, self.plain());
        let batch = self.batch();
        for round in 0..options.runs {
            let plain = self.headline(Row::Plain, "Plain", plain, round).await?;
            if options.wants(&[Row::Batch]) {
                let name = "100 events per call";
                let rate = self.headline(Row::Batch, name, batch, round).await?;
                self.ratio(name, rate, "plain", plain);
            }
        }
        Ok(())
    }

    /// Measures one run, and compares it with the machine's limit and the baseline binary. If `row`
    /// was not selected, the run only provides the rate that other rows are compared with.
    async fn headline(
        &mut self,
        row: Row,
        name: &str,
        workload: Workload<'a>,
        round: u32,
    ) -> Result<f64> {
        if !self.options.wants(&[row]) {
            return Ok(self.fresh_run(name, workload).await?.per_second);
        }
        let limit = load::limit(self.options.scaled(LIMIT_REQUESTS)).await?;
        // The binaries take turns to go first, so that neither always follows the other's writes.
        let mut baseline = None;
        if !round.is_multiple_of(2) {
            baseline = self.baseline_run(name, workload).await?;
        }
        let Run { per_second, megabytes } = self.fresh_run(name, workload).await?;
        if round.is_multiple_of(2) {
            baseline = self.baseline_run(name, workload).await?;
        }
        self.record(name, per_second, Unit::PerSecond);
        if let Some(baseline) = baseline {
            self.ratio(name, per_second, "the baseline", baseline);
        }
        self.note(&format!("{name}: the limit"), limit, Unit::PerSecond);
        self.record(
            &format!("{name}: share of the limit"),
            100.0 * per_second / limit,
            Unit::Percent,
        );
        self.record(&format!("{name}: peak server memory"), megabytes, Unit::Megabytes);
        Ok(per_second)
    }

    async fn baseline_run(&mut self, name: &str, workload: Workload<'a>) -> Result<Option<f64>> {
        let Some(workload) = self.on_baseline(workload) else { return Ok(None) };
        let name = format!("{name}, the baseline");
        let run = self.fresh_run(&name, workload).await?;
        self.note(&format!("{name}: peak server memory"), run.megabytes, Unit::Megabytes);
        Ok(Some(run.per_second))
    }

    async fn variant(
        &mut self,
        name: &str,
        workload: Workload<'_>,
        other_name: &str,
        other: f64,
    ) -> Result<f64> {
        let rate = self.fresh_run(name, workload).await?.per_second;
        self.ratio(name, rate, other_name, other);
        Ok(rate)
    }

    /// The rate on an empty database that the row `name` is about to be compared with.
    pub(super) async fn run_before(&mut self, name: &str, workload: Workload<'_>) -> Result<f64> {
        Ok(self.fresh_run(&format!("{name}, the run before"), workload).await?.per_second)
    }

    async fn fresh_run(&mut self, name: &str, workload: Workload<'_>) -> Result<Run> {
        let (site, events) = (self.site(workload, FRESH).await?, workload.load.events);
        let per_second = self.throughput(name, &site, workload.load).await?;
        site.check_attempts(events).await?;
        if workload.answer == Answer::FailTenth {
            let failed = site.receiver.failed();
            ensure!(failed == events as u64 / 10, "{failed} of {events} first attempts failed");
        }
        let megabytes = site.server.peak_megabytes()?;
        site.stop().await?;
        Ok(Run { per_second, megabytes })
    }

    /// Webhooks per second, from the first publish to the last receipt.
    pub(super) async fn throughput(&mut self, name: &str, site: &Site, load: Load) -> Result<f64> {
        let (before, steal) = (self.cpu(&site.server)?, Steal::start()?);
        let receipt = site.deliver(load).await?;
        let webhooks = receipt.latencies.len() as f64;
        let rate = receipt.per_second();
        self.note(&format!("{name}: webhooks"), rate, Unit::PerSecond);
        self.note(&format!("{name}: time stolen by the host"), steal.percent()?, Unit::Percent);
        let cpu = self.cpu(&site.server)?.since(&before);
        let times = [("server", cpu.server), ("driver and receiver", cpu.driver)];
        let postgres = cpu.postgres.into_iter().map(|time| ("PostgreSQL", time));
        for (who, time) in times.into_iter().chain(postgres) {
            let measure = format!("{name}: CPU per webhook, {who}");
            self.note(&measure, time.as_secs_f64() * 1e6 / webhooks, Unit::Micros);
        }
        Ok(rate)
    }
}
