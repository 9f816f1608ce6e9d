//! Resources, publishing and the live log over HTTP.

use hookwright_harness::{v1::api_key::Role, *};
use prost_reflect::DescriptorPool;
use serde_json::{Value, json};

use super::*;
use crate::{
    evm::{rig::CHAIN, stub::Ledger},
    support::*,
};

on_both_databases!(
    a_raw_body_becomes_one_event_byte_for_byte,
    the_live_log_is_a_stream_of_events_that_resumes
);
on_sqlite!(
    every_call_has_a_route_of_its_own,
    resources_follow_the_usual_pattern,
    what_is_read_can_be_written_back,
    a_mistake_names_its_field_and_changes_nothing,
);

async fn every_call_has_a_route_of_its_own(database: Database) {
    let server = Server::start(&database).await;
    let document = Http::new(&server, None).ok("GET /openapi.json", "").await;
    let paths = document["paths"].as_object().unwrap().values();
    let operations = paths.flat_map(|methods| methods.as_object().unwrap().values());
    let pool = DescriptorPool::decode(hookwright_api::DESCRIPTOR_SET).unwrap();
    let calls = pool.services().flat_map(|service| service.methods().collect::<Vec<_>>());
    assert_eq!(
        sorted(operations.map(|operation| operation["operationId"].as_str().unwrap().to_owned())),
        sorted(calls.map(|call| call.name().to_owned())),
        "each call needs a `google.api.http` option, with a method and path that no other has"
    );
    let messages =
        pool.all_messages().filter(|own| !own.is_map_entry()).map(|own| own.full_name().to_owned());
    let types = messages.chain(pool.all_enums().map(|own| own.full_name().to_owned()));
    let names = sorted(
        types.filter_map(|name| Some(name.strip_prefix("hookwright.v1.")?.replace('.', ""))),
    );
    assert!(names.windows(2).all(|pair| pair[0] != pair[1]), "two types would share a schema");
}

