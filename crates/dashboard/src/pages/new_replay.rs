//! Starting a bulk replay: choose what, review the count of a dry run, start.

use axum::response::Redirect;
use hookwright_api::v1::{
    CreateReplayJobRequest, ReplayJob, delivery::State, failure::Cause, replay_job,
};
use maud::{Markup, html};

use super::{dead_letters, replays};
use crate::{
    choice::{Choice, choices},
    page::Page,
    params::{Form, PAGE_TOKEN, Params},
    problem::Problem,
    section::Section,
    session::Session,
    view::{self, form, link, selection},
};

#[derive(Clone, Copy, PartialEq)]
enum Source {
    DeadLetters,
    Deliveries,
    Events,
    Blocks,
}

choices!(Source {
    DeadLetters: "dead_letters", "Dead letters";
    Deliveries: "deliveries", "Deliveries";
    Events: "events", "Events";
    Blocks: "blocks", "Blocks";
});

impl Source {
    fn from(params: &Params) -> Result<Self, Problem> {
        Ok(params.choice("source")?.unwrap_or(Self::DeadLetters))
    }

    fn explain(self) -> &'static str {
        match self {
            Self::DeadLetters => "Sends dead letters again and takes them off the queue.",
            Self::Deliveries => "Sends finished deliveries again, each to its own destination.",
            Self::Events => "Sends a stream's events through its current connections and filters.",
            Self::Blocks => "Evaluates blocks again with an EVM stream's current settings.",
        }
    }
}

pub async fn choose(session: Session, params: Params) -> Result<Page, Problem> {
    form_page(&session, &params, None).await
}

pub async fn review(session: Session, params: Params) -> Result<Page, Problem> {
    let (job, total) = match create(&session, &params, true).await {
        Ok(counted) => (job(&params)?, counted.total_count),
        Err(problem) => return form_page(&session, &params, Some(problem)).await,
    };
    let these = replays::items(&job, total);
    let title =
        if total == 0 { "Nothing to replay".to_owned() } else { format!("Replay {these}?") };
    let body = html! {
        (view::detail_heading(Section::Replays, &title, html! {}, "", html! {}))
        (super::replays::problems(&job))
        form.card.dialog method="post" action="/replays" {
            p.note {
                (Source::from(&params)?.explain())
                " A replay paces itself, so that live traffic keeps flowing, and can be cancelled."
            }
            dl.facts { (selection::of_job(&job)) }
            (form::hidden_selection(&params))
            footer.actions {
                a.button href=(params.carry_to("/replays/new", PAGE_TOKEN, "")) { "Change" }
                button.primary disabled[total == job.skipped_count] { "Start the replay" }
            }
        }
    };
    Ok(Page::new(Section::Replays, "Review the replay", body))
}

pub async fn start(session: Session, Form(form): Form) -> Result<Redirect, Problem> {
    let job = create(&session, &form, false).await?;
    Ok(Redirect::to(&link::replay(&job.id).path()))
}

async fn create(session: &Session, params: &Params, dry_run: bool) -> Result<ReplayJob, Problem> {
    let request = CreateReplayJobRequest { replay_job: Some(job(params)?), dry_run };
    Ok(session.api.replays().create_replay_job(request).await?.into_inner())
}

fn job(params: &Params) -> Result<ReplayJob, Problem> {
    let stream_id = params.text("stream_id");
    let (start_time, end_time) = (params.time("start_time")?, params.time("end_time")?);
    let required =
        |name| params.number(name)?.ok_or_else(|| Problem::invalid(name, "enter a number"));
    let source = match Source::from(params)? {
        Source::DeadLetters => replay_job::Source::DeadLetters(dead_letters::filter(params)?),
        Source::Deliveries => replay_job::Source::Deliveries(replay_job::Deliveries {
            stream_id,
            destination_id: params.text("destination_id"),
            state: params.choice::<State>("state")?.unwrap_or_default().into(),
            start_time,
            end_time,
        }),
        Source::Events => {
            replay_job::Source::Events(replay_job::Events { stream_id, start_time, end_time })
        }
        Source::Blocks => replay_job::Source::Blocks(replay_job::Blocks {
            stream_id,
            chain_id: required("chain_id")?,
            from_block: required("from_block")?,
            to_block: required("to_block")?,
        }),
    };
    let target_stream_id = params.text("target_stream_id");
    Ok(ReplayJob { source: Some(source), target_stream_id, ..Default::default() })
}

async fn form_page(
    session: &Session,
    params: &Params,
    problem: Option<Problem>,
) -> Result<Page, Problem> {
    let (source, pickers) = (Source::from(params)?, form::Pickers::load(&session.api).await?);
    let tabs = html! {
        nav.segments aria-label="What to replay" {
            @for &(each, slug, label) in Source::ALL {
                a href=(params.carry_to("/replays/new", "source", slug))
                    aria-current=[(each == source).then_some("true")] { (label) }
            }
        }
    };
    let body = html! {
        (view::detail_heading(Section::Replays, "New replay", html! {}, "", html! {}))
        @if let Some(problem) = &problem { (view::alert(problem)) }
        form.card.dialog action="/replays/review" {
            header { (tabs) }
            p.note { (source.explain()) }
            input type="hidden" name="source" value=(source.slug());
            div.fields { (fields(source, params, &pickers)) }
            footer.actions {
                span.muted { "Nothing is sent until you confirm." }
                button.primary { "Count and review" }
            }
        }
    };
    Ok(Page::new(Section::Replays, "New replay", body).showing(problem.as_ref()))
}

fn fields(source: Source, params: &Params, pickers: &form::Pickers) -> Markup {
    let stream = pickers.named_stream(params, "stream_id", "Stream", "Required");
    let is_finished = |state| !matches!(state, State::Pending | State::Processing);
    html! {
        @match source {
            Source::DeadLetters => {
                (pickers.stream(params)) (pickers.destination(params)) (form::time_range(params))
                (form::select::<Cause>(params, "cause", "Cause", |_| true))
            },
            Source::Deliveries => {
                (pickers.stream(params)) (pickers.destination(params)) (form::time_range(params))
                (form::select(params, "state", "State", is_finished))
            },
            Source::Events => { (form::time_range(params)) (stream) },
            Source::Blocks => {
                (stream)
                (form::number(params, "chain_id", "Chain id"))
                (form::number(params, "from_block", "First block"))
                (form::number(params, "to_block", "Last block"))
            },
        }
        @if source != Source::Blocks {
            (pickers.named_stream(params, "target_stream_id", "Into stream", "The one it came from"))
        }
    }
}
