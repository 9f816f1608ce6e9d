//! `hookwright publish`.

use std::path::{Path, PathBuf};

use hookwright_api::v1::{Event, PublishRequest, PublishResponse, event::Body};
use prost::Message;
use prost_types::Timestamp;
use serde_json::json;
use tokio::sync::mpsc;

use super::flags::{EventFlags, is_json};
use crate::client::definition::set;
use crate::client::input::{Line, Problem, Source, message, values};
use crate::client::output::{Output, format};
use crate::client::schema::Described;
use crate::client::{Run, api::Api};
use crate::exit::{Failure, bad_input};
use crate::terminal;

const MAX_PAYLOAD_BYTES: usize = 1 << 20;
const BATCH_EVENTS: usize = 1000;
/// A batch closes once it is past this, which leaves it well within the 16 MiB of a call.
const BATCH_BYTES: usize = 4 << 20;
/// Events read ahead of the batch being sent.
const READ_AHEAD: usize = 256;

#[derive(clap::Args, Clone)]
pub struct Options {
    /// The stream to publish to
    stream: String,
    /// One event's payload. Without it or --file, each line of standard input is an event
    #[arg(conflicts_with_all = ["file", "lines", "envelope"])]
    payload: Option<String>,
    /// Read one event's payload from this file; - is standard input
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// Each line of the file is an event, as with a name that ends in .jsonl or .ndjson
    #[arg(long)]
    lines: bool,
    /// The input holds whole events: {"eventType": "…", "payload": {…}, …}. Flags override them
    #[arg(long)]
    envelope: bool,
    /// Do not check that payloads are JSON, and send a file byte for byte
    #[arg(long)]
    raw: bool,
    /// Makes a repeat harmless. With lines, the events get KEY-1, KEY-2 and so on
    #[arg(long, value_name = "KEY", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    idempotency_key: Option<String>,
    /// Deliver later: 2h for two hours from now, a UTC date, or an RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = values::future)]
    at: Option<Timestamp>,
    #[command(flatten)]
    event: EventFlags,
}

/// An event, and the line that it came from.
type Numbered = (usize, Event);

impl Options {
    fn with_flags(&self, mut event: Event) -> Result<Event, Problem> {
        self.event.clone().apply(&mut event);
        set(&mut event.idempotency_key, self.idempotency_key.clone());
        set(&mut event.deliver_time, self.at);
        let length = match &event.body {
            Some(Body::Payload(text)) => text.len(),
            Some(Body::BinaryPayload(bytes)) => bytes.len(),
            None => return Err(Problem::new(1, "payload: is missing; add it")),
        };
        if length > MAX_PAYLOAD_BYTES {
            return Err(Problem::new(
                1,
                format!("the payload is {length} bytes, over the limit of 1 MiB"),
            ));
        }
        Ok(event)
    }

    fn expects_json(&self) -> bool {
        !self.raw && is_json(self.event.content_type.as_deref().unwrap_or_default())
    }

    /// The event that a line, a file or an argument stands for.
    fn parse(&self, text: &str) -> Result<Event, Problem> {
        if self.envelope {
            let (event, _) = message::parse(Event::descriptor(), text)?;
            return self.with_flags(
                event.transcode_to().map_err(|error| Problem::new(1, error.to_string()))?,
            );
        }
        let payload = if self.expects_json() {
            let hint =
                "to send other content, use --content-type; for one value on several lines, --file";
            let json = message::raw(text);
            json.map_err(|problem| {
                Problem::new(problem.line, format!("{} ({hint})", problem.cause))
            })?
            .get()
        } else {
            text
        };
        self.with_flags(Event { body: Some(Body::Payload(payload.into())), ..Event::default() })
    }

    fn read_file(&self, source: Source) -> anyhow::Result<Event> {
        let name = source.name().to_owned();
        let event = if self.envelope || self.expects_json() {
            self.parse(&source.text()?)
        } else {
            let body = String::from_utf8(source.bytes()?)
                .map_or_else(|binary| Body::BinaryPayload(binary.into_bytes()), Body::Payload);
            self.with_flags(Event { body: Some(body), ..Event::default() })
        };
        event.map_err(|problem| problem.in_file(&name))
    }

    fn read_lines(
        &self,
        lines: impl Iterator<Item = Result<Line, Problem>>,
    ) -> impl Iterator<Item = Result<Numbered, Problem>> {
        let filled =
            lines.filter(|line| !line.as_ref().is_ok_and(|line| line.text.trim().is_empty()));
        filled.zip(1_u64..).map(|(line, ordinal)| {
            let line = line?;
            let number = line.number;
            let mut event = self
                .parse(&line.exact()?)
                .map_err(|problem| Problem::new(number, problem.cause))?;
            if let Some(key) = &self.idempotency_key {
                event.idempotency_key = format!("{key}-{ordinal}");
            }
            Ok((number, event))
        })
    }
}

