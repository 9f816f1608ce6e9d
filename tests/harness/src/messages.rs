//! Short ways to write the common messages. Change the rest with `..`.

use std::time::{Duration, SystemTime};

use hookwright_api::v1::{
    CircuitBreaker, Connection, Destination, Event, HealthPolicy, RetryPolicy, Stream, event::Body,
    retry_policy::Backoff,
};
use prost_types::{FieldMask, Timestamp};

pub fn millis(count: u64) -> prost_types::Duration {
    Duration::from_millis(count).try_into().unwrap()
}

pub fn seconds(count: u64) -> prost_types::Duration {
    millis(count * 1000)
}

pub fn from_now(span: Duration) -> Timestamp {
    (SystemTime::now() + span).into()
}

/// The value of a timestamp field that must be set.
#[track_caller]
pub fn time_of(field: Option<Timestamp>) -> SystemTime {
    field.expect("the time is unset").try_into().unwrap()
}

/// The value of a duration field that must be set.
#[track_caller]
pub fn span_of(field: Option<prost_types::Duration>) -> Duration {
    field.expect("the duration is unset").try_into().unwrap()
}

pub fn mask(paths: &[&str]) -> Option<FieldMask> {
    Some(FieldMask { paths: paths.iter().map(|&path| path.into()).collect() })
}

pub fn event(payload: &str) -> Event {
    Event { body: Some(Body::Payload(payload.into())), ..Default::default() }
}

/// Events with the payloads `{"n":0}`, `{"n":1}` and so on.
pub fn numbered_events(numbers: std::ops::Range<usize>) -> Vec<Event> {
    numbers.map(|n| event(&format!(r#"{{"n":{n}}}"#))).collect()
}

/// A destination with every default.
pub fn destination(id: &str, url: &str) -> Destination {
    Destination { id: id.into(), url: url.into(), ..Default::default() }
}

/// A destination without a breaker that retries `retries` times, `interval_ms` apart.
pub fn retrying_destination(id: &str, url: &str, retries: u32, interval_ms: u64) -> Destination {
    Destination {
        retry_policy: Some(fixed_retries(retries, interval_ms)),
        circuit_breaker: Some(CircuitBreaker { disabled: true, ..Default::default() }),
        ..destination(id, url)
    }
}

pub fn fixed_retries(retries: u32, interval_ms: u64) -> RetryPolicy {
    RetryPolicy {
        backoff: Backoff::Fixed.into(),
        max_retries: Some(retries),
        intervals: vec![millis(interval_ms)],
        ..Default::default()
    }
}

pub fn connection(destination_id: &str) -> Connection {
    Connection { destination_id: destination_id.into(), ..Default::default() }
}

/// A stream with every default, connected to these destinations.
pub fn stream(id: &str, destination_ids: &[&str]) -> Stream {
    let connections = destination_ids.iter().map(|id| connection(id)).collect();
    Stream { id: id.into(), connections, ..Default::default() }
}

/// A stream that neither failures nor a backlog put into `ERROR`.
pub fn tolerant_stream(id: &str, destination_ids: &[&str]) -> Stream {
    let policy =
        HealthPolicy { min_success_rate: Some(0), max_pending: Some(0), ..Default::default() };
    Stream { health_policy: Some(policy), ..stream(id, destination_ids) }
}
