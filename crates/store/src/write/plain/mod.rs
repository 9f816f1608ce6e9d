//! The short way for the commonest commits, which have no ordering keys and need to read nothing.
//!
//! It is as durable as any other. A group that it cannot take is left unchanged, and goes the long way.

mod postgres;
mod sqlite;

use std::sync::Arc;

use hookwright_domain::{delivery::Report, time::Timestamp};

use super::{Fanout, Published, inbox::Group};
use crate::{
    Result, Signal, Store,
    db::{Direct, Pool, Rows},
    entity::{event, queue},
    stats::Tally,
};

/// The connection that the short way takes.
pub(crate) enum Shortcut {
    /// For events and outcomes, in turn with other writers.
    Sqlite(Arc<Direct>),
    /// For events, beside other writers.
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
        if !group.fanouts().all(Fanout::is_plain)
            || group.reports().any(|report| !report.ordering_key.is_empty())
        {
            return Ok(false);
        }
        let committed = match &self.shortcut {
            Shortcut::Sqlite(direct) => self.commit_sqlite(direct.clone(), group).await,
            Shortcut::Postgres { .. } if group.publishes.is_empty() => {
                self.commit_successes(group).await
            }
            Shortcut::Postgres { pool, under_way } => {
                let _under_way = under_way.lock().await;
                self.commit_events(pool, group).await
            }
        };
        committed.inspect_err(|_| self.signal(Signal::Rescan))
    }

    fn answer_publishes(&self, group: &mut Group, mut tally: Tally) {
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
