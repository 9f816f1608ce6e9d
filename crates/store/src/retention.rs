//! Removes old history in small batches.
//!
//! An event goes together with its deliveries and attempts, once all of them are finished and old.
//! Unfinished work therefore keeps its whole history.

use std::sync::Arc;

use hookwright_domain::{id::Serial, name::ProjectKey, time::Timestamp};
use rustc_hash::FxHashSet;
use sea_orm::ConnectionTrait;

use crate::{Result, Store, db::Sql, stats};

const BATCH: i64 = 500;
/// The most deliveries that one batch removes, beyond those of its first event.
const MAX_DELIVERIES: i64 = 5000;

/// One pass over all that is older than its cutoff.
#[derive(Debug)]
pub struct Sweep {
    cutoff: Timestamp,
    projects: Vec<ProjectKey>,
    next_id: i64,
    removed: usize,
}

impl Sweep {
    /// About how many events it has removed so far.
    pub fn removed(&self) -> usize {
        self.removed
    }
}

impl Store {
    pub fn sweep(&self, cutoff: Timestamp) -> Sweep {
        Sweep { cutoff, projects: self.catalog().project_keys(), next_id: 0, removed: 0 }
    }

    /// Does one batch, and returns whether there is more to do.
    pub async fn prune(self: &Arc<Self>, sweep: &mut Sweep) -> Result<bool> {
        let Some(&project) = sweep.projects.last() else {
            return self.prune_leftovers(sweep.cutoff).await;
        };
        let old = Sql::new(
            "SELECT id FROM events WHERE project = ? AND id >= ? AND id < ? AND state + 0 <> 1 ORDER BY id LIMIT ?",
        );
        let old = old
            .bind(project.0)
            .bind(sweep.next_id)
            .bind(Serial::first_at(sweep.cutoff).0)
            .bind(BATCH);
        let mut ids: Vec<i64> = old.all(&self.reader).await?;
        let overflow = Sql::new(
            "SELECT event FROM deliveries WHERE event IN (?) ORDER BY event LIMIT 1 OFFSET ?",
        );
        if ids.len() > 1
            && let Some(last) =
                overflow.list(ids.clone()).bind(MAX_DELIVERIES).first::<i64>(&self.reader).await?
        {
            ids.retain(|id| *id <= last);
        }
        let Some(next_id) = ids.last().map(|last| last + 1) else {
            sweep.projects.pop();
            sweep.next_id = 0;
            return Ok(true);
        };
        // Checked twice: first without the write lock, which most passes over a backlog never need.
        let ids = done(&self.reader, ids, sweep.cutoff).await?;
        sweep.removed += ids.len();
        if !ids.is_empty() {
            let tx = self.begin().await?;
            remove(&tx.session, project, done(&tx.session, ids, sweep.cutoff).await?).await?;
            tx.commit().await?;
        }
        sweep.next_id = next_id;
        Ok(true)
    }

    async fn prune_leftovers(&self, cutoff: Timestamp) -> Result<bool> {
        let stats = "DELETE FROM stats WHERE (stream, minute) IN (SELECT stream, minute FROM stats WHERE minute < ? LIMIT ?)";
        let removed =
            Sql::new(stats).bind(stats::minute(cutoff)).bind(BATCH).execute(&self.writer).await?;
        let jobs = Sql::new("DELETE FROM replay_jobs WHERE id < ? AND finished_at < ?");
        jobs.bind(Serial::first_at(cutoff).0).bind(cutoff.millis()).execute(&self.writer).await?;
        Ok(removed > 0)
    }
}

/// The events among `ids` whose deliveries all finished before `cutoff`.
async fn done(db: &impl ConnectionTrait, mut ids: Vec<i64>, cutoff: Timestamp) -> Result<Vec<i64>> {
    let busy = "SELECT event FROM queue WHERE event IN (?) UNION SELECT event FROM deliveries WHERE event IN (?) AND finished_at >= ?";
    let busy = Sql::new(busy).list(ids.clone()).list(ids.clone()).bind(cutoff.millis());
    let busy: FxHashSet<i64> = busy.all(db).await?.into_iter().collect();
    ids.retain(|id| !busy.contains(id));
    Ok(ids)
}

async fn remove(db: &impl ConnectionTrait, project: ProjectKey, events: Vec<i64>) -> Result<()> {
    let deliveries = Sql::new("DELETE FROM deliveries WHERE event IN (?) RETURNING id")
        .list(events.clone())
        .all::<i64>(db)
        .await?;
    let attempts = Sql::new("DELETE FROM attempts WHERE delivery IN (?) RETURNING seq")
        .list(deliveries)
        .all::<i64>(db)
        .await?;
    if let Some(last) = attempts.into_iter().max() {
        Sql::new("UPDATE counters SET pruned = ? WHERE id = 1 AND pruned < ?")
            .bind(last)
            .bind(last)
            .execute(db)
            .await?;
    }
    Sql::new("DELETE FROM event_transactions WHERE event IN (?)")
        .list(events.clone())
        .execute(db)
        .await?;
    Sql::new("DELETE FROM events WHERE project = ? AND id IN (?)")
        .bind(project.0)
        .list(events)
        .execute(db)
        .await?;
    Ok(())
}
