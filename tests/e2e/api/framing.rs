//! `Publish` and the other calls answer alike to requests that no generated client would make.

use std::{convert::Infallible, future::poll_fn};

use axum::body::Body;
use hookwright_harness::{v1::*, *};
use http::Method;
use prost::Message;
use tower::Service;

use crate::support::*;

on_sqlite!(publish_is_framed_like_any_other_call);

fn frame(message: &impl Message) -> Vec<u8> {
    let bytes = message.encode_to_vec();
    [&[0], &(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()
}

/// Sends each of `pieces` as an HTTP/2 frame of its own.
async fn call(server: &Server, method: &Method, name: &str, pieces: Vec<Vec<u8>>) -> Code {
    let body =
        Body::from_stream(futures_util::stream::iter(pieces.into_iter().map(Ok::<_, Infallible>)));
    let request = http::Request::builder()
        .method(method)
        .uri(format!("{}/hookwright.v1.{name}", server.url()))
        .header("content-type", "application/grpc")
        .body(tonic::body::Body::new(body))
        .unwrap();
    let mut transport = server.transport();
    poll_fn(|context| transport.poll_ready(context)).await.unwrap();
    let answer = transport.call(request).await.unwrap();
    // A call that fails has its status in the headers.
    tonic::Status::from_header_map(answer.headers()).map_or(Code::Ok, |status| status.code())
}

async fn publish_is_framed_like_any_other_call(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let publish = PublishRequest { stream_id: "orders".into(), events: vec![event("{}")] };
    for (name, message) in [
        ("EventService/Publish", frame(&publish)),
        ("StreamService/GetStream", frame(&GetStreamRequest { id: "orders".into() })),
    ] {
        let bytewise = message.iter().map(|byte| vec![*byte]).collect();
        let compressed = [&[1], &message[1..]].concat();
        for (case, method, pieces, expected) in [
            ("in pieces", Method::POST, bytewise, Code::Ok),
            // tonic does not look at the method.
            ("a GET", Method::GET, vec![message.clone()], Code::Ok),
            ("two frames", Method::POST, vec![message.clone(); 2], Code::InvalidArgument),
            ("two in one frame", Method::POST, vec![message.repeat(2)], Code::InvalidArgument),
            ("no message", Method::POST, Vec::new(), Code::InvalidArgument),
            ("marked as compressed", Method::POST, vec![compressed], Code::Internal),
        ] {
            assert_eq!(call(&server, &method, name, pieces).await, expected, "{name}, {case}");
        }
    }
    assert_eq!(server.events_of("orders").await.len(), 2, "a refused call stores nothing");
}
