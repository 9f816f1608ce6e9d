//! A short way to `Publish`. The router and the generated service cost more than the call itself.

use std::{convert::Infallible, future::ready, sync::Arc};

use axum::{body::Body, response::Response};
use bytes::{BufMut, Bytes};
use hookwright_api::v1::{PublishRequest, PublishResponse};
use hookwright_delivery::trace;
use hookwright_domain::access::Permission;
use http::{HeaderMap, HeaderValue, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full};
use prost::Message;
use tonic::{Status, metadata::GRPC_CONTENT_TYPE};

use super::{Gate, PUBLISH, authenticate, body, calls};
use crate::{Api, Result};

/// Answers `Publish` as the routes do, behind the same checks.
pub struct Publisher {
    pub(super) api: Api,
    pub(super) gate: Arc<Gate>,
}

impl Publisher {
    pub fn takes<B>(request: &http::Request<B>) -> bool {
        let encoding = request.headers().get("grpc-encoding");
        request.uri().path() == PUBLISH && encoding.is_none_or(|name| name == "identity")
    }

    pub async fn answer(&self, headers: &HeaderMap, body: Body) -> Response {
        let response = match self.publish(headers, body).await {
            Ok(message) => success(&message),
            Err(refusal) => Status::from(refusal).into_http(),
        };
        self.api.telemetry.metrics.answered("Publish", calls::code(&response));
        response
    }

    async fn publish(&self, headers: &HeaderMap, mut body: Body) -> Result<PublishResponse> {
        let caller = authenticate(&self.api.store, headers, Permission::Publish).await?;
        let (frame, _memory) = body::read(PUBLISH, &mut body, &self.gate.memory).await?;
        if frame.first() != Some(&0) {
            return Err(
                Status::internal("the message is marked as compressed; send it plain").into()
            );
        }
        let request = PublishRequest::decode(frame.get(body::PREFIX_BYTES..).unwrap_or_default())
            .map_err(|error| Status::internal(error.to_string()))?;
        drop(frame);
        let traceparent = headers.get(trace::HEADER).and_then(|value| value.to_str().ok());
        self.api.publish_events(caller, request, traceparent).await
    }
}

fn success(message: &PublishResponse) -> Response {
    let length = message.encoded_len();
    let mut frame = Vec::with_capacity(body::PREFIX_BYTES + length);
    frame.put_u8(0);
    frame.put_u32(length as u32);
    // A `Vec` has room for anything.
    let _ = message.encode(&mut frame);
    let trailers = HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from_static("0"))]);
    let trailers = ready(Some(Ok::<_, Infallible>(trailers)));
    let body = Full::new(Bytes::from(frame)).with_trailers(trailers);
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}
