//! Reads attempts, backwards for lists and forwards for the live log.

use std::ops::Range;

use hookwright_domain::{
    delivery::Attempt,
    id::{AttemptId, Cursor, DeliveryId, EventId, Serial},
    name::ProjectKey,
    time::TimeRange,
};

use super::{Page, Paging, Walk, split};
use crate::{Result, Selection, Store, db::Sql, entity::attempt};

#[derive(Clone, Debug)]
pub struct AttemptFilter {
    pub selection: Selection,
    pub succeeded: Option<bool>,
    pub event: Option<EventId>,
    pub delivery: Option<DeliveryId>,
    /// Leaves out first attempts.
    pub retries_only: bool,
    pub time: TimeRange,
}

impl AttemptFilter {
    pub fn new(selection: Selection, succeeded: Option<bool>) -> Self {
        Self {
            selection,
            succeeded,
            event: None,
            delivery: None,
            retries_only: false,
            time: TimeRange::default(),
        }
    }
}

impl Store {
    pub async fn attempt(&self, project: ProjectKey, id: AttemptId) -> Result<Option<Attempt>> {
        let sql = Sql::new(
            "SELECT * FROM attempts WHERE delivery = ? AND number = ? AND project + 0 = ?",
        );
        let sql = sql.bind(id.delivery.0.0).bind(i64::from(id.number)).bind(project.0);
        sql.models::<attempt::Model>(&self.reader)
            .await?
            .pop()
            .map(attempt::Model::read)
            .transpose()
    }

    pub async fn attempts(&self, filter: &AttemptFilter, paging: Paging) -> Result<Page<Attempt>> {
        let attempts =
            self.walk_attempts(filter, paging.range(filter.time), true, paging.size + 1).await?;
        Ok(Page::of(attempts, paging.size, |attempt| attempt.cursor.0))
    }

    /// The span of cursors from which the log can be read with no gap: from the last attempt that
    /// retention removed, to the last commit.
    pub async fn attempt_log_span(&self) -> Result<(Cursor, Cursor)> {
        let (pruned, clock) =
            Sql::new("SELECT pruned, clock FROM counters WHERE id = 1").one(&self.reader).await?;
        Ok((Cursor(Serial(pruned)), Cursor(Serial(clock))))
    }

    /// The first attempts after `after`, up to and with `until`.
    pub async fn attempts_between(
        &self,
        filter: &AttemptFilter,
        after: Cursor,
        until: Cursor,
        most: usize,
    ) -> Result<Vec<Attempt>> {
        let range = after.0.0.saturating_add(1)..until.0.0.saturating_add(1);
        let mut attempts = self.walk_attempts(filter, range, false, most).await?;
        attempts.sort_by_key(|attempt| attempt.cursor);
        attempts.truncate(most);
        Ok(attempts)
    }

    async fn walk_attempts(
        &self,
        filter: &AttemptFilter,
        range: Range<i64>,
        newest_first: bool,
        most: usize,
    ) -> Result<Vec<Attempt>> {
        let deliveries = match (filter.delivery, filter.event) {
            (Some(delivery), _) => Some(vec![delivery.0.0]),
            (None, Some(event)) => {
                let sql = Sql::new(
                    "SELECT id FROM queue WHERE event = ? UNION ALL SELECT id FROM deliveries WHERE event = ?",
                );
                Some(sql.bind(event.serial.0).bind(event.serial.0).all(&self.reader).await?)
            }
            (None, None) => None,
        };
        let (key, legs) = if let Some(deliveries) = deliveries {
            let leg = (filter.selection.narrow(Sql::new("delivery IN (?)").list(deliveries)))
                .and("event = ?", filter.event.map(|id| id.serial.0))
                .and("nonce = ?", filter.event.map(|id| i64::from(id.nonce)))
                .and("succeeded + 0 = ?", filter.succeeded.map(i64::from))
                .and("number > ?", filter.retries_only.then_some(1_i64));
            ("seq + 0", vec![leg])
        } else {
            let outcomes = [false, true]
                .into_iter()
                .filter(|value| filter.succeeded.is_none_or(|wanted| wanted == *value));
            ("seq", split(&filter.selection.legs(), "succeeded", outcomes.map(i32::from)))
        };
        let walk = Walk { select: "SELECT * FROM attempts", key, range, newest_first, most };
        walk.rows::<attempt::Model>(&self.reader, legs)
            .await?
            .into_iter()
            .map(attempt::Model::read)
            .collect()
    }
}
