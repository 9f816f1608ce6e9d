//! Gives events their ids and decides which connections each goes to. No transaction is open while
//! filters run.

use std::{
    sync::Arc,
    thread::available_parallelism,
    time::{Duration, Instant},
};

use hookwright_domain::{
    delivery::Origin,
    event::{Content, Event, EventState},
    expression::Filter,
    id::{EventId, Generator},
    name::{ProjectKey, RouteKey},
    outcome::{Cause, Failure},
    share::Tenant,
    stream::{Route, Stream},
    time::Timestamp,
};

use crate::Shares;

/// A tenant starts no further filter once its turn has lasted this long.
const TURN: Duration = Duration::from_millis(20);

/// An event with the connections that it goes to, ready to be stored.
#[derive(Debug)]
pub struct Fanout {
    pub(crate) project: ProjectKey,
    pub event: Event,
    /// The hashes of the transactions that it reports, to find it by.
    pub transactions: Vec<String>,
    pub(crate) origin: Origin,
    /// Its place within its ordering key, if it was given one when its event was stored.
    pub(crate) position: Option<i64>,
    pub(crate) targets: Vec<(RouteKey, Match)>,
}

/// What a connection's filter said. One that said no makes no target.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Match {
    Yes,
    /// The delivery is dead from the start.
    Failed(Box<Failure>),
    /// The filter has still to run.
    Unknown(Filter),
}

impl Match {
    pub fn of(route: &Route) -> Self {
        route.connection.filter.clone().map_or(Self::Yes, Self::Unknown)
    }
}

impl Fanout {
    /// Runs no filter; see [`Router::filter`].
    pub(crate) fn new(
        project: ProjectKey,
        event: Event,
        routes: &[Arc<Route>],
        origin: Origin,
    ) -> Self {
        let targets = routes.iter().map(|route| (route.key, Match::of(route))).collect();
        Self { project, event, transactions: Vec::new(), origin, position: None, targets }
    }

    pub fn deliveries(&self) -> usize {
        self.targets.len()
    }

    /// About how much memory it takes.
    pub(crate) fn weight(&self) -> usize {
        self.event.content.weight() + self.targets.len() * 32
    }

    pub(crate) fn tenant(&self) -> Tenant {
        Tenant::stream(self.project, self.event.stream)
    }
}

pub struct Router {
    ids: Arc<Generator>,
    cel: Shares,
}

impl Router {
    pub(crate) fn new(ids: Arc<Generator>) -> Self {
        let cores = available_parallelism().map_or(1, usize::from);
        Self { ids, cel: Shares::new(cores.max(2) + 1) }
    }

    pub fn event_id(&self) -> EventId {
        EventId::new(self.ids.next(Timestamp::now()))
    }

    /// Gives `content` an id and, unless it is for later, all of the stream's connections. Their
    /// filters run in [`Router::filter`], or else after the event has been stored.
    pub fn fan_out(
        &self,
        stream: &Stream,
        content: impl Into<Arc<Content>>,
        origin: Origin,
    ) -> Fanout {
        let (content, now) = (content.into(), Timestamp::now());
        let (state, routes) = match content.deliver_at {
            Some(time) if time > now => (EventState::Scheduled, &[][..]),
            _ => (EventState::Dispatched, &stream.connections[..]),
        };
        let id = self.event_id();
        Fanout::new(
            stream.project,
            Event { id, stream: stream.key, state, content },
            routes,
            origin,
        )
    }

    /// Runs the filters of `fanouts`, in turns with other tenants.
    pub async fn filter(&self, fanouts: &mut [Fanout]) {
        let is_open = |fanout: &Fanout| {
            fanout.targets.iter().any(|(_, said)| matches!(said, Match::Unknown(_)))
        };
        let mut next = 0;
        while let Some(skipped) = fanouts[next..].iter().position(is_open) {
            next += skipped;
            let (tenant, rest) = (fanouts[next].tenant(), &mut fanouts[next..]);
            let turn = || {
                let end = Instant::now() + TURN;
                for fanout in rest.iter_mut().take_while(|fanout| fanout.tenant() == tenant) {
                    if !run_filters(fanout, end) {
                        break;
                    }
                }
            };
            self.evaluate(tenant, turn).await;
        }
    }

    /// Runs CEL in a turn of `tenant`. The turns bound the threads and the memory that CEL takes, and
    /// the other tasks of this thread move on meanwhile.
    pub async fn evaluate<T>(&self, tenant: Tenant, work: impl FnOnce() -> T) -> T {
        let _turn = self.cel.acquire(tenant, 1).await;
        tokio::task::block_in_place(work)
    }
}

/// Runs at least one filter, if there is any, and returns whether time is left.
fn run_filters(fanout: &mut Fanout, end: Instant) -> bool {
    let (input, mut in_time) = (fanout.event.content.input(), true);
    fanout.targets.retain_mut(|(_, said)| {
        let (Match::Unknown(filter), true) = (&said, in_time) else { return true };
        let matches = filter.matches(&input);
        in_time = Instant::now() < end;
        *said = matches.as_ref().map_or_else(
            |error| {
                Match::Failed(
                    Failure::new(Cause::Filter, format!("the filter failed: {error}")).into(),
                )
            },
            |_| Match::Yes,
        );
        matches != Ok(false)
    });
    if in_time {
        fanout.targets.shrink_to_fit();
    }
    in_time
}