struct Publisher<'a> {
    api: &'a Api,
    out: Output,
    stream_id: String,
    count: u64,
    last_line: usize,
}

impl Publisher<'_> {
    /// `origin` names the input, if its events have lines to blame.
    async fn send(&mut self, batch: Vec<Numbered>, origin: Option<&str>) -> anyhow::Result<()> {
        let (lines, events): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let request = PublishRequest { stream_id: self.stream_id.clone(), events };
        let answer = self.api.events().publish(request).await;
        let answer = answer.map_err(|status| blame(self.api.explain(&status), &lines, origin))?;
        let PublishResponse { event_ids: ids, warnings } = answer.into_inner();
        if self.count == 0 {
            terminal::warn(&warnings);
        }
        self.count += ids.len() as u64;
        self.last_line = lines.last().copied().unwrap_or(self.last_line);
        match ids.iter().try_for_each(|id| self.out.report(json!({ "id": id }), id)) {
            // That nobody reads the ids is no reason to drop the remaining events.
            Err(error) if error.is::<terminal::ReaderLeft>() => Ok(()),
            printed => printed,
        }
    }

    /// Sends whatever has been read whenever the last call returns, so that a slow pipe is not kept
    /// waiting and a fast one goes in batches.
    async fn send_lines(&mut self, options: Options, source: Source) -> anyhow::Result<()> {
        let name = source.name();
        if source.can_repeat() {
            let checked = options.read_lines(source.lines()?).try_for_each(|event| event.map(drop));
            checked.map_err(|problem| problem.in_file(name))?;
        }
        let (lines, (sender, mut receiver)) = (source.lines()?, mpsc::channel(READ_AHEAD));
        let reader = tokio::task::spawn_blocking(move || {
            for event in options.read_lines(lines) {
                if sender.blocking_send(event?).is_err() {
                    break;
                }
            }
            Ok::<_, Problem>(())
        });
        while let Some(first) = receiver.recv().await {
            let mut bytes = first.1.encoded_len();
            let mut batch = vec![first];
            while batch.len() < BATCH_EVENTS
                && bytes < BATCH_BYTES
                && let Ok(next) = receiver.try_recv()
            {
                bytes += next.1.encoded_len();
                batch.push(next);
            }
            self.send(batch, Some(name)).await?;
        }
        reader.await?.map_err(|problem| problem.in_file(name))?;
        if self.count == 0 {
            return Err(bad_input(format!(
                "{name} has no events; give a payload, --file, or one JSON value a line"
            )));
        }
        Ok(())
    }
}

/// Replaces the `events[3].` of the server's message with that event's line.
fn blame(mut failure: Failure, lines: &[usize], origin: Option<&str>) -> Failure {
    if let Some((index, rest)) =
        failure.message.strip_prefix("events[").and_then(|rest| rest.split_once(']'))
        && let Some(line) = index.parse().ok().and_then(|index: usize| lines.get(index))
    {
        let cause = rest.trim_start_matches(['.', ':', ' ']);
        failure.message =
            origin.map_or_else(|| cause.to_owned(), |name| format!("{name}, line {line}: {cause}"));
    }
    failure
}

fn names_json_lines(path: &Path) -> bool {
    path.extension()
        .is_some_and(|end| end.eq_ignore_ascii_case("jsonl") || end.eq_ignore_ascii_case("ndjson"))
}

impl Run for Options {
    async fn run(self, api: &Api, out: Output) -> anyhow::Result<()> {
        let mut publisher =
            Publisher { api, out, stream_id: self.stream.clone(), count: 0, last_line: 0 };
        let event = match (&self.payload, self.file.as_deref()) {
            (Some(payload), _) => self
                .parse(payload)
                .map_err(|problem| bad_input(format!("payload: {}", problem.cause)))?,
            (None, Some(path)) if !self.lines && !names_json_lines(path) => {
                self.read_file(Source::open(path)?)?
            }
            (None, path) => {
                let source = Source::open(path.unwrap_or(Path::new("-")))?;
                let outcome = publisher.send_lines(self, source).await;
                if outcome.is_err() && publisher.count > 0 {
                    let events = format::count(publisher.count, "event", "events");
                    terminal::note(format!(
                        "Published {events}, up to line {}.",
                        publisher.last_line
                    ));
                }
                return outcome;
            }
        };
        publisher.send(vec![(1, event)], None).await
    }
}
