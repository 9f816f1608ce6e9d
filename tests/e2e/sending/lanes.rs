use std::time::Duration;

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_hanging_destination_with_a_backlog_does_not_hold_up_a_healthy_one,
    connections_and_requests_follow_the_concurrency_cap,
    the_rate_limit_spaces_requests_across_streams,
    a_receiver_slower_than_the_lease_gets_one_request,
    a_burst_of_100_000_events_arrives_and_the_stream_ends_active,
);

async fn a_hanging_destination_with_a_backlog_does_not_hold_up_a_healthy_one(database: Database) {
    let (server, healthy) = (Server::start(&database).await, Receiver::start().await);
    let hanging = Receiver::with(|_| Reply::ok().held()).await;
    let stuck = Destination { timeout: Some(seconds(300)), ..destination("stuck", &hanging.url()) };
    connect_tolerantly(&server, "orders", stuck).await;
    server.publish("orders", numbered_events(0..5000)).await;
    hanging.wait_for(64).await;
    server.create_destination(destination("shop", &healthy.url())).await;
    update_stream(&server, stream("orders", &["stuck", "shop"]), &["connections"]).await.answer();

    let mut latencies = Vec::new();
    for n in 0..21 {
        let start = std::time::SystemTime::now();
        server.publish_one("orders", event("{}")).await;
        latencies.push(between(start, healthy.wait_for(n + 1).await[n].time));
    }

    assert!(sorted(latencies.clone())[10] < Duration::from_secs(1), "{latencies:?}");
    assert_eq!(hanging.count(), 64);
}

async fn connections_and_requests_follow_the_concurrency_cap(database: Database) {
    let (server, receiver) =
        (Server::start(&database).await, Receiver::with(|_| Reply::ok().body("ok").held()).await);
    server
        .connect(
            "orders",
            Destination { max_concurrency: 8, ..destination("shop", &receiver.url()) },
        )
        .await;
    server.publish("orders", numbered_events(0..1000)).await;
    receiver.wait_for(8).await;
    receiver.stays_at(8).await;

    receiver.release();

    assert_each_once(&receiver.wait_for(1000).await, 1000);
    assert_eq!(receiver.peak_in_flight(), 8);
    assert!(receiver.connections() <= 24, "{} connections", receiver.connections());
}

async fn the_rate_limit_spaces_requests_across_streams(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    server
        .connect(
            "orders",
            Destination { max_per_second: 20.0, ..destination("shop", &receiver.url()) },
        )
        .await;
    server.create_stream(stream("users", &["shop"])).await;
    let start = std::time::SystemTime::now();
    server.publish("orders", numbered_events(0..15)).await;
    server.publish("users", numbered_events(15..30)).await;

    assert_paced(&receiver.wait_for(30).await, start, Duration::from_millis(50));
}

async fn a_receiver_slower_than_the_lease_gets_one_request(database: Database) {
    let (server, receiver) = shop(&database).await;
    receiver.respond(|_| Reply::ok().after(Duration::from_secs(17)));
    server.publish_one("orders", event("{}")).await;

    assert!(server.wait_for_attempts("orders", 1).await[0].succeeded);
    assert_eq!(receiver.count(), 1);
}

async fn a_burst_of_100_000_events_arrives_and_the_stream_ends_active(database: Database) {
    const COUNT: usize = 100_000;
    let (server, receiver) = shop(&database).await;
    let (receiver, (seen, arrivals)) = (receiver.unrecorded(), std::sync::mpsc::channel());
    // Held at first, so that the burst is sure to pass `max_pending`.
    receiver.respond(move |webhook| {
        seen.send(webhook.id().to_owned()).unwrap();
        Reply::ok().held()
    });
    let mut ids = server.publish("orders", numbered_events(0..11_000)).await;
    server.wait_for_state("orders", stream::State::Error).await;
    receiver.release();
    ids.extend(server.publish("orders", numbered_events(11_000..COUNT)).await);

    for count in (0..=COUNT).step_by(5000) {
        receiver.wait_for(count).await;
    }
    wait_until_drained(&server, "orders").await;
    assert!(sorted(arrivals.try_iter()) == sorted(ids), "{} arrived", receiver.count());
    server.wait_for_state("orders", stream::State::Active).await;
}
