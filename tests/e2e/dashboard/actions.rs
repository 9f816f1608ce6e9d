//! What the buttons do. The browser test presses the most used ones; these are the rest.

use hookwright_harness::{
    v1::{delivery::State, *},
    *,
};

use super::{
    scene::{Scene, stalled_replay},
    visitor::Visitor,
};
use crate::support::{HOUR_MS, failing_shop, shop, time_mark};

on_both_databases!(
    dead_letters_are_grouped_by_cause_and_each_group_has_its_own_fate,
    a_time_range_of_events_is_replayed_into_another_stream,
);
on_sqlite!(
    a_replayed_delivery_links_to_its_origin,
    a_disabled_destination_is_flagged_until_it_is_enabled,
    a_schedule_is_paused_and_resumed,
    waiting_deliveries_are_sent_now_or_cancelled,
    a_running_replay_is_cancelled,
);

async fn dead_letters_are_grouped_by_cause_and_each_group_has_its_own_fate(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::answering(500).await);
    let closed = Port::reserve();
    for (id, url, count) in [("failing", receiver.url(), 3), ("closed", closed.url(), 2)] {
        server.connect(id, retrying_destination(id, &url, 0, 10)).await;
        server.publish(id, numbered_events(0..count)).await;
        server.wait_for_deliveries(id, State::Dead, count).await;
    }
    let visitor = Visitor::of(&server);
    let page = visitor.page("/dead-letters").await;
    page.says("5 dead letters by cause").says("3 Replay HTTP error").says("2 Replay No connection");

    visitor.page("/dead-letters/discard?cause=connect").await.says("Discard 2 dead letters?");
    let page = visitor.submit("/dead-letters/discard", &[("cause", "connect")]).await;
    page.says("Taken off the dead letter queue").says("3 dead letters by cause");

    receiver.set_status(200);
    visitor.page("/replays/review?cause=http_status").await.says("Replay 3 dead letters?");
    let job = visitor.post("/replays", &[("cause", "http_status")]).await;
    visitor.wait_for(job.redirect(), "Finished").await.says("100% 3 of 3 dead letters");
    server.wait_for_deliveries("failing", State::Succeeded, 3).await;
    visitor.page("/dead-letters").await.says("No dead letters");
    assert_eq!(server.deliveries_of("closed").await.len(), 2);
}

async fn a_time_range_of_events_is_replayed_into_another_stream(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    server.create_stream(stream("old", &[])).await;
    server.connect("new", destination("shop", &receiver.url())).await;
    server.publish("old", numbered_events(0..2)).await;
    let start = time_mark().await.unwrap().to_string();
    let late = server.publish_one("old", event("{}")).await;

    let visitor = Visitor::of(&server);
    let fields = [
        ("source", "events"),
        ("stream_id", "old"),
        ("target_stream_id", "new"),
        ("start_time", &start),
    ];
    visitor.submit("/replays", &fields).await.says("of 1 delivery").says("Into stream new");
    assert_eq!(receiver.wait_for(1).await[0].id(), late);
    receiver.stays_at(1).await;
}

async fn a_replayed_delivery_links_to_its_origin(database: Database) {
    let server = Server::start(&database).await;
    let (scene, visitor) = (Scene::set(&server, "plain").await, Visitor::of(&server));
    let replay = visitor.page(&scene.delivery_page()).await.says("Dead: HTTP error").actions();
    scene.receiver.set_status(200);
    let page = visitor.submit(&replay[0], &[]).await;
    page.says("This is the new delivery").says(&format!("Replay of {}", scene.dead.id));
    let webhook = scene.receiver.wait_for(2).await.remove(1);
    assert!(webhook.is_replay() && webhook.id() == scene.dead.event_id);
}

async fn a_disabled_destination_is_flagged_until_it_is_enabled(database: Database) {
    let (server, receiver) = shop(&database).await;
    let visitor = Visitor::of(&server);
    visitor.submit("/destinations/shop/disable", &[]).await.says("The destination is disabled");
    server.publish_one("orders", event("{}")).await;
    visitor.page("/").await.says("1 destination is on hold. shop (disabled)");
    visitor.page("/destinations?show=held").await.says("shop");
    visitor.page("/destinations?show=sending").await.says("Nothing matches");
    receiver.stays_at(0).await;

    visitor.submit("/destinations/shop/enable", &[]).await.says("shop Enabled");
    receiver.wait_for(1).await;
    visitor.page("/").await.omits("on hold");
}

async fn a_schedule_is_paused_and_resumed(database: Database) {
    let server = Server::start(&database).await;
    let (_scene, visitor) = (Scene::set(&server, "plain").await, Visitor::of(&server));
    let [pause, resume] = ["/schedules/yearly/pause", "/schedules/yearly/resume"];
    assert_eq!(visitor.submit(pause, &[]).await.says("UTC Paused").actions(), [resume]);
    assert_eq!(visitor.submit(resume, &[]).await.says("UTC Active").actions(), [pause]);
}

async fn a_running_replay_is_cancelled(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let visitor = Visitor::of(&server);
    let job = visitor.post("/replays", &stalled_replay(&server, &receiver).await).await;
    let cancel = visitor.page(job.redirect()).await.says("Running").actions().remove(0);
    assert!(visitor.submit(&cancel, &[]).await.says("It has ended").actions().is_empty());
    let jobs = server.replay().list_replay_jobs(ListReplayJobsRequest::default()).await.answer();
    assert_eq!(jobs.replay_jobs[0].state(), replay_job::State::Cancelled);
}

async fn waiting_deliveries_are_sent_now_or_cancelled(database: Database) {
    let (server, receiver) = failing_shop(&database, 1, HOUR_MS).await;
    server.publish("orders", numbered_events(0..4)).await;
    let attempts = server.wait_for_attempts("orders", 4).await;
    let (visitor, page) =
        (Visitor::of(&server), |n: usize| format!("/deliveries/{}", attempts[n].delivery_id));
    receiver.set_status(200);

    let send_now = visitor.page(&page(0)).await.says("Send now").actions().remove(0);
    visitor.submit(&send_now, &[]).await.says("It is on its way");
    visitor.wait_for(&page(0), "Delivered").await.omits("Send now");
    let cancel = visitor.page(&page(1)).await.actions().remove(1);
    visitor.submit(&cancel, &[]).await.says("Cancelled by hand");
    receiver.stays_at(5).await;

    visitor.page("/destinations/shop").await.says("Send waiting now");
    visitor.submit("/destinations/shop/send-now", &[]).await.says("are on their way");
    server.wait_for_deliveries("orders", State::Succeeded, 3).await;
}
