//! Seeing a request as it was sent, and trying a connection on a stored event.

use super::*;

on_both_databases!(a_sent_request_is_what_the_receiver_got);
on_sqlite!(a_connection_can_be_tried_on_a_stored_event);

async fn a_sent_request_is_what_the_receiver_got(database: Database) {
    let (server, receiver) = (with_operator(&database).await, Receiver::answering(500).await);
    let url = format!("{}hook?token=in-the-url", receiver.url());
    let mut shop = retrying_destination("shop", &url, 1, 1100);
    shop.headers.insert("X-Token".into(), "in-a-header".into());
    server.connect("orders", shop).await;
    let body = Some(event::Body::BinaryPayload(vec![0, 255, b'\'']));
    server
        .publish_one("orders", Event { body, content_type: "image/png".into(), ..typed("a.b", "") })
        .await;
    wait_for_dead_letters(&server, 1).await;
    replay_delivery(&server, &dead_letters(&server).await[0].id).await.answer();

    let mut attempts = server.wait_for_attempts("orders", 3).await;
    attempts.reverse();
    for (attempt, got) in attempts.iter().zip(receiver.webhooks()) {
        let sent = sent_request(&server, &attempt.id).await.answer();
        assert_eq!(
            (&*sent.method, &sent.url, &*sent.body, sent.settings_changed),
            ("POST", &url, &*got.body, false)
        );
        let mut expected: std::collections::BTreeMap<_, _> = got
            .headers
            .keys()
            .map(|name| (name.to_string(), got.header(name.as_str()).to_owned()))
            .collect();
        expected.retain(|name, _| {
            !["hookwright-backlog", "content-length", "accept"].contains(&&**name)
        });
        expected.insert("x-token".into(), "***".into());
        assert_eq!(sent.headers, expected);
    }

    let viewer =
        server.with_key(&create_key(&server, "", api_key::Role::Viewer).await.answer().secret);
    let shown = sent_request(&viewer, &attempts[0].id).await.answer();
    assert!(
        shown.url.ends_with("/***") && shown.headers["webhook-signature"] == "***",
        "{shown:?}"
    );
    let request = RotateSecretRequest { id: "shop".into(), ..Default::default() };
    server.destinations().rotate_secret(request).await.answer();
    assert!(sent_request(&server, &attempts[0].id).await.answer().settings_changed);
    let request = DeleteDestinationRequest { id: "shop".into(), etag: String::new() };
    server.destinations().delete_destination(request).await.answer();
    sent_request(&server, &attempts[0].id).await.refused(Code::FailedPrecondition);
}

async fn a_connection_can_be_tried_on_a_stored_event(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let event_id = server.publish_one("orders", typed("order.paid", r#"{"total": 5}"#)).await;
    let preview = async |types: &[&str], filter: &str, transform: &str| {
        let event_types = types.iter().map(ToString::to_string).collect();
        let connection = Some(Connection {
            event_types,
            filter: filter.into(),
            transform: transform.into(),
            ..Default::default()
        });
        server
            .streams()
            .preview_connection(PreviewConnectionRequest { event_id: event_id.clone(), connection })
            .await
    };
    assert_eq!(preview(&["order.*"], "", "").await.answer().body, br#"{"total": 5}"#);
    assert_eq!(preview(&[], "payload.total > 1", "[payload.total]").await.answer().body, b"[5]");
    for (types, filter) in [(&["user.*"][..], ""), (&[], "payload.total > 9")] {
        assert_eq!(preview(types, filter, "").await.answer(), Default::default());
    }
    assert!(
        preview(&[], "payload.total > 'a'", "")
            .await
            .answer()
            .error
            .starts_with("the filter failed")
    );
    assert!(
        preview(&[], "", "payload.missing")
            .await
            .answer()
            .error
            .starts_with("the transform failed")
    );
    preview(&[], "payload.", "").await.invalid("connection.filter");
    assert_eq!(server.deliveries_of("orders").await.len(), 1);
}
