//! What waits for the next group commit.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot},
    time::{Instant, sleep_until},
};

use super::{Fanout, Published, Record};
use crate::{Error, Result};

/// The memory for events that wait to be stored. Past it, publishes are refused.
const INBOX_BYTES: usize = 96 << 20;
/// A commit takes publishes until it has this much, and this many outcomes.
const GROUP_BYTES: usize = 8 << 20;
const GROUP_RECORDS: usize = 4096;
/// Outcomes that nothing waits for gather for this long, or until there are this many. Most commits
/// of a busy server then touch half the tables. A publish never waits for company.
const LINGER: Duration = Duration::from_millis(15);
const LINGER_RECORDS: usize = 256;

pub(super) struct Publish {
    pub fanouts: Vec<Fanout>,
    pub revision: Option<i64>,
    pub reply: oneshot::Sender<Result<Published>>,
    memory: OwnedSemaphorePermit,
}

#[derive(Default)]
pub(super) struct Group {
    pub publishes: Vec<Publish>,
    pub records: Vec<Record>,
}

/// What one writer commits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Share {
    All,
    Publishes,
    Records,
}

#[derive(Default)]
struct Waiting {
    group: Group,
    /// When the outcomes must be committed.
    records_due: Option<Instant>,
}

pub(crate) struct Inbox {
    waiting: Mutex<Waiting>,
    published: Notify,
    recorded: Notify,
    memory: Arc<Semaphore>,
}

impl Inbox {
    pub fn new() -> Self {
        Self {
            waiting: Mutex::default(),
            published: Notify::new(),
            recorded: Notify::new(),
            memory: Arc::new(Semaphore::new(INBOX_BYTES)),
        }
    }

    pub(super) fn publish(
        &self,
        fanouts: Vec<Fanout>,
        revision: Option<i64>,
    ) -> Result<oneshot::Receiver<Result<Published>>> {
        let weight = fanouts.iter().map(Fanout::weight).sum::<usize>().min(INBOX_BYTES) as u32;
        let refused = |_| if self.memory.is_closed() { Error::Stopping } else { Error::Overloaded };
        let memory = self.memory.clone().try_acquire_many_owned(weight).map_err(refused)?;
        let (reply, answer) = oneshot::channel();
        self.waiting.lock().group.publishes.push(Publish { fanouts, revision, reply, memory });
        self.published.notify_one();
        Ok(answer)
    }

    pub(super) fn record(&self, records: &mut Vec<Record>) {
        if records.is_empty() {
            return;
        }
        let mut waiting = self.waiting.lock();
        let urgent = records.iter().any(|record| record.urgent)
            || waiting.group.records.len() + records.len() >= LINGER_RECORDS;
        waiting.group.records.append(records);
        if urgent || waiting.records_due.is_none() {
            waiting.records_due =
                Some(Instant::now() + if urgent { Duration::ZERO } else { LINGER });
            self.recorded.notify_one();
        }
    }

    /// Returns outcomes whose commit failed.
    pub(super) fn put_back(&self, records: Vec<Record>) {
        let mut waiting = self.waiting.lock();
        if !records.is_empty() {
            waiting.group.records.splice(..0, records);
            waiting.records_due = Some(Instant::now());
        }
    }

    pub(super) fn close(&self) {
        self.memory.close();
        self.waiting.lock().group.publishes.clear();
    }

    /// Waits until there is something to commit.
    pub(super) async fn next(&self, share: Share) -> Group {
        loop {
            // Tasks that are about to add something run first.
            tokio::task::yield_now().await;
            let due = match self.take(share) {
                Ok(group) => return group,
                Err(due) => due,
            };
            tokio::select! {
                () = self.published.notified(), if share != Share::Records => {}
                () = self.recorded.notified(), if share != Share::Publishes => {}
                Some(()) = async { sleep_until(due?).await; Some(()) } => {}
            }
        }
    }

    /// Fails with the time at which there will be something.
    fn take(&self, share: Share) -> Result<Group, Option<Instant>> {
        let (Waiting { group, records_due }, mut bytes) = (&mut *self.waiting.lock(), 0);
        let fits = |publish: &&Publish| {
            let room = share != Share::Records && bytes < GROUP_BYTES;
            bytes += publish.memory.num_permits();
            room
        };
        let publishes = group.publishes.iter().take_while(fits).count();
        let due = records_due.filter(|_| share != Share::Publishes);
        let is_due = due.is_some_and(|due| due <= Instant::now());
        let records = if is_due { group.records.len().min(GROUP_RECORDS) } else { 0 };
        if publishes + records == 0 {
            return Err(due);
        }
        records_due.take_if(|_| records == group.records.len());
        Ok(Group {
            publishes: group.publishes.drain(..publishes).collect(),
            records: group.records.drain(..records).collect(),
        })
    }
}
