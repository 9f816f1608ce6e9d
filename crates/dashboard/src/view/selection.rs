//! Says in rows of a `dl.facts` what a bulk action applies to.

use hookwright_api::v1::{
    DeadLetterFilter, ReplayJob, delivery::State, failure::Cause, replay_job::Source,
};
use maud::{Markup, html};
use prost_types::Timestamp;

use super::{format, link, parts::fact};
use crate::choice::Choice;

pub fn of_dead_letters(filter: &DeadLetterFilter) -> Markup {
    let cause = filter.cause();
    html! {
        (stream(&filter.stream_id))
        (destination(&filter.destination_id))
        (fact("Cause", if cause == Cause::Unspecified { "Any" } else { cause.label() }))
        (created(filter.start_time, filter.end_time))
    }
}

pub fn of_job(job: &ReplayJob) -> Markup {
    html! {
        @match &job.source {
            Some(Source::DeadLetters(filter)) => (of_dead_letters(filter)),
            Some(Source::Deliveries(filter)) => {
                @let state = filter.state();
                (stream(&filter.stream_id))
                (destination(&filter.destination_id))
                (fact("State", if state == State::Unspecified { "Any that is finished" } else { state.label() }))
                (created(filter.start_time, filter.end_time))
            },
            Some(Source::Events(range)) => { (stream(&range.stream_id)) (created(range.start_time, range.end_time)) },
            Some(Source::Blocks(range)) => {
                (stream(&range.stream_id))
                (fact("Chain", range.chain_id))
                (fact("Blocks", html! { (format::count(range.from_block)) " to " (format::count(range.to_block)) }))
            },
            None => {}
        }
        @if !job.target_stream_id.is_empty() { (fact("Into stream", link::stream(&job.target_stream_id))) }
    }
}

fn stream(id: &str) -> Markup {
    fact("Stream", html! { @if id.is_empty() { "Any" } @else { (link::stream(id)) } })
}

fn destination(id: &str) -> Markup {
    fact("Destination", html! { @if id.is_empty() { "Any" } @else { (link::destination(id)) } })
}

fn created(start: Option<Timestamp>, end: Option<Timestamp>) -> Markup {
    let when = html! {
        @match (start, end) {
            (None, None) => "At any time",
            (Some(_), None) => { "From " (format::time(start)) },
            (None, Some(_)) => { "Before " (format::time(end)) },
            (Some(_), Some(_)) => { (format::time(start)) " to " (format::time(end)) },
        }
    };
    fact("Created", when)
}
