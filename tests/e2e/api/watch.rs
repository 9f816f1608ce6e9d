use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    the_live_log_starts_now_and_follows_its_filters,
    a_cursor_resumes_without_a_gap_across_a_restart,
    a_watcher_that_does_not_read_neither_slows_delivery_nor_misses_an_attempt,
);
on_sqlite!(a_quiet_log_sends_keep_alives);

async fn the_live_log_starts_now_and_follows_its_filters(database: Database) {
    let (server, _broken) = failing_shop(&database, 0, 10).await;
    let healthy = Receiver::start().await;
    first_attempt(&server, "users", &healthy.url()).await;
    let open = async |request| Watch::open(&server, request).await;
    let all = WatchAttemptsRequest::default;
    let mut everything = open(all()).await;
    let mut users = open(WatchAttemptsRequest { stream_id: "users".into(), ..all() }).await;
    let mut shop = open(WatchAttemptsRequest { destination_id: "shop".into(), ..all() }).await;
    let mut failures = open(WatchAttemptsRequest { failures_only: true, ..all() }).await;

    let mut seen = Vec::new();
    for stream_id in ["orders", "users", "orders", "users"] {
        let id = server.publish_one(stream_id, event("{}")).await;
        seen.extend(everything.take(1).await);
        assert_eq!(seen.last().unwrap().event_id, id);
    }

    let (failed, succeeded): (Vec<_>, Vec<_>) = seen.into_iter().partition(|a| !a.succeeded);
    assert_eq!(users.take(2).await, succeeded);
    assert_eq!(shop.take(2).await, failed);
    assert_eq!(failures.take(2).await, failed);
    assert_eq!(server.attempts_of("orders").await[0], failed[1]);
}

async fn a_cursor_resumes_without_a_gap_across_a_restart(database: Database) {
    let (mut server, _receiver) = shop(&database).await;
    let mut watch = Watch::from_now(&server).await;
    let mut ids = server.publish("orders", numbered_events(0..50)).await;
    let mut seen = watch.take(20).await;
    let cursor = watch.cursor.clone();

    assert!(server.terminate().await.success(), "an open watch must not hold up the stop");
    assert_eq!(watch.end().await, Code::Unavailable);
    server.restart().await;
    ids.extend(server.publish("orders", numbered_events(50..100)).await);

    seen.extend(Watch::resume(&server, &cursor).await.take(80).await);
    assert_eq!(sorted(seen.into_iter().map(|attempt| attempt.event_id)), sorted(ids));
}

async fn a_watcher_that_does_not_read_neither_slows_delivery_nor_misses_an_attempt(
    database: Database,
) {
    let (server, receiver) = shop(&database).await;
    receiver.respond(|_| Reply::ok().body("x".repeat(1024)));
    let small_window = tonic::transport::Endpoint::from_shared(server.url()).unwrap();
    let mut watch =
        Watch::from_now(&Api::over(small_window.initial_stream_window_size(1024))).await;

    let ids = server.publish("orders", numbered_events(0..3000)).await;
    wait_until_drained(&server, "orders").await;

    assert!(sorted(watch.take(3000).await.into_iter().map(|a| a.event_id)) == sorted(ids));
}

async fn a_quiet_log_sends_keep_alives(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let mut watch = Watch::from_now(&server).await;
    assert_eq!(watch.next().await, None);

    let id = server.publish_one("orders", event("{}")).await;
    server.wait_for_attempts("orders", 1).await;
    assert_eq!(Watch::resume(&server, &watch.cursor).await.take(1).await[0].event_id, id);
}
