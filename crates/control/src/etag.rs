//! Etags (AIP-154), for any resource that has the field `etag`.
//!
//! An etag is a hash of the settings that reads show, of `create_time` and of `update_time`. No secret
//! goes into it, or whoever may read it could try guesses against it. What shows a change to a secret
//! is `update_time`, which a resource with secrets must therefore move with [`update_time`].

use std::time::Duration;

use hookwright_delivery::wire::Refusal;
use hookwright_domain::{
    At, check,
    time::{MINUTE, Timestamp},
};
use prost::Message;
use prost_reflect::{DynamicMessage, ReflectMessage, Value};
use ring::digest::{SHA256, digest};
use tonic::Code;

use crate::{
    Result,
    mask::{Resource, reflect},
};

pub(crate) const FIELD: &str = "etag";
const MAX_BYTES: usize = 128;

/// `resource`, as reads show it, with its etag.
pub(crate) fn tagged<R: Resource>(mut resource: R) -> R {
    if let Some(patch) = patch(&resource) {
        // The patch is a message of the same type, so it decodes.
        let _ = resource.merge(patch.encode_to_vec().as_slice());
    }
    resource
}

/// A message that holds the etag of `resource`, and nothing else.
fn patch<R: Resource>(resource: &R) -> Option<DynamicMessage> {
    let mut settings = reflect(resource).ok()?;
    let mut patch = DynamicMessage::new(settings.descriptor());
    let status =
        R::OUTPUT_ONLY.iter().filter(|path| !matches!(**path, "create_time" | "update_time"));
    for path in status.chain(R::SECRETS).chain(&[FIELD]) {
        clear(&mut settings, path);
    }
    // A dynamic message writes its maps in any order, and a generated one by key.
    let hash = digest(&SHA256, &settings.transcode_to::<R>().ok()?.encode_to_vec());
    let etag = format!("{:016x}", u64::from_be_bytes(*hash.as_ref().first_chunk()?));
    patch.try_set_field_by_name(FIELD, Value::String(etag)).ok()?;
    Some(patch)
}

/// A path that leads through a list applies to each of its items.
fn clear(message: &mut DynamicMessage, path: &str) {
    let Some((name, rest)) = path.split_once('.') else { return message.clear_field_by_name(path) };
    if !message.has_field_by_name(name) {
        return;
    }
    match message.get_field_by_name_mut(name) {
        Some(Value::Message(inner)) => clear(inner, rest),
        Some(Value::List(items)) => {
            items.iter_mut().filter_map(Value::as_message_mut).for_each(|item| clear(item, rest));
        }
        _ => {}
    }
}

pub(crate) fn of(message: &DynamicMessage) -> String {
    let etag = message.get_field_by_name(FIELD);
    etag.as_deref().and_then(Value::as_str).unwrap_or_default().to_owned()
}

/// Refuses a request whose own field `etag` is set, and is not that of the [`tagged`] `current`.
pub(crate) fn check<R: Resource>(current: &R, given: &str) -> Result<()> {
    compare::<R>(&of(&reflect(current)?), given, FIELD)
}

pub(crate) fn compare<R: Resource>(current: &str, given: &str, field: &str) -> Result<()> {
    check::line(given, MAX_BYTES).at(field)?;
    if given.is_empty() || given == current {
        return Ok(());
    }
    let problem = format!(
        "is out of date: the {} has changed since it was read; read it again, and repeat the change",
        R::FIELD.replace("api_key", "API key")
    );
    Err(Refusal::new(Code::Aborted, field, problem))
}

/// The `update_time` that follows `last`: a later one, also within one millisecond or on a node whose
/// clock lags. A time far ahead came from a wrong clock, and is not carried on.
pub(crate) fn update_time(last: Timestamp, now: Timestamp) -> Timestamp {
    if last > now + MINUTE { now } else { now.max(last + Duration::from_millis(1)) }
}
