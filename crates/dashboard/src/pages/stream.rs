//! One stream: its health, statistics and connections.

use axum::{extract::Path, response::Redirect};
use futures_util::{StreamExt, TryStreamExt};
use hookwright_api::v1::{
    Connection, Destination, EvmSource, GetDestinationRequest, GetStreamRequest, HealthPolicy,
    PauseStreamRequest, ResumeStreamRequest, Stream, stream::State,
};
use maud::{Markup, html};

use crate::{
    api::{Api, CALLS_AT_ONCE, if_found},
    page::{Notice, Page, Problem},
    paging::{Listed, PAGE_SIZE, Search},
    params::{Form, PAGE_TOKEN, Params},
    session::Session,
    stats::{Series, Window},
    view::{self, Tone, chart, fact, form, format, layout::Section, link, status},
};

pub async fn show(
    session: Session,
    Path(id): Path<String>,
    params: Params,
) -> Result<Page, Problem> {
    let (mut client, window) = (session.api.streams(), Window::new(&params)?);
    let stream = client.get_stream(GetStreamRequest { id }).await?.into_inner();
    let stats = client.get_stream_stats(window.request(&stream.id)).await?.into_inner();
    let body = html! {
        (view::detail_heading(
            Section::Streams,
            &stream.id,
            status::stream(stream.state()),
            &stream.description,
            html! { (chart::range_picker(&params, window)) @if session.can_act() { (actions(&stream)) } },
        ))
        div { (explain_state(&stream)) (view::warnings(&stream.warnings)) }
        (chart::summary(&Series::sum(window, [&stats]), &stream.id))
        (connections(&session.api, &stream, &params).await?)
        div.columns {
            (view::card("Details", html! {}, details(&stream)))
            (view::card("Health policy", html! {}, health(stream.health_policy.unwrap_or_default())))
        }
    };
    Ok(Page::new(Section::Streams, &stream.id, body).refresh_while(true))
}

pub async fn pause(session: Session, Path(id): Path<String>) -> Result<Redirect, Problem> {
    let stream = session.api.streams().pause_stream(PauseStreamRequest { id }).await?;
    Ok(Notice::Paused.at(&link::stream(&stream.get_ref().id).path()))
}

pub async fn resume(
    session: Session,
    Path(id): Path<String>,
    Form(form): Form,
) -> Result<Redirect, Problem> {
    let request = ResumeStreamRequest { id, catch_up: form.has("catch_up"), ..Default::default() };
    let stream = session.api.streams().resume_stream(request).await?;
    Ok(Notice::Resumed.at(&link::stream(&stream.get_ref().id).path()))
}

fn actions(stream: &Stream) -> Markup {
    let (this, state) = (link::stream(&stream.id), stream.state());
    html! {
        a.button href=(link::to("/replays/new", [("source", "events"), ("stream_id", &stream.id)])) { "Replay…" }
        @if matches!(state, State::Active | State::Error) { (form::action(&this.action("pause"), "Pause")) }
        @if matches!(state, State::Paused | State::Error) {
            form.actions method="post" action=(this.action("resume")) {
                @if stream.evm.is_some() && state == State::Paused {
                    button name="catch_up" value="true" { "Resume with missed blocks" }
                }
                button.primary { "Resume" }
            }
        }
    }
}

fn explain_state(stream: &Stream) -> Markup {
    let (tone, title, effect) = match stream.state() {
        State::Active | State::Unspecified => return html! {},
        State::Paused if stream.evm.is_some() => {
            (Tone::Warn, "Paused", "Blocks are skipped and nothing is sent.")
        }
        State::Paused => (Tone::Warn, "Paused", "Events are held until it is resumed."),
        State::Error => (
            Tone::Bad,
            "In error",
            "Events queue and only probes are sent. One good probe ends this.",
        ),
        State::Terminated => (
            Tone::Quiet,
            "Terminated",
            "It refuses events for good. Replay its dead letters into another stream.",
        ),
    };
    let detail = html! {
        "since " (format::time(stream.state_time))
        @if !stream.state_reason.is_empty() { ": " bdi { (stream.state_reason.trim_end_matches('.')) } }
        ". " (effect)
    };
    view::banner(tone, title, detail)
}

