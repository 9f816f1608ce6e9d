//! The fields of an event that no query reads, as one column of JSON.

use std::{borrow::Cow, collections::BTreeMap};

use hookwright_domain::{
    event::{Content, Format},
    retry::RetryPolicy,
};
use serde::{Deserialize, Serialize};

use crate::Result;

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Details<'a> {
    #[serde(skip_serializing_if = "str::is_empty")]
    content_type: Cow<'a, str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    attributes: Cow<'a, BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers: Cow<'a, BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "str::is_empty")]
    ordering_key: Cow<'a, str>,
    #[serde(skip_serializing_if = "str::is_empty")]
    subject: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_policy: Option<Cow<'a, RetryPolicy>>,
    #[serde(skip_serializing_if = "str::is_empty")]
    traceparent: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retries_at: Option<u32>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    confirmed: bool,
}

/// `None` when all the fields are unset.
pub(crate) fn write(content: &Content) -> Option<String> {
    let details = Details {
        content_type: content.content_type.as_str().into(),
        attributes: Cow::Borrowed(&content.attributes),
        headers: Cow::Borrowed(&content.headers),
        ordering_key: content.ordering_key.as_str().into(),
        subject: content.subject.as_str().into(),
        retry_policy: content.retry_policy.as_ref().map(Cow::Borrowed),
        traceparent: content.traceparent.as_str().into(),
        retries_at: match content.format {
            Format::Plain => None,
            Format::Moralis { retries_at } => Some(retries_at),
        },
        confirmed: content.block.as_ref().is_some_and(|block| block.confirmed),
    };
    (details != Details::default()).then(|| serde_json::json!(details).to_string())
}

/// Adds the stored fields to `content`, which holds those that have columns.
pub(crate) fn read(json: Option<&str>, mut content: Content) -> Result<Content> {
    let Some(json) = json else { return Ok(content) };
    let details: Details = serde_json::from_str(json)?;
    if let Some(block) = &mut content.block {
        block.confirmed = details.confirmed;
    }
    Ok(Content {
        content_type: details.content_type.into(),
        attributes: details.attributes.into_owned(),
        headers: details.headers.into_owned(),
        ordering_key: details.ordering_key.into(),
        subject: details.subject.into(),
        retry_policy: details.retry_policy.map(Cow::into_owned),
        traceparent: details.traceparent.into(),
        format: details
            .retries_at
            .map_or(Format::Plain, |retries_at| Format::Moralis { retries_at }),
        ..content
    })
}
