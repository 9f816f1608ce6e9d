//! Reads a call's message within the limits on its size and on the memory of all calls together.

use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use hookwright_domain::{Invalid, event::MAX_BATCH_BYTES, share::Tenant};
use hookwright_store::{Permit, Shares};
use http_body_util::BodyExt;
use tonic::Status;

use super::{PUBLISH, shape};
use crate::Result;

const SHORT_MESSAGE_BYTES: usize = 64 << 10;
const SHORT_CALLS_BYTES: usize = 64 << 20;
const LONG_CALLS_BYTES: usize = 128 << 20;
/// What a call costs beside its message.
const CALL_BYTES: usize = 8 << 10;
/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
const TIMEOUT: Duration = Duration::from_secs(60);

/// The memory of the calls under way. A long message takes its share before it arrives. A short one
/// takes it afterwards and from a part of its own, which callers that stall therefore cannot fill.
pub(super) struct Memory {
    short: Shares,
    long: Shares,
}

impl Default for Memory {
    fn default() -> Self {
        Self { short: Shares::new(SHORT_CALLS_BYTES), long: Shares::new(LONG_CALLS_BYTES) }
    }
}

/// The message with its prefix, and the permit that stands for its memory.
pub(super) async fn read(
    path: &str,
    body: &mut Body,
    memory: &Memory,
    tenant: Tenant,
) -> Result<(Bytes, Permit)> {
    let field = if path == PUBLISH { "events" } else { "request" };
    let read = tokio::time::timeout(TIMEOUT, message(body, field, memory, tenant)).await;
    let (bytes, permit) =
        read.map_err(|_| Status::deadline_exceeded("the request took over 60 s to arrive"))??;
    shape::check(path, bytes.get(PREFIX_BYTES..).unwrap_or_default())?;
    Ok((bytes, permit))
}

async fn message(
    body: &mut Body,
    field: &str,
    memory: &Memory,
    tenant: Tenant,
) -> Result<(Bytes, Permit)> {
    let mut start = chunk(body).await?;
    while start.len() < PREFIX_BYTES {
        start = [start, chunk(body).await?].concat().into();
    }
    let length =
        start[1..PREFIX_BYTES].iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    if length > MAX_BATCH_BYTES {
        let problem = format!(
            "takes {length} bytes; the limit for one call is {MAX_BATCH_BYTES} (16 MiB), so split it"
        );
        return Err(Invalid::new(problem).at(field).into());
    }
    let reserve = |shares: &Shares| {
        let problem =
            "the calls under way take this project's share of the server's memory; try again";
        let permit = shares.try_acquire(tenant, length + CALL_BYTES);
        permit.ok_or_else(|| Status::resource_exhausted(problem))
    };
    let ahead = (length > SHORT_MESSAGE_BYTES).then(|| reserve(&memory.long)).transpose()?;

    let whole = PREFIX_BYTES + length;
    if start.len() < whole {
        let mut bytes = Vec::with_capacity(whole);
        bytes.extend_from_slice(&start);
        while bytes.len() < whole {
            bytes.extend_from_slice(&chunk(body).await?);
        }
        start = bytes.into();
    }
    let surplus =
        || Status::invalid_argument("the call has more than one message; send one").into();
    if start.len() > whole {
        return Err(surplus());
    }
    // Reading to the end spares the client a reset of its stream.
    while let Some(Ok(frame)) = body.frame().await {
        if frame.data_ref().is_some_and(|data| !data.is_empty()) {
            return Err(surplus());
        }
    }
    Ok((start, ahead.map_or_else(|| reserve(&memory.short), Ok)?))
}

async fn chunk(body: &mut Body) -> Result<Bytes> {
    match body.frame().await {
        Some(Ok(frame)) => Ok(frame.into_data().unwrap_or_default()),
        _ => Err(Status::invalid_argument("the request ended before its message did").into()),
    }
}
