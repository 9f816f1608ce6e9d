//! What a handler answers with: a page, a problem, or a redirect with a notice.

use std::time::Duration;

use axum::{
    extract::Request,
    middleware::Next,
    response::{Html, IntoResponse, Redirect, Response},
};
use hookwright_api::v1::Caller;
use http::{StatusCode, header};
use maud::{Markup, html};
use tonic::{Code, Status};

use crate::{
    choice::{Choice, choices},
    params::Params,
    view::{
        self, Tone,
        layout::{self, Section},
        link,
    },
};

/// The content of a page. [`frame`] puts the layout around it.
#[derive(Clone)]
pub struct Page {
    pub section: Option<Section>,
    pub title: String,
    pub body: Markup,
    pub status: StatusCode,
    /// How often the script fetches it again.
    pub refresh: Option<Duration>,
}

impl Page {
    pub fn new(section: impl Into<Option<Section>>, title: &str, body: Markup) -> Self {
        let (section, title) = (section.into(), title.to_owned());
        Self { section, title, body, status: StatusCode::OK, refresh: None }
    }

    /// A form above its results. When the results fail, the form stays, so it can be corrected.
    pub fn listing(section: Section, top: Markup, results: Result<Markup, Problem>) -> Self {
        let (status, results) = match results {
            Ok(results) => (StatusCode::OK, results),
            Err(problem) => (problem.status, problem.banner()),
        };
        Self { status, ..Self::new(section, section.label(), html! { (top) (results) }) }
    }

    /// Keeps the page current while `changing` holds.
    pub fn refresh_while(self, changing: bool) -> Self {
        let changing = changing && self.status.is_success();
        Self { refresh: changing.then_some(Duration::from_secs(5)), ..self }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let mut response = self.status.into_response();
        response.extensions_mut().insert(self);
        response
    }
}

/// Renders a handler's [`Page`] as a whole document.
pub async fn frame(params: Params, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    let Some(page) = response.extensions_mut().remove::<Page>() else { return response };
    let (mut parts, _) = response.into_parts();
    parts.headers.remove(header::CONTENT_LENGTH);
    let caller = parts.extensions.remove::<Caller>();
    let notice = params.choice(Notice::PARAM).ok().flatten();
    (parts, Html(view::finished(layout::document(&page, caller.as_ref(), notice)))).into_response()
}

/// Why a request failed, in words for the visitor.
#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub message: String,
}

impl Problem {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn invalid(field: &str, fix: &str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, format!("{field}: {fix}"))
    }

    fn title(&self) -> &'static str {
        match self.status {
            StatusCode::BAD_REQUEST => "Check the input",
            StatusCode::UNAUTHORIZED => "Not signed in",
            StatusCode::FORBIDDEN | StatusCode::METHOD_NOT_ALLOWED => "Not allowed",
            StatusCode::NOT_FOUND => "Not found",
            StatusCode::CONFLICT => "Not possible now",
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => "Try again shortly",
            _ => "Something went wrong",
        }
    }

    pub fn banner(&self) -> Markup {
        html! { div role="alert" { (view::banner(Tone::Bad, &format!("{}.", self.title()), html! { (self.message) })) } }
    }
}

impl From<Status> for Problem {
    fn from(status: Status) -> Self {
        let code = match status.code() {
            Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::FailedPrecondition | Code::AlreadyExists | Code::Aborted => StatusCode::CONFLICT,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable | Code::DeadlineExceeded => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        // The id in an address is no field that the visitor filled in.
        Self::new(code, status.message().trim_start_matches("id: "))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let body = html! {
            div.problem {
                p.eyebrow { "Error " (self.status.as_u16()) }
                h1 { (self.title()) }
                p { (self.message) }
                a.button href="/" { "Go to the streams" }
            }
        };
        Page { status: self.status, ..Page::new(None, self.title(), body) }.into_response()
    }
}

/// Confirms an action on the page that follows it. It travels in the address by name, so that a
/// link cannot put words of its own on the dashboard.
#[derive(Clone, Copy, PartialEq)]
pub enum Notice {
    Paused,
    Resumed,
    Disabled,
    Enabled,
    BreakerReset,
    SentNow,
    AllSentNow,
    SomeHeld,
    Cancelled,
    Replayed,
    Discarded,
    ReplayCancelled,
}

choices!(Notice {
    Paused: "paused", "Paused.";
    Resumed: "resumed", "Resumed.";
    Disabled: "disabled", "Disabled. Deliveries queue and spend no retries.";
    Enabled: "enabled", "Enabled. Waiting deliveries are on their way.";
    BreakerReset: "breaker_reset", "The breaker was reset.";
    SentNow: "sent_now", "It is on its way. This attempt spends no retry.";
    AllSentNow: "all_sent_now", "The waiting deliveries are on their way. These attempts spend no retry.";
    SomeHeld: "some_held", "Those of active streams are on their way. A stream that is paused or in error still holds its own.";
    Cancelled: "cancelled", "Cancelled. A request that was on its way may still arrive.";
    Replayed: "replayed", "Replayed. This is the new delivery.";
    Discarded: "discarded", "Taken off the dead letter queue. The history is unchanged.";
    ReplayCancelled: "replay_cancelled", "Cancelled. What was already queued is still sent.";
});

impl Notice {
    pub const PARAM: &str = "notice";

    pub fn at(self, path: &str) -> Redirect {
        Redirect::to(&link::to(path, [(Self::PARAM, self.slug())]))
    }
}
