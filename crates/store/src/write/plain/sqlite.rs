//! The short way on SQLite: events and outcomes in one call to one thread.
//!
//! It assumes that no idempotency key is a repeat and that no delivery has changed meanwhile.

use std::sync::Arc;

use hookwright_domain::{delivery::Verdict, id::Serial, time::Timestamp};

use crate::{
    Error, Result, Store,
    db::{Abort, Direct, Writing},
    stats::Tally,
    write::{finish, group::ratings, inbox::Group},
};

impl Store {
    pub(super) async fn commit_sqlite(
        &self,
        direct: Arc<Direct>,
        group: &mut Group,
    ) -> Result<bool> {
        let turn = self.writer.turn().await?;
        let (now, mut tally) = (Timestamp::now(), Tally::default());
        let deaths = finish::count(&self.catalog(), group.reports(), now, &mut tally);
        let lent = std::mem::take(group);
        let commit = tokio::task::spawn_blocking(move || {
            let committed = direct.transact(|writing| {
                lent.rows().iter().try_for_each(|rows| writing.insert(rows))?;
                record(writing, &lent, now)?;
                writing.insert(&deaths)
            });
            (lent, committed, turn)
        });
        let (lent, committed, _turn) = commit.await.map_err(|_| Error::Stopping)?;
        *group = lent;
        let committed = committed?;
        if committed {
            self.answer_publishes(group, tally);
            self.answer_records(&mut group.records, |_| true).await;
        }
        Ok(committed)
    }
}

fn record(writing: &Writing, group: &Group, now: Timestamp) -> Result<(), Abort> {
    if group.records.is_empty() {
        return Ok(());
    }
    let ends = group.reports().filter(|report| finish::is_final(report));
    let ends = ends.map(|report| (report.ticket.id.0.0, report.attempts));
    writing.change_each("DELETE FROM queue WHERE id = ? AND attempts = ?", ends)?;
    let retries = group.reports().filter_map(|report| match report.verdict {
        Verdict::Retry(due) => Some((due.millis(), report.ticket.id.0.0, report.attempts)),
        _ => None,
    });
    let retry =
        "UPDATE queue SET attempts = attempts + 1, due_at = ? WHERE id = ? AND attempts = ?";
    writing.change_each(retry, retries)?;

    let clock = writing.number("SELECT clock FROM counters WHERE id = 1")?;
    let clock = clock.max(Serial::first_at(now).0);
    let last = clock + group.records.len() as i64;
    writing.change_each("UPDATE counters SET clock = ? WHERE id = 1", [[last]])?;
    for rows in finish::history(group.reports(), clock + 1..last + 1, now) {
        writing.insert(&rows)?;
    }
    writing.insert(&ratings(&group.records))
}
