use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_filter_picks_events_and_a_missing_field_is_no_match,
    a_transform_makes_the_signed_body,
    a_failing_transform_makes_a_dead_letter_that_can_be_replayed_once_fixed,
    json_from_other_tools_is_filtered_and_keeps_its_numbers,
    a_call_whose_filters_take_too_many_steps_is_refused_whole,
);

async fn set_expressions(api: &Api, filter: &str, transform: &str) {
    let (filter, transform) = (filter.into(), transform.into());
    let connections = vec![Connection { filter, transform, ..connection("shop") }];
    update_stream(api, Stream { connections, ..stream("orders", &[]) }, &["connections"])
        .await
        .answer();
}

fn order(event_type: &str, region: &str, payload: &str) -> Event {
    let attributes = [("region".into(), region.into())].into();
    Event { event_type: event_type.into(), attributes, ..event(payload) }
}

async fn a_filter_picks_events_and_a_missing_field_is_no_match(database: Database) {
    let (server, receiver) = shop(&database).await;
    let filter =
        "event_type.startsWith('order.') && attributes.region == 'eu' && payload.total > 100";
    set_expressions(&server, filter, "").await;
    let events = vec![
        order("order.paid", "eu", r#"{"total": 100.5}"#),
        order("user.made", "eu", r#"{"total": 101}"#),
        order("order.paid", "us", r#"{"total": 101}"#),
        order("order.paid", "eu", r#"{"total": 100}"#),
        order("order.paid", "eu", "{}"),
        order("order.paid", "eu", "<order/>"),
    ];
    let ids = server.publish("orders", events).await;

    assert_eq!(receiver.wait_for(1).await[0].id(), ids[0]);
    assert_eq!(server.deliveries_of("orders").await.len(), 1);
    assert_eq!(server.events_of("orders").await.len(), 6);
}

async fn a_transform_makes_the_signed_body(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let secret = server.connect("orders", destination("shop", &receiver.url())).await.secret;
    set_expressions(
        &server,
        "",
        "{'text': event_type + ' in ' + attributes.region, 'sum': payload.total}",
    )
    .await;
    let id = server.publish_one("orders", order("paid", "eu", r#"{"total": 7}"#)).await;

    let webhook = &receiver.wait_for(1).await[0];
    assert_eq!(webhook.json(), serde_json::json!({ "text": "paid in eu", "sum": 7 }));
    assert!(webhook.is_signed_with(&secret));
    assert_eq!(get_event(&server, &id).await.answer().body, event(r#"{"total": 7}"#).body);
}

async fn a_failing_transform_makes_a_dead_letter_that_can_be_replayed_once_fixed(
    database: Database,
) {
    let (server, receiver) = shop(&database).await;
    set_expressions(&server, "", "{'sum': payload.totl}").await;
    server.publish_one("orders", event(r#"{"total": 7}"#)).await;

    let dead = server.wait_for_deliveries("orders", delivery::State::Dead, 1).await.remove(0);
    assert_eq!(dead.cause(), failure::Cause::Transform);
    assert!(dead.error.contains("totl"), "{dead:?}");
    assert_eq!((dead_letter_total(&server).await, receiver.count()), (1, 0));

    set_expressions(&server, "", "{'sum': payload.total}").await;
    replay_delivery(&server, &dead.id).await.answer();
    assert_eq!(receiver.wait_for(1).await[0].text(), r#"{"sum":7}"#);
}

async fn json_from_other_tools_is_filtered_and_keeps_its_numbers(database: Database) {
    let (server, receiver) = shop(&database).await;
    let filter = "payload.`x-kind`.trim().lowerAscii() == 'sale' && \
        timestamp(payload.at).getHours() == 4";
    let transform = "{'rate': payload.rate, 'id': payload.id, 'words': payload.note.split(' '), \
        ?'coupon': payload.?coupon}";
    set_expressions(&server, filter, transform).await;
    let payload = r#"{"x-kind": " SALE", "at": "2026-01-01T23:30:00-05:00",
        "rate": 0.21291890726713458, "id": 9007199254740993, "note": "cut \ud83d"}"#;
    server.publish_one("orders", event(&format!("\u{feff}{payload}"))).await;

    assert_eq!(
        receiver.wait_for(1).await[0].text(),
        "{\"id\":9007199254740993,\"rate\":0.21291890726713458,\"words\":[\"cut\",\"\u{fffd}\"]}"
    );
}

async fn a_call_whose_filters_take_too_many_steps_is_refused_whole(database: Database) {
    let (server, _receiver) = shop(&database).await;
    // A pattern is charged for its worst case: here 990,000 steps for each event.
    set_expressions(&server, "payload.matches('^b[a-z]{790}')", "").await;
    let events = |count| vec![event(&format!("\"{}\"", "a".repeat(10_000))); count];

    try_publish(&server, "orders", events(102)).await.invalid("events");
    assert!(server.events_of("orders").await.is_empty());
    assert_eq!(server.publish("orders", events(101)).await.len(), 101);
}
