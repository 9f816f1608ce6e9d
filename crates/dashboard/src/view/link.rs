//! The addresses of pages.

use hookwright_api::v1::Attempt;
use maud::{Markup, Render, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');

/// A path with a query string, without the empty fields.
pub fn to<'a>(path: &str, fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields.into_iter().filter(|(_, value)| !value.is_empty()))
        .finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}

/// The page of one thing. It renders as a link that shows the id.
pub struct Link<'a> {
    collection: &'static str,
    id: &'a str,
}

macro_rules! links {
    ($($name:ident: $collection:literal,)*) => {$(
        pub fn $name(id: &str) -> Link<'_> {
            Link { collection: $collection, id }
        }
    )*};
}

links! {
    delivery: "deliveries",
    destination: "destinations",
    event: "events",
    replay: "replays",
    schedule: "schedules",
    stream: "streams",
}

/// An attempt's place in the timeline of its delivery.
pub fn attempt(attempt: &Attempt) -> String {
    format!("{}#{}", delivery(&attempt.delivery_id).path(), attempt.id)
}

impl Link<'_> {
    pub fn path(&self) -> String {
        format!("/{}/{}", self.collection, utf8_percent_encode(self.id, SEGMENT))
    }

    pub fn action(&self, verb: &str) -> String {
        format!("{}/{verb}", self.path())
    }

    /// For generated ids, which are read character by character.
    pub fn code(&self) -> Markup {
        html! { a.id href=(self.path()) { (self.id) } }
    }
}

impl Render for Link<'_> {
    fn render(&self) -> Markup {
        html! { a.name href=(self.path()) { (self.id) } }
    }
}
