//! Reads a body whose sender is not known yet, within limits on size, time and memory.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use hookwright_domain::{
    event::MAX_PAYLOAD_BYTES,
    share::Tenant,
    source::{Cause, Refused},
};
use hookwright_store::{Permit, Shares};
use http::{HeaderMap, header::EXPECT};
use http_body_util::BodyExt;
use tokio::time::{Instant, timeout_at};

const ALL_UPLOADS_BYTES: usize = 128 << 20;
/// What a request costs beside its body.
const REQUEST_BYTES: usize = 32 << 10;
const TIMEOUT: Duration = Duration::from_secs(30);
/// How much of a refused body is read and dropped. GitHub's largest has 25 MB.
const MAX_DISCARDED_BYTES: usize = 32 << 20;

/// The memory of the requests under way. A body takes its share as it arrives, so that announcing a
/// long one and stalling holds next to nothing.
pub(super) struct Uploads(Shares);

impl Default for Uploads {
    fn default() -> Self {
        Self(Shares::new(ALL_UPLOADS_BYTES))
    }
}

impl Uploads {
    /// The whole body, and the permits that stand for its memory.
    pub async fn read(
        &self,
        tenant: Tenant,
        headers: &HeaderMap,
        mut body: Body,
    ) -> Result<(Vec<u8>, Vec<Permit>), Refused> {
        let (deadline, mut permits) = (Instant::now() + TIMEOUT, Vec::new());
        let is_too_large = body.size_hint().lower() > MAX_PAYLOAD_BYTES as u64;
        if is_too_large && headers.contains_key(EXPECT) {
            return Err(too_large());
        }
        permits.push(self.reserve(tenant, REQUEST_BYTES)?);
        let read = if is_too_large {
            Err(too_large())
        } else {
            let read = timeout_at(deadline, self.collect(tenant, &mut body, &mut permits)).await;
            let problem = "the body took over 30 s to arrive; send it again";
            read.unwrap_or_else(|_| Err(Refused::new(Cause::Incomplete, problem)))
        };
        if read.as_ref().is_err_and(|refused| refused.cause != Cause::Incomplete) {
            permits.truncate(1);
            // A sender that is still writing would see a broken connection in place of the answer.
            let _ = timeout_at(deadline, discard(body)).await;
        }
        Ok((read?, permits))
    }

    async fn collect(
        &self,
        tenant: Tenant,
        body: &mut Body,
        permits: &mut Vec<Permit>,
    ) -> Result<Vec<u8>, Refused> {
        let announced = body.size_hint().upper().and_then(|length| length.try_into().ok());
        let most = announced.unwrap_or(usize::MAX).min(MAX_PAYLOAD_BYTES);
        let (mut bytes, mut room) = (Vec::new(), 0);
        while let Some(frame) = body.frame().await {
            let broke = |_| Refused::new(Cause::Incomplete, "the body broke off; send it again");
            let chunk = frame.map_err(broke)?.into_data().unwrap_or_default();
            let length = bytes.len() + chunk.len();
            if length > MAX_PAYLOAD_BYTES {
                return Err(too_large());
            }
            if length > room {
                let wanted = (length * 2).min(most).max(length);
                permits.push(self.reserve(tenant, wanted - room)?);
                bytes.reserve_exact(wanted - bytes.len());
                room = wanted;
            }
            bytes.extend_from_slice(&chunk);
        }
        bytes.shrink_to_fit();
        Ok(bytes)
    }

    fn reserve(&self, tenant: Tenant, bytes: usize) -> Result<Permit, Refused> {
        let problem = "the requests under way take this stream's share of the server's memory";
        self.0.try_acquire(tenant, bytes).ok_or_else(|| Refused::new(Cause::Unavailable, problem))
    }
}

async fn discard(mut body: Body) {
    let mut discarded = 0;
    while discarded < MAX_DISCARDED_BYTES
        && let Some(Ok(frame)) = body.frame().await
    {
        discarded += frame.data_ref().map_or(0, |data| data.len());
    }
}

fn too_large() -> Refused {
    let problem = format!("the body is over {MAX_PAYLOAD_BYTES} bytes (1 MiB); send a smaller one");
    Refused::new(Cause::TooLarge, problem)
}
