use hookwright_harness::{
    v1::{
        replay_job::{Deliveries, Events, Source, State},
        *,
    },
    *,
};

use crate::support::*;

on_both_databases!(
    replaying_a_delivery_twice_makes_two_new_deliveries,
    an_unfinished_delivery_cannot_be_replayed,
    a_job_replays_the_deliveries_of_its_filter_and_a_dry_run_only_counts,
    a_range_of_events_goes_through_the_current_connections,
    the_events_of_a_terminated_stream_replay_into_a_new_one,
    a_job_paces_itself_and_can_be_cancelled,
);

fn job(source: Source) -> ReplayJob {
    ReplayJob { source: Some(source), ..Default::default() }
}

fn all_orders() -> Events {
    Events { stream_id: "orders".into(), ..Default::default() }
}

async fn replaying_a_delivery_twice_makes_two_new_deliveries(database: Database) {
    let (server, receiver) = failing_shop(&database, 0, 10).await;
    let id = server.publish_one("orders", event("{}")).await;
    let origin = server.wait_for_deliveries("orders", delivery::State::Dead, 1).await.remove(0);
    receiver.set_status(200);

    let first = replay_delivery(&server, &origin.id).await.answer();
    let second = replay_delivery(&server, &origin.id).await.answer();

    assert_ne!(first.id, second.id);
    assert!([first, second].iter().all(|replay| replay.replay && replay.replay_of == origin.id));
    assert!(receiver.wait_for(3).await[1..].iter().all(|w| w.is_replay() && w.id() == id));
    server.wait_for_deliveries("orders", delivery::State::Succeeded, 2).await;
    assert_eq!(server.deliveries_of("orders").await[2], origin, "history is never rewritten");
    assert_eq!(dead_letter_total(&server).await, 0);
}

async fn an_unfinished_delivery_cannot_be_replayed(database: Database) {
    let (server, _receiver) = failing_shop(&database, 1, HOUR_MS).await;
    server.publish_one("orders", event("{}")).await;
    let pending = server.deliveries_of("orders").await.remove(0);
    replay_delivery(&server, &pending.id).await.refused(Code::FailedPrecondition);
    create_job(&server, ReplayJob::default(), false).await.invalid("replay_job");
    let unfinished = Deliveries { state: delivery::State::Pending.into(), ..Default::default() };
    create_job(&server, job(Source::Deliveries(unfinished)), false)
        .await
        .invalid("replay_job.deliveries.state");
}

async fn a_job_replays_the_deliveries_of_its_filter_and_a_dry_run_only_counts(database: Database) {
    let (server, receiver) = failing_shop(&database, 0, 10).await;
    receiver.respond(|w| Reply::status(if w.number() % 2 == 0 { 200 } else { 500 }));
    server.publish("orders", numbered_events(0..4)).await;
    let start_time = time_mark().await;
    server.publish("orders", numbered_events(4..10)).await;
    server.wait_for_attempts("orders", 10).await;
    let state = delivery::State::Succeeded.into();
    let filter =
        Deliveries { destination_id: "shop".into(), state, start_time, ..Default::default() };
    let job = job(Source::Deliveries(filter));

    let dry = create_job(&server, job.clone(), true).await.answer();
    assert_eq!((dry.total_count, &*dry.id), (3, ""));
    receiver.stays_at(10).await;

    let done = run_job(&server, job).await;
    assert_eq!((done.state(), done.replayed_count), (State::Succeeded, 3));
    assert_eq!(sorted(numbers(&receiver.wait_for(13).await[10..])), [4, 6, 8]);
    receiver.stays_at(13).await;
    let listed = server.replay().list_replay_jobs(ListReplayJobsRequest::default()).await.answer();
    assert_eq!(listed.replay_jobs, [done]);
}

async fn a_range_of_events_goes_through_the_current_connections(database: Database) {
    let ((server, old), new) = (shop(&database).await, Receiver::start().await);
    let mut marks = Vec::new();
    for start in [0, 4, 8] {
        marks.push(time_mark().await);
        server.publish("orders", numbered_events(start..start + 4)).await;
    }
    server.create_destination(destination("depot", &new.url())).await;
    let connections = vec![Connection { filter: "payload.n != 5".into(), ..connection("depot") }];
    update_stream(&server, Stream { connections, ..stream("orders", &[]) }, &["connections"])
        .await
        .answer();

    let range = Events { start_time: marks[1], end_time: marks[2], ..all_orders() };
    let done = run_job(&server, job(Source::Events(range))).await;

    assert_eq!([done.total_count, done.processed_count, done.replayed_count], [4, 4, 3]);
    let replays = new.wait_for(3).await;
    assert_eq!(sorted(numbers(&replays)), [4, 6, 7]);
    assert!(replays.iter().all(Webhook::is_replay));
    assert_each_once(&old.wait_for(12).await, 12);
}

async fn the_events_of_a_terminated_stream_replay_into_a_new_one(database: Database) {
    let (server, _broken) = failing_shop(&database, 5, HOUR_MS).await;
    let policy = HealthPolicy {
        min_success_rate: Some(100),
        terminate_after: Some(millis(10)),
        ..Default::default()
    };
    update_stream(
        &server,
        Stream { health_policy: Some(policy), ..stream("orders", &[]) },
        &["health_policy"],
    )
    .await
    .answer();
    let ids = server.publish("orders", keyed_events(0..10, 1)).await;
    server.wait_for_state("orders", stream::State::Terminated).await;
    let events = job(Source::Events(all_orders()));
    create_job(&server, events.clone(), false).await.refused(Code::FailedPrecondition);

    let healthy = Receiver::start().await;
    server.connect("orders-2", destination("depot", &healthy.url())).await;
    run_job(&server, ReplayJob { target_stream_id: "orders-2".into(), ..events }).await;

    let replays = healthy.wait_for(10).await;
    assert_eq!(replays.iter().map(Webhook::id).collect::<Vec<_>>(), ids, "in their key's order");
    assert_eq!(replays[0].header("hookwright-stream"), "orders-2");
}

async fn a_job_paces_itself_and_can_be_cancelled(database: Database) {
    let (server, receiver) =
        (Server::start(&database).await, Receiver::with(|_| Reply::ok().held()).await);
    server.create_stream(stream("orders", &[])).await;
    server.publish("orders", numbered_events(0..2000)).await;
    server.create_destination(destination("shop", &receiver.url())).await;
    let health_policy = Some(HealthPolicy { max_pending: Some(300), ..Default::default() });
    update_stream(&server, Stream { health_policy, ..stream("orders", &["shop"]) }, &["*"])
        .await
        .answer();

    let running = create_job(&server, job(Source::Events(all_orders())), false).await.answer();
    receiver.wait_for(1).await;
    holds_for(std::time::Duration::from_secs(2), "the replay trips no overflow", async || {
        server.get_stream("orders").await.state() == stream::State::Active
    })
    .await;

    let request = CancelReplayJobRequest { id: running.id.clone() };
    let cancelled = server.replay().cancel_replay_job(request).await.answer();
    assert_eq!((cancelled.state(), cancelled.total_count), (State::Cancelled, 2000));
    assert!((1..=300).contains(&cancelled.replayed_count), "{cancelled:?}");
    receiver.release();
    wait_until_drained(&server, "orders").await;
    receiver.stays_at(cancelled.replayed_count as usize).await;
}
