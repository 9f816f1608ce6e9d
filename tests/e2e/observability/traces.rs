use std::collections::BTreeMap;

use hookwright_harness::{v1::*, *};
use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceRequest,
    common::v1::{KeyValue, any_value::Value},
    trace::v1::{Span, span::SpanKind, status::StatusCode},
};
use prost::Message;

use super::metrics::scrape;

on_both_databases!(one_trace_runs_from_the_publisher_through_a_restart_to_the_receiver);
on_sqlite!(
    without_a_collector_the_context_is_passed_on_as_it_came,
    sampling_follows_the_caller_and_else_the_ratio,
    a_refused_publish_is_a_failed_span,
    a_failing_collector_costs_spans_and_no_webhook,
    the_collector_is_outside_the_address_guard,
    bad_flags_are_refused,
);

const TRACE: &str = "0123456789abcdef0123456789abcdef";
const CALLER: &str = "00000000000000a1";

fn context(span: &str, flags: &str) -> String {
    format!("00-{TRACE}-{span}-{flags}")
}

async fn publish(
    server: &Server,
    traceparent: &str,
) -> Result<tonic::Response<PublishResponse>, tonic::Status> {
    let events = vec![Event { event_type: "order.paid".into(), ..event("{}") }];
    let mut request = tonic::Request::new(PublishRequest { stream_id: "orders".into(), events });
    request.metadata_mut().insert("traceparent", traceparent.parse().unwrap());
    server.events().publish(request).await
}

fn exported(collector: &Receiver) -> Vec<Span> {
    let mut spans = Vec::new();
    for request in collector.webhooks() {
        assert_eq!(request.target, "/v1/traces");
        assert_eq!(request.header("content-type"), "application/x-protobuf");
        for group in ExportTraceServiceRequest::decode(request.body).unwrap().resource_spans {
            assert_eq!(texts(&group.resource.unwrap().attributes)["service.name"], "hookwright");
            spans.extend(group.scope_spans.into_iter().flat_map(|scope| scope.spans));
        }
    }
    spans.sort_by_key(|span| span.start_time_unix_nano);
    spans
}

