use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_stream_shows_its_defaults_and_is_listed_with_the_system_stream,
    a_change_of_connections_applies_to_later_events_and_loses_nothing,
    a_duplicate_has_the_settings_but_neither_the_state_nor_the_queue,
    a_deleted_stream_cancels_its_queue_and_keeps_its_history,
    statistics_count_events_attempts_and_the_queue,
);

async fn a_stream_shows_its_defaults_and_is_listed_with_the_system_stream(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let orders = server.get_stream("orders").await;
    assert_eq!((orders.state(), orders.success_rate), (stream::State::Active, 100));
    let defaults = HealthPolicy {
        min_success_rate: Some(70),
        max_pending: Some(10_000),
        probe_interval: Some(seconds(60)),
        terminate_after: Some(seconds(86_400)),
    };
    assert_eq!(orders.health_policy, Some(defaults));
    try_create_stream(&server, stream("orders", &[])).await.refused(Code::AlreadyExists);

    let tagged = Stream { tag: "eu".into(), description: "Unused".into(), ..stream("orders", &[]) };
    let updated = update_stream(&server, tagged, &["tag"]).await.answer();
    assert_eq!(
        updated,
        Stream {
            tag: "eu".into(),
            etag: updated.etag.clone(),
            update_time: updated.update_time,
            ..orders
        }
    );

    server.create_stream(stream("users", &[])).await;
    let request = ListStreamsRequest { page_size: 1, ..Default::default() };
    let all = all_pages!(server.streams(), list_streams, request, streams);
    assert_eq!(all.iter().map(|s| &*s.id).collect::<Vec<_>>(), ["orders", "system", "users"]);
    assert_eq!(all[0], updated);
}

async fn a_change_of_connections_applies_to_later_events_and_loses_nothing(database: Database) {
    let ((server, old), new) = (failing_shop(&database, 100, 300).await, Receiver::start().await);
    server.create_destination(destination("depot", &new.url())).await;
    server.publish("orders", numbered_events(0..1)).await;
    old.wait_for(1).await;

    update_stream(&server, stream("orders", &["depot"]), &["connections"]).await.answer();
    server.publish("orders", numbered_events(1..2)).await;
    old.set_status(200);

    server.wait_for_deliveries("orders", delivery::State::Succeeded, 2).await;
    assert_eq!(numbers(&new.webhooks()), [1]);
    assert!(numbers(&old.webhooks()).iter().all(|&n| n == 0));
}

async fn a_duplicate_has_the_settings_but_neither_the_state_nor_the_queue(database: Database) {
    let (server, receiver) = shop(&database).await;
    let connections = vec![Connection { filter: "payload.n > 0".into(), ..connection("shop") }];
    let settings = Stream { connections, tag: "eu".into(), ..tolerant_stream("orders", &[]) };
    let original = update_stream(&server, settings, &[]).await.answer();
    server.pause_stream("orders").await;
    server.publish("orders", numbered_events(5..6)).await;

    let request = DuplicateStreamRequest { id: "orders".into(), new_id: "copy".into() };
    let copy = server.streams().duplicate_stream(request.clone()).await.answer();
    assert_eq!(copy.state(), stream::State::Active);
    let settings = |stream: Stream| (stream.connections, stream.tag, stream.health_policy);
    assert_eq!(settings(copy), settings(original));
    server.streams().duplicate_stream(request).await.refused(Code::AlreadyExists);

    server.publish("copy", numbered_events(0..2)).await;
    assert_eq!(numbers(&receiver.wait_for(1).await), [1]);
    receiver.stays_at(1).await;
}

async fn a_deleted_stream_cancels_its_queue_and_keeps_its_history(database: Database) {
    let (server, receiver) = shop(&database).await;
    server.pause_stream("orders").await;
    server.publish("orders", numbered_events(0..30)).await;

    server
        .streams()
        .delete_stream(DeleteStreamRequest { id: "orders".into(), ..Default::default() })
        .await
        .answer();

    server.wait_for_deliveries("orders", delivery::State::Cancelled, 30).await;
    assert_eq!(server.events_of("orders").await.len(), 30);
    try_publish(&server, "orders", vec![event("{}")]).await.refused(Code::NotFound);
    server.create_stream(stream("orders", &["shop"])).await;
    receiver.stays_at(0).await;
}

async fn statistics_count_events_attempts_and_the_queue(database: Database) {
    let (server, receiver) = failing_shop(&database, 1, 10).await;
    receiver.respond(|webhook| {
        let status = if webhook.number() < 3 { 500 } else { 200 };
        Reply::status(status).after(std::time::Duration::from_millis(20))
    });
    server.publish("orders", numbered_events(0..10)).await;
    server.wait_for_attempts("orders", 13).await;
    server.pause_stream("orders").await;
    server.publish("orders", numbered_events(10..12)).await;

    let stats = eventually("the counts to catch up", async || {
        let stats = server.stats_of("orders").await;
        let total = stats.total?;
        let counts =
            [total.event_count, total.succeeded_count, total.failed_count, total.dead_count];
        (counts == [12, 7, 6, 3]).then_some(stats)
    })
    .await;
    assert_eq!((stats.pending_count, stats.dead_letter_count), (2, 3));
    assert_eq!(stats.steps.iter().map(|step| step.event_count).sum::<u64>(), 12);
    let total = stats.total.unwrap();
    assert!(span_of(total.mean_latency).as_millis() >= 20);
    assert!(span_of(total.max_latency) >= span_of(total.mean_latency));

    let end_time = Some((std::time::SystemTime::now() - HOUR).into());
    let earlier =
        GetStreamStatsRequest { stream_id: "orders".into(), end_time, ..Default::default() };
    assert_eq!(server.streams().get_stream_stats(earlier).await.answer().steps, []);
}
