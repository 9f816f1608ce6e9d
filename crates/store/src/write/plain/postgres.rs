//! The short way on PostgreSQL: one statement for events, and another for successes.

use hookwright_domain::{delivery::Verdict, id::Serial, name::Epoch, time::Timestamp};
use rustc_hash::FxHashSet;
use sea_orm::DbErr;

use crate::{
    Record, Result, Store,
    db::{Arrays, Compound, Pool, failed},
    stats::Tally,
    write::{finish, inbox::Group},
};

impl Store {
    /// It takes no write lock. Without that, an idempotency key could race with another node's check.
    pub(super) async fn commit_events(&self, pool: &Pool, group: &mut Group) -> Result<bool> {
        let keyed = group.fanouts().any(|fanout| !fanout.event.content.idempotency_key.is_empty());
        if keyed || !group.records.is_empty() || !self.sends_all_of(group) {
            return Ok(false);
        }
        match pool.compound(&events(group).map_err(failed)?).await? {
            (true, _) => self.answer_publishes(group, Tally::default()),
            (false, false) => return Ok(false),
            // The first try may have committed.
            (false, true) => return Err(DbErr::RecordNotInserted.into()),
        }
        Ok(true)
    }

    /// Whether no other node needs to hear of the group's deliveries.
    fn sends_all_of(&self, group: &Group) -> bool {
        let (catalog, owned) = (self.catalog(), *self.shards.borrow());
        group.fanouts().flat_map(|fanout| &fanout.jobs).all(|job| {
            catalog.shard_of(job.ticket.route).is_some_and(|shard| owned.contains(shard))
        })
    }

    /// Records first attempts that succeeded under one lease.
    pub(super) async fn commit_successes(&self, group: &mut Group) -> Result<bool> {
        let Some(epoch) = group.records.first().map(|record| record.epoch) else {
            return Ok(true);
        };
        let fits = |Record { epoch: own, report, rating, .. }: &Record| {
            (*own, report.attempts, &report.verdict) == (epoch, 0, &Verdict::Succeeded)
                && rating.is_none()
        };
        if !group.records.iter().all(fits) {
            return Ok(false);
        }
        let (now, mut tally) = (Timestamp::now(), Tally::default());
        let statement = successes(group, epoch, now).map_err(failed)?;
        let (applied, _) = self.writer.compound::<Vec<i64>>(&statement).await?;
        let applied = FxHashSet::from_iter(applied);
        let reports = group.reports().filter(|report| applied.contains(&report.ticket.id.0.0));
        finish::count(&self.catalog(), reports, now, &mut tally);
        self.count(tally);
        self.answer_records(&mut group.records, |id| applied.contains(&id.0.0)).await;
        Ok(true)
    }
}

/// Inserts nothing, and answers `false`, if the configuration has changed since the fan-out.
fn events(group: &Group) -> sqlx::Result<Compound> {
    let revisions = group.publishes.iter().filter_map(|publish| publish.revision);
    let mut arrays = Arrays::default();
    let revision = arrays.bind(revisions.min().unwrap_or(i64::MAX));
    let [events, jobs] = group.rows().map(|rows| arrays.insert(&rows));
    arrays.finish(format!(
        "WITH known AS (SELECT revision <= {revision} AS fits FROM counters WHERE id = 1),
            stored AS ({events} WHERE (SELECT fits FROM known)),
            queued AS ({jobs} WHERE (SELECT fits FROM known))
        SELECT fits FROM known"
    ))
}

/// Answers with the deliveries that it applied to. Each part waits for the one before, so the write
/// lock comes first.
fn successes(group: &Group, epoch: Epoch, now: Timestamp) -> sqlx::Result<Compound> {
    let (mut arrays, count) = (Arrays::default(), group.records.len() as i64);
    let [finished, attempts] = finish::history(group.reports(), 1..count + 1, now);
    let ids: Vec<_> = group.reports().map(|report| report.ticket.id.0.0).collect();
    let [time, count, epoch] =
        [Serial::first_at(now).0, count, epoch.0].map(|number| arrays.bind(number));
    let (ids, finished) = (arrays.bind(ids), arrays.insert(&finished));
    let shift = |column: &str| if column == "seq" { " + (SELECT base FROM ticks)" } else { "" };
    let attempts = arrays.insert_with(&attempts, shift);
    // `OR` also makes each `IN` a hash lookup, where a join might be planned as two loops.
    let all = format!("(SELECT count(*) FROM gone) = {count}");
    arrays.finish(format!(
        "WITH ticks AS (
                UPDATE counters SET clock = GREATEST(clock, {time}) + {count}
                WHERE id = 1 AND EXISTS (SELECT FROM nodes WHERE epoch = {epoch})
                RETURNING clock - {count} AS base),
            gone AS (
                DELETE FROM queue
                WHERE id = ANY({ids}) AND attempts = 0 AND EXISTS (SELECT FROM ticks) RETURNING id),
            finished AS ({finished} WHERE {all} OR id IN (SELECT id FROM gone)),
            attempted AS ({attempts} WHERE {all} OR delivery IN (SELECT id FROM gone))
        SELECT ARRAY(SELECT id FROM gone)"
    ))
}
