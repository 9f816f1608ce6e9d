//! Stores events and queues their deliveries.

use std::{collections::BTreeMap, sync::Arc};

use hookwright_domain::{
    alert::Alert,
    delivery::{Job, Origin, Report, Ticket, Verdict},
    event::{Content, Event, EventState},
    id::{DeliveryId, EventId},
    name::{ProjectKey, StreamId, StreamKey},
    outcome::{Cause, Failure},
    stream::{Route, Stream},
    time::Timestamp,
};

use super::Tx;
use crate::{
    Result, Store,
    db::{Kind, Rows, Sql, Table},
    entity::{self, event, queue},
};

/// The most deliveries that one call may make.
pub const MAX_FANOUT: usize = 100_000;

const TRANSACTIONS: Table = Table {
    name: "event_transactions",
    columns: &[("hash", Kind::Text), ("event", Kind::Number)],
    on_conflict: "ON CONFLICT DO NOTHING",
};

/// An event with the deliveries that it makes, ready to be stored.
#[derive(Debug)]
pub struct Fanout {
    pub(super) project: ProjectKey,
    pub event: Event,
    /// The hashes of the transactions that it reports, to find it by.
    pub transactions: Vec<String>,
    pub(super) jobs: Vec<Job>,
    /// Deliveries whose filter failed. They are dead from the start.
    stillborn: Vec<Report>,
}

impl Fanout {
    pub fn deliveries(&self) -> usize {
        self.jobs.len() + self.stillborn.len()
    }

    /// Whether storing it only adds rows to `events` and `queue`.
    pub(super) fn is_plain(&self) -> bool {
        self.event.state == EventState::Dispatched
            && self.event.content.ordering_key.is_empty()
            && self.transactions.is_empty()
            && self.stillborn.is_empty()
    }

    pub(crate) fn first_delivery(&self) -> Option<DeliveryId> {
        self.jobs
            .first()
            .map(|job| job.ticket.id)
            .or(self.stillborn.first().map(|report| report.ticket.id))
    }

    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        self.event.content.weight() + self.deliveries() * 256
    }
}

impl Store {
    /// Gives `content` an id and, unless it is for later, runs it through the stream's filters.
    pub fn fan_out(
        &self,
        stream: &Stream,
        content: impl Into<Arc<Content>>,
        origin: Origin,
        now: Timestamp,
    ) -> Fanout {
        let content: Arc<Content> = content.into();
        let later = content.deliver_at.is_some_and(|time| time > now);
        let (state, routes) = if later {
            (EventState::Scheduled, &[][..])
        } else {
            (EventState::Dispatched, &stream.connections[..])
        };
        let event =
            Event { id: EventId::new(self.next_serial(now)), stream: stream.key, state, content };
        self.route_event(stream.project, event, routes, origin, now)
    }

    pub(crate) fn route_event(
        &self,
        project: ProjectKey,
        event: Event,
        routes: &[Arc<Route>],
        origin: Origin,
        now: Timestamp,
    ) -> Fanout {
        let (mut jobs, mut stillborn) = (Vec::with_capacity(routes.len().min(8)), Vec::new());
        let input = event.content.input();
        for route in routes {
            let job = || self.job(route, &event, origin, now);
            match route.connection.filter.as_ref().map_or(Ok(true), |filter| filter.matches(&input))
            {
                Ok(true) => jobs.push(job()),
                Ok(false) => {}
                Err(error) => {
                    let failure =
                        Failure::new(Cause::Filter, format!("the filter failed: {error}"));
                    stillborn.push(Report::new(&job(), None, Verdict::Dead(failure)));
                }
            }
        }
        drop(input);
        Fanout { project, event, transactions: Vec::new(), jobs, stillborn }
    }

    pub(crate) fn job(&self, route: &Route, event: &Event, origin: Origin, now: Timestamp) -> Job {
        let id = DeliveryId(self.next_serial(now));
        let ticket =
            Ticket { id, project: route.project, route: route.key, event: event.id, origin };
        Job { ticket, attempts: 0, due_at: now, content: event.content.clone() }
    }
}

