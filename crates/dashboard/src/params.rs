//! The fields of a query string or a form. They carry the names of the API's fields, so that the
//! API's errors name them too. An empty field counts as absent, as browsers send them all.

use std::convert::Infallible;

use axum::{
    body::Bytes,
    extract::{FromRequest, FromRequestParts, Request},
};
use chrono::{DateTime, NaiveDateTime};
use http::request::Parts;
use prost_types::Timestamp;

use crate::{
    choice::Choice,
    page::{Notice, Problem},
    stats::Window,
    view::link,
};

pub const PAGE_TOKEN: &str = "page_token";

#[derive(Clone)]
pub struct Params {
    path: String,
    pairs: Vec<(String, String)>,
}

impl Params {
    fn parse(path: &str, encoded: &[u8]) -> Self {
        let pairs = url::form_urlencoded::parse(encoded)
            .map(|(name, value)| (name.into_owned(), value.trim().to_owned()))
            .filter(|(_, value)| !value.is_empty())
            .collect();
        Self { path: path.to_owned(), pairs }
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn get(&self, name: &str) -> &str {
        self.pairs.iter().find(|pair| pair.0 == name).map_or("", |pair| &pair.1)
    }

    pub fn text(&self, name: &str) -> String {
        self.get(name).to_owned()
    }

    pub fn has(&self, name: &str) -> bool {
        !self.get(name).is_empty()
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>, Problem> {
        self.parsed(name, |text| text.parse().ok(), || "use a whole number, such as 1".into())
    }

    pub fn choice<T: Choice>(&self, name: &str) -> Result<Option<T>, Problem> {
        self.parsed(
            name,
            |text| T::ALL.iter().find(|entry| entry.1 == text).map(|entry| entry.0),
            || format!("use one of {}", Vec::from_iter(T::ALL.iter().map(|e| e.1)).join(", ")),
        )
    }

    /// A UTC time as a `datetime-local` input sends it, or RFC 3339.
    pub fn time(&self, name: &str) -> Result<Option<Timestamp>, Problem> {
        let parse = |text: &str| {
            let time = NaiveDateTime::parse_from_str(text, "%Y-%m-%dT%H:%M:%S%.f")
                .or_else(|_| NaiveDateTime::parse_from_str(text, "%Y-%m-%dT%H:%M"))
                .or_else(|_| DateTime::parse_from_rfc3339(text).map(|time| time.naive_utc()))
                .ok()?
                .and_utc();
            let nanos = time.timestamp_subsec_nanos().try_into().ok()?;
            Some(Timestamp { seconds: time.timestamp(), nanos })
        };
        self.parsed(name, parse, || "use a UTC time such as 2026-01-31T14:30".into())
    }

    fn parsed<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Option<T>,
        fix: impl FnOnce() -> String,
    ) -> Result<Option<T>, Problem> {
        match self.get(name) {
            "" => Ok(None),
            text => parse(text).map(Some).ok_or_else(|| Problem::invalid(name, &fix())),
        }
    }

    /// The fields that select what is shown, as opposed to where in it the visitor is.
    pub fn selection(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.pairs.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        pairs.filter(|(name, _)| ![PAGE_TOKEN, Notice::PARAM].contains(name))
    }

    pub fn is_filtered(&self) -> bool {
        self.selection().any(|(name, _)| name != Window::PARAM)
    }

    /// Whether this is the top of the whole list, where having nothing means that nothing exists.
    pub fn is_plain(&self) -> bool {
        !self.is_filtered() && !self.has(PAGE_TOKEN)
    }

    /// This page with one field changed. An empty value removes it.
    pub fn with(&self, name: &str, value: &str) -> String {
        self.carry_to(&self.path, name, value)
    }

    /// Another page with the same selection and one field changed.
    pub fn carry_to(&self, path: &str, name: &str, value: &str) -> String {
        link::to(path, self.selection().filter(|pair| pair.0 != name).chain([(name, value)]))
    }
}

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::parse(parts.uri.path(), parts.uri.query().unwrap_or_default().as_bytes()))
    }
}

/// The fields in the body of a POST.
pub struct Form(pub Params);

impl<S: Send + Sync> FromRequest<S> for Form {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let path = request.uri().path().to_owned();
        let body = Bytes::from_request(request, state)
            .await
            .map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))?;
        Ok(Self(Params::parse(&path, &body)))
    }
}
