//! Moves a job on. A batch of replays and the job's progress commit together, so each item is
//! replayed once, whatever happens in between.

use std::{ops::Range, sync::Arc};

use hookwright_domain::{
    delivery::{Delivery, Origin},
    event::EventState,
    health::StreamState,
    name::RouteKey,
    replay::{JobState, ReplayJob, Source, backlog_ceiling},
    stream::{Route, Stream},
};

use super::legs;
use crate::{
    Catalog, Result, Store, Tx,
    db::Sql,
    entity::delivery,
    history::{
        Walk,
        events::{self, SELECT_STUBS, Stub},
    },
    schedules::Budget,
};

/// The batch of a leg whose items are only passed over.
const SKIP_BATCH: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// Every destination has its fill.
    Waiting,
    Moving,
}

/// What one batch did.
struct Batch {
    processed: usize,
    replayed: usize,
    /// `None` when the leg has ended.
    next_id: Option<i64>,
}

/// Where the items of a leg go, if anywhere.
fn target(job: &ReplayJob, leg: RouteKey, catalog: &Catalog) -> Option<Arc<Route>> {
    let own = catalog.route(leg)?;
    let route = match (&job.source, job.target) {
        (Source::Events { .. }, _) => Some(own).filter(|route| route.position.is_some()),
        (_, Some(stream)) => {
            // The destination may have been deleted and made again under its id.
            let id = &catalog.destination(own.connection.destination)?.id;
            catalog
                .route_between(stream, catalog.destination_by_id(job.project, id)?.key)
                .filter(|route| route.position.is_some())
        }
        (_, None) => Some(own),
    };
    route.filter(|route| catalog.is_open(route)).cloned()
}

impl Store {
    /// Queues one batch for each leg of a job whose destination has room.
    pub async fn step_replay_job(self: &Arc<Self>, job: &ReplayJob) -> Result<Pace> {
        let legs = Sql::new("SELECT route FROM replay_legs WHERE job = ?")
            .bind(job.id.0.0)
            .all::<i64>(&self.reader)
            .await?;
        let mut pace = Pace::Waiting;
        for leg in legs.into_iter().map(RouteKey) {
            if let Some(room) = self.room(job, leg).await? {
                let mut tx = self.begin().await?;
                tx.step_leg(job, leg, room as usize).await?;
                tx.commit().await?;
                pace = Pace::Moving;
            }
        }
        Ok(pace)
    }

    async fn room(&self, job: &ReplayJob, leg: RouteKey) -> Result<Option<u64>> {
        let route = target(job, leg, &self.catalog());
        let Some(route) = route else { return Ok(Some(SKIP_BATCH)) };
        self.room_on(&route).await
    }

    /// How many events of blocks a replay may add to a stream. Each goes to all its connections, so
    /// the one that is least backed up sets the pace, as it does for the overflow rule.
    pub async fn room_in(&self, stream: &Stream) -> Result<u64> {
        for route in &stream.connections {
            if let Some(room) = self.room_on(route).await? {
                return Ok(room);
            }
        }
        Ok(if stream.connections.is_empty() { SKIP_BATCH } else { 0 })
    }

    /// How many deliveries a replay may add, once the backlog is down to half of the ceiling.
    async fn room_on(&self, route: &Route) -> Result<Option<u64>> {
        let ceiling = {
            let catalog = self.catalog();
            let ends =
                catalog.stream(route.stream).zip(catalog.destination(route.connection.destination));
            ends.map(|(stream, destination)| backlog_ceiling(stream, destination))
        };
        let Some(ceiling) = ceiling else { return Ok(Some(SKIP_BATCH)) };
        let backlog = self.backlog_in_play(route.key, ceiling).await?;
        Ok((backlog <= ceiling / 2).then(|| ceiling - backlog))
    }

    /// The part of a backlog that competes with live events, counted no further than `most`. Retries
    /// that wait for their time do not, unless they bring the stream close to its overflow rule.
    async fn backlog_in_play(&self, route: RouteKey, most: u64) -> Result<u64> {
        let all = self.backlog_up_to(route, most).await?;
        let max_pending = self
            .catalog()
            .link(route)
            .map_or(0, |link| link.stream.settings.health_policy.max_pending);
        if all <= most / 2
            || max_pending != 0
                && self.backlog_up_to(route, max_pending / 2).await? + most > max_pending / 2
        {
            return Ok(all);
        }
        self.due_backlog_up_to(route, most).await
    }
}

