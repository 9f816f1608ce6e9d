//! Counts over the whole database, for monitoring.

use std::time::Duration;

use hookwright_domain::{health::StreamState, name::RouteKey, time::Timestamp};

use crate::{Catalog, Counts, Result, Store, db::Sql, entity::count};

/// The unfinished work of all projects.
#[derive(Clone, Debug)]
pub struct Census {
    pub pending: u64,
    pub dead_letters: u64,
    pub scheduled_events: u64,
    /// How long the oldest delivery has been due that no pause, error, breaker or disabling holds.
    pub overdue: Duration,
    /// That of the chain which is furthest behind.
    pub chain_lag: Duration,
}

impl Store {
    /// What this node has committed since it started.
    pub fn totals(&self) -> Counts {
        *self.totals.lock()
    }

    /// It takes time in proportion to what it counts.
    pub async fn census(&self, now: Timestamp) -> Result<Census> {
        let sql = "SELECT (SELECT count(*) FROM queue),
            (SELECT count(*) FROM deliveries WHERE letter IS NOT NULL),
            (SELECT count(*) FROM events WHERE state = 1)";
        let (pending, dead, scheduled): (i64, i64, i64) = Sql::new(sql).one(&self.reader).await?;
        let chain_lag = self.longest_chain_lag(now).await?;
        let (heads, catalog) = (self.queue_heads().await?, self.catalog());
        let flowing = heads.into_iter().filter(|(route, _)| is_flowing(&catalog, *route));
        Ok(Census {
            pending: count(pending),
            dead_letters: count(dead),
            scheduled_events: count(scheduled),
            overdue: flowing.map(|(_, due)| now.since(due)).max().unwrap_or_default(),
            chain_lag,
        })
    }
}

fn is_flowing(catalog: &Catalog, route: RouteKey) -> bool {
    let Some(link) = catalog.link(route) else { return false };
    link.stream.health.state == StreamState::Active
        && catalog.destination(link.route.connection.destination).is_some_and(|destination| {
            destination.disabled.is_none()
                && destination.breaker.probe_time(destination.settings.breaker).is_none()
        })
}
