use std::time::{Duration, Instant};

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    state_changes_arrive_as_webhooks_of_the_system_stream,
    thousands_of_deaths_give_one_alert_per_window_and_one_recovery_notice,
    the_system_stream_never_reports_on_itself,
);

const WINDOW: Duration = Duration::from_secs(1);

/// A server whose alerts go to the returned receiver.
async fn alerting(database: &Database) -> (Server, Receiver) {
    let server = Server::with_flags(database, &["--alert-window", "1s"]).await;
    let pager = Receiver::start().await;
    let retry_policy = Some(fixed_retries(0, 10));
    server
        .create_destination(Destination { retry_policy, ..destination("pager", &pager.url()) })
        .await;
    update_stream(&server, stream("system", &["pager"]), &["connections"]).await.answer();
    (server, pager)
}

fn alerts(pager: &Receiver, event_type: &str) -> Vec<serde_json::Value> {
    let of_type =
        pager.webhooks().into_iter().filter(|w| w.header("hookwright-event-type") == event_type);
    of_type.map(|webhook| webhook.json()).collect()
}

async fn wait_for_alert(pager: &Receiver, event_type: &str) -> serde_json::Value {
    eventually(event_type, async || alerts(pager, event_type).pop()).await
}

async fn state_changes_arrive_as_webhooks_of_the_system_stream(database: Database) {
    let ((server, pager), receiver) = (alerting(&database).await, Receiver::answering(500).await);
    server.create_destination(destination("shop", &receiver.url())).await;
    let health_policy = Some(HealthPolicy { min_success_rate: Some(96), ..Default::default() });
    server.create_stream(Stream { health_policy, ..stream("orders", &["shop"]) }).await;

    server.publish("orders", numbered_events(0..5)).await;
    assert_eq!(
        wait_for_alert(&pager, "destination.breaker_opened").await["destination_id"],
        "shop"
    );
    assert_eq!(wait_for_alert(&pager, "stream.error").await["stream_id"], "orders");

    receiver.set_status(410);
    server.pause_stream("orders").await;
    reset_breaker(&server, "shop").await;
    server.resume_stream("orders").await;
    server.publish_one("orders", event("{}")).await;
    for event_type in
        ["stream.paused", "destination.breaker_closed", "stream.active", "destination.disabled"]
    {
        wait_for_alert(&pager, event_type).await;
    }
    pager.stays_at(6).await;
}

async fn thousands_of_deaths_give_one_alert_per_window_and_one_recovery_notice(database: Database) {
    let ((server, pager), receiver) = (alerting(&database).await, Receiver::answering(500).await);
    connect_tolerantly(&server, "orders", retrying_destination("shop", &receiver.url(), 0, 10))
        .await;
    let start = Instant::now();
    server.publish("orders", numbered_events(0..2000)).await;

    let told = || alerts(&pager, "destination.dead_letters");
    let sum = || told().iter().map(|alert| alert["count"].as_u64().unwrap()).sum::<u64>();
    until("alerts of all the deaths", async || sum() >= 2000).await;
    let windows = start.elapsed().div_duration_f64(WINDOW).ceil() as usize;
    assert!(told().len() <= windows, "{:?} in {windows} windows", told());
    assert_eq!(alerts(&pager, "destination.recovered").len(), 0);

    receiver.set_status(200);
    server.publish("orders", numbered_events(0..100)).await;
    assert_eq!(wait_for_alert(&pager, "destination.recovered").await["destination_id"], "shop");
    server.publish("orders", numbered_events(0..100)).await;
    holds_for(WINDOW * 3, "one recovery notice", async || pager.count() == told().len() + 1).await;
    assert_eq!(sum(), 2000);
}

async fn the_system_stream_never_reports_on_itself(database: Database) {
    let (server, pager) = alerting(&database).await;
    pager.set_status(500);
    for id in ["a", "b", "c", "d", "e"] {
        server.create_stream(stream(id, &[])).await;
        server.pause_stream(id).await;
    }
    wait_for_dead_letters(&server, 5).await;
    wait_for_breaker(&server, "pager", circuit_breaker::State::Open).await;

    holds_for(WINDOW * 3, "no further alert", async || server.events_of("system").await.len() == 5)
        .await;
    let delete = DeleteStreamRequest { id: "system".into(), ..Default::default() };
    server.streams().delete_stream(delete).await.refused(Code::FailedPrecondition);
}