impl Tx {
    async fn step_leg(&mut self, job: &ReplayJob, leg: RouteKey, room: usize) -> Result<()> {
        let of_leg = |start: &str| Sql::new(start).push("WHERE job = ? AND route = ?");
        let find = of_leg("SELECT next_id FROM replay_legs").bind(job.id.0.0).bind(leg.0);
        let (Some(next_id), Some(mut job)) =
            (find.first::<i64>(&self.session).await?, self.replay_job(job.project, job.id).await?)
        else {
            return Ok(());
        };
        if let Some(problem) = self.problem(&job, leg) {
            job.error = problem;
            job.finish(JobState::Failed, self.now);
            return self.put_replay_job(&job).await;
        }
        let whole = legs::range(&job);
        let range = whole.start.max(next_id)..whole.end;
        let batch = match job.source {
            Source::Events { .. } => self.replay_events(&job, leg, range, room).await?,
            _ => self.replay_deliveries(&job, leg, range, room).await?,
        };
        job.processed += batch.processed as u64;
        job.replayed += batch.replayed as u64;
        let advance = match batch.next_id {
            Some(next_id) => of_leg("UPDATE replay_legs SET next_id = ?").bind(next_id),
            None => of_leg("DELETE FROM replay_legs"),
        };
        advance.bind(job.id.0.0).bind(leg.0).execute(&self.session).await?;
        let left = Sql::new("SELECT route FROM replay_legs WHERE job = ? LIMIT 1").bind(job.id.0.0);
        if left.first::<i64>(&self.session).await?.is_none() {
            // Some items may have been discarded, replayed by others or removed since the count.
            job.total = job.processed;
            job.finish(JobState::Succeeded, self.now);
        }
        self.put_replay_job(&job).await
    }

    /// Why a job cannot go on: the one stream that it replays into has ended.
    fn problem(&self, job: &ReplayJob, leg: RouteKey) -> Option<String> {
        let catalog = self.store.catalog();
        let own = catalog
            .route(leg)
            .filter(|_| matches!(job.source, Source::Events { .. }))
            .map(|route| route.stream);
        let stream = catalog.stream(job.target.or(own)?)?;
        let end = if stream.deleted { "deleted" } else { "terminated" };
        (stream.deleted || stream.health.state == StreamState::Terminated)
            .then(|| format!("the stream {} was {end}; replay into another", stream.id))
    }

    async fn replay_events(
        &mut self,
        job: &ReplayJob,
        leg: RouteKey,
        range: Range<i64>,
        room: usize,
    ) -> Result<Batch> {
        let (tests, route) = self.leg(job, leg);
        let walk =
            Walk { select: SELECT_STUBS, key: "id", range, newest_first: false, most: room + 1 };
        let mut stubs = walk.rows::<Stub>(&self.session, tests).await?;
        stubs.sort_by_key(|stub| stub.id);
        let batch = &stubs[..events::fitting(&stubs).min(room)];
        let (mut fanouts, mut budget, mut processed) = (Vec::new(), Budget::new(), batch.len());
        for event in events::fill(&self.session, job.project, batch).await? {
            let fanout = self.store.route_event(
                job.project,
                event,
                route.as_slice(),
                Origin::Replay(None),
                self.now,
            );
            let more = budget.spend(&fanout);
            fanouts.push(fanout);
            if !more {
                processed = fanouts.len();
                break;
            }
        }
        let replayed = fanouts.iter().map(|fanout| fanout.deliveries()).sum();
        self.dispatch(fanouts).await?;
        Ok(Batch { processed, replayed, next_id: stubs.get(processed).map(|stub| stub.id) })
    }

    async fn replay_deliveries(
        &mut self,
        job: &ReplayJob,
        leg: RouteKey,
        range: Range<i64>,
        room: usize,
    ) -> Result<Batch> {
        let (tests, route) = self.leg(job, leg);
        let walk = Walk {
            select: "SELECT * FROM deliveries",
            key: "id",
            range,
            newest_first: false,
            most: room + 1,
        };
        let rows = walk.rows::<delivery::Model>(&self.session, tests).await?;
        let mut olds = rows.into_iter().map(delivery::Model::read).collect::<Result<Vec<_>>>()?;
        olds.sort_by_key(|old| old.ticket.id);
        let (processed, replayed) = match route {
            Some(route) => self.replay_batch(&olds[..room.min(olds.len())], &route).await?,
            None => (room.min(olds.len()), 0),
        };
        Ok(Batch { processed, replayed, next_id: olds.get(processed).map(|old| old.ticket.id.0.0) })
    }

    /// Replays the first of `olds`, and returns how many it went through and how many it queued.
    async fn replay_batch(
        &mut self,
        olds: &[Delivery],
        route: &Arc<Route>,
    ) -> Result<(usize, usize)> {
        let ids = |olds: &[Delivery]| {
            olds.iter().map(|old| old.ticket.event.serial.0).collect::<Vec<_>>()
        };
        let olds = &olds[..events::fitting_ids(&self.session, route.project, ids(olds)).await?];
        let events = events::fetch(&self.session, route.project, ids(olds)).await?;
        let (mut fanouts, mut taken, mut budget, mut processed) =
            (Vec::new(), Vec::new(), Budget::new(), 0);
        for old in olds {
            processed += 1;
            let event = events
                .get(&old.ticket.event.serial.0)
                .filter(|event| event.state != EventState::Invalidated);
            let Some(event) = event else { continue };
            let fanout = self.store.replay_fanout(old, event.clone(), route, self.now);
            let more = budget.spend(&fanout);
            fanouts.push(fanout);
            taken.push(old.ticket.id);
            if !more {
                break;
            }
        }
        let replayed = fanouts.iter().map(|fanout| fanout.deliveries()).sum();
        self.dispatch(fanouts).await?;
        self.take_dead_letters(route.project, taken).await?;
        Ok((processed, replayed))
    }

    fn leg(&self, job: &ReplayJob, leg: RouteKey) -> (Vec<Sql>, Option<Arc<Route>>) {
        let catalog = self.store.catalog();
        (legs::tests(job, leg, &catalog), target(job, leg, &catalog))
    }
}
