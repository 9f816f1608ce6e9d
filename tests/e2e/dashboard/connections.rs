//! A stream's connections, and trying their rules.

use hookwright_harness::{v1::*, *};

use super::visitor::Visitor;
use crate::support::shop;

on_sqlite!(
    a_connection_is_added_changed_and_removed_and_leaves_the_others_alone,
    rules_are_tried_on_a_stored_event_and_not_saved,
);

async fn a_connection_is_added_changed_and_removed_and_leaves_the_others_alone(database: Database) {
    let (server, receiver) = shop(&database).await;
    server.create_destination(destination("books", &receiver.url())).await;
    let (visitor, others) = (Visitor::of(&server), server.get_stream("orders").await.connections);
    let (add, edit) = ("/streams/orders/connect", "/streams/orders/connections/books/edit");
    visitor.fill_in(add, &[("destination_id", "shop")]).await.refuses("destination_id", "already");
    let fields = [("destination_id", "books"), ("event_types", "order.paid, invoice.*")];
    visitor.page(visitor.fill_in(add, &fields).await.redirect()).await.says("order.paid invoice.*");

    let early = visitor.page(edit).await;
    visitor.fill_in(edit, &[("filter", "payload.total >")]).await.refuses("filter", "CEL");
    visitor.fill_in(edit, &[("event_types", "a*b")]).await.refuses("event_types", "*");
    visitor.fill_in(edit, &[("filter", "payload.total > 1")]).await.redirect();
    visitor.send(edit, &early, &[("transform", "1")]).await.fails(409, "Someone else changed it");
    let books = server.get_stream("orders").await.connections.remove(1);
    assert_eq!((books.filter.as_str(), books.transform.as_str()), ("payload.total > 1", ""));
    assert_eq!(books.event_types.len(), 2);

    let (name, request) = ("request_transform", "{'path': [event_type]}");
    visitor.fill_in(edit, &[(name, "{'path':")]).await.refuses(name, "CEL");
    visitor.page(visitor.fill_in(edit, &[(name, request)]).await.redirect()).await.says(request);
    assert_eq!(visitor.page(edit).await.field(name), request);
    assert_eq!(server.get_stream("orders").await.connections[1].request_transform, request);

    visitor.fill_in("/streams/orders/connections/books/remove", &[]).await.redirect();
    assert_eq!(server.get_stream("orders").await.connections, others);
    visitor.get(edit).await.fails(404, "no connection");
}

async fn rules_are_tried_on_a_stored_event_and_not_saved(database: Database) {
    let (server, receiver) = shop(&database).await;
    let (visitor, before) = (Visitor::of(&server), server.get_stream("orders").await);
    let try_out = async |fields: &[(&str, &str)]| {
        let fields = [fields, &[("try", "true")]].concat();
        visitor.fill_in("/streams/orders/connections/shop/edit", &fields).await
    };
    try_out(&[]).await.refuses("event_id", "no event yet");
    let small = server.publish_one("orders", event(r#"{"total":1}"#)).await;
    server
        .publish_one("orders", Event { event_type: "order.paid".into(), ..event(r#"{"total":9}"#) })
        .await;

    let large = ("filter", "payload.total > 5");
    let page = try_out(&[large, ("transform", "{'due': payload.total}")]).await;
    assert_eq!(page.says("It matches.").says(r#""due" : 9"#).field("filter"), large.1);
    try_out(&[large, ("event_id", &small)]).await.says("It does not match.");
    try_out(&[("event_types", "invoice.*")]).await.says("It does not match.");
    try_out(&[("transform", "payload.missing")]).await.says("It would be a dead letter.");
    let request = "{'path': ['orders', payload.total], 'headers': {'x-kind': event_type}}";
    try_out(&[("request_transform", request)]).await.says("/orders/9").says("x-kind");
    try_out(&[("transform", "{")]).await.refuses("transform", "CEL");

    assert_eq!(server.get_stream("orders").await.etag, before.etag);
    assert_eq!(receiver.wait_for(2).await.len(), 2);
}
