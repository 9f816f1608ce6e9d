//! Finding one event, and sending it again.

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_search_reads_a_bounded_part_for_each_page_and_misses_nothing,
    an_idempotency_key_is_found_in_any_stream_of_the_project,
    one_event_is_replayed_through_the_present_connections,
);

async fn a_search_reads_a_bounded_part_for_each_page_and_misses_nothing(database: Database) {
    let server = Server::start(&database).await;
    server.create_stream(stream("orders", &[])).await;
    let binary = Event {
        body: Some(event::Body::BinaryPayload(b"\xff\0zo\xc3\xab 1%".into())),
        ..event("")
    };
    let mut wanted =
        server.publish("orders", vec![event("ZOË 1%"), binary, event("a Zoë 1%!")]).await;
    wanted.reverse();
    server.publish("orders", vec![event(&"zoë 10 ".repeat(100_000)); 16]).await;

    let search = |text: &str| ListEventsRequest {
        payload_contains: text.into(),
        page_size: 2,
        ..Default::default()
    };
    let first = server.history().list_events(search("zoë 1%")).await.answer();
    assert!(first.events.is_empty() && !first.next_page_token.is_empty());
    let rest = ListEventsRequest { end_time: first.unsearched_end_time, ..search("zoë 1%") };
    assert!(rest.end_time.is_some());
    for request in [search("zoë 1%"), rest] {
        let found = all_pages!(server.history(), list_events, request.clone(), events);
        assert_eq!(Vec::from_iter(found.into_iter().map(|event| event.id)), wanted);
    }
    let large = ListEventsRequest { page_size: 50, ..search("zoë 10") };
    assert_eq!(server.history().list_events(large).await.answer().events.len(), 3);
    server.history().list_events(search(&"a".repeat(257))).await.invalid("payload_contains");
}

async fn an_idempotency_key_is_found_in_any_stream_of_the_project(database: Database) {
    let server = with_operator(&database).await;
    let (acme, mut ids) = (new_project(&server, "acme").await, Vec::new());
    for (api, id) in [(&*server, "orders"), (&*server, "users"), (&acme, "orders")] {
        api.create_stream(stream(id, &[])).await;
        ids.push(api.publish(id, idempotent(vec![event("1"), event("2")])).await.remove(0));
    }
    let request =
        ListEventsRequest { idempotency_key: "1".into(), page_size: 1, ..Default::default() };
    let found = all_pages!(server.history(), list_events, request, events);
    assert_eq!(Vec::from_iter(found.iter().map(|event| &event.id)), [&ids[1], &ids[0]]);
}

async fn one_event_is_replayed_through_the_present_connections(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let replay = async |id: &str, destination: &str, target: &str| {
        let request = ReplayEventRequest {
            event_id: id.into(),
            destination_id: destination.into(),
            target_stream_id: target.into(),
        };
        server.replay().replay_event(request).await
    };
    server.create_stream(stream("wide", &[])).await;
    let id = server.publish("wide", numbered_events(0..3)).await.remove(1);
    let later = server.publish_one("wide", scheduled(HOUR, event("{}"))).await;
    replay(&id, "", "").await.refused(Code::FailedPrecondition);

    let mut wide = wide_stream(&server, "wide", 3, &receiver).await;
    wide.connections[2].filter = "payload.n == 0".into();
    update_stream(&server, wide, &["connections"]).await.answer();
    for (destination, count) in [("", 2), ("wide-1", 1), ("wide-2", 0)] {
        assert_eq!(replay(&id, destination, "").await.answer().replayed_count, count);
    }
    replay(&later, "", "").await.refused(Code::FailedPrecondition);
    replay("evt_0", "", "").await.refused(Code::NotFound);
    receiver.wait_for(3).await;

    delete_stream(&server, "wide").await;
    server.create_stream(stream("copy", &["wide-2"])).await;
    replay(&id, "", "").await.refused(Code::FailedPrecondition);
    replay(&id, "wide-0", "copy").await.refused(Code::FailedPrecondition);
    assert_eq!(replay(&id, "", "copy").await.answer().replayed_count, 1);
    let webhooks = receiver.wait_for(4).await;
    assert!(webhooks.iter().all(|webhook| webhook.is_replay() && webhook.id() == id));
    let targets = sorted(webhooks.iter().map(|webhook| webhook.target.as_str()));
    assert_eq!(targets, ["/wide-0", "/wide-1", "/wide-1", "/wide-2"]);
}
