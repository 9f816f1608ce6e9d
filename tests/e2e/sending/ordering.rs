use std::time::Duration;

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    events_of_one_key_go_one_at_a_time,
    order_holds_through_retries_and_a_crash,
    a_poison_event_holds_only_its_key_and_opens_no_breaker,
);

async fn events_of_one_key_go_one_at_a_time(database: Database) {
    let (server, receiver) = shop(&database).await;
    receiver.respond(|_| Reply::ok().after(Duration::from_millis(5)));
    for start in (0..40).step_by(8) {
        server.publish("orders", keyed_events(start..start + 8, 1)).await;
    }
    assert_eq!(numbers(&receiver.wait_for(40).await), Vec::from_iter(0..40));
    assert_eq!(receiver.peak_in_flight(), 1);
}

async fn order_holds_through_retries_and_a_crash(database: Database) {
    let (mut server, receiver) = failing_shop(&database, 100, 10).await;
    let mut rng = fastrand::Rng::with_seed(1);
    receiver.respond(move |_| Reply::status(if rng.u8(..4) == 0 { 500 } else { 200 }));
    server.publish("orders", keyed_events(0..200, 5)).await;
    receiver.wait_for(60).await;

    server.restart().await;

    server.wait_for_deliveries("orders", delivery::State::Succeeded, 200).await;
    assert_ordered(&receiver.webhooks(), 5);
}

async fn a_poison_event_holds_only_its_key_and_opens_no_breaker(database: Database) {
    let (server, receiver) = shop(&database).await;
    receiver.respond(|webhook| match (webhook.number(), webhook.attempt()) {
        (0, 10) => Reply::status(500).held(),
        (0, _) => Reply::status(500),
        _ => Reply::ok(),
    });
    let poison =
        Event { retry_policy: Some(fixed_retries(9, 10)), ..keyed_events(0..1, 2).remove(0) };
    server.publish_one("orders", poison).await;
    receiver.wait_for(10).await;
    assert_eq!(breaker_state(&server, "shop").await, circuit_breaker::State::Closed);

    server.publish("orders", keyed_events(1..6, 2)).await;
    assert_eq!(numbers(&receiver.wait_for(13).await[10..]), [1, 3, 5]);
    receiver.stays_at(13).await;

    receiver.release();
    assert_eq!(numbers(&receiver.wait_for(15).await[13..]), [2, 4]);
    assert_eq!(dead_letter_total(&server).await, 1);
}