fn texts(attributes: &[KeyValue]) -> BTreeMap<&str, String> {
    let text = |attribute: &KeyValue| match attribute.value.clone().unwrap().value.unwrap() {
        Value::StringValue(text) => text,
        Value::IntValue(number) => format!("#{number}"),
        Value::BoolValue(flag) => format!("?{flag}"),
        other => panic!("{other:?}"),
    };
    attributes.iter().map(|attribute| (attribute.key.as_str(), text(attribute))).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn has_failed(span: &Span) -> bool {
    span.status.as_ref().is_some_and(|status| status.code() == StatusCode::Error)
}

async fn one_trace_runs_from_the_publisher_through_a_restart_to_the_receiver(database: Database) {
    let collector = Receiver::start().await;
    let receiver =
        Receiver::with(|hook| Reply::status(if hook.attempt() == 1 { 503 } else { 200 })).await;
    let mut server = Server::with_flags(&database, &["--otlp-endpoint", &collector.url()]).await;
    let url = format!("http://user:planted@{}/planted?key=planted", receiver.address());
    server.connect("orders", retrying_destination("shop", &url, 1, 10)).await;
    server.pause_stream("orders").await;
    let id = publish(&server, &context(CALLER, "01")).await.answer().event_ids.remove(0);
    assert!(server.terminate().await.success());
    assert_eq!(exported(&collector).len(), 1, "a stopping node exports what it has");
    server.restart().await;
    server.resume_stream("orders").await;

    let all = async || <[Span; 3]>::try_from(exported(&collector)).ok();
    let spans = eventually("three spans", all).await;
    let [call, attempts @ ..] = &spans;
    assert_eq!(
        (call.name.as_str(), call.kind()),
        ("hookwright.v1.EventService/Publish", SpanKind::Server)
    );
    assert_eq!(hex(&call.parent_span_id), CALLER);
    for (attempt, webhook) in attempts.iter().zip(receiver.wait_for(2).await) {
        assert_eq!((attempt.kind(), &attempt.parent_span_id), (SpanKind::Client, &call.span_id));
        assert_eq!(webhook.header("traceparent"), context(&hex(&attempt.span_id), "01"));
        let attributes = texts(&attempt.attributes);
        assert_eq!(attributes["hookwright.attempt.number"], format!("#{}", webhook.attempt()));
        assert_eq!(attributes["hookwright.delivery.id"], webhook.header("hookwright-delivery-id"));
        assert_eq!(attributes["hookwright.replay"], "?false");
        let arrival = webhook.time.duration_since(std::time::UNIX_EPOCH).unwrap().as_nanos() as u64;
        assert!((attempt.start_time_unix_nano..=attempt.end_time_unix_nano).contains(&arrival));
    }
    assert_eq!(spans.each_ref().map(has_failed), [false, true, false]);
    let failure = texts(&attempts[0].attributes);
    assert_eq!(
        [&failure["http.response.status_code"], &failure["error.type"]],
        ["#503", "http_status"]
    );
    for span in &spans {
        assert_eq!(hex(&span.trace_id), TRACE);
        assert_eq!(texts(&span.attributes)["hookwright.event.id"], id);
        assert!(!format!("{span:?}").contains("planted"));
    }
}

async fn without_a_collector_the_context_is_passed_on_as_it_came(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    server.connect("orders", destination("shop", &receiver.url())).await;
    let good = context(CALLER, "01");
    for (index, (sent, passed)) in
        [(good.as_str(), good.as_str()), ("junk", "")].into_iter().enumerate()
    {
        publish(&server, sent).await.answer();
        assert_eq!(receiver.wait_for(index + 1).await[index].header("traceparent"), passed);
    }
}

async fn sampling_follows_the_caller_and_else_the_ratio(database: Database) {
    for (ratio, traceparent, sampled) in [
        ("0", context(CALLER, "01"), true),
        ("1", context(CALLER, "00"), false),
        ("1", "junk".to_owned(), true),
        ("0", "junk".to_owned(), false),
    ] {
        let (collector, receiver) = (Receiver::start().await, Receiver::start().await);
        let flags = ["--otlp-endpoint", &collector.url(), "--otlp-sample-ratio", ratio];
        let mut server = Server::with_flags(&database, &flags).await;
        server.connect("orders", destination("", &receiver.url())).await;
        publish(&server, &traceparent).await.answer();
        let passed = receiver.wait_for(1).await[0].header("traceparent").to_owned();
        server.streams().delete_stream(DeleteStreamRequest { id: "orders".into() }).await.answer();
        server.terminate().await;

        assert!(passed.ends_with(if sampled { "-01" } else { "-00" }), "{passed}");
        assert_eq!(passed.contains(TRACE), traceparent.contains(TRACE));
        let traces: Vec<_> = exported(&collector).iter().map(|span| hex(&span.trace_id)).collect();
        assert_eq!(traces, vec![&passed[3..35]; if sampled { 2 } else { 0 }]);
    }
}

async fn a_refused_publish_is_a_failed_span(database: Database) {
    let collector = Receiver::start().await;
    let server = Server::with_flags(&database, &["--otlp-endpoint", &collector.url()]).await;
    publish(&server, &context(CALLER, "01")).await.refused(Code::NotFound);
    let span = eventually("a span", async || exported(&collector).pop()).await;
    assert!(has_failed(&span));
    assert_eq!(texts(&span.attributes)["rpc.grpc.status_code"], "#5");
}

async fn a_failing_collector_costs_spans_and_no_webhook(database: Database) {
    let (collector, receiver) = (Receiver::answering(400).await, Receiver::start().await);
    let mut server = Server::with_flags(&database, &["--otlp-endpoint", &collector.url()]).await;
    server.connect("orders", destination("shop", &receiver.url())).await;
    server.publish("orders", numbered_events(0..3)).await;
    until("4 dropped spans", async || scrape(&server).await["dropped_spans_total"] == 4.0).await;
    assert_eq!(exported(&collector).len(), 4, "a 400 is not tried again");
    assert_eq!(server.logs().matches("cannot export spans").count(), 1);

    let mut first = true;
    collector.respond(move |_| Reply::status(if std::mem::take(&mut first) { 503 } else { 200 }));
    server.publish("orders", numbered_events(3..4)).await;
    until("the recovery", async || server.logs().contains("spans are exported again")).await;
    assert_eq!(scrape(&server).await["dropped_spans_total"], 4.0, "a 503 is tried again");

    collector.respond(|_| Reply::ok().held());
    server.publish("orders", numbered_events(4..100)).await;
    receiver.wait_for(100).await;
    assert!(server.terminate().await.success());
}

async fn the_collector_is_outside_the_address_guard(database: Database) {
    let collector = Receiver::start().await;
    let url = format!("http://me:secret@{}/otlp/?tenant=7", collector.address());
    let server =
        Server::with_flags(&database, &["--otlp-endpoint", &url, "--allow-network", "none"]).await;
    server.create_stream(stream("orders", &[])).await;
    server.publish_one("orders", event("{}")).await;
    let request = collector.wait_for(1).await.remove(0);
    assert_eq!(request.target, "/otlp/v1/traces?tenant=7");
    assert_eq!(request.header("authorization"), "Basic bWU6c2VjcmV0");
}

async fn bad_flags_are_refused(database: Database) {
    for (flags, says) in [
        (&["--otlp-endpoint", "127.0.0.1"][..], "--otlp-endpoint must start with http://"),
        (&["--otlp-sample-ratio", "2"], "from 0 to 1"),
        (&["--otlp-sample-ratio", "0.5"], "--otlp-endpoint"),
    ] {
        let message = Server::builder(&database).flags(flags).refusal().await;
        assert!(message.contains(says), "{message}");
    }
}
