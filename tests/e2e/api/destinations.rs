use std::collections::BTreeMap;

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_destination_shows_its_defaults_and_its_secret_once,
    an_update_changes_only_the_fields_of_its_mask,
    a_read_can_be_sent_back_without_losing_credentials,
    destinations_are_listed_in_pages_by_id,
    a_deleted_destination_cancels_its_queue_and_keeps_its_history,
    an_edit_applies_to_the_very_next_event,
    a_pending_delivery_uses_the_current_url_and_secret,
    a_test_webhook_is_signed_and_leaves_no_history,
    each_secret_signs_until_its_own_overlap_ends,
);

async fn a_destination_shows_its_defaults_and_its_secret_once(database: Database) {
    let (mut server, port) = (Server::start(&database).await, Port::reserve());
    let created = server.create_destination(destination("", &port.url())).await;
    assert!(!created.id.is_empty() && created.secret.starts_with("whsec_"), "{created:?}");
    assert_eq!(created.state(), destination::State::Enabled);
    assert_eq!(created.method(), destination::Method::Post);
    assert_eq!((created.timeout, created.max_concurrency), (Some(seconds(30)), 64));
    let breaker = created.circuit_breaker.unwrap();
    assert_eq!((breaker.failure_threshold, breaker.cooldown), (5, Some(seconds(60))));
    assert_eq!(breaker.state(), circuit_breaker::State::Closed);

    server.restart().await;
    let read = server.get_destination(&created.id).await;
    assert_eq!(read, Destination { secret: String::new(), ..created });
    try_create_destination(&server, destination(&read.id, &port.url()))
        .await
        .refused(Code::AlreadyExists);
}

async fn an_update_changes_only_the_fields_of_its_mask(database: Database) {
    let (server, receiver) = shop(&database).await;
    let new = Destination {
        description: "Tills".into(),
        max_concurrency: 3,
        timeout: Some(seconds(5)),
        ..destination("shop", "")
    };
    let summary = |d: Destination| (d.description, d.max_concurrency, d.timeout.unwrap().seconds);
    let update = async |new, paths| summary(update_destination(&server, new, paths).await.answer());

    assert_eq!(update(new.clone(), &["description"]).await, ("Tills".into(), 64, 30));
    assert_eq!(update(new.clone(), &[]).await, ("Tills".into(), 3, 5));
    assert_eq!(update(destination("shop", ""), &["timeout"]).await, ("Tills".into(), 3, 30));
    update_destination(&server, new.clone(), &["colour"]).await.invalid("update_mask");
    update_destination(&server, new.clone(), &["state"]).await.invalid("update_mask");
    update_destination(&server, new, &["description", "url"]).await.invalid("destination.url");
    assert_eq!(server.get_destination("shop").await.url, receiver.url());
    assert_eq!(update(destination("shop", &receiver.url()), &["*"]).await, (String::new(), 64, 30));
}

async fn a_read_can_be_sent_back_without_losing_credentials(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let url = format!("http://ann:pass@{}/", receiver.address());
    let headers = BTreeMap::from([("X-Token".into(), "token-1".into())]);
    let created =
        server.connect("orders", Destination { headers, ..destination("shop", &url) }).await;

    let read = Destination { description: "Edited".into(), ..server.get_destination("shop").await };
    update_destination(&server, read, &["*"]).await.answer();
    server.publish_one("orders", event("{}")).await;

    let webhook = &receiver.wait_for(1).await[0];
    assert_eq!(webhook.header("x-token"), "token-1");
    assert_eq!(webhook.header("authorization"), "Basic YW5uOnBhc3M=");
    assert!(webhook.is_signed_with(&created.secret));
}

async fn destinations_are_listed_in_pages_by_id(database: Database) {
    let (server, port) = (Server::start(&database).await, Port::reserve());
    let ids = ["b", "B", "a.1", "a-1", "a_1", "0", "Z"];
    for id in ids {
        server.create_destination(destination(id, &port.url())).await;
    }
    let request = ListDestinationsRequest { page_size: 3, ..Default::default() };
    let first = server.destinations().list_destinations(request.clone()).await.answer();
    assert_eq!(first.destinations.len(), 3);

    let all = all_pages!(server.destinations(), list_destinations, request, destinations);
    assert_eq!(all.iter().map(|d| d.id.as_str()).collect::<Vec<_>>(), sorted(ids));
    assert!(all.iter().all(|d| d.secret.is_empty()));
}

async fn a_deleted_destination_cancels_its_queue_and_keeps_its_history(database: Database) {
    let (server, receiver) = failing_shop(&database, 100, 300).await;
    server.publish("orders", numbered_events(0..20)).await;
    server.wait_for_attempts("orders", 20).await;

    let request = DeleteDestinationRequest { id: "shop".into(), ..Default::default() };
    server.destinations().delete_destination(request.clone()).await.answer();
    let cancelled = server.wait_for_deliveries("orders", delivery::State::Cancelled, 20).await;
    assert!(cancelled.iter().all(|d| d.cause() == failure::Cause::Deleted), "{cancelled:?}");
    assert_eq!(server.get_stream("orders").await.connections, []);
    server.destinations().delete_destination(request).await.refused(Code::NotFound);

    let sent = receiver.count();
    server.create_destination(destination("shop", &receiver.url())).await;
    server.publish_one("orders", event("{}")).await;
    receiver.stays_at(sent).await;
    let request = ListAttemptsRequest { destination_id: "shop".into(), ..Default::default() };
    assert!(server.history().list_attempts(request).await.answer().attempts.len() >= 20);
}

