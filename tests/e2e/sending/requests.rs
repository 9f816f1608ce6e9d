use std::time::UNIX_EPOCH;

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_webhook_is_signed_and_says_what_it_is,
    the_payload_is_the_same_bytes_on_first_try_retry_and_replay,
    credentials_in_the_url_become_basic_authentication,
    custom_headers_replace_ours_and_read_back_masked,
);
on_sqlite!(each_method_is_used);

async fn a_webhook_is_signed_and_says_what_it_is(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let url = receiver.url() + "hooks?a=%20b";
    let secret = server.connect("orders", destination("shop", &url)).await.secret;
    let traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let events = vec![Event { event_type: "order.paid".into(), ..event("{}") }];
    let mut request = tonic::Request::new(PublishRequest { stream_id: "orders".into(), events });
    request.metadata_mut().insert("traceparent", traceparent.parse().unwrap());
    let ids = server.events().publish(request).await.answer().event_ids;

    let webhook = &receiver.wait_for(1).await[0];
    assert_eq!((webhook.method.as_str(), &*webhook.target), ("POST", "/hooks?a=%20b"));
    assert!(webhook.is_signed_with(&secret) && !webhook.is_signed_with("another secret"));
    for (name, value) in [
        ("webhook-id", &*ids[0]),
        ("content-type", "application/json"),
        ("hookwright-stream", "orders"),
        ("hookwright-event-type", "order.paid"),
        ("hookwright-attempt", "1"),
        ("hookwright-backlog", "0"),
        ("traceparent", traceparent),
    ] {
        assert_eq!(webhook.header(name), value, "{name}");
    }
    assert!(!webhook.is_replay() && !webhook.is_test());
    let signed_at: u64 = webhook.header("webhook-timestamp").parse().unwrap();
    assert!(between(UNIX_EPOCH, webhook.time).as_secs() - signed_at < 30);
}

async fn the_payload_is_the_same_bytes_on_first_try_retry_and_replay(database: Database) {
    let (server, receiver) = failing_shop(&database, 1, 10).await;
    let json = "{ \"z\" :1.10,\n\t\"a\":12345678901234567890 ,\"nul\":\"\\u0000\",\"a\":\"é\"}  ";
    let binary: Vec<u8> = (0..=255).collect();
    let raw = Event {
        body: Some(event::Body::BinaryPayload(binary.clone())),
        content_type: "application/octet-stream".into(),
        ..Default::default()
    };
    let ids =
        server.publish("orders", vec![event(json), raw.clone(), event("a\0b"), event("")]).await;
    for dead in server.wait_for_deliveries("orders", delivery::State::Dead, 4).await {
        let request = replay_delivery(&server, &dead.id).await;
        assert_eq!(request.answer().event_id, dead.event_id);
    }

    let webhooks = receiver.wait_for(16).await;
    for (id, body) in ids.iter().zip([json.as_bytes(), &binary, b"a\0b", b""]) {
        let copies: Vec<_> = webhooks.iter().filter(|webhook| webhook.id() == id).collect();
        let tries: Vec<_> = copies.iter().map(|w| (w.attempt(), w.is_replay())).collect();
        assert_eq!(tries, [(1, false), (2, false), (1, true), (2, true)]);
        assert!(copies.iter().all(|webhook| webhook.body == body), "{copies:?}");
    }
    let typed = webhooks.iter().filter(|w| w.header("content-type") == raw.content_type);
    assert_eq!(typed.count(), 4);
    assert_eq!(get_event(&server, &ids[1]).await.answer().body, raw.body);
}

async fn credentials_in_the_url_become_basic_authentication(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::answering(401).await);
    let url = format!("http://ann%40shop:p%40ss%3Aword@{}/in", receiver.address());
    let attempt = first_attempt(&server, "shop", &url).await;

    let webhook = &receiver.webhooks()[0];
    assert_eq!(webhook.header("authorization"), "Basic YW5uQHNob3A6cEBzczp3b3Jk");
    assert_eq!(webhook.header("host"), receiver.address().to_string());
    let read = server.get_destination("shop").await;
    assert_eq!(read.url, format!("http://***@{}/in", receiver.address()));
    let shown =
        format!("{read:?} {attempt:?} {:?} {}", server.deliveries_of("shop").await, server.logs());
    assert!(!shown.contains("p%40ss") && !shown.contains("p@ss"), "{shown}");
}

async fn custom_headers_replace_ours_and_read_back_masked(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let headers = [("User-Agent", "Shop/2"), ("AUTHORIZATION", "Bearer abc"), ("x-Tenant", "t1")];
    let shop = Destination {
        headers: headers.map(|(name, value)| (name.into(), value.into())).into(),
        ..destination("shop", &format!("http://ann:pass@{}/", receiver.address()))
    };
    let created = server.connect("orders", shop).await;
    server.publish_one("orders", event("{}")).await;

    let webhook = &receiver.wait_for(1).await[0];
    for (name, value) in headers {
        assert_eq!(webhook.headers.get_all(name).iter().collect::<Vec<_>>(), [value]);
    }
    for shown in [created, server.get_destination("shop").await] {
        assert_eq!(shown.headers.values().collect::<Vec<_>>(), ["***"; 3]);
    }
}

async fn each_method_is_used(database: Database) {
    use destination::Method::*;
    let (server, receiver) = shop(&database).await;
    for (n, method) in [Put, Patch, Delete, Get, Post].into_iter().enumerate() {
        let shop = Destination { method: method.into(), ..destination("shop", "") };
        update_destination(&server, shop, &["method"]).await.answer();
        server.publish_one("orders", event("[1]")).await;
        let webhook = &receiver.wait_for(n + 1).await[n];
        assert_eq!((webhook.method.as_str(), webhook.text()), (method.as_str_name(), "[1]"));
    }
}
