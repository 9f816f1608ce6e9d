//! The catalogue, and connections that pick from it.

use super::*;

on_both_databases!(the_catalogue_is_kept_and_enforced_when_the_project_asks);
on_sqlite!(
    a_source_meets_the_catalogue_and_the_quota_too,
    types_apply_to_scheduled_events_and_replays_too,
    bad_types_are_refused
);
on_postgres!(a_type_made_on_one_node_is_known_at_once_on_another);

fn order_paid() -> EventType {
    EventType {
        id: "order.paid".into(),
        description: "An order was paid.\nIt may ship.".into(),
        schema: r#"{"required": ["total"], "properties": {"total": {"type": "number"}}}"#.into(),
        example: r#"{"total": 9.50}"#.into(),
        ..Default::default()
    }
}

async fn create(api: &Api, event_type: EventType) -> Call<EventType> {
    api.event_types()
        .create_event_type(CreateEventTypeRequest { event_type: Some(event_type) })
        .await
}

async fn enforce(api: &Api) {
    update_project(api, Project { enforce_event_types: true, ..Default::default() }).await.answer();
}

async fn the_catalogue_is_kept_and_enforced_when_the_project_asks(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    let created = create(&server, order_paid()).await.answer();
    create(&server, order_paid()).await.refused(Code::AlreadyExists);
    create(&server, EventType { id: "ping".into(), ..Default::default() }).await.answer();
    let sample = TestDestinationRequest {
        id: "shop".into(),
        event_type: "order.paid".into(),
        payload: String::new(),
    };
    server.destinations().test_destination(sample).await.answer();
    let sent = receiver.wait_for(1).await.remove(0);
    assert_eq!(
        (sent.text(), sent.header("hookwright-event-type")),
        (&*created.example, "order.paid")
    );

    let (good, bad) =
        (typed("order.paid", r#"{"total": 1}"#), typed("order.paid", r#"{"total": "1"}"#));
    server.publish("orders", vec![bad.clone(), typed("unknown", "{}")]).await;
    enforce(&server).await;
    server.restart().await;
    let request = ListEventTypesRequest { page_size: 1, ..Default::default() };
    assert_eq!(
        all_pages!(server.event_types(), list_event_types, request, event_types)[0],
        created
    );
    let refusal = try_publish(&server, "orders", vec![good.clone(), bad.clone()])
        .await
        .invalid("events[1].payload");
    assert!(refusal.message().contains("at '/total': want number, but got string"), "{refusal}");
    try_publish(&server, "orders", vec![typed("unknown", "{}")])
        .await
        .invalid("events[0].event_type");
    try_publish(&server, "orders", vec![event("{}")]).await.invalid("events[0].event_type");
    assert_eq!(server.events_of("orders").await.len(), 2);
    server.publish("orders", vec![good.clone(), typed("ping", "no JSON")]).await;

    let update = async |event_type, paths| {
        let request =
            UpdateEventTypeRequest { event_type: Some(event_type), update_mask: mask(paths) };
        server.event_types().update_event_type(request).await
    };
    let stricter = EventType { schema: r#"{"required": ["id"]}"#.into(), ..created.clone() };
    update(stricter, &["schema"]).await.invalid("event_type.example");
    update(EventType { schema: String::new(), ..created.clone() }, &["schema"]).await.answer();
    update(created, &["schema"]).await.refused(Code::Aborted);
    server.publish_one("orders", bad).await;
    let request = DeleteEventTypeRequest { id: "order.paid".into(), etag: String::new() };
    server.event_types().delete_event_type(request).await.answer();
    try_publish(&server, "orders", vec![good]).await.invalid("events[0].event_type");
    create(&server, order_paid()).await.answer();
}

async fn a_type_made_on_one_node_is_known_at_once_on_another(database: Database) {
    let ((first, _receiver), second) = (shop(&database).await, Server::start(&database).await);
    second.publish_one("orders", event("{}")).await;
    enforce(&first).await;
    for id in (0..10).map(|n| format!("type.{n}")) {
        try_publish(&second, "orders", vec![typed(&id, "{}")])
            .await
            .invalid("events[0].event_type");
        create(&first, EventType { id: id.clone(), ..Default::default() }).await.answer();
        second.publish_one("orders", typed(&id, "{}")).await;
    }
}

async fn types_apply_to_scheduled_events_and_replays_too(database: Database) {
    let (server, receiver) = shop(&database).await;
    let orders = Connection { event_types: vec!["order.*".into()], ..connection("shop") };
    update_connection(&server, "orders", orders, &[]).await.answer();
    let soon = |event| scheduled(std::time::Duration::from_millis(200), event);
    let events =
        vec![soon(typed("orders", r#"{"n":0}"#)), soon(typed("order.item.added", r#"{"n":1}"#))];
    server.publish("orders", events).await;
    receiver.wait_for(1).await;
    let events = replay_job::Events { stream_id: "orders".into(), ..Default::default() };
    let job = ReplayJob { source: Some(replay_job::Source::Events(events)), ..Default::default() };
    let job = run_job(&server, job).await;
    assert_eq!((job.processed_count, job.replayed_count), (2, 1));
    assert_eq!(numbers(&receiver.wait_for(2).await), [1, 1]);
}

async fn bad_types_are_refused(database: Database) {
    let (server, _receiver) = shop(&database).await;
    for (field, given) in [
        ("id", EventType { id: "order.*".into(), ..order_paid() }),
        ("id", EventType { id: String::new(), ..order_paid() }),
        ("description", EventType { description: "a\0".into(), ..order_paid() }),
        ("schema", EventType { schema: r#"{"type": 1}"#.into(), ..order_paid() }),
        ("schema", EventType { schema: r#"{"pattern": "("}"#.into(), ..order_paid() }),
        ("schema", EventType { schema: "[".repeat(5000), ..order_paid() }),
        ("schema", EventType { schema: " ".repeat(70_000), ..order_paid() }),
        ("example", EventType { example: "{}".into(), ..order_paid() }),
    ] {
        create(&server, given).await.invalid(&format!("event_type.{field}"));
    }
    let bad = Connection { event_types: vec!["ok".into(), "order*".into()], ..connection("shop") };
    update_connection(&server, "orders", bad, &[]).await.invalid("connection.event_types[1]");
    let unowned =
        Destination { id: "shop".into(), event_types: vec!["a".into()], ..Default::default() };
    update_destination(&server, unowned, &[]).await.invalid("destination.event_types");
}

async fn a_source_meets_the_catalogue_and_the_quota_too(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let post = async |path: &str, body: &'static str| {
        let request = http_client().post(format!("{}{path}", server.url()));
        request.header("content-type", "application/json").body(body).send().await.unwrap()
    };
    let source = r#"{"stream_id": "orders", "webhook": {"provider": "NONE", "event_type": {"pointer": "/type"}}}"#;
    let source: serde_json::Value =
        serde_json::from_str(&post("/v1/sources", source).await.text().await.unwrap()).unwrap();
    let path = source["webhook"]["path"].as_str().unwrap();
    create(&server, order_paid()).await.answer();
    enforce(&server).await;
    let refused = post(path, r#"{"type": "order.paid"}"#).await;
    assert_eq!(refused.status(), 400);
    assert!(refused.text().await.unwrap().contains("does not fit"));

    let quota = Some(Quota { max_events_per_second: 0.001, ..Default::default() });
    update_project(&server, Project { quota, ..Default::default() }).await.answer();
    let good = r#"{"type": "order.paid", "total": 1}"#;
    assert!(post(path, good).await.status().is_success());
    let refused = post(path, good).await;
    assert!(
        refused.status() == 503 && refused.headers().contains_key("retry-after"),
        "{refused:?}"
    );
}
