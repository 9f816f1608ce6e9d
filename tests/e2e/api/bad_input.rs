//! Bad input gets the right code, names its field and stores nothing.

use hookwright_harness::{
    v1::{retry_policy::Backoff, *},
    *,
};

use crate::support::*;

on_both_databases!(
    a_bad_destination_is_refused,
    a_bad_retry_policy_is_refused_wherever_it_stands,
    a_bad_stream_is_refused,
    one_bad_event_refuses_its_whole_batch,
    a_publish_that_is_not_one_plain_message_is_refused,
    a_nul_or_a_line_break_is_refused_in_every_name,
    a_bad_page_token_or_cursor_is_refused,
    an_unknown_id_is_not_found,
);

/// The field that is to be named, and how to spoil a good message.
type Spoiler<T> = (&'static str, fn(&mut T));

fn spoiled<T: Clone>(good: &T, spoil: impl FnOnce(&mut T)) -> T {
    let mut bad = good.clone();
    spoil(&mut bad);
    bad
}

fn with_header(destination: &mut Destination, name: &str, value: &str) {
    destination.headers.insert(name.into(), value.into());
}

async fn assert_only_the_shop_is_stored(api: &Api) {
    assert_eq!(list_destinations(api).await.answer().destinations.len(), 1);
    let streams = api.streams().list_streams(ListStreamsRequest::default()).await.answer().streams;
    assert_eq!(streams.iter().map(|s| &*s.id).collect::<Vec<_>>(), ["orders", "system"]);
    assert_eq!(api.events_of("").await, []);
}

async fn a_bad_destination_is_refused(database: Database) {
    let (server, receiver) = shop(&database).await;
    let cases: &[Spoiler<Destination>] = &[
        ("id", |d| d.id = "two words".into()),
        ("id", |d| d.id = "a".repeat(129)),
        ("url", |d| d.url.clear()),
        ("url", |d| d.url = d.url.replace("http://", "")),
        ("url", |d| d.url = d.url.replace("http", "ftp")),
        ("url", |d| d.url = "http://".into()),
        ("url", |d| d.url += &"a".repeat(2048)),
        ("headers", |d| with_header(d, "two words", "1")),
        ("headers", |d| with_header(d, "Content-Length", "1")),
        ("headers", |d| with_header(d, "Webhook-Signature", "v1,a")),
        ("headers", |d| (0..33).for_each(|n| with_header(d, &format!("x-{n}"), "1"))),
        ("secret", |d| d.secret = "whsec_not base64".into()),
        ("secret", |d| d.secret = "a".repeat(257)),
        ("timeout", |d| d.timeout = Some(seconds(301))),
        ("timeout", |d| d.timeout = Some(prost_types::Duration { seconds: -1, nanos: 0 })),
        ("timeout", |d| {
            d.timeout = Some(prost_types::Duration { seconds: i64::MAX, nanos: i32::MAX })
        }),
        ("max_concurrency", |d| d.max_concurrency = 1025),
        ("max_per_second", |d| d.max_per_second = -1.0),
        ("max_per_second", |d| d.max_per_second = f64::NAN),
        ("method", |d| d.method = 99),
        ("circuit_breaker", |d| d.circuit_breaker.get_or_insert_default().failure_threshold = 1001),
        ("state", |d| d.set_state(destination::State::Disabled)),
    ];
    for (field, spoil) in cases {
        let bad = spoiled(&destination("new", &receiver.url()), spoil);
        try_create_destination(&server, bad).await.invalid(&format!("destination.{field}"));
    }
    let empty = CreateDestinationRequest::default();
    server.destinations().create_destination(empty).await.invalid("destination");
    assert_only_the_shop_is_stored(&server).await;
}

async fn a_bad_retry_policy_is_refused_wherever_it_stands(database: Database) {
    let (server, receiver) = shop(&database).await;
    let cases: &[Spoiler<RetryPolicy>] = &[
        ("max_retries", |p| p.max_retries = Some(101)),
        ("intervals", |p| p.intervals = vec![millis(9)]),
        ("intervals", |p| p.intervals = vec![seconds(31 * 86_400)]),
        ("intervals", |p| p.intervals.push(seconds(1))),
        ("intervals", |p| {
            (p.backoff, p.intervals) = (Backoff::Exponential.into(), vec![seconds(1); 101])
        }),
        ("jitter", |p| p.jitter = 1.5),
        ("jitter", |p| p.jitter = f64::NAN),
        ("backoff", |p| p.backoff = 99),
        ("preset", |p| p.set_preset(retry_policy::Preset::Moralis)),
    ];
    for (field, spoil) in cases {
        let retry_policy = Some(spoiled(&fixed_retries(1, 100), spoil));
        let bad = Event { retry_policy: retry_policy.clone(), ..event("{}") };
        try_publish(&server, "orders", vec![bad])
            .await
            .invalid(&format!("events[0].retry_policy.{field}"));
        let bad = Destination { retry_policy, ..destination("shop", &receiver.url()) };
        update_destination(&server, bad, &[])
            .await
            .invalid(&format!("destination.retry_policy.{field}"));
    }
    assert_eq!(server.get_destination("shop").await.retry_policy, None);
    assert_only_the_shop_is_stored(&server).await;
}

async fn a_bad_stream_is_refused(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let cases: &[Spoiler<Stream>] = &[
        ("id", |s| s.id = "-dash".into()),
        ("tag", |s| s.tag = "a".repeat(257)),
        ("connections[1]", |s| s.connections.push(connection("shop"))),
        ("connections[0].destination_id", |s| s.connections[0].destination_id.clear()),
        ("connections[0].filter", |s| s.connections[0].filter = "payload.n ==".into()),
        ("connections[0].filter", |s| s.connections[0].filter = "body.n == 1".into()),
        ("connections[0].transform", |s| s.connections[0].transform = "{'a':".into()),
        ("health_policy", |s| s.health_policy.get_or_insert_default().min_success_rate = Some(101)),
        ("health_policy", |s| {
            s.health_policy.get_or_insert_default().probe_interval = Some(millis(1))
        }),
        ("state", |s| s.set_state(stream::State::Paused)),
    ];
    for (field, spoil) in cases {
        let bad = spoiled(&stream("new", &["shop"]), spoil);
        try_create_stream(&server, bad).await.invalid(&format!("stream.{field}"));
    }
    let unknown = try_create_stream(&server, stream("new", &["shop", "depot"])).await;
    assert!(unknown.refused(Code::NotFound).message().contains("depot"));
    assert_only_the_shop_is_stored(&server).await;
}

async fn one_bad_event_refuses_its_whole_batch(database: Database) {
    let (server, receiver) = shop(&database).await;
    let cases: &[Spoiler<Event>] = &[
        ("payload", |e| e.body = None),
        ("event_type", |e| e.event_type = "a".repeat(257)),
        ("attributes", |e| e.attributes = (0..65).map(|n| (n.to_string(), "1".into())).collect()),
        ("deliver_time", |e| e.deliver_time = Some(from_now(HOUR * 24 * 366 * 11))),
        ("deliver_time", |e| {
            e.deliver_time = Some(prost_types::Timestamp { seconds: i64::MAX, nanos: -1 })
        }),
        ("id", |e| e.id = "evt_mine".into()),
    ];
    for (field, spoil) in cases {
        let batch = vec![event("{}"), spoiled(&event("{}"), spoil)];
        try_publish(&server, "orders", batch).await.invalid(&format!("events[1].{field}"));
    }
    try_publish(&server, "orders", vec![]).await.invalid("events");
    try_publish(&server, "", vec![event("{}")]).await.invalid("stream_id");
    try_publish(&server, "system", vec![event("{}")]).await.refused(Code::FailedPrecondition);
    assert_only_the_shop_is_stored(&server).await;
    receiver.stays_at(0).await;
}

async fn a_publish_that_is_not_one_plain_message_is_refused(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let request = PublishRequest { stream_id: "orders".into(), events: vec![event("{}")] };
    let message = prost::Message::encode_to_vec(&request);
    let frame =
        |flag: u8, message: &[u8]| [&[flag, 0, 0, 0, message.len() as u8], message].concat();
    let good = frame(0, &message);
    let client = http_client_builder().http2_prior_knowledge().build().unwrap();
    let call = async |encoding: &str, body: Vec<u8>| {
        let call = client.post(format!("{}/hookwright.v1.EventService/Publish", server.url()));
        let call =
            call.header("content-type", "application/grpc").header("grpc-encoding", encoding);
        let answer = call.body(body).send().await.unwrap();
        tonic::Status::from_header_map(answer.headers()).map(|status| status.code())
    };

    for (encoding, body, code) in [
        ("identity", Vec::new(), tonic::Code::InvalidArgument),
        ("identity", good[..good.len() - 1].to_vec(), tonic::Code::InvalidArgument),
        ("identity", frame(0, &message[..message.len() - 1]), tonic::Code::Internal),
        ("identity", frame(1, &message), tonic::Code::Internal),
        ("zstd", frame(1, &message), tonic::Code::Unimplemented),
    ] {
        assert_eq!(call(encoding, body.clone()).await, Some(code), "{encoding} {body:?}");
    }

    assert_only_the_shop_is_stored(&server).await;
    assert_eq!(call("identity", good).await, None);
    assert_eq!(server.events_of("orders").await.len(), 1);
}

async fn a_nul_or_a_line_break_is_refused_in_every_name(database: Database) {
    let (server, receiver) = shop(&database).await;
    for text in ["a\0b", "a\nb", "a\r\nb: c"] {
        let good = event("{}");
        for (field, bad) in [
            ("event_type", spoiled(&good, |e| e.event_type = text.into())),
            ("idempotency_key", spoiled(&good, |e| e.idempotency_key = text.into())),
            ("ordering_key", spoiled(&good, |e| e.ordering_key = text.into())),
            ("content_type", spoiled(&good, |e| e.content_type = format!("text/{text}"))),
            ("attributes", spoiled(&good, |e| e.attributes = [(text.into(), "1".into())].into())),
            ("attributes", spoiled(&good, |e| e.attributes = [("a".into(), text.into())].into())),
        ] {
            try_publish(&server, "orders", vec![bad]).await.invalid(&format!("events[0].{field}"));
        }
        let good = destination("new", &receiver.url());
        for (field, bad) in [
            ("id", spoiled(&good, |d| d.id = text.into())),
            ("url", spoiled(&good, |d| d.url += text)),
            ("description", spoiled(&good, |d| d.description = text.into())),
            ("headers", spoiled(&good, |d| with_header(d, text, "1"))),
            ("headers", spoiled(&good, |d| with_header(d, "x-a", text))),
        ] {
            try_create_destination(&server, bad).await.invalid(&format!("destination.{field}"));
        }
        try_create_stream(&server, stream(text, &[])).await.invalid("stream.id");
        let tagged = Stream { tag: text.into(), ..stream("new", &[]) };
        try_create_stream(&server, tagged).await.invalid("stream.tag");
        try_publish(&server, text, vec![event("{}")]).await.invalid("stream_id");
        let search = ListEventsRequest { event_type: text.into(), ..Default::default() };
        server.history().list_events(search).await.invalid("event_type");
    }
    assert_only_the_shop_is_stored(&server).await;
}

async fn a_bad_page_token_or_cursor_is_refused(database: Database) {
    let (server, _receiver) = shop(&database).await;
    macro_rules! each_list {
        ($($client:ident.$method:ident($request:ident)),+) => {$(
            for token in ["junk", "\0", "AAAA", "-1"] {
                let request = $request { page_token: token.into(), ..Default::default() };
                server.$client().$method(request).await.invalid("page_token");
            }
            let request = $request { page_size: -1, ..Default::default() };
            server.$client().$method(request).await.invalid("page_size");
        )+};
    }
    each_list!(
        destinations.list_destinations(ListDestinationsRequest),
        streams.list_streams(ListStreamsRequest),
        history.list_events(ListEventsRequest),
        history.list_deliveries(ListDeliveriesRequest),
        history.list_attempts(ListAttemptsRequest),
        dead_letters.list_dead_letters(ListDeadLettersRequest),
        replay.list_replay_jobs(ListReplayJobsRequest),
        schedules.list_schedules(ListSchedulesRequest),
        projects.list_projects(ListProjectsRequest),
        keys.list_api_keys(ListApiKeysRequest)
    );

    server.publish("orders", numbered_events(0..2)).await;
    let first = ListEventsRequest { page_size: 1, ..Default::default() };
    let page_token = server.history().list_events(first.clone()).await.answer().next_page_token;
    let other_filter = ListEventsRequest { page_token, event_type: "other".into(), ..first };
    server.history().list_events(other_filter).await.invalid("page_token");
    let watch = WatchAttemptsRequest { cursor: "junk".into(), ..Default::default() };
    server.delivery().watch_attempts(watch).await.invalid("cursor");
}

async fn an_unknown_id_is_not_found(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let elsewhere = Database::sqlite().await;
    let foreign =
        first_attempt(&*Server::start(&elsewhere).await, "x", &Port::reserve().url()).await;
    macro_rules! each_call {
        ($($client:ident.$method:ident($request:ident { $field:ident: $id:expr })),+) => {$(
            #[allow(clippy::needless_update, reason = "some requests have one field")]
            let request = $request { $field: $id.to_string(), ..Default::default() };
            let status = server.$client().$method(request).await.refused(Code::NotFound);
            assert!(status.message().contains(&$id.to_string()), "{}", status.message());
        )+};
    }
    each_call!(
        destinations.get_destination(GetDestinationRequest { id: "nobody" }),
        destinations.test_destination(TestDestinationRequest { id: "nobody" }),
        destinations.rotate_secret(RotateSecretRequest { id: "nobody" }),
        streams.get_stream(GetStreamRequest { id: "nobody" }),
        streams.pause_stream(PauseStreamRequest { id: "nobody" }),
        streams.get_stream_stats(GetStreamStatsRequest { stream_id: "nobody" }),
        schedules.get_schedule(GetScheduleRequest { id: "nobody" }),
        history.list_events(ListEventsRequest { stream_id: "nobody" }),
        history.list_attempts(ListAttemptsRequest { destination_id: "nobody" }),
        delivery.watch_attempts(WatchAttemptsRequest { stream_id: "nobody" }),
        history.get_event(GetEventRequest { id: foreign.event_id }),
        history.get_delivery(GetDeliveryRequest { id: foreign.delivery_id }),
        history.get_attempt(GetAttemptRequest { id: foreign.id }),
        events.cancel_event(CancelEventRequest { id: foreign.event_id }),
        replay.replay_delivery(ReplayDeliveryRequest { delivery_id: foreign.delivery_id })
    );
    try_publish(&server, "nobody", vec![event("{}")]).await.refused(Code::NotFound);
    update_stream(&server, stream("nobody", &[]), &["tag"]).await.refused(Code::NotFound);
    assert_only_the_shop_is_stored(&server).await;
}
