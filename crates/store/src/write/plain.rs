//! The short way for the commonest commit: a few events with no keys, for this node to send.
//!
//! It takes one round trip and, on PostgreSQL, not the write lock. It is as durable as any other.

use hookwright_domain::time::Timestamp;

use super::{Fanout, Published, inbox::Group};
use crate::{
    Result, Signal, Store,
    db::{Pair, Rows},
    entity::{event, queue},
    stats::Tally,
};

impl Store {
    /// Commits and answers `group`, or returns `false` if it must go the long way.
    pub(super) async fn commit_plain(&self, group: &mut Group) -> Result<bool> {
        let fanouts: Vec<_> = group.publishes.iter().flat_map(|publish| &publish.fanouts).collect();
        if !group.records.is_empty() || !self.is_plain(&fanouts) {
            return Ok(false);
        }
        let events = Rows::of(
            &event::TABLE,
            fanouts.iter().map(|fanout| event::row(fanout.project, &fanout.event)),
        );
        let jobs = Rows::of(
            &queue::TABLE,
            fanouts.iter().flat_map(|fanout| &fanout.jobs).map(|job| queue::row(job, None)),
        );
        let revision =
            group.publishes.iter().filter_map(|publish| publish.revision).min().unwrap_or(i64::MAX);
        let inserted = self.writer.insert_pair(&Pair { rows: [events, jobs], revision }).await;
        if !inserted.inspect_err(|_| self.signal(Signal::Rescan))? {
            return Ok(false);
        }

        let (now, mut tally, mut jobs, mut answers) =
            (Timestamp::now(), Tally::default(), Vec::new(), Vec::new());
        for publish in group.publishes.drain(..) {
            answers.push((
                publish.reply,
                publish.fanouts.iter().map(|fanout| fanout.event.id).collect(),
            ));
            for fanout in publish.fanouts {
                tally.at(fanout.event.stream, now).events += 1;
                jobs.extend(fanout.jobs);
            }
        }
        self.signal(Signal::Queued(jobs));
        self.count(tally);
        for (reply, ids) in answers {
            let _ = reply.send(Ok(Published::Stored(ids)));
        }
        Ok(true)
    }

    fn is_plain(&self, fanouts: &[&Fanout]) -> bool {
        let (catalog, owned) = (self.catalog(), *self.shards.borrow());
        let mut jobs = fanouts.iter().flat_map(|fanout| &fanout.jobs);
        fanouts.len() <= Pair::MAX_ROWS
            && fanouts.iter().all(|fanout| fanout.is_plain())
            && (1..=Pair::MAX_ROWS).contains(&jobs.clone().count())
            && jobs.all(|job| {
                catalog.shard_of(job.ticket.route).is_some_and(|shard| owned.contains(shard))
            })
    }
}
