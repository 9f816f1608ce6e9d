//! Reads the history, a page at a time.
//!
//! A filter becomes a few *legs*, each a range of one index, and a page is their merge. Its cost then
//! follows the size of the page, not of the history. In these statements `column + 0` keeps a test
//! away from the indexes, where it is not the one to follow.

mod attempts;
pub(crate) mod deliveries;
pub(crate) mod events;

use std::ops::Range;

pub use attempts::AttemptFilter;
pub use deliveries::DeliveryFilter;
pub use events::EventFilter;
use hookwright_domain::{id::Serial, time::TimeRange};
use sea_orm::{ConnectionTrait, FromQueryResult};

use crate::{Result, Selection, db::Sql};

/// With more routes than this, walking the project's rows is cheaper than merging.
pub(crate) const MAX_ROUTE_LEGS: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Paging {
    pub size: usize,
    /// The `next` of the page before.
    pub before: Option<Serial>,
}

impl Paging {
    pub(crate) fn range(self, time: TimeRange) -> Range<i64> {
        let range = Serial::range(time);
        range.start.0..self.before.map_or(range.end, |before| before.min(range.end)).0
    }
}

/// Newest first.
#[derive(Debug)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Set if there is more.
    pub next: Option<Serial>,
}

impl<T> Page<T> {
    /// Sorts, and keeps the first of items with one key.
    pub(crate) fn of(mut items: Vec<T>, size: usize, key: impl Fn(&T) -> Serial) -> Self {
        items.sort_by_key(|item| std::cmp::Reverse(key(item)));
        items.dedup_by_key(|item| key(item));
        let more = items.len() > size;
        items.truncate(size);
        Self { next: items.last().filter(|_| more).map(key), items }
    }
}

impl Selection {
    /// Tests that each follow one index, and together cover the selection.
    pub(crate) fn legs(&self) -> Vec<Sql> {
        let project = Sql::new("project = ?").bind(self.project.0);
        match &self.routes {
            Some(routes) if routes.len() <= MAX_ROUTE_LEGS => {
                routes.iter().map(|route| Sql::new("route = ?").bind(route.0)).collect()
            }
            _ => vec![self.narrow(project)],
        }
    }

    /// Adds the selection to a test that follows an index of its own.
    pub(crate) fn narrow(&self, sql: Sql) -> Sql {
        match &self.routes {
            Some(routes) => {
                sql.push("AND route + 0 IN (?)").list(routes.iter().map(|route| route.0))
            }
            None => sql.push("AND project + 0 = ?").bind(self.project.0),
        }
    }
}

/// Each leg once for each of the `values` of the next column of its index.
pub(crate) fn split(
    legs: &[Sql],
    column: &str,
    values: impl Iterator<Item = i32> + Clone,
) -> Vec<Sql> {
    let test = format!("AND {column} = ?");
    let split = |leg: &Sql| {
        values
            .clone()
            .map(|value| leg.clone().push(&test).bind(i64::from(value)))
            .collect::<Vec<_>>()
    };
    legs.iter().flat_map(split).collect()
}

/// How to walk a table's legs.
pub(crate) struct Walk<'a> {
    /// Such as `SELECT * FROM queue`.
    pub select: &'a str,
    pub key: &'a str,
    pub range: Range<i64>,
    pub newest_first: bool,
    /// The most rows from one leg.
    pub most: usize,
}

impl Walk<'_> {
    pub async fn rows<M: FromQueryResult>(
        &self,
        db: &impl ConnectionTrait,
        legs: Vec<Sql>,
    ) -> Result<Vec<M>> {
        let Self { select, key, range, most, .. } = self;
        let order = if self.newest_first { "DESC" } else { "ASC" };
        let tail = format!("AND {key} >= ? AND {key} < ? ORDER BY {key} {order} LIMIT ?");
        let mut rows = Vec::new();
        for leg in legs {
            let sql = Sql::new(*select).push("WHERE").append(&leg).push(&tail);
            rows.extend(sql.bind(range.start).bind(range.end).bind(*most as i64).models(db).await?);
        }
        Ok(rows)
    }
}