/// A stream arrives with all its connections, so their page token is simply an offset.
async fn connections(api: &Api, stream: &Stream, params: &Params) -> Result<Markup, Problem> {
    let search = Search::new(params);
    let skip = params.number(PAGE_TOKEN)?.map_or(0, |n| n.try_into().unwrap_or(usize::MAX));
    let mut found =
        stream.connections.iter().filter(|each| search.finds([&each.destination_id])).skip(skip);
    let shown = Vec::from_iter(found.by_ref().take(PAGE_SIZE.into()));
    let next_token = found.next().map(|_| (skip + shown.len()).to_string());
    let listed = Listed::new(shown, next_token.unwrap_or_default());

    let calls = Vec::from_iter(listed.items.iter().map(|connection| {
        let (mut client, id) = (api.destinations(), connection.destination_id.clone());
        async move { if_found(client.get_destination(GetDestinationRequest { id }).await) }
    }));
    let destinations: Vec<_> =
        futures_util::stream::iter(calls).buffered(CALLS_AT_ONCE).try_collect().await?;

    let content = html! {
        @if stream.connections.is_empty() {
            (view::empty("No connections", html! {
                p { "Its events go nowhere until it is connected to a destination:" }
                (view::commands(&[&format!("hookwright streams connect {} DESTINATION", stream.id)]))
            }))
        } @else if listed.items.is_empty() {
            (view::no_matches(params))
        } @else {
            div.scroll { table aria-label="Connections" {
                thead { tr { th { "Destination" } th { "Breaker" } th { "Health score" } th.extra { "Rules" } } }
                tbody { @for (connection, destination) in listed.items.iter().zip(&destinations) {
                    (connection_row(connection, destination.as_ref()))
                } }
            } }
        }
    };
    let total = stream.connections.len();
    Ok(html! {
        @if total > PAGE_SIZE.into() { (form::filters(params, form::search(params, "Destination id"))) }
        (view::card("Connections", html! { (format::count(total as u64)) }, content))
        (listed.pager(params))
    })
}

fn connection_row(connection: &Connection, destination: Option<&Destination>) -> Markup {
    let rules = [("Filter", &connection.filter), ("Transform", &connection.transform)];
    html! {
        tr {
            td {
                (link::destination(&connection.destination_id))
                @if let Some(found) = destination {
                    @if status::is_disabled(found) { " " (status::destination(found)) }
                    small.clip.extra title=(found.url) { (found.url) }
                }
            }
            td { @if let Some(found) = destination { (status::breaker(found)) } }
            td { (status::score(connection.success_rate)) }
            td.extra.wrap {
                @if rules.iter().all(|(_, rule)| rule.is_empty()) { span.muted { "Every event, unchanged" } }
                @for (name, rule) in rules { @if !rule.is_empty() { div { span.muted { (name) } " " code { (rule) } } } }
            }
        }
    }
}

fn details(stream: &Stream) -> Markup {
    html! {
        dl.facts {
            (fact("Health score", status::score(stream.success_rate)))
            (fact("In this state since", format::moment(stream.state_time)))
            @if !stream.state_reason.is_empty() { (fact("Reason", &stream.state_reason)) }
            @if let Some(evm) = &stream.evm { (evm_facts(evm)) } @else {
                (fact("Source", html! {
                    "Published events and "
                    a href=(link::to("/schedules", [("stream_id", stream.id.as_str())])) { "schedules" }
                }))
            }
            (view::text_fact("Tag", &stream.tag))
            (fact("Created", format::time(stream.create_time)))
        }
    }
}

fn evm_facts(evm: &EvmSource) -> Markup {
    let kinds = [
        (evm.all_addresses, "logs of any contract"),
        (evm.include_contract_logs, "logs of watched addresses"),
        (evm.include_native_txs, "transactions"),
        (evm.include_parent_txs, "the transactions of logs"),
        (evm.include_internal_txs, "internal transactions"),
    ];
    let kinds = Vec::from_iter(kinds.into_iter().filter_map(|(on, kind)| on.then_some(kind)));
    let chains = Vec::from_iter(evm.chain_ids.iter().map(u64::to_string));
    html! {
        (fact("Chains", html! { a href="/chains" { (chains.join(", ")) } }))
        (fact("Matches", kinds.join(", ")))
        (view::text_fact("Events", &evm.topic0.join(" ")))
        (fact("Sends", if evm.confirmed_only { "Once confirmed" } else { "At once, and again once confirmed" }))
    }
}

fn health(policy: HealthPolicy) -> Markup {
    let rule = |limit: Option<u64>, say: fn(String) -> String| match limit {
        None => "Default".to_owned(),
        Some(0) => "Off".to_owned(),
        Some(limit) => say(format::count(limit)),
    };
    html! {
        dl.facts {
            (fact("Health score", rule(policy.min_success_rate.map(u64::from), |n| format!("Error below {n}"))))
            (fact("Backlog", rule(policy.max_pending, |n| format!("Error above {n} on every connection"))))
            (fact("Probe", html! { "Every " (format::span(policy.probe_interval)) " in error" }))
            (fact("Terminate", html! { "After " (format::span(policy.terminate_after)) " in error" }))
        }
    }
}
