use std::time::Duration;

use hookwright_harness::{
    v1::{circuit_breaker::State, *},
    *,
};

use crate::support::*;

on_both_databases!(
    five_different_failures_open_the_breaker_until_it_is_reset,
    an_open_breaker_probes_after_each_cooldown_and_closes_on_success,
    a_disabled_destination_holds_its_work,
    a_410_disables_the_destination_and_loses_nothing,
);

async fn failing_with_breaker(database: &Database, cooldown_ms: u64) -> (Server, Receiver) {
    let (server, receiver) = failing_shop(database, 0, 10).await;
    let breaker = CircuitBreaker { cooldown: Some(millis(cooldown_ms)), ..Default::default() };
    let shop = Destination { circuit_breaker: Some(breaker), ..destination("shop", "") };
    update_destination(&server, shop, &["circuit_breaker"]).await.answer();
    (server, receiver)
}

async fn enable(api: &Api) {
    let request = EnableDestinationRequest { id: "shop".into() };
    let enabled = api.destinations().enable_destination(request).await.answer();
    assert_eq!(enabled.state(), destination::State::Enabled);
}

async fn five_different_failures_open_the_breaker_until_it_is_reset(database: Database) {
    let (mut server, receiver) = failing_with_breaker(&database, HOUR_MS).await;
    for (count, status) in (1..).zip([500, 500, 500, 500, 200, 500, 500, 500, 500, 500]) {
        assert_eq!(breaker_state(&server, "shop").await, State::Closed);
        receiver.set_status(status);
        server.publish_one("orders", event("{}")).await;
        server.wait_for_attempts("orders", count).await;
    }
    wait_for_breaker(&server, "shop", State::Open).await;

    server.publish("orders", numbered_events(0..20)).await;
    receiver.stays_at(10).await;
    server.restart().await;
    receiver.set_status(200);
    receiver.stays_at(10).await;

    assert_eq!(
        reset_breaker(&server, "shop").await.circuit_breaker.unwrap().state(),
        State::Closed
    );
    let drained = receiver.wait_for(30).await.split_off(10);
    assert_each_once(&drained, 20);
    assert!(drained.iter().all(|webhook| webhook.attempt() == 1), "waiting spends no retries");
}

async fn an_open_breaker_probes_after_each_cooldown_and_closes_on_success(database: Database) {
    let (server, receiver) = failing_with_breaker(&database, 300).await;
    server.publish("orders", vec![event("{}"); 5]).await;
    wait_for_breaker(&server, "shop", State::HalfOpen).await;
    receiver.respond(|webhook| Reply::status(if webhook.number() < 3 { 500 } else { 200 }));

    server.publish("orders", numbered_events(0..40)).await;

    let webhooks = receiver.wait_for(45).await.split_off(5);
    assert_eq!(numbers(&webhooks[..4]), [0, 1, 2, 3], "the oldest due delivery is the probe");
    assert_paced(&webhooks[..4], webhooks[0].time, Duration::from_millis(300));
    assert_each_once(&webhooks, 40);
    wait_for_breaker(&server, "shop", State::Closed).await;
}

async fn a_disabled_destination_holds_its_work(database: Database) {
    let (server, receiver) = shop(&database).await;
    let request = DisableDestinationRequest { id: "shop".into() };
    let disabled = server.destinations().disable_destination(request).await.answer();
    assert_eq!(disabled.state(), destination::State::Disabled);
    server.publish("orders", numbered_events(0..10)).await;
    receiver.stays_at(0).await;

    enable(&server).await;
    assert_each_once(&receiver.wait_for(10).await, 10);
}

async fn a_410_disables_the_destination_and_loses_nothing(database: Database) {
    let (server, receiver) = failing_shop(&database, 0, 10).await;
    receiver.set_status(410);
    server.publish("orders", numbered_events(0..1)).await;
    until("the 410 to disable it", async || {
        let shop = server.get_destination("shop").await;
        shop.state() == destination::State::Disabled && shop.state_reason.contains("410")
    })
    .await;
    server.publish("orders", numbered_events(1..5)).await;
    receiver.stays_at(1).await;

    receiver.set_status(200);
    enable(&server).await;
    assert_each_once(&receiver.wait_for(6).await[1..], 5);
}
