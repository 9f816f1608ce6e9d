//! One module for each page, with the actions that it offers. A GET never changes anything.

mod attempt;
mod audit;
mod chains;
mod connections;
mod dead_letters;
mod deliveries;
mod delivery;
mod destination;
mod destinations;
mod edit;
mod event;
mod event_types;
mod events;
mod live;
mod new_replay;
mod replays;
mod schedules;
pub mod sign_in;
mod sources;
mod stream;
mod streams;

use axum::{
    Router,
    routing::{get, post},
};
use http::StatusCode;

use crate::problem::Problem;

/// The routes that need a session.
pub fn routes() -> Router {
    Router::new()
        .route("/", get(streams::list))
        .route("/streams/{id}", get(stream::show))
        .route("/streams/{id}/pause", post(stream::pause))
        .route("/streams/{id}/resume", post(stream::resume))
        .route("/streams/{id}/portal-link", post(stream::portal_link))
        .route("/destinations", get(destinations::list))
        .route("/destinations/{id}", get(destination::show))
        .route("/destinations/{id}/test", post(destination::test))
        .route("/destinations/{id}/reset-breaker", post(destination::reset_breaker))
        .route("/destinations/{id}/send-now", post(destination::send_now))
        .route("/destinations/{id}/disable", post(destination::disable))
        .route("/destinations/{id}/enable", post(destination::enable))
        .route("/sources", get(sources::list))
        .route("/schedules", get(schedules::list))
        .route("/schedules/{id}/pause", post(schedules::pause))
        .route("/schedules/{id}/resume", post(schedules::resume))
        .route("/chains", get(chains::list))
        .route("/event-types", get(event_types::list))
        .route("/event-types/{id}", get(event_types::show))
        .route("/live", get(live::show))
        .route("/live/feed", get(live::feed))
        .route("/events", get(events::list))
        .route("/events/{id}", get(event::show))
        .route("/events/{id}/payload", get(event::download))
        .route("/deliveries", get(deliveries::list))
        .route("/deliveries/{id}", get(delivery::show))
        .route("/deliveries/{id}/replay", post(delivery::replay))
        .route("/deliveries/{id}/send-now", post(delivery::send_now))
        .route("/deliveries/{id}/cancel", post(delivery::cancel))
        .route("/attempts/{id}", get(attempt::show))
        .route("/dead-letters", get(dead_letters::list))
        .route("/dead-letters/discard", get(dead_letters::confirm).post(dead_letters::discard))
        .route("/replays", get(replays::list).post(new_replay::start))
        .route("/replays/new", get(new_replay::choose))
        .route("/replays/review", get(new_replay::review))
        .route("/replays/{id}", get(replays::show))
        .route("/replays/{id}/cancel", post(replays::cancel))
        .route("/audit", get(audit::list))
        .merge(edit::routes())
        .method_not_allowed_fallback(async || {
            let advice =
                "This address cannot be used this way. Use the dashboard's links and buttons.";
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, advice)
        })
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "The dashboard has no such page."))
}
