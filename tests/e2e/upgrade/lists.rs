//! All that the API shows, to compare before and after an upgrade.

use std::{fmt::Debug, time::UNIX_EPOCH};

use hookwright_harness::{v1::*, *};

use crate::support::*;

/// What one project's key can list.
pub struct Lists {
    keys: Vec<ApiKey>,
    destinations: Vec<Destination>,
    streams: Vec<Stream>,
    schedules: Vec<Schedule>,
    jobs: Vec<ReplayJob>,
    chains: Vec<Chain>,
    addresses: Vec<String>,
    stats: Vec<StreamStats>,
    dead_letters: Vec<Delivery>,
    /// These are the whole project's, followed by what each filter finds.
    events: Vec<Event>,
    deliveries: Vec<Delivery>,
    attempts: Vec<Attempt>,
}

/// Every item of a list call whose request has these fields.
macro_rules! list {
    ($client:expr, $method:ident, $request:ident { $($field:ident: $value:expr),* }, $items:ident) => {
        all_pages!(
            $client,
            $method,
            $request { $($field: $value,)* page_size: 1000, ..Default::default() },
            $items
        )
    };
}

impl Lists {
    /// Without the filters, which would read a large history several times over.
    pub async fn unfiltered(api: &Api) -> Self {
        let mut lists = Self {
            keys: list!(api.keys(), list_api_keys, ListApiKeysRequest {}, api_keys),
            destinations: list!(
                api.destinations(),
                list_destinations,
                ListDestinationsRequest {},
                destinations
            ),
            streams: list!(api.streams(), list_streams, ListStreamsRequest {}, streams),
            schedules: list!(api.schedules(), list_schedules, ListSchedulesRequest {}, schedules),
            jobs: list!(api.replay(), list_replay_jobs, ListReplayJobsRequest {}, replay_jobs),
            chains: list!(api.chains(), list_chains, ListChainsRequest {}, chains),
            addresses: Vec::new(),
            stats: Vec::new(),
            dead_letters: dead_letters(api).await,
            events: api.events_of("").await,
            deliveries: api.deliveries_of("").await,
            attempts: api.attempts_of("").await,
        };
        // The last release has no etags.
        lists.keys.iter_mut().for_each(|key| key.etag.clear());
        lists.destinations.iter_mut().for_each(|destination| destination.etag.clear());
        lists.streams.iter_mut().for_each(|stream| stream.etag.clear());
        lists.schedules.iter_mut().for_each(|schedule| schedule.etag.clear());
        lists.chains.iter_mut().for_each(|chain| chain.etag.clear());
        lists.drop_event_types();
        // The lag and the start of the window follow the time of the call.
        for chain in &mut lists.chains {
            chain.lag = None;
            // The last release lacks this field, and its chains get the default.
            chain.stall_alert_after.get_or_insert(seconds(120));
        }
        for stream in &lists.streams {
            let mut stats = api.stats_of(&stream.id).await;
            stats.total.get_or_insert_default().start_time = Some(UNIX_EPOCH.into());
            lists.stats.push(stats);
            if stream.evm.is_some() {
                lists.addresses.extend(list!(
                    api.streams(),
                    list_addresses,
                    ListAddressesRequest { stream_id: stream.id.clone() },
                    addresses
                ));
            }
        }
        lists
    }

    pub async fn of(api: &Api) -> Self {
        let mut lists = Self::unfiltered(api).await;
        let mut history = api.history();
        for id in lists.streams.iter().map(|stream| &stream.id) {
            lists.events.extend(api.events_of(id).await);
            lists.deliveries.extend(api.deliveries_of(id).await);
            lists.attempts.extend(api.attempts_of(id).await);
        }
        for id in lists.destinations.iter().map(|destination| &destination.id) {
            lists.deliveries.extend(list!(
                history,
                list_deliveries,
                ListDeliveriesRequest { destination_id: id.clone() },
                deliveries
            ));
            lists.attempts.extend(list!(
                history,
                list_attempts,
                ListAttemptsRequest { destination_id: id.clone() },
                attempts
            ));
        }
        use delivery::State::*;
        for state in [Pending, Succeeded, Dead, Cancelled] {
            lists.deliveries.extend(list!(
                history,
                list_deliveries,
                ListDeliveriesRequest { state: state.into() },
                deliveries
            ));
        }
        lists.events.extend(list!(
            history,
            list_events,
            ListEventsRequest { scheduled_only: true },
            events
        ));
        lists.events.extend(list!(
            history,
            list_events,
            ListEventsRequest { event_type: "order.paid".into() },
            events
        ));
        lists.attempts.extend(list!(
            history,
            list_attempts,
            ListAttemptsRequest { succeeded: Some(false) },
            attempts
        ));
        lists.drop_event_types();
        lists
    }

    /// The last release gives no type with a delivery.
    fn drop_event_types(&mut self) {
        let all = self.deliveries.iter_mut().chain(&mut self.dead_letters);
        all.for_each(|delivery| delivery.event_type.clear());
    }

    #[track_caller]
    pub fn assert_same_as(&self, before: &Self) {
        assert_same("keys", &self.keys, &before.keys);
        assert_same("destinations", &self.destinations, &before.destinations);
        assert_same("streams", &self.streams, &before.streams);
        assert_same("schedules", &self.schedules, &before.schedules);
        assert_same("replay jobs", &self.jobs, &before.jobs);
        assert_same("chains", &self.chains, &before.chains);
        assert_same("addresses", &self.addresses, &before.addresses);
        assert_same("events", &self.events, &before.events);
        assert_same("deliveries", &self.deliveries, &before.deliveries);
        assert_same("attempts", &self.attempts, &before.attempts);
        assert_same("dead letters", &self.dead_letters, &before.dead_letters);
        assert_same("statistics", &self.stats, &before.stats);
    }

    /// Checks that each event, delivery and attempt is found by its id.
    pub async fn assert_ids_work(&self, api: &Api) {
        let mut history = api.history();
        for event in each_once(&self.events, |event| &event.id) {
            assert_eq!(&get_event(api, &event.id).await.answer(), event);
        }
        for delivery in each_once(&self.deliveries, |delivery| &delivery.id) {
            let request = GetDeliveryRequest { id: delivery.id.clone() };
            let found = history.get_delivery(request).await.answer();
            assert_eq!(&Delivery { event_type: String::new(), ..found }, delivery);
        }
        for attempt in each_once(&self.attempts, |attempt| &attempt.id) {
            let request = GetAttemptRequest { id: attempt.id.clone() };
            assert_eq!(&history.get_attempt(request).await.answer(), attempt);
        }
    }
}

fn each_once<T>(items: &[T], id: fn(&T) -> &String) -> impl Iterator<Item = &T> {
    let mut seen = std::collections::HashSet::new();
    items.iter().filter(move |item| seen.insert(id(item)))
}

/// Shows the first difference, where `assert_eq` would show both lists whole.
#[track_caller]
pub fn assert_same<T: Debug + PartialEq>(what: &str, after: &[T], before: &[T]) {
    for index in 0..after.len().max(before.len()) {
        assert_eq!(after.get(index), before.get(index), "{what}[{index}], after and before");
    }
}
