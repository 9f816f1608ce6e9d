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

pub(super) const MEMORY_BYTES: usize = 128 << 20;
/// What a call costs beside its message.
const CALL_BYTES: usize = 8 << 10;
/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
const TIMEOUT: Duration = Duration::from_secs(60);

/// The message with its prefix, and the permit that stands for its memory.
pub(super) async fn read(
    path: &str,
    body: &mut Body,
    memory: &Shares,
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
    memory: &Shares,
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
    let overloaded = || {
        Status::resource_exhausted(
            "the calls under way take this project's share of the server's 128 MiB for them; try again",
        )
    };
    let permit = memory.try_acquire(tenant, length + CALL_BYTES).ok_or_else(overloaded)?;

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
    Ok((start, permit))
}

async fn chunk(body: &mut Body) -> Result<Bytes> {
    match body.frame().await {
        Some(Ok(frame)) => Ok(frame.into_data().unwrap_or_default()),
        _ => Err(Status::invalid_argument("the request ended before its message did").into()),
    }
}