async fn resources_follow_the_usual_pattern(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let http = Http::new(&server, None);
    let shop =
        json!({ "id": "shop", "url": receiver.url(), "max_per_second": 5, "description": "Old" });
    let created = http.ok("POST /v1/destinations", &format!("\u{feff}{shop}")).await;
    assert_eq!((&created["maxPerSecond"], &created["timeout"]), (&json!(5.0), &json!("30s")));
    assert_eq!(http.send("POST /v1/destinations", &shop.to_string()).await.0, 409);
    for id in ["a", "b.c", "d"] {
        http.ok(
            "POST /v1/streams",
            &json!({ "id": id, "connections": [{ "destinationId": "shop" }] }).to_string(),
        )
        .await;
    }

    // A patch changes what it names, also to a default; a mask narrows that.
    let patched =
        http.ok("PATCH /v1/destinations/shop", r#"{"description": "", "timeout": "2s"}"#).await;
    let shown = |json: &Value| json!([json["description"], json["timeout"], json["maxPerSecond"]]);
    assert_eq!(shown(&patched), json!(["", "2s", 5.0]));
    let masked = "PATCH /v1/destinations/shop?updateMask=maxPerSecond,description";
    assert_eq!(
        shown(&http.ok(masked, r#"{"description": "New", "timeout": "9s"}"#).await),
        json!(["New", "2s", 0.0])
    );
    assert_eq!(
        http.ok("PATCH /v1/destinations/shop", r#"{"timeout": null}"#).await["timeout"],
        "30s"
    );

    assert_eq!(http.ok("POST /v1/streams/b%2Ec:pause", "").await["state"], "PAUSED");
    let first = http.ok("GET /v1/streams?page_size=2", "").await;
    let rest = format!(
        "GET /v1/streams?pageSize=2&pageToken={}",
        first["nextPageToken"].as_str().unwrap()
    );
    assert_eq!(
        (&first["streams"][1]["id"], &http.ok(&rest, "").await["streams"][0]["id"]),
        (&json!("b.c"), &json!("d"))
    );
    assert_eq!(http.ok("DELETE /v1/streams/d", "").await, json!({}));
    assert_eq!(http.send("GET /v1/streams/d", "").await.0, 404);

    let events =
        r#"{"events": [{"payload": "1", "event_type": "a b"}, {"binaryPayload": "/w=="}]}"#;
    assert_eq!(
        http.ok("POST /v1/streams/a/events:publish", events).await["eventIds"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    server.wait_for_attempts("a", 2).await;
    for (line, list, count) in [
        ("GET /v1/events?stream_id=a&event_type=a+b", "events", 1),
        (
            "GET /v1/attempts?streamId=a&succeeded=true&start_time=2020-01-01T00:00:00Z",
            "attempts",
            2,
        ),
        ("GET /v1/attempts?succeeded=false", "attempts", 0),
        ("GET /v1/deliveries?state=SUCCEEDED", "deliveries", 2),
        ("GET /v1/deadLetters?filter.stream_id=a", "deliveries", 0),
    ] {
        assert_eq!(http.ok(line, "").await[list].as_array().map(Vec::len), Some(count), "{line}");
    }
    assert_eq!(server.http_get("/healthz").await.text().await.unwrap(), "ok\n");
}

async fn what_is_read_can_be_written_back(database: Database) {
    let key = database.create_key("default", "operator").await;
    let (server, node) =
        (Server::builder(&database).key(&key).start().await, Ledger::new().node().await);
    let http = Http::new(&server, Some(&key));
    for (kind, resource) in [
        ("destinations", json!({ "url": node.url(), "headers": { "x-key": "secret" } })),
        ("streams", json!({ "id": "orders", "tag": "one" })),
        (
            "schedules",
            json!({ "streamId": "orders", "cron": "0 0 1 1 *", "event": { "payload": "1" } }),
        ),
        (
            "sources",
            json!({ "streamId": "orders", "webhook": { "provider": "GITHUB", "secret": "s" } }),
        ),
        ("chains", json!({ "id": CHAIN, "rpcUrls": [node.url() + "key"] })),
        ("projects", json!({ "id": "acme" })),
        ("apiKeys", json!({ "role": "VIEWER" })),
    ] {
        let created = http.ok(&format!("POST /v1/{kind}"), &resource.to_string()).await;
        let path = format!("/v1/{kind}/{}", created["id"].as_str().unwrap());
        let mut read = http.ok(&format!("GET {path}"), "").await;
        read["description"] = "Edited".into();
        let mut written = http.ok(&format!("PATCH {path}"), &read.to_string()).await;
        assert_eq!(http.send(&format!("PATCH {path}"), &read.to_string()).await.0, 409, "{kind}");
        for json in [&mut read, &mut written] {
            json.as_object_mut()
                .unwrap()
                .retain(|name, _| !["updateTime", "etag"].contains(&&**name));
        }
        assert_eq!(written, read);
    }
}

async fn a_mistake_names_its_field_and_changes_nothing(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let http = Http::new(&server, None);
    let publish = "POST /v1/streams/orders/events:publish";
    for (line, body, field, words) in [
        (publish, r#"{"events": ["#, "body", "is not JSON"),
        (publish, r#"{"events": []} x"#, "body", "is not JSON"),
        (publish, "a=1&b=2", "body", "is not JSON"),
        (publish, "[]", "body", "an object"),
        (
            publish,
            r#"{"events": [{"payload": "1"}, {"type": "a"}]}"#,
            "events[1].type",
            "use eventType",
        ),
        (publish, r#"{"events": [{"payload": {"a": 1}}]}"#, "events[0].payload", "a string"),
        (
            publish,
            r#"{"events": [{"payload": "1", "binaryPayload": "AA=="}]}"#,
            "events[0]",
            "exclude",
        ),
        (
            publish,
            r#"{"events": [{"deliverTime": "tomorrow"}]}"#,
            "events[0].deliver_time",
            "a time",
        ),
        (
            publish,
            r#"{"events": [{"attributes": {"n": 1}}]}"#,
            "events[0].attributes",
            "of strings",
        ),
        (publish, r#"{"events": [{}]}"#, "events[0].payload", "is required"),
        (publish, r#"{"streamId": "other"}"#, "stream_id", "twice"),
        ("POST /v1/streams", r#"{"stream": {"id": "new"}}"#, "stream.stream", "no such field"),
        ("POST /v1/streams?stream.id=new", "{}", "stream.id", "in the body"),
        ("POST /v1/destinations", r#"{"timeout": "5m"}"#, "destination.timeout", "seconds"),
        ("POST /v1/destinations", r#"{"method": "hunter2"}"#, "destination.method", "one of POST"),
        ("PATCH /v1/streams/orders", r#"{"id": "other"}"#, "stream.id", "twice"),
        ("GET /v1/streams?size=1", "", "size", "use pageSize"),
        ("GET /v1/streams?page_size=many", "", "page_size", "whole number"),
        ("GET /v1/streams?pageSize=1&page_size=2", "", "page_size", "twice"),
        ("GET /v1/streams", "{}", "body", "in the query"),
        ("GET /v1/attempts?succeeded=1", "", "succeeded", "true or false"),
        ("GET /v1/attempts?start_time.seconds=1", "", "start_time.seconds", "no such field"),
        ("GET /v1/deadLetters?filter=x", "", "filter", "an object"),
        ("GET /v1/chains/one", "", "id", "whole number"),
        ("POST /v1/streams/orders/events?event_type=%FF", "1", "event_type", "UTF-8"),
        ("POST /v1/streams/orders/events?event_type=a%0Ab", "1", "event_type", "line"),
        ("POST /v1/streams/orders/events?attributes=a", "1", "attributes", "[NAME]"),
    ] {
        let (status, json) = http.send(line, body).await;
        let (message, violation) = (json["message"].as_str().unwrap(), &json["details"][0]);
        assert_eq!((status, &json["code"]), (400, &json!(3)), "{line} {body}: {json}");
        assert_eq!(violation["@type"], "type.googleapis.com/google.rpc.BadRequest");
        assert_eq!(violation["fieldViolations"][0]["field"], field, "{line} {body}: {message}");
        assert!(
            message.contains(words) && !message.contains("hunter2"),
            "{line} {body}: {message}"
        );
    }
    let keyed = http
        .request(publish)
        .header("idempotency-key", "k")
        .body(r#"{"events": [{"payload": "1"}]}"#);
    assert_eq!(answer(keyed).await.0, 400);
    assert!(server.events_of("orders").await.is_empty());

    for line in ["GET /v1/", "GET /v1/stream", "GET /v1/streams/", "POST /v1/streams/orders:stop"] {
        assert_eq!(http.send(line, "").await.0, 404, "{line}");
    }
    let wrong = http.request("PUT /v1/streams/orders").send().await.unwrap();
    assert_eq!(
        (wrong.status().as_u16(), &wrong.headers()["allow"]),
        (405, &"GET, PATCH, DELETE".parse().unwrap())
    );
}

async fn a_raw_body_becomes_one_event_byte_for_byte(database: Database) {
    let (server, receiver) = shop(&database).await;
    let http = Http::new(&server, None);
    let bodies: [(&str, &[u8]); 5] = [
        ("application/json", b"{ \"n\": 1.10,\n\"big\": 12345678901234567890123 }\n"),
        ("application/x-www-form-urlencoded", b"a=1+2&b=%FF"),
        ("application/grpc-web", b"\0\xff\xfe"),
        ("text/plain; charset=utf-8", b""),
        ("", b"{}"),
    ];
    for (n, (content_type, body)) in bodies.into_iter().enumerate() {
        let publish = async || {
            let line = "POST /v1/streams/orders/events?event_type=order.paid&attributes[re%20gion]=e%26u&orderingKey=k";
            let mut request = http.request(line).header("idempotency-key", n).body(body);
            if !content_type.is_empty() {
                request = request.header("content-type", content_type);
            }
            answer(request).await.1["eventIds"][0].as_str().unwrap().to_owned()
        };
        let id = publish().await;
        assert_eq!(publish().await, id);
        let webhook = receiver.wait_for(n + 1).await.remove(n);
        let sent_type = if content_type.is_empty() { "application/json" } else { content_type };
        assert_eq!(
            (webhook.id(), &webhook.body[..], webhook.header("content-type")),
            (&*id, body, sent_type)
        );
        let event = get_event(&server, &id).await.answer();
        assert_eq!(
            (&*event.event_type, &*event.attributes["re gion"], &*event.ordering_key),
            ("order.paid", "e&u", "k")
        );
    }
    assert_eq!(server.events_of("orders").await.len(), bodies.len());
}

async fn the_live_log_is_a_stream_of_events_that_resumes(database: Database) {
    let (server, receiver) = (with_operator(&database).await, Receiver::start().await);
    server.connect("orders", destination("shop", &receiver.url())).await;
    let viewer = create_key(&server, "", Role::Viewer).await.answer();
    let http = Http::new(&server, None);
    let watch = |line: &str| http.request(line).bearer_auth(&viewer.secret);
    let unknown = http.request("GET /v1/attempts:watch").send().await.unwrap();
    assert_eq!(
        (unknown.status().as_u16(), unknown.headers()["www-authenticate"].as_bytes()),
        (401, &b"Bearer"[..])
    );

    let mut events =
        Events::new(watch("GET /v1/attempts:watch?stream_id=orders").send().await.unwrap());
    let start = events.next().await.unwrap().id;
    let first = server.publish_one("orders", event("{}")).await;
    let seen = events.next_attempt().await;
    assert_eq!(
        (&seen.data["attempt"]["eventId"], &seen.data["cursor"]),
        (&json!(first), &json!(seen.id))
    );
    drop(events);

    let second = server.publish_one("orders", event("{}")).await;
    let again =
        watch(&format!("GET /v1/attempts:watch?cursor={start}")).header("last-event-id", seen.id);
    let mut events = Events::new(again.send().await.unwrap());
    assert_eq!(events.next_attempt().await.data["attempt"]["eventId"], second);
    assert_eq!(
        answer(watch("GET /v1/attempts:watch").header("last-event-id", "nonsense")).await.0,
        400
    );

    revoke_key(&server, &viewer.id).await.answer();
    let mut last = SentEvent::default();
    while let Some(event) = events.next().await {
        last = event;
    }
    assert_eq!((&*last.kind, &last.data["code"]), ("error", &json!(16)));
}
