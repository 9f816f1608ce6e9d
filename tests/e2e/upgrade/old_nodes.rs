//! The last release never writes to a schema that it does not know.

use std::{cell::Cell, collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use hookwright_harness::{v1::*, *};

use crate::support::*;

on_postgres!(
    ignore = "needs PostgreSQL, and the last release in HOOKWRIGHT_TEST_RELEASE",
    an_old_node_left_running_stops_serving_and_loses_nothing,
);
on_sqlite!(
    ignore = "needs the last release in HOOKWRIGHT_TEST_RELEASE",
    the_keys_command_does_not_migrate_under_an_old_server,
);

async fn old_shop(database: &Database) -> (Server, Receiver) {
    let old = Server::builder(database).last_release().start().await;
    let receiver = Receiver::start().await;
    old.connect("orders", destination("shop", &receiver.url())).await;
    (old, receiver)
}

/// Events of the three kinds that the last release stores in different ways.
fn kinds(event_type: &str) -> [Event; 3] {
    let plain = Event { event_type: event_type.into(), ..event("{}") };
    let keyed = Event { idempotency_key: fastrand::u64(..).to_string(), ..plain.clone() };
    let ordered = Event { ordering_key: fastrand::u8(..20).to_string(), ..plain.clone() };
    [plain, keyed, ordered]
}

async fn an_old_node_left_running_stops_serving_and_loses_nothing(database: Database) {
    let (mut old, receiver) = old_shop(&database).await;
    let mut acknowledged = old.publish("orders", kinds("early").into()).await;

    let upgraded = Cell::new(false);
    let publishing = join_all((0..3).map(async |kind| {
        let mut ids = Vec::new();
        while !upgraded.get() {
            let outcome = try_publish(&old, "orders", vec![kinds("racing")[kind].clone()]).await;
            ids.extend(outcome.into_iter().flat_map(|answer| answer.into_inner().event_ids));
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        ids
    }));
    let upgrading = async {
        let new = Server::start(&database).await;
        upgraded.set(true);
        new
    };
    let (racing, new) = tokio::join!(publishing, upgrading);
    acknowledged.extend(racing.concat());

    until("the old node to stop serving", async || !old.is_serving().await).await;
    for event in kinds("late") {
        try_publish(&old, "orders", vec![event]).await.refused(Code::Unavailable);
    }
    let late = destination("late", &receiver.url());
    try_create_destination(&old, late).await.refused(Code::Unavailable);
    let pause = PauseStreamRequest { id: "orders".into() };
    old.streams().pause_stream(pause).await.refused(Code::Unavailable);
    assert!(!old.is_serving().await);

    // The new node takes over although the old one still runs.
    acknowledged.push(new.publish_one("orders", event("{}")).await);
    until("every acknowledged event to arrive", async || {
        let webhooks = receiver.webhooks();
        let arrived: BTreeSet<_> = webhooks.iter().map(Webhook::id).collect();
        acknowledged.iter().all(|id| arrived.contains(&**id))
    })
    .await;
    assert!(old.terminate().await.success());

    wait_until_drained(&new, "orders").await;
    let events = new.events_of("orders").await;
    assert!(events.iter().all(|event| event.event_type != "late"), "a refused event is stored");
    assert!(acknowledged.iter().all(|id| events.iter().any(|event| event.id == *id)));
    assert_eq!(list_destinations(&new).await.answer().destinations.len(), 1);
    assert_eq!(new.get_stream("orders").await.state(), stream::State::Active);
    let message = Server::builder(&database).last_release().refusal().await;
    assert!(message.contains("newer"), "{message}");
}

async fn the_keys_command_does_not_migrate_under_an_old_server(database: Database) {
    let (mut old, receiver) = old_shop(&database).await;
    let migrations = "SELECT count(*) FROM hookwright_migrations";
    let before = database.number(migrations).await;

    let mut list = hookwright(&["keys", "list", "--database", database.url()]);
    let output = in_time("the command", list.output()).await.unwrap();

    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success(), "the command ran");
    assert!(!message.is_empty() && !message.contains("panicked"), "{message}");
    assert_eq!(database.number(migrations).await, before);
    let id = old.publish_one("orders", event("{}")).await;
    assert_eq!(receiver.wait_for(1).await[0].id(), id);

    assert!(old.terminate().await.success());
    let new = Server::start(&database).await;
    get_event(&new, &id).await.answer();
    stdout_of(&mut list).await;
}
