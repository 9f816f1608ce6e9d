//! Ordering keys: of a route's deliveries with one key, only the first is ever due.

use hookwright_domain::{name::RouteKey, time::Timestamp};
use rustc_hash::FxHashMap;

use super::Tx;
use crate::{
    Result,
    db::{Sql, pick},
};

impl Tx {
    /// Makes due the first delivery of each key that this transaction has touched.
    pub(super) async fn release_ordered(&mut self) -> Result<()> {
        if self.keys.is_empty() {
            return Ok(());
        }
        let keys =
            std::mem::take(&mut self.keys).into_iter().map(|(route, key)| (route.0, key)).collect();
        let (open, close) = pick(&self.session, ("IN (", ")"), ("= ANY(ARRAY(", "))"));
        let first = "SELECT id FROM queue WHERE ordering_key = pair.name AND route + 0 = pair.number ORDER BY position LIMIT 1";
        let release = Sql::new(format!(
            "UPDATE queue SET due_at = ? WHERE due_at = ? AND id {open}SELECT ({first}) FROM"
        ))
        .bind(self.now.millis())
        .bind(Timestamp::NEVER.millis())
        .pairs(&self.session, keys)
        .push(close)
        .push("RETURNING id, route");
        let mut released: FxHashMap<i64, i64> =
            release.all(&self.session).await?.into_iter().collect();
        for job in &mut self.jobs {
            if released.remove(&job.ticket.id.0.0).is_some() {
                job.due_at = self.now;
            }
        }
        self.notice.wake.extend(released.into_values().map(RouteKey));
        Ok(())
    }
}
