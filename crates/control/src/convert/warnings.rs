//! Tells callers of settings that are allowed, but work against each other.

use hookwright_domain::{
    destination::Destination, event::Content, health::HealthPolicy, stream::Stream,
};
use hookwright_store::Catalog;

const MAX_WARNINGS: usize = 10;

pub(crate) fn limited(warnings: impl IntoIterator<Item = String>) -> Vec<String> {
    warnings.into_iter().take(MAX_WARNINGS).collect()
}

/// The default retries outlast the default `terminate_after` too. That is no caller's doing, and would
/// put a warning on nearly every stream.
fn of_connection(stream: &Stream, destination: &Destination) -> Option<String> {
    let is_chosen = destination.settings.retry_policy.is_some()
        || stream.settings.health_policy.terminate_after != HealthPolicy::default().terminate_after;
    let warning =
        is_chosen.then(|| stream.cuts_short(&stream.retry_policy(destination, None)))??;
    Some(format!("for the destination {}, {warning}", destination.id))
}

pub(crate) fn of_stream(catalog: &Catalog, stream: &Stream) -> Vec<String> {
    let destinations =
        stream.connections.iter().filter_map(|it| catalog.destination(it.connection.destination));
    limited(destinations.filter_map(|destination| of_connection(stream, destination)))
}

pub(crate) fn of_destination(catalog: &Catalog, destination: &Destination) -> Vec<String> {
    let routes = catalog.routes_to(destination.key).filter(|route| route.position.is_some());
    let streams = routes.filter_map(|route| catalog.stream(route.stream));
    limited(streams.filter_map(|stream| of_connection(stream, destination)))
}

/// Of the events that have their own policy, only the first that conflicts is named.
pub(crate) fn of_events<'a>(
    stream: &Stream,
    events: impl IntoIterator<Item = &'a Content>,
) -> Vec<String> {
    let warning = events.into_iter().find_map(|it| stream.cuts_short(it.retry_policy.as_ref()?));
    Vec::from_iter(warning.map(|warning| format!("with an event's own policy, {warning}")))
}
