//! Calls whose message never arrives.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use hyper::body::{Body, Frame};
use tokio::{sync::oneshot, task::JoinHandle};
use tonic::client::GrpcService;

use crate::{Api, in_time};

/// A `Publish` that has announced the length of its message and sends none of it. Dropping it
/// cancels the call.
#[derive(Debug)]
pub struct StalledCall(JoinHandle<()>);

impl StalledCall {
    /// Returns once the connection has taken the announcement, or the server has refused the call.
    pub async fn announce(api: &Api, length: u32) -> Self {
        let (taken, was_taken) = oneshot::channel();
        // A gRPC message starts with a flag for compression, and its length.
        let prefix = [&[0][..], &length.to_be_bytes()].concat().into();
        let request = http::Request::post("/hookwright.v1.EventService/Publish")
            .version(http::Version::HTTP_2)
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .body(tonic::body::Body::new(OnlyPrefix(Some((prefix, taken)))))
            .unwrap();
        let mut transport = api.transport();
        let call = Self(tokio::spawn(async move {
            poll_fn(|context| transport.poll_ready(context)).await.unwrap();
            let _ = transport.call(request).await;
        }));
        let _ = in_time("a call to start", was_taken).await;
        call
    }

    /// Whether the server still waits for the message.
    pub fn is_open(&self) -> bool {
        !self.0.is_finished()
    }
}

impl Drop for StalledCall {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct OnlyPrefix(Option<(Bytes, oneshot::Sender<()>)>);

impl Body for OnlyPrefix {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Some((prefix, taken)) = self.0.take() else { return Poll::Pending };
        let _ = taken.send(());
        Poll::Ready(Some(Ok(Frame::data(prefix))))
    }
}
