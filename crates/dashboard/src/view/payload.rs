//! The body of an event or a request, always as text.

use hookwright_api::v1::{
    Event,
    event::{Body, State},
};
use maud::{Markup, Render, html};
use serde::de::IgnoredAny;

use super::{
    format, link,
    parts::{card, empty},
};

const MAX_TEXT_BYTES: usize = 64 * 1024;
const MAX_BINARY_BYTES: usize = 1024;

/// Indentation grows with the square of the nesting, so deeper JSON is shown as it came.
const MAX_DEPTH: usize = 24;

pub fn bytes(event: &Event) -> &[u8] {
    match &event.body {
        Some(Body::Payload(text)) => text.as_bytes(),
        Some(Body::BinaryPayload(bytes)) => bytes,
        None => &[],
    }
}

/// The start of the body, for a list.
pub fn preview(event: &Event) -> String {
    match str::from_utf8(bytes(event)) {
        Ok(text) => text.chars().take(120).collect(),
        Err(_) => format!("{} of binary data", format::bytes(bytes(event).len())),
    }
}

pub fn panel(event: &Event) -> Markup {
    if event.state() == State::Erased {
        let advice =
            html! { p { "Its payload, its attributes and the answers to it are gone for good." } };
        return card("Payload", html! {}, empty("This event was erased", advice));
    }
    let body = bytes(event);
    card(
        "Payload",
        html! {
            span { (shown_part(body).unwrap_or_else(|| format::bytes(body.len()))) }
            a href=(link::event(&event.id).action("payload")) { "Download" }
        },
        html! { pre.payload tabindex="0" role="region" aria-label="Payload text" { (text(body)) } },
    )
}

/// The content of a `pre`: indented JSON, other text, or hex.
pub fn text(body: &[u8]) -> Markup {
    match str::from_utf8(body) {
        Ok(text) if text.len() <= MAX_TEXT_BYTES => indented(text).unwrap_or_else(|| text.render()),
        Ok(text) => text.get(..shown_bytes(body)).unwrap_or_default().render(),
        Err(_) => hex_dump(body),
    }
}

/// Says how much of `body` [`text`] shows, unless that is all of it.
pub fn shown_part(body: &[u8]) -> Option<String> {
    let shown = shown_bytes(body);
    (shown < body.len())
        .then(|| format!("First {} of {}", format::bytes(shown), format::bytes(body.len())))
}

fn shown_bytes(body: &[u8]) -> usize {
    str::from_utf8(body).map_or(MAX_BINARY_BYTES, |text| text.floor_char_boundary(MAX_TEXT_BYTES))
}

fn hex_dump(body: &[u8]) -> Markup {
    html! {
        @for row in body.chunks(16).take(MAX_BINARY_BYTES / 16) {
            @for byte in row { (format!("{byte:02x} ")) }
            "\n"
        }
    }
}

/// Indents JSON token by token. Parsing it into values would round large numbers and drop repeated
/// keys, and so show something that was never sent.
fn indented(json: &str) -> Option<Markup> {
    serde_json::from_str::<IgnoredAny>(json).ok()?;
    let line = |depth: usize| format!("\n{}", "  ".repeat(depth));
    let (mut parts, mut depth, mut rest) = (Vec::new(), 0, json.trim());
    while !rest.is_empty() {
        let (token, after) = rest.split_at_checked(token_length(rest))?;
        rest = after.trim_start();
        parts.push(match token {
            "{" | "[" if rest.starts_with(['}', ']']) => {
                let (close, after) = rest.split_at_checked(1)?;
                rest = after.trim_start();
                html! { (token) (close) }
            }
            "{" | "[" if depth == MAX_DEPTH => return None,
            "{" | "[" => {
                depth += 1;
                html! { (token) (line(depth)) }
            }
            "}" | "]" => {
                depth = depth.checked_sub(1)?;
                html! { (line(depth)) (token) }
            }
            "," => html! { "," (line(depth)) },
            ":" => html! { ": " },
            _ if rest.starts_with(':') => html! { span.key { (token) } },
            _ if token.starts_with('"') => html! { span.string { (token) } },
            _ => html! { span.literal { (token) } },
        });
    }
    Some(html! { @for part in parts { (part) } })
}

/// The length of the token that valid, trimmed JSON starts with; at least 1.
fn token_length(json: &str) -> usize {
    if let Some(string) = json.strip_prefix('"') {
        let mut escaped = false;
        let close = string.bytes().position(|byte| {
            let closes = byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            closes
        });
        return close.map_or(json.len(), |close| close + 2);
    }
    json.find(|c: char| "{}[],:".contains(c) || c.is_whitespace()).unwrap_or(json.len()).max(1)
}