async fn an_edit_applies_to_the_very_next_event(database: Database) {
    let (server, receiver) = shop(&database).await;
    for n in 0..20 {
        let moved = destination("shop", &format!("{}v{n}", receiver.url()));
        update_destination(&server, moved, &["url"]).await.answer();
        server.publish_one("orders", event("{}")).await;
        assert_eq!(receiver.wait_for(n + 1).await[n].target, format!("/v{n}"));
    }
}

async fn rotate(api: &Api, secret: &str, overlap: Option<prost_types::Duration>) -> Destination {
    let request = RotateSecretRequest {
        id: "shop".into(),
        secret: secret.into(),
        overlap,
        ..Default::default()
    };
    api.destinations().rotate_secret(request).await.answer()
}

async fn a_pending_delivery_uses_the_current_url_and_secret(database: Database) {
    let ((server, old), new) = (failing_shop(&database, 100, 100).await, Receiver::start().await);
    let id = server.publish_one("orders", event("{}")).await;
    old.wait_for(1).await;

    rotate(&server, "a plain secret", Some(seconds(0))).await;
    update_destination(&server, destination("shop", &new.url()), &["url"]).await.answer();

    let webhook = &new.wait_for(1).await[0];
    assert_eq!(webhook.id(), id);
    assert!(webhook.is_signed_with("a plain secret"));
}

async fn a_test_webhook_is_signed_and_leaves_no_history(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let created =
        server.connect("orders", retrying_destination("shop", &receiver.url(), 5, 10)).await;
    let test = async |payload: &str| {
        let request = TestDestinationRequest {
            event_type: String::new(),
            id: "shop".into(),
            payload: payload.into(),
        };
        server.destinations().test_destination(request).await.answer()
    };
    assert!(test("").await.succeeded);
    receiver.respond(|_| Reply::status(503).body("busy"));
    let failed = test("[1]").await;
    assert_eq!(
        (failed.succeeded, failed.status_code, &*failed.response_body),
        (false, 503, "busy")
    );
    assert_eq!(failed.cause(), failure::Cause::HttpStatus);

    receiver.stays_at(2).await;
    let webhooks = receiver.webhooks();
    assert_eq!([webhooks[0].text(), webhooks[1].text()], [r#"{"type":"hookwright.test"}"#, "[1]"]);
    assert!(webhooks.iter().all(|w| w.is_test() && w.is_signed_with(&created.secret)));
    assert_eq!(server.attempts_of("").await, []);
}

async fn each_secret_signs_until_its_own_overlap_ends(database: Database) {
    let (mut server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let first = server.connect("orders", destination("shop", &receiver.url())).await.secret;
    let next_webhook = async |server: &Api| {
        let count = receiver.count();
        server.publish_one("orders", event("{}")).await;
        receiver.wait_for(count + 1).await.remove(count)
    };

    let second = rotate(&server, "", None).await;
    let overlap = between(time_of(second.update_time), time_of(second.previous_secret_expire_time));
    assert_eq!(overlap.as_secs_f64().round(), 86_400.0);
    let webhook = next_webhook(&server).await;
    assert_ne!(first, second.secret);
    assert!(webhook.is_signed_with(&first) && webhook.is_signed_with(&second.secret));

    let third = rotate(&server, "", Some(millis(200))).await.secret;
    tokio::time::sleep(std::time::Duration::from_millis(250)).await;
    let webhook = next_webhook(&server).await;
    assert!(webhook.is_signed_with(&third) && webhook.is_signed_with(&first));
    assert!(!webhook.is_signed_with(&second.secret));

    let mut signing = vec![first, third];
    for _ in 0..31 {
        signing.push(rotate(&server, "", None).await.secret);
    }
    let one_more = RotateSecretRequest { id: "shop".into(), ..Default::default() };
    server.destinations().rotate_secret(one_more.clone()).await.invalid("overlap");
    for secret in [format!("v1,{}", signing[0]), "whsec_AA==".into()] {
        let pasted = RotateSecretRequest { secret, ..one_more.clone() };
        server.destinations().rotate_secret(pasted).await.invalid("secret");
    }
    server.restart().await;
    let webhook = next_webhook(&server).await;
    assert!(signing.iter().all(|secret| webhook.is_signed_with(secret)));

    let replaced = Destination { secret: "the only one".into(), ..destination("shop", "") };
    update_destination(&server, replaced, &["secret"]).await.answer();
    assert!(!next_webhook(&server).await.header("webhook-signature").contains(' '));
}