impl Tx {
    /// Stores events and returns their ids. A repeated idempotency key gives the first event's id.
    pub async fn publish(&mut self, mut fanouts: Vec<Fanout>) -> Result<Vec<EventId>> {
        let mut known = self.known_keys(&fanouts).await?;
        let mut ids = Vec::with_capacity(fanouts.len());
        fanouts.retain(|Fanout { event, .. }| {
            let key = &event.content.idempotency_key;
            let id = if key.is_empty() {
                event.id
            } else {
                *known.entry((event.stream, key.clone())).or_insert(event.id)
            };
            ids.push(id);
            id == event.id
        });

        let events = fanouts.iter().map(|fanout| event::row(fanout.project, &fanout.event));
        self.session.insert(&Rows::of(&event::TABLE, events)).await?;
        let mut transactions = Vec::new();
        for Fanout { event, transactions: hashes, .. } in &fanouts {
            transactions
                .extend(hashes.iter().map(|hash| [hash.as_str().into(), event.id.serial.0.into()]));
            self.tally.at(event.stream, self.now).events += 1;
            self.notice.timers |= event.state == EventState::Scheduled;
        }
        self.session.insert(&Rows::of(&TRANSACTIONS, transactions)).await?;
        self.dispatch(fanouts).await.map(|()| ids)
    }

    /// Publishes to the project's `system` stream.
    pub async fn alert(&mut self, project: ProjectKey, alert: &Alert) -> Result<()> {
        let Some(system) = self.store.catalog().stream_by_id(project, &StreamId::system()).cloned()
        else {
            return Ok(());
        };
        let fanout = self.store.fan_out(&system, alert.content(self.now), Origin::Event, self.now);
        self.publish(vec![fanout]).await.map(drop)
    }

    /// Queues the deliveries of events that are stored already.
    pub(crate) async fn dispatch(&mut self, fanouts: Vec<Fanout>) -> Result<()> {
        let (mut jobs, mut stillborn) = (Vec::with_capacity(fanouts.len()), Vec::new());
        for fanout in fanouts {
            jobs.extend(fanout.jobs);
            stillborn.extend(fanout.stillborn);
        }
        self.enqueue(jobs).await?;
        self.archive(&stillborn.iter().collect::<Vec<_>>()).await
    }

    /// A delivery with an ordering key starts out parked. The commit releases the first of each key.
    pub(crate) async fn enqueue(&mut self, mut jobs: Vec<Job>) -> Result<()> {
        let mut positions =
            self.take_ticks(jobs.iter().filter(|job| job.is_ordered()).count()).await?;
        for job in jobs.iter_mut().filter(|job| job.is_ordered()) {
            job.due_at = Timestamp::NEVER;
            self.keys.insert((job.ticket.route, job.content.ordering_key.clone()));
        }
        let rows = jobs
            .iter()
            .map(|job| queue::row(job, job.is_ordered().then(|| positions.next()).flatten()));
        self.session.insert(&Rows::of(&queue::TABLE, rows)).await?;
        self.jobs.extend(jobs);
        Ok(())
    }

    async fn known_keys(
        &self,
        fanouts: &[Fanout],
    ) -> Result<BTreeMap<(StreamKey, String), EventId>> {
        let keyed = fanouts
            .iter()
            .map(|fanout| &fanout.event)
            .filter(|event| !event.content.idempotency_key.is_empty());
        let pairs: Vec<_> =
            keyed.map(|event| (event.stream.0, event.content.idempotency_key.clone())).collect();
        if pairs.is_empty() {
            return Ok(BTreeMap::new());
        }
        let from = "FROM events WHERE idempotency_key = pair.name AND stream + 0 = pair.number";
        let find = Sql::new(format!(
            "SELECT number, name, (SELECT id {from}), (SELECT nonce {from}) FROM"
        ));
        let rows = find
            .pairs(&self.session, pairs)
            .all::<(i64, String, Option<i64>, Option<i64>)>(&self.session)
            .await?;
        let found = |(stream, key, id, nonce): (_, _, Option<i64>, Option<i64>)| {
            Some(((StreamKey(stream), key), entity::event_id(id?, nonce?)))
        };
        Ok(rows.into_iter().filter_map(found).collect())
    }
}
