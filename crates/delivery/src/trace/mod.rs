//! Traces: a span for each `Publish` and one for each attempt, sent to a collector as OTLP.
//!
//! The event stores the context of its `Publish` span, so an attempt joins that trace on any node,
//! after any number of restarts. Two kinds of span need no SDK, which would cost every build.

mod context;
mod export;
mod otlp;

use std::time::{SystemTime, UNIX_EPOCH};

pub use context::Context;
pub use export::{Collector, Exporter};
use hookwright_domain::{
    delivery::{Job, Origin},
    destination::Destination,
    lane::Dispatch,
    outcome::Outcome,
};
use http::{HeaderMap, HeaderValue};
use otlp::{Attribute, Kind, Status};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::mpsc;
use tonic::Code;

use crate::metrics::{code_name, result_name};

pub const HEADER: &str = "traceparent";

pub struct Tracer {
    /// The share of new traces that are sampled. Any other follows its parent.
    sample_ratio: f64,
    queue: mpsc::Sender<otlp::Span>,
    dropped: Counter,
}

/// A span that has begun. If it is not sampled, it only passes its context on.
pub struct Span<'a> {
    tracer: &'a Tracer,
    context: Context,
    parent: Option<Context>,
    start: SystemTime,
}

impl Tracer {
    pub fn start(&self, parent: Option<Context>) -> Span<'_> {
        let root = || Context::root(fastrand::f64() < self.sample_ratio);
        let context = parent.map_or_else(root, Context::child);
        Span { tracer: self, context, parent, start: SystemTime::now() }
    }

    /// Starts the span of an attempt, and makes it the parent of the receiver's.
    pub(crate) fn start_attempt(&self, job: &Job, headers: &mut HeaderMap) -> Span<'_> {
        let span = self.start(Context::parse(&job.content.traceparent));
        // Only a destination's own headers are sensitive, and those win.
        if !headers.get(HEADER).is_some_and(HeaderValue::is_sensitive)
            && let Ok(value) = span.context.to_string().try_into()
        {
            headers.insert(HEADER, value);
        }
        span
    }
}

impl Span<'_> {
    pub fn context(&self) -> Context {
        self.context
    }

    /// `result` holds the ids of the events. What a refused call sent is left out, being unchecked.
    pub fn end_publish(self, stream: &str, result: Result<&[String], Code>) {
        let code = result.err().unwrap_or(Code::Ok);
        let error = result.err().map(code_name);
        self.end("hookwright.v1.EventService/Publish", Kind::Server, error, || {
            let mut attributes = vec![
                Attribute::text("rpc.system", "grpc"),
                Attribute::number("rpc.grpc.status_code", code as i32),
            ];
            if let Ok(ids @ [first, ..]) = result {
                attributes.push(Attribute::text("hookwright.stream.id", stream));
                attributes.push(Attribute::text("hookwright.event.id", first));
                attributes.push(Attribute::number("hookwright.event.count", ids.len()));
            }
            attributes
        });
    }

    /// Of the URL it keeps the host and port: a path or a query often holds a secret.
    pub(crate) fn end_attempt(
        self,
        destination: &Destination,
        dispatch: &Dispatch,
        job: &Job,
        outcome: &Outcome,
    ) {
        let error = outcome.failure.as_ref().map(|failure| failure.message.as_str());
        self.end("deliver", Kind::Client, error, || {
            let (url, method) = (dispatch.endpoint.url.url(), destination.settings.method);
            let mut attributes = vec![
                Attribute::text("http.request.method", http::Method::from(method)),
                Attribute::text("server.address", url.host_str().unwrap_or_default()),
                Attribute::number("server.port", url.port_or_known_default().unwrap_or_default()),
                Attribute::text("hookwright.stream.id", &dispatch.stream.id),
                Attribute::text("hookwright.destination.id", &destination.id),
                Attribute::text("hookwright.event.id", job.ticket.event),
                Attribute::text("hookwright.event.type", &job.content.event_type),
                Attribute::text("hookwright.delivery.id", job.ticket.id),
                Attribute::number("hookwright.attempt.number", job.attempts + 1),
                Attribute::flag("hookwright.replay", job.ticket.origin != Origin::Event),
            ];
            let status = |status| Attribute::number("http.response.status_code", status);
            attributes.extend(outcome.status.map(status));
            attributes.extend(error.map(|_| Attribute::text("error.type", result_name(outcome))));
            attributes
        });
    }

    /// It never waits: a span that finds the queue full is dropped.
    fn end(
        self,
        name: &str,
        kind: Kind,
        error: Option<&str>,
        attributes: impl FnOnce() -> Vec<Attribute>,
    ) {
        if !self.context.is_sampled() {
            return;
        }
        let Ok(room) = self.tracer.queue.try_reserve() else {
            self.tracer.dropped.inc();
            return;
        };
        let span_id = |context: Context| context.span.get().to_be_bytes().to_vec();
        room.send(otlp::Span {
            trace_id: self.context.trace.get().to_be_bytes().to_vec(),
            span_id: span_id(self.context),
            parent_span_id: self.parent.map(span_id).unwrap_or_default(),
            name: name.to_owned(),
            kind: kind.into(),
            start_time_unix_nano: nanos(self.start),
            end_time_unix_nano: nanos(SystemTime::now().max(self.start)),
            attributes: attributes(),
            status: error.map(Status::error),
        });
    }
}

fn nanos(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}
