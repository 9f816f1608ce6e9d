//! The outbox and the JetStream source.

use std::{
    collections::HashSet,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use hookwright_api::v1::{
    CreateSourceRequest, Source,
    source::{JetStream, Kind, Outbox},
    source_service_client::SourceServiceClient,
};
use hookwright_harness::Nats;
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::process::Command;

use super::{
    Bench,
    site::{FRESH, Site, Workload},
};
use crate::{
    load::{Load, PAYLOAD},
    postgres::{Postgres, Route},
    report::{Unit, percentile},
    tasks::in_parallel,
};

const INSERT: &str = "INSERT INTO hookwright_outbox (event_type, payload) SELECT 'order.paid', $1 FROM generate_series(1, $2)";
const PACED_ROWS: usize = 600;
const PACE: Duration = Duration::from_millis(5);
const IDLE_TIME: Duration = Duration::from_secs(10);

/// A NATS server with `count` messages in its stream, and the source that reads them.
async fn filled_nats(parent: &Path, count: usize) -> Result<(Nats, Kind)> {
    let nats = Nats::start_in(parent, "").await;
    let stream = nats.orders(Default::default()).await.cached_info().config.name.clone();
    let context = nats.jetstream().await;
    in_parallel(64, count, move |_| {
        let context = context.clone();
        async move { Ok(context.publish("orders.paid", PAYLOAD.as_str().into()).await?.await?) }
    })
    .await?;
    let kind = Kind::Jetstream(JetStream { url: nats.url(), stream, ..Default::default() });
    Ok((nats, kind))
}

impl Bench<'_> {
    pub(super) async fn sources(&mut self) -> Result<()> {
        let (application, batch) = (Postgres::start(&self.options.directory).await?, self.batch());
        let (keyed, events) = (
            Workload { load: Load { idempotent: true, ..batch.load }, ..batch },
            batch.load.events,
        );
        for _ in 0..self.options.runs {
            let others = [
                ("batched Publish", self.run_before("Sources", batch).await?),
                (
                    "the same with idempotency keys",
                    self.run_before("Sources, with keys", keyed).await?,
                ),
            ];
            let (mut database, outbox) = self.outbox(&application, events).await?;
            let site = self.drain("Outbox", outbox, events, others).await?;
            self.outbox_latency(&site, &mut database).await?;
            self.idle_source("Outbox", site).await?;

            let (_nats, jetstream) = filled_nats(&self.options.directory, events).await?;
            let site = self.drain("JetStream", jetstream, events, others).await?;
            self.idle_source("JetStream", site).await?;
        }
        Ok(())
    }

    async fn outbox(&self, application: &Postgres, rows: usize) -> Result<(PgConnection, Kind)> {
        let database_url = application.fresh_database("application", Route::Local).await;
        let schema = Command::new(self.binary).args(["outbox", "schema"]).output().await?.stdout;
        let mut database = PgConnection::connect(&database_url).await?;
        sqlx::raw_sql(AssertSqlSafe(String::from_utf8(schema)?)).execute(&mut database).await?;
        sqlx::query(INSERT)
            .bind(PAYLOAD.as_str())
            .bind(i32::try_from(rows)?)
            .execute(&mut database)
            .await?;
        Ok((database, Kind::Outbox(Outbox { database_url, ..Default::default() })))
    }

    /// Times a backlog of `events`, from the creation of its source to the last webhook.
    async fn drain(
        &mut self,
        name: &str,
        kind: Kind,
        events: usize,
        others: [(&str, f64); 2],
    ) -> Result<Site> {
        let site = self.site(self.batch(), FRESH).await?;
        let source =
            Source { stream_id: site.streams[0].clone(), kind: Some(kind), ..Default::default() };
        let started = Instant::now();
        let mut client = SourceServiceClient::new(site.server.api.channel(0));
        client.create_source(CreateSourceRequest { source: Some(source) }).await?;
        let last = arrivals(&site, events).await?.pop().context("nothing came")?;
        let rate = events as f64 / (last - started).as_secs_f64();
        self.record(name, rate, Unit::PerSecond);
        for (other_name, other) in others {
            self.ratio(name, rate, other_name, other);
        }
        Ok(site)
    }

    /// The rows are alike, so the nth webhook is taken for that of the nth row.
    async fn outbox_latency(&mut self, site: &Site, database: &mut PgConnection) -> Result<()> {
        let (mut ticks, mut starts) = (tokio::time::interval(PACE), Vec::new());
        for _ in 0..self.options.scaled(PACED_ROWS) {
            ticks.tick().await;
            starts.push(Instant::now());
            sqlx::query(INSERT).bind(PAYLOAD.as_str()).bind(1).execute(&mut *database).await?;
        }
        let ends = arrivals(site, starts.len()).await?;
        let millis: Vec<_> = ends
            .iter()
            .zip(starts)
            .map(|(end, start)| (*end - start).as_secs_f64() * 1e3)
            .collect();
        for percent in [50, 99] {
            let measure = format!("Outbox: insert to receipt at 200 rows/s, p{percent}");
            self.record(&measure, percentile(&millis, percent), Unit::Millis);
        }
        Ok(())
    }

    async fn idle_source(&mut self, name: &str, site: Site) -> Result<()> {
        tokio::time::sleep(Duration::from_secs(2)).await;
        let (before, started) = (site.server.cpu()?, Instant::now());
        tokio::time::sleep(self.options.scaled_time(IDLE_TIME)).await;
        let share = site.server.cpu()?.saturating_sub(before).div_duration_f64(started.elapsed());
        self.record(
            &format!("{name}: the idle server's share of a core"),
            100.0 * share,
            Unit::Percent,
        );
        site.stop().await
    }
}

/// When each of `count` webhooks came, earliest first. It fails unless all are distinct and intact.
async fn arrivals(site: &Site, count: usize) -> Result<Vec<Instant>> {
    let all = site.server.explain(site.receiver.take(count).await)?;
    let distinct: HashSet<_> = all.iter().filter(|it| it.intact).map(|it| &it.event).collect();
    ensure!(
        all.len() == count && distinct.len() == count,
        "{} good webhooks among {}, for {count}",
        distinct.len(),
        all.len()
    );
    let mut times: Vec<_> = all.iter().map(|arrival| arrival.time).collect();
    times.sort();
    Ok(times)
}
