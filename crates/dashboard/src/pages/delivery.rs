//! One delivery: its payload, the timeline of its attempts, and what happens next.

use axum::{extract::Path, response::Redirect};
use hookwright_api::v1::{
    Attempt, CancelDeliveryRequest, Delivery, GetDeliveryRequest, GetDestinationRequest,
    GetEventRequest, GetStreamRequest, ListAttemptsRequest, ReplayDeliveryRequest,
    SendDeliveryNowRequest, delivery::State, failure::Cause, stream,
};
use maud::{Markup, html};
use tonic::Status;

use crate::{
    api::{Api, if_found},
    choice::Choice,
    page::{Notice, Page, Problem},
    session::Session,
    view::{self, Tone, fact, form, format, layout::Section, link, payload, status},
};

pub fn is_unfinished(delivery: &Delivery) -> bool {
    matches!(delivery.state(), State::Pending | State::Processing)
}

pub async fn show(session: Session, Path(id): Path<String>) -> Result<Page, Problem> {
    let mut history = session.api.history();
    let delivery = history.get_delivery(GetDeliveryRequest { id }).await?.into_inner();
    let event =
        if_found(history.get_event(GetEventRequest { id: delivery.event_id.clone() }).await)?;
    // One page holds them all: a delivery has fewer than 1,000.
    let delivery_id = delivery.id.clone();
    let request = ListAttemptsRequest { delivery_id, page_size: 1000, ..Default::default() };
    let attempts = history.list_attempts(request).await?.into_inner().attempts;

    let unfinished = is_unfinished(&delivery);
    let this = link::delivery(&delivery.id);
    let actions = html! {
        @if session.can_act() && unfinished {
            @if delivery.state() == State::Pending && delivery.next_attempt_time.is_some() {
                (form::action(&this.action("send-now"), "Send now"))
            }
            (form::action(&this.action("cancel"), "Cancel"))
        } @else if session.can_act() {
            (form::action(&this.action("replay"), "Replay"))
        }
    };
    let body = html! {
        (view::detail_heading(Section::Deliveries, &delivery.id, status::delivery(delivery.state()), "", actions))
        div { @if unfinished { (holds(&session.api, &delivery).await?) } }
        div.columns {
            (view::card(
                "Timeline",
                html! { (format::counted(attempts.len() as u64, "attempt", "attempts")) },
                timeline(&delivery, &attempts),
            ))
            div {
                (view::card("Details", html! {}, html! {
                    dl.facts {
                        (fact("Event", link::event(&delivery.event_id).code()))
                        @if let Some(event) = &event { (view::text_fact("Type", &event.event_type)) }
                        (fact("Stream", link::stream(&delivery.stream_id)))
                        (fact("Destination", link::destination(&delivery.destination_id)))
                        @if !delivery.replay_of.is_empty() { (fact("Replay of", link::delivery(&delivery.replay_of).code())) }
                    }
                }))
                @if let Some(event) = &event { (payload::panel(event)) }
            }
        }
    };
    Ok(Page::new(Section::Deliveries, &delivery.id, body).refresh_while(unfinished))
}

pub async fn replay(
    session: Session,
    Path(delivery_id): Path<String>,
) -> Result<Redirect, Problem> {
    let made = session.api.replays().replay_delivery(ReplayDeliveryRequest { delivery_id }).await?;
    Ok(Notice::Replayed.at(&link::delivery(&made.get_ref().id).path()))
}

pub async fn send_now(session: Session, Path(id): Path<String>) -> Result<Redirect, Problem> {
    let sent = session.api.deliveries().send_delivery_now(SendDeliveryNowRequest { id }).await?;
    Ok(Notice::SentNow.at(&link::delivery(&sent.get_ref().id).path()))
}

pub async fn cancel(session: Session, Path(id): Path<String>) -> Result<Redirect, Problem> {
    let ended = session.api.deliveries().cancel_delivery(CancelDeliveryRequest { id }).await?;
    Ok(Notice::Cancelled.at(&link::delivery(&ended.get_ref().id).path()))
}

/// Says why a delivery that is due may still not be sent.
async fn holds(api: &Api, delivery: &Delivery) -> Result<Markup, Status> {
    let id = delivery.stream_id.clone();
    let stream = if_found(api.streams().get_stream(GetStreamRequest { id }).await)?;
    let id = delivery.destination_id.clone();
    let destination =
        if_found(api.destinations().get_destination(GetDestinationRequest { id }).await)?;
    Ok(html! {
        @match stream.map(|stream| stream.state()) {
            Some(stream::State::Paused) => (view::banner(Tone::Warn, "The stream is paused.", html! { "This delivery waits until it is resumed." })),
            Some(stream::State::Error) => (view::banner(Tone::Bad, "The stream is in error.", html! { "Only probes are sent until one succeeds." })),
            _ => {}
        }
        @if let Some(destination) = &destination { (super::destination::holds(destination)) }
    })
}

fn timeline(delivery: &Delivery, newest_first: &[Attempt]) -> Markup {
    let last = newest_first.first().map(|attempt| &attempt.id);
    html! {
        ol.timeline {
            li.quiet { p { strong { @if delivery.replay { "Queued by a replay" } @else { "Queued" } } (format::time(delivery.create_time)) } }
            @for attempt in newest_first.iter().rev() { (attempt_entry(attempt, last == Some(&attempt.id))) }
            (ending(delivery))
        }
    }
}

fn attempt_entry(attempt: &Attempt, is_last: bool) -> Markup {
    html! {
        li.(if attempt.succeeded { Tone::Good } else { Tone::Bad }) id=(attempt.id) {
            p {
                strong { "Attempt " (attempt.number) }
                (status::attempt(attempt))
                span.muted { (format::span(attempt.latency)) }
                (format::time(attempt.start_time))
            }
            @if attempt.status_code == 0 { p.muted { (attempt.error) } } @else {
                details open[is_last] {
                    summary { "Response" }
                    pre.payload tabindex="0" {
                        @for (name, value) in &attempt.response_headers { span.muted { (name) ": " (value) } "\n" }
                        @if !attempt.response_body.is_empty() { "\n" (attempt.response_body) }
                    }
                }
            }
        }
    }
}

fn ending(delivery: &Delivery) -> Markup {
    let next = if delivery.attempt_count == 0 { "First attempt" } else { "Next retry" };
    html! {
        @match delivery.state() {
            State::Pending if delivery.next_attempt_time.is_some() => li.busy.next {
                p { strong { (next) " due " (format::relative(delivery.next_attempt_time)) } (format::time(delivery.next_attempt_time)) }
            },
            State::Pending => li.busy.next { p { strong { "Waits for an earlier event with its ordering key" } } },
            State::Processing => li.busy.next { p { strong { "Sending now" } } },
            State::Succeeded => li.good { p { strong { "Delivered" } (format::time(delivery.finish_time)) } },
            state => li.(if state == State::Dead { Tone::Bad } else { Tone::Quiet }) {
                p { strong { @if delivery.cause() != Cause::Cancelled { (state.label()) ": " } (delivery.cause().label()) } (format::time(delivery.finish_time)) }
                p.muted { (delivery.error) }
            },
        }
    }
}
