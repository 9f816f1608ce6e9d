//! Turns an event into the headers and body of a signed request.

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{AUTHORIZATION, CONTENT_TYPE},
};

use crate::{
    delivery::{Job, Origin},
    destination::Endpoint,
    event::{Content, Format},
    expression::Transform,
    id::EventId,
    name::StreamId,
    outcome::{Cause, Failure},
    signing,
    time::Timestamp,
};

/// The test webhook of Moralis Streams, byte for byte.
const MORALIS_TEST: &str = concat!(
    r#"{"abi":[],"block":{"number":"","hash":"","timestamp":""},"txs":[],"txsInternal":[],"#,
    r#""logs":[],"chainId":"","confirmed":true,"retries":0,"tag":"","streamId":"","#,
    r#""erc20Approvals":[],"erc20Transfers":[],"nftTokenApprovals":[],"#,
    r#""nftApprovals":{"ERC721":[],"ERC1155":[]},"nftTransfers":[],"nativeBalances":[]}"#,
);

/// The content of a test webhook, in the format of an EVM stream or of a plain one.
pub fn test_content(evm: bool) -> Content {
    let (payload, format) = match MORALIS_TEST.find(":0,") {
        Some(colon) if evm => (MORALIS_TEST, Format::Moralis { retries_at: colon as u32 + 1 }),
        _ => (r#"{"type":"hookwright.test"}"#, Format::Plain),
    };
    Content {
        event_type: "hookwright.test".to_owned(),
        payload: payload.into(),
        format,
        ..Content::default()
    }
}

pub struct Webhook {
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// What a request says about itself.
pub struct Envelope<'a> {
    pub endpoint: &'a Endpoint,
    pub stream: Option<&'a StreamId>,
    /// The unfinished deliveries of this connection, apart from this one.
    pub backlog: u64,
    pub now: Timestamp,
}

impl Webhook {
    /// The next attempt of `job`. It fails only if the transform does.
    pub fn attempt(
        envelope: &Envelope,
        job: &Job,
        transform: Option<&Transform>,
    ) -> Result<Self, Failure> {
        let content = &*job.content;
        let (body, content_type) = match transform {
            None => (with_retries(content, job.attempts), content.content_type.as_str()),
            Some(transform) => match transform.apply(&content.input()) {
                Ok(json) => (json.into(), ""),
                Err(error) => {
                    return Err(Failure::new(
                        Cause::Transform,
                        format!("the transform failed: {error}"),
                    ));
                }
            },
        };
        let mut webhook = Self::signed(envelope, job.ticket.event, content, body, content_type);
        webhook.set("hookwright-delivery-id", job.ticket.id.to_string());
        webhook.headers.insert("hookwright-attempt", (job.attempts + 1).into());
        if job.ticket.origin != Origin::Event {
            webhook.headers.insert("hookwright-replay", HeaderValue::from_static("true"));
        }
        Ok(webhook)
    }

    pub fn test(envelope: &Envelope, id: EventId, content: &Content) -> Self {
        let mut webhook = Self::signed(envelope, id, content, content.payload.clone(), "");
        webhook.headers.insert("hookwright-test", HeaderValue::from_static("true"));
        webhook
    }

    fn signed(
        envelope: &Envelope,
        id: EventId,
        content: &Content,
        body: Bytes,
        content_type: &str,
    ) -> Self {
        let Envelope { endpoint, stream, backlog, now } = *envelope;
        let id = id.to_string();
        let signature = signing::signature(endpoint.secrets(now), &id, now.seconds(), &body);
        let mut webhook = Self { headers: HeaderMap::with_capacity(16), body };
        webhook.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        webhook.set("content-type", content_type);
        webhook.set("webhook-id", id);
        webhook.headers.insert("webhook-timestamp", now.seconds().into());
        webhook.set("webhook-signature", signature);
        webhook.set("hookwright-stream", stream.map_or("", StreamId::as_str));
        webhook.set("hookwright-event-type", content.event_type.as_str());
        webhook.headers.insert("hookwright-backlog", backlog.into());
        webhook.set("traceparent", content.traceparent.as_str());
        if content.format != Format::Plain {
            webhook.set("x-signature", signing::moralis_signature(&endpoint.secret, &webhook.body));
            webhook.headers.insert("x-queue-size", backlog.into());
        }
        if let Some(basic) = endpoint.url.authorization() {
            webhook.headers.insert(AUTHORIZATION, basic.clone());
        }
        for (name, value) in endpoint.headers.iter() {
            webhook.headers.insert(name, value.clone());
        }
        webhook
    }

    /// Leaves an empty value out. Values were checked for control characters when they came in.
    fn set(&mut self, name: &'static str, value: impl Into<String>) {
        let value = value.into();
        if !value.is_empty()
            && let Ok(value) = HeaderValue::from_maybe_shared(Bytes::from(value))
        {
            self.headers.insert(HeaderName::from_static(name), value);
        }
    }
}

fn with_retries(content: &Content, retries: u32) -> Bytes {
    if let Format::Moralis { retries_at } = content.format
        && retries > 0
        && let Some((before, [b'0', after @ ..])) =
            content.payload.split_at_checked(retries_at as usize)
    {
        return [before, retries.to_string().as_bytes(), after].concat().into();
    }
    content.payload.clone()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signing::Secret;

    #[test]
    fn the_moralis_test_webhook_has_its_known_signature() {
        let content = test_content(true);
        assert_eq!(content.payload.len(), 301);
        assert_eq!(
            signing::moralis_signature(&Secret::parse("test-secret").unwrap(), &content.payload),
            "0xca8151ac91349184d89220719fca2dcf954525b58ba8f4a1c338e9927e852a2d"
        );
        let retried = String::from_utf8(with_retries(&content, 12).to_vec()).unwrap();
        assert_eq!(retried, MORALIS_TEST.replace(r#""retries":0"#, r#""retries":12"#));
    }
}
