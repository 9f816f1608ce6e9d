//! Reads the queue for the sender.

use std::{collections::BTreeMap, sync::Arc};

use hookwright_domain::{
    delivery::{Job, Verdict},
    id::DeliveryId,
    lane::{Loaded, Window},
    name::{ProjectKey, RouteKey},
    time::Timestamp,
};
use sea_orm::ConnectionTrait;

use crate::{
    Error, Result, Store,
    db::Sql,
    entity::{count, queue},
    history::events,
};

const DRAIN_BATCH: usize = 1000;

impl Store {
    /// Reads the oldest due deliveries of a route. The catalog is then at least as new as they are.
    pub async fn load(&self, window: &Window, now: Timestamp) -> Result<Loaded> {
        let mut rows =
            oldest(&self.reader, window.route, &window.skip, window.max_jobs + 1).await?;
        let mut bytes = 0;
        let fits = |row: &&queue::Model| {
            let first = bytes == 0;
            bytes += count::<usize>(row.size);
            row.due_at <= now.millis() && (first || bytes <= window.max_bytes)
        };
        let taken = rows.iter().take(window.max_jobs).take_while(fits).count();
        let next_due = rows.get(taken).map(|row| Timestamp::from_millis(row.due_at));
        rows.truncate(taken);
        let Some(project) = rows.first().map(|row| ProjectKey(row.project)) else {
            return Ok(Loaded { jobs: Vec::new(), next_due });
        };
        let events = events::fetch(&self.reader, project, rows.iter().map(|row| row.event)).await?;
        if self.is_clustered() {
            self.refresh().await?;
        }
        let job = |row: queue::Model| {
            let event = events
                .get(&row.event)
                .ok_or_else(|| Error::unreadable("a delivery without its event"))?;
            let due_at = Timestamp::from_millis(row.due_at);
            Ok(Job {
                ticket: row.ticket(),
                attempts: count(row.attempts),
                due_at,
                content: event.content.clone(),
            })
        };
        Ok(Loaded { jobs: rows.into_iter().map(job).collect::<Result<_>>()?, next_due })
    }

    /// Ends a batch of a route's deliveries, apart from those in `skip`.
    pub async fn drain(
        self: &Arc<Self>,
        route: RouteKey,
        skip: &[DeliveryId],
        verdict: &Verdict,
    ) -> Result<Loaded> {
        let mut tx = self.begin().await?;
        let mut rows = oldest(&tx.session, route, skip, DRAIN_BATCH + 1).await?;
        let next_due = rows.get(DRAIN_BATCH).map(|row| Timestamp::from_millis(row.due_at));
        rows.truncate(DRAIN_BATCH);
        if !rows.is_empty() {
            tx.end(rows, verdict).await?;
            tx.commit().await?;
        }
        Ok(Loaded { jobs: Vec::new(), next_due })
    }

    /// The unfinished deliveries of these routes.
    pub async fn backlog(&self, routes: &[RouteKey]) -> Result<u64> {
        let sql = Sql::new("SELECT count(*) FROM queue WHERE route IN (?)")
            .list(routes.iter().map(|route| route.0));
        Ok(count(sql.one(&self.reader).await?))
    }

    /// The unfinished deliveries of a route, counted no further than `most`.
    pub async fn backlog_up_to(&self, route: RouteKey, most: u64) -> Result<u64> {
        let sql = Sql::new(
            "SELECT count(*) FROM (SELECT 1 FROM queue WHERE route = ? LIMIT ?) some_rows",
        );
        Ok(count(sql.bind(route.0).bind(most.cast_signed()).one(&self.reader).await?))
    }

    /// As [`Store::backlog_up_to`], without the retries that wait for their time.
    pub async fn due_backlog_up_to(&self, route: RouteKey, most: u64) -> Result<u64> {
        let sql = Sql::new(
            "SELECT count(*) FROM (SELECT 1 FROM queue WHERE route = ? AND due_at <= ? ORDER BY due_at LIMIT ?) some_rows",
        );
        Ok(count(
            sql.bind(route.0)
                .bind(Timestamp::now().millis())
                .bind(most.cast_signed())
                .one(&self.reader)
                .await?,
        ))
    }

    /// For each route with a backlog, when its first delivery is due. It costs one step through an
    /// index for each such route, however long the backlogs are.
    pub async fn queue_heads(&self) -> Result<BTreeMap<RouteKey, Timestamp>> {
        let sql = "WITH RECURSIVE found (route) AS (
                SELECT CAST(0 AS BIGINT) UNION ALL
                SELECT (SELECT route FROM queue WHERE route > found.route ORDER BY route LIMIT 1)
                FROM found WHERE found.route IS NOT NULL)
            SELECT route, (SELECT due_at FROM queue WHERE route = found.route ORDER BY due_at LIMIT 1)
            FROM found WHERE route > 0";
        let heads = Sql::new(sql).all::<(i64, i64)>(&self.reader).await?;
        Ok(heads
            .into_iter()
            .map(|(route, due)| (RouteKey(route), Timestamp::from_millis(due)))
            .collect())
    }
}

async fn oldest(
    db: &impl ConnectionTrait,
    route: RouteKey,
    skip: &[DeliveryId],
    most: usize,
) -> Result<Vec<queue::Model>> {
    let sql = Sql::new(
        "SELECT * FROM queue WHERE route = ? AND id NOT IN (?) ORDER BY due_at, id LIMIT ?",
    );
    Ok(sql.bind(route.0).list(skip.iter().map(|id| id.0.0)).bind(most as i64).models(db).await?)
}
