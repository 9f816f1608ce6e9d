use std::collections::BTreeSet;

use futures_util::future::join_all;
use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_batch_fans_out_to_every_connection,
    concurrent_publishes_with_one_key_make_one_event,
    an_idempotency_key_holds_within_a_batch_and_a_stream_and_across_a_crash,
    every_acknowledged_event_arrives_after_a_crash,
    a_graceful_stop_finishes_and_records_requests_in_flight,
);

fn keyed(key: &str, payload: &str) -> Event {
    Event { idempotency_key: key.into(), ..event(payload) }
}

async fn a_batch_fans_out_to_every_connection(database: Database) {
    let server = Server::start(&database).await;
    let receivers = [Receiver::start().await, Receiver::start().await];
    for (id, receiver) in ["shop", "depot"].into_iter().zip(&receivers) {
        server.create_destination(destination(id, &receiver.url())).await;
    }
    server.create_stream(stream("orders", &["shop", "depot"])).await;

    let ids = server.publish("orders", numbered_events(0..100)).await;

    server.wait_for_deliveries("orders", delivery::State::Succeeded, 200).await;
    for webhooks in receivers.each_ref().map(Receiver::webhooks) {
        assert_each_once(&webhooks, 100);
        assert!(webhooks.iter().all(|webhook| webhook.id() == ids[webhook.number()]));
    }
}

async fn concurrent_publishes_with_one_key_make_one_event(database: Database) {
    let (server, receiver) = shop(&database).await;
    let clients: Vec<_> = (0..50).map(|_| Api::new(&server.url())).collect();

    let ids = join_all(clients.iter().map(|api| api.publish_one("orders", keyed("k", "{}")))).await;

    assert_eq!(BTreeSet::from_iter(&ids).len(), 1, "{ids:?}");
    assert_eq!(server.events_of("orders").await.len(), 1);
    assert_eq!(receiver.wait_for(1).await[0].id(), ids[0]);
    receiver.stays_at(1).await;
}

async fn an_idempotency_key_holds_within_a_batch_and_a_stream_and_across_a_crash(
    database: Database,
) {
    let (mut server, receiver) = shop(&database).await;
    server.create_stream(stream("users", &["shop"])).await;
    let ids =
        server.publish("orders", vec![keyed("a", "1"), keyed("A", "2"), keyed("a", "3")]).await;
    assert!(ids[0] == ids[2] && ids[0] != ids[1], "{ids:?}");
    server.wait_for_attempts("orders", 2).await;

    server.restart().await;
    assert_eq!(server.publish_one("orders", keyed("a", "4")).await, ids[0]);
    assert_ne!(server.publish_one("users", keyed("a", "5")).await, ids[0]);

    assert_eq!(sorted(receiver.wait_for(3).await.iter().map(Webhook::text)), ["1", "2", "5"]);
    receiver.stays_at(3).await;
}

async fn every_acknowledged_event_arrives_after_a_crash(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    let api = server.api();
    let publishers = join_all((0..8).map(async |_| {
        let mut acknowledged = Vec::new();
        while let Ok(answer) = try_publish(&api, "orders", vec![event("{}")]).await {
            acknowledged.extend(answer.into_inner().event_ids);
        }
        acknowledged
    }));
    let crash = async {
        receiver.wait_for(200).await;
        server.kill().await;
    };
    let (acknowledged, ()) = tokio::join!(publishers, crash);

    server.restart().await;
    wait_until_drained(&server, "orders").await;
    let arrived: BTreeSet<_> = receiver.webhooks().iter().map(|w| w.id().to_owned()).collect();
    let acknowledged: BTreeSet<_> = acknowledged.into_iter().flatten().collect();
    assert!(acknowledged.len() >= 192);
    assert_eq!(acknowledged.difference(&arrived).next(), None);
}

async fn a_graceful_stop_finishes_and_records_requests_in_flight(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    receiver.respond(|_| Reply::ok().held());
    server.publish("orders", numbered_events(0..5)).await;
    receiver.wait_for(5).await;
    server.wait_for_deliveries("orders", delivery::State::Processing, 5).await;

    let api = server.api();
    let release = async {
        until("intake to stop", async || list_destinations(&api).await.is_err()).await;
        receiver.release();
    };
    let (status, ()) = tokio::join!(server.terminate(), release);
    assert_eq!(status.code(), Some(0));

    server.restart().await;
    let attempts = server.attempts_of("orders").await;
    assert_eq!(attempts.iter().map(|a| a.succeeded).collect::<Vec<_>>(), [true; 5]);
    receiver.stays_at(5).await;
}
