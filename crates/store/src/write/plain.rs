//! The short way for the commonest commit, which has no ordering keys and needs to read nothing.
//!
//! It is as durable as any other. If the database is not as it assumes, it changes nothing and the
//! group goes the long way.

use std::sync::Arc;

use hookwright_domain::{
    delivery::{Report, Verdict},
    id::Serial,
    time::Timestamp,
};

use super::{Fanout, Published, finish, group, inbox::Group};
use crate::{
    Error, Result, Signal, Store,
    db::{Abort, Direct, Pair, Pool, Rows, Writing},
    entity::{event, queue},
    stats::Tally,
};

/// The connection that the short way takes.
pub(crate) enum Shortcut {
    /// Events and outcomes in one call, in turn with other writers.
    Sqlite(Arc<Direct>),
    /// Events in one round trip, beside other writers.
    Postgres { pool: Pool, under_way: tokio::sync::Mutex<()> },
}

impl Shortcut {
    /// Waits until all that it has committed so far has been signalled. A signal that a delivery has
    /// ended must not overtake the one that it was queued.
    pub(super) async fn settle(&self) {
        if let Self::Postgres { under_way, .. } = self {
            drop(under_way.lock().await);
        }
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(direct) => {
                let direct = direct.clone();
                let _ = tokio::task::spawn_blocking(move || direct.close()).await;
            }
            Self::Postgres { pool, .. } => pool.close().await,
        }
    }
}

impl Store {
    /// Commits and answers `group`, or returns `false` if it must go the long way.
    pub(super) async fn commit_plain(&self, group: &mut Group) -> Result<bool> {
        if !group.fanouts().all(Fanout::is_plain) {
            return Ok(false);
        }
        let committed = match &self.shortcut {
            Shortcut::Sqlite(direct) => self.commit_sqlite(direct.clone(), group).await,
            Shortcut::Postgres { pool, under_way } => {
                let _under_way = under_way.lock().await;
                self.commit_postgres(pool, group).await
            }
        };
        committed.inspect_err(|_| self.signal(Signal::Rescan))
    }

    async fn commit_sqlite(&self, direct: Arc<Direct>, group: &mut Group) -> Result<bool> {
        if group.reports().any(|report| !report.ordering_key.is_empty()) {
            return Ok(false);
        }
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
            self.answer_plain(group, tally);
        }
        Ok(committed)
    }

    /// Without the write lock, an idempotency key could race with another node's check of it.
    async fn commit_postgres(&self, pool: &Pool, group: &mut Group) -> Result<bool> {
        if !group.records.is_empty()
            || group.fanouts().any(|fanout| !fanout.event.content.idempotency_key.is_empty())
            || !self.sends_all_of(group)
        {
            return Ok(false);
        }
        let revision =
            group.publishes.iter().filter_map(|publish| publish.revision).min().unwrap_or(i64::MAX);
        let committed = pool.insert_pair(&Pair { rows: group.rows(), revision }).await?;
        if committed {
            self.answer_plain(group, Tally::default());
        }
        Ok(committed)
    }

    /// Whether there are deliveries, and no other node needs to hear of any.
    fn sends_all_of(&self, group: &Group) -> bool {
        let (catalog, owned) = (self.catalog(), *self.shards.borrow());
        let mut jobs = group.fanouts().flat_map(|fanout| &fanout.jobs).peekable();
        jobs.peek().is_some()
            && jobs.all(|job| {
                catalog.shard_of(job.ticket.route).is_some_and(|shard| owned.contains(shard))
            })
    }

    fn answer_plain(&self, group: &mut Group, mut tally: Tally) {
        let (now, mut jobs) = (Timestamp::now(), Vec::new());
        for fanout in group.publishes.iter_mut().flat_map(|publish| &mut publish.fanouts) {
            tally.at(fanout.event.stream, now).events += 1;
            jobs.append(&mut fanout.jobs);
        }
        self.count(tally);
        if !jobs.is_empty() {
            self.signal(Signal::Queued(jobs));
        }
        for publish in group.publishes.drain(..) {
            let ids = publish.fanouts.iter().map(|fanout| fanout.event.id).collect();
            let _ = publish.reply.send(Ok(Published::Stored(ids)));
        }
        self.answer_records(&mut group.records, |_| true);
    }
}

impl Group {
    fn fanouts(&self) -> impl Iterator<Item = &Fanout> {
        self.publishes.iter().flat_map(|publish| &publish.fanouts)
    }

    fn reports(&self) -> impl Iterator<Item = &Report> + Clone {
        self.records.iter().map(|record| &*record.report)
    }

    /// The new events and their deliveries.
    fn rows(&self) -> [Rows<'_>; 2] {
        let events = self.fanouts().map(|fanout| event::row(fanout.project, &fanout.event));
        let jobs = self.fanouts().flat_map(|fanout| &fanout.jobs).map(|job| queue::row(job, None));
        [Rows::of(&event::TABLE, events), Rows::of(&queue::TABLE, jobs)]
    }
}

/// Applies the group's outcomes, on the assumption that none of their deliveries has changed.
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
    writing.insert(&group::ratings(&group.records))
}
