//! Everything that changes the queue or the configuration.

mod config;
mod finish;
mod group;
mod inbox;
mod intake;
mod ordering;
mod plain;

use std::{collections::BTreeSet, ops::Range, sync::Arc};

pub use group::{Published, Record};
use hookwright_domain::{delivery::Job, id::Serial, name::RouteKey, time::Timestamp};
pub(crate) use inbox::Inbox;
pub use intake::{Fanout, MAX_FANOUT};
pub(crate) use plain::Shortcut;

use crate::{
    Error, Result, Signal, Store,
    catalog::Delta,
    db::{Session, Sql},
    signal::Notice,
    stats::Tally,
};

/// How many ticks of the commit clock a transaction takes at once.
const TICKS: i64 = 1 << 18;

/// A write transaction. It holds the write lock of the whole cluster, so what it reads stays true
/// until it ends, and the catalog is current. Keep it short, and make no request while it is open.
///
/// Dropping it changes nothing. Its own changes reach the catalog when it commits.
pub struct Tx {
    pub(crate) store: Arc<Store>,
    pub(crate) session: Session,
    /// When it began.
    pub now: Timestamp,
    revision: i64,
    ticks: Range<i64>,
    delta: Option<Delta>,
    pub(crate) notice: Notice,
    tally: Tally,
    /// The new deliveries.
    jobs: Vec<Job>,
    /// The ordering keys whose first delivery may have changed.
    keys: BTreeSet<(RouteKey, String)>,
}

impl Store {
    pub async fn begin(self: &Arc<Self>) -> Result<Tx> {
        let mut tx = self.begin_bare().await?;
        tx.advance_clock(TICKS).await?;
        tx.now = Timestamp::now();
        self.catch_up(&tx.session, tx.revision).await?;
        Ok(tx)
    }

    /// A transaction that knows no revision, and so must not change the configuration.
    async fn begin_bare(self: &Arc<Self>) -> Result<Tx> {
        Ok(Tx {
            session: self.writer.begin().await?,
            store: self.clone(),
            now: Timestamp::now(),
            revision: 0,
            ticks: 0..0,
            delta: None,
            notice: Notice::default(),
            tally: Tally::default(),
            jobs: Vec::new(),
            keys: BTreeSet::new(),
        })
    }
}

impl Tx {
    /// The clock keeps up with the time, so that a range of time is a range of ticks.
    async fn advance_clock(&mut self, ticks: i64) -> Result<()> {
        let time = Serial::first_at(Timestamp::now()).0;
        let advance = "UPDATE counters SET clock = CASE WHEN clock > ? THEN clock ELSE ? END + ? \
                       WHERE id = 1 RETURNING clock, revision";
        let (clock, revision): (i64, i64) =
            Sql::new(advance).bind(time).bind(time).bind(ticks).one(&self.session).await?;
        (self.ticks, self.revision) = (clock - ticks..clock, revision);
        Ok(())
    }

    /// Numbers above all that earlier commits took.
    async fn take_ticks(&mut self, count: usize) -> Result<Range<i64>> {
        let count = count as i64;
        if self.ticks.end - self.ticks.start < count {
            self.advance_clock(count.max(TICKS)).await?;
        }
        self.ticks.start += count;
        Ok(self.ticks.start - count + 1..self.ticks.start + 1)
    }

    /// Marks this transaction as a change of configuration, and returns its revision. Every node's
    /// [`Store::revisions`] then moves.
    pub fn revise(&mut self) -> i64 {
        self.delta().revision
    }

    fn delta(&mut self) -> &mut Delta {
        self.delta.get_or_insert_with(|| Delta { revision: self.revision + 1, ..Delta::default() })
    }

    /// Commits and waits for the disk. After an error it may have committed all the same.
    pub async fn commit(mut self) -> Result<()> {
        self.notice.wake.extend(self.jobs.drain(..).map(|job| job.ticket.route));
        // A caller that goes away must not come between the commit and its signals.
        tokio::spawn(self.finish()).await.map_err(|_| Error::Stopping)?
    }

    async fn finish(mut self) -> Result<()> {
        self.release_ordered().await?;
        if let Some(delta) = &self.delta {
            self.notice.revision = delta.revision;
            Sql::new("UPDATE counters SET revision = ? WHERE id = 1")
                .bind(delta.revision)
                .execute(&self.session)
                .await?;
        }
        self.store.broadcast(&self.session, self.notice_for_others()).await?;

        let Self { store, session, delta, notice, tally, jobs, .. } = self;
        if let Err(error) = session.commit().await {
            store.signal(Signal::Rescan);
            return Err(error.into());
        }
        if let Some(delta) = delta {
            store.apply(delta);
        }
        if !jobs.is_empty() {
            store.signal(Signal::Queued(jobs));
        }
        store.count(tally);
        if !notice.forget.is_empty() {
            store.shortcut.settle().await;
        }
        store.heed(notice);
        Ok(())
    }

    fn notice_for_others(&self) -> Notice {
        if !self.store.is_clustered() {
            return Notice::default();
        }
        let (catalog, owned) = (self.store.catalog(), *self.store.shards.borrow());
        let elsewhere =
            |route: &RouteKey| catalog.shard_of(*route).is_none_or(|shard| !owned.contains(shard));
        let queued = self.jobs.iter().map(|job| job.ticket.route);
        Notice {
            wake: self.notice.wake.iter().copied().chain(queued).filter(elsewhere).collect(),
            forget: self.notice.forget.iter().copied().filter(elsewhere).collect(),
            ..self.notice
        }
    }
}
