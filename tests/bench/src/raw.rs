//! Publishes an event as the body of an HTTP request.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use hookwright_api::v1::{PublishRequest, event::Body};
use http::{Request, Uri, header, request::Builder, uri::Authority};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::publisher::Publisher;

#[derive(Clone, Copy)]
pub enum Raw {
    /// A kept-alive connection for each publisher.
    Http1,
    /// The connections that gRPC would use.
    Http2,
}

pub struct RawPublisher {
    server: Authority,
    idle: Mutex<Vec<SendRequest<Full<Bytes>>>>,
}

impl RawPublisher {
    pub fn new(url: &str) -> Result<Self> {
        let server = url.parse::<Uri>()?.into_parts().authority.context("no host")?;
        Ok(Self { server, idle: Mutex::default() })
    }

    /// Sends the one event of `message`, and returns its id.
    pub async fn publish(
        self: Arc<Self>,
        version: Raw,
        shared: Publisher,
        mut message: PublishRequest,
    ) -> Result<Vec<String>> {
        let event = message.events.pop().context("no event")?;
        let Some(Body::Payload(payload)) = event.body else { bail!("no payload") };
        let path =
            format!("/v1/streams/{}/events?event_type={}", message.stream_id, event.event_type);
        let head = Request::post(match version {
            Raw::Http1 => path,
            Raw::Http2 => format!("http://{}{path}", self.server),
        });
        let head = head.header(header::CONTENT_TYPE, "application/json");
        let head = head.header("idempotency-key", event.idempotency_key);
        let answer = match version {
            Raw::Http1 => self.over_http1(head, payload.into()).await?,
            Raw::Http2 => over_http2(shared, head, payload.into()).await?,
        };
        let mut answer: serde_json::Value = serde_json::from_slice(&answer)?;
        ensure!(answer["eventIds"].is_array(), "{answer}");
        Ok(serde_json::from_value(answer["eventIds"].take())?)
    }

    async fn over_http1(&self, head: Builder, payload: Bytes) -> Result<Bytes> {
        let idle = self.idle.lock().pop();
        let mut sender = match idle {
            Some(sender) => sender,
            None => {
                let socket = TcpStream::connect(self.server.as_str()).await?;
                socket.set_nodelay(true)?;
                let (sender, connection) = handshake(TokioIo::new(socket)).await?;
                tokio::spawn(connection);
                sender
            }
        };
        sender.ready().await?;
        let request = head.header(header::HOST, self.server.as_str()).body(Full::new(payload))?;
        let answer = sender.send_request(request).await?.collect().await?.to_bytes();
        self.idle.lock().push(sender);
        Ok(answer)
    }
}

async fn over_http2(shared: Publisher, head: Builder, payload: Bytes) -> Result<Bytes> {
    let Publisher::Bare { sender, .. } = shared else { bail!("this row needs --client h2") };
    let (answer, mut stream) = sender.ready().await?.send_request(head.body(())?, false)?;
    stream.send_data(payload, true)?;
    let (mut body, mut bytes) = (answer.await?.into_body(), Vec::new());
    while let Some(chunk) = body.data().await.transpose()? {
        body.flow_control().release_capacity(chunk.len())?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into())
}
