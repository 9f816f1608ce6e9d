//! `AddConnection` and `RemoveConnection`.

use futures_util::future::join_all;
use hookwright_harness::{v1::*, *};

use crate::{
    evm::{rig::logs, stub::watching_bob},
    support::*,
};

on_both_databases!(simultaneous_changes_to_the_list_all_hold);
on_sqlite!(
    a_bad_connection_is_refused_and_changes_nothing,
    an_evm_stream_tests_only_the_new_destination,
);

async fn add(api: &Api, stream_id: &str, connection: Connection) -> Call<Stream> {
    let (stream_id, connection) = (stream_id.into(), Some(connection));
    let request = AddConnectionRequest { stream_id, connection, skip_test_webhook: false };
    api.streams().add_connection(request).await
}

async fn remove(api: &Api, stream_id: &str, destination_id: &str) -> Call<Stream> {
    let request = RemoveConnectionRequest {
        stream_id: stream_id.into(),
        destination_id: destination_id.into(),
    };
    api.streams().remove_connection(request).await
}

async fn simultaneous_changes_to_the_list_all_hold(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let other = match database.url().starts_with("postgres") {
        true => Some(Server::start(&database).await),
        false => None,
    };
    let nodes = [&server, other.as_ref().unwrap_or(&server)];
    let mut wide = wide_stream(&server, "wide", 20, &receiver).await;
    let new = wide.connections.split_off(10);
    let old = server.create_stream(wide).await;

    let filtered = |it: &Connection| Connection { filter: "payload.n == 1".into(), ..it.clone() };
    let adds =
        new.iter().zip(nodes.iter().cycle()).map(|(it, node)| add(node, "wide", filtered(it)));
    let removes = old.connections.iter().map(|it| remove(&server, "wide", &it.destination_id));
    let (added, removed) = tokio::join!(join_all(adds), join_all(removes));
    added.into_iter().chain(removed).for_each(|call| drop(call.answer()));

    update_stream(&server, old, &["connections"]).await.refused(Code::Aborted);
    server.publish("wide", numbered_events(0..2)).await;
    let webhooks = receiver.wait_for(10).await;
    assert_eq!(numbers(&webhooks), [1; 10]);
    assert_eq!(
        sorted(webhooks.into_iter().map(|webhook| webhook.target)),
        sorted(new.iter().map(|it| format!("/{}", it.destination_id)))
    );
    assert_eq!(server.deliveries_of("wide").await.len(), 10);
}

async fn a_bad_connection_is_refused_and_changes_nothing(database: Database) {
    let (server, receiver) = shop(&database).await;
    server.create_destination(destination("audit", &receiver.url())).await;
    let (before, audit) = (server.get_stream("orders").await, || connection("audit"));
    for (field, bad) in [
        ("connection.destination_id", connection("")),
        ("connection.filter", Connection { filter: "1 +".into(), ..audit() }),
        ("connection.transform", Connection { transform: "{".into(), ..audit() }),
        ("connection.success_rate", Connection { success_rate: 5, ..audit() }),
    ] {
        add(&server, "orders", bad).await.invalid(field);
    }
    let empty = AddConnectionRequest { stream_id: "orders".into(), ..Default::default() };
    server.streams().add_connection(empty).await.invalid("connection");
    add(&server, "orders", connection("shop")).await.refused(Code::AlreadyExists);
    add(&server, "orders", connection("nowhere")).await.refused(Code::NotFound);
    add(&server, "nothing", audit()).await.refused(Code::NotFound);
    remove(&server, "orders", "audit").await.refused(Code::NotFound);
    remove(&server, "orders", "").await.invalid("destination_id");
    assert_eq!(server.get_stream("orders").await, before);
}

async fn an_evm_stream_tests_only_the_new_destination(database: Database) {
    let (rig, _ledger, _node) = watching_bob(&database, 1, logs()).await;
    let (audit, sent) = (Receiver::answering(500).await, rig.receiver.count());
    rig.create_destination(destination("audit", &audit.url())).await;
    add(&rig, "bob", connection("audit")).await.refused(Code::FailedPrecondition);
    audit.set_status(200);
    assert_eq!(add(&rig, "bob", connection("audit")).await.answer().connections.len(), 2);
    assert_eq!(remove(&rig, "bob", "audit").await.answer().connections.len(), 1);
    assert_eq!((audit.count(), rig.receiver.count()), (2, sent));
}
