//! What a job goes through. It has a leg for each route, so a dead destination holds up no other.
//!
//! The route of a leg is where its deliveries came from, or where its events go.

use std::ops::Range;

use hookwright_domain::{
    delivery::DeliveryState,
    id::Serial,
    name::RouteKey,
    replay::{ReplayJob, Source},
    time::TimeRange,
};

use crate::{Catalog, Result, Store, db::Sql, dead_letters, entity::count, history::split};

/// The ids that a job covers: those of its time range that are older than the job.
pub(super) fn range(job: &ReplayJob) -> Range<i64> {
    let time = match &job.source {
        Source::DeadLetters(filter) => filter.time,
        Source::Deliveries { time, .. } | Source::Events { time, .. } => *time,
        Source::Blocks { .. } => TimeRange::default(),
    };
    let range = Serial::range(time);
    range.start.0..range.end.min(job.id.0).0
}

/// Tests, each along one index, for the items of a leg.
pub(super) fn tests(job: &ReplayJob, route: RouteKey, catalog: &Catalog) -> Vec<Sql> {
    let finished = |test: Sql| test.push("AND finished_at < ?").bind(job.id.0.time().millis());
    match &job.source {
        Source::DeadLetters(filter) => vec![finished(dead_letters::of_route(route, filter.cause))],
        Source::Deliveries { state, .. } => {
            let states = DeliveryState::FINISHED
                .into_iter()
                .filter(|found| state.is_none_or(|wanted| wanted == *found));
            split(
                &[finished(Sql::new("route = ?").bind(route.0))],
                "state",
                states.map(DeliveryState::code),
            )
        }
        Source::Events { stream, .. } => {
            let dispatched = "stream = ? AND state + 0 = 2 AND COALESCE(deliver_at, 0) < ?";
            let streams = catalog.stream_keys(job.project, stream).into_iter();
            streams
                .map(|stream| Sql::new(dispatched).bind(stream.0).bind(job.id.0.time().millis()))
                .collect()
        }
        Source::Blocks { .. } => Vec::new(),
    }
}

impl Store {
    /// Fills in the job's total, and returns the routes of its legs.
    pub(super) async fn plan(&self, job: &mut ReplayJob) -> Result<Vec<RouteKey>> {
        let scope = match &job.source {
            Source::DeadLetters(filter) => &filter.scope,
            Source::Deliveries { scope, .. } => scope,
            Source::Events { stream, .. } => {
                let routes: Vec<_> = {
                    let catalog = self.catalog();
                    let target = job.target.map_or_else(
                        || catalog.stream_by_id(job.project, stream),
                        |key| catalog.stream(key),
                    );
                    target
                        .iter()
                        .flat_map(|stream| &stream.connections)
                        .map(|route| route.key)
                        .collect()
                };
                job.total =
                    self.count_items(job, "events", RouteKey(0)).await? * routes.len() as u64;
                return Ok(routes);
            }
            Source::Blocks { from_block, to_block, .. } => {
                job.total = to_block.saturating_sub(*from_block).saturating_add(1);
                return Ok(Vec::new());
            }
        };
        let routes = {
            let catalog = self.catalog();
            catalog
                .select(job.project, scope)
                .routes
                .unwrap_or_else(|| catalog.routes_of(job.project))
        };
        let mut legs = Vec::new();
        for route in routes {
            let items = self.count_items(job, "deliveries", route).await?;
            job.total += items;
            legs.extend((items > 0).then_some(route));
        }
        Ok(legs)
    }

    async fn count_items(&self, job: &ReplayJob, table: &str, route: RouteKey) -> Result<u64> {
        let (range, tests, mut total) = (range(job), tests(job, route, &self.catalog()), 0);
        for test in tests {
            let sql = Sql::new(format!("SELECT count(*) FROM {table} WHERE"))
                .append(&test)
                .push("AND id >= ? AND id < ?");
            total += count::<u64>(sql.bind(range.start).bind(range.end).one(&self.reader).await?);
        }
        Ok(total)
    }
}
