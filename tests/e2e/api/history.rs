use hookwright_harness::{
    v1::{delivery::State, *},
    *,
};

use crate::support::*;

on_both_databases!(
    an_event_its_delivery_and_its_attempt_read_back_in_full,
    filters_combine,
    pages_neither_skip_nor_repeat_while_events_arrive,
);

async fn an_event_its_delivery_and_its_attempt_read_back_in_full(database: Database) {
    let (server, receiver) = shop(&database).await;
    receiver.respond(|_| Reply::status(202).header("x-request", "r-1").body("é".repeat(2000)));
    let sent = Event {
        event_type: "commande.payée".into(),
        attributes: [("region".into(), "'eu' \"west\" 100%".into())].into(),
        idempotency_key: "order-1".into(),
        ordering_key: "customer-1".into(),
        content_type: "text/plain".into(),
        ..event("paid")
    };
    let id = server.publish_one("orders", sent.clone()).await;
    let attempt = server.wait_for_attempts("orders", 1).await.remove(0);

    let read = get_event(&server, &id).await.answer();
    let (stream_id, state) = ("orders".into(), event::State::Dispatched.into());
    assert_eq!(
        read,
        Event { id: id.clone(), stream_id, state, create_time: read.create_time, ..sent }
    );

    let request = GetDeliveryRequest { id: attempt.delivery_id.clone() };
    let delivery = server.history().get_delivery(request).await.answer();
    assert_eq!((delivery.state(), delivery.attempt_count), (State::Succeeded, 1));
    assert_eq!(
        [&delivery.event_id, &delivery.stream_id, &delivery.destination_id],
        [&id, "orders", "shop"]
    );
    assert!(delivery.finish_time.is_some() && delivery.next_attempt_time.is_none());
    assert_eq!(receiver.webhooks()[0].header("hookwright-delivery-id"), delivery.id);

    let request = GetAttemptRequest { id: attempt.id.clone() };
    assert_eq!(server.history().get_attempt(request).await.answer(), attempt);
    assert_eq!((attempt.number, attempt.succeeded, attempt.status_code), (1, true, 202));
    assert_eq!(attempt.response_body, "é".repeat(512));
    assert_eq!(attempt.response_headers["x-request"], "r-1");
    assert!(!span_of(attempt.latency).is_zero());
    assert!(time_of(read.create_time) <= time_of(attempt.start_time));
}

async fn filters_combine(database: Database) {
    let (server, _broken) = failing_shop(&database, 2, 10).await;
    let healthy = Receiver::start().await;
    server.connect("users", destination("depot", &healthy.url())).await;
    update_stream(&server, stream("orders", &["shop", "depot"]), &["connections"]).await.answer();
    let typed =
        |name: &str| Event { event_type: name.into(), idempotency_key: name.into(), ..event("{}") };
    let paid = server.publish_one("orders", typed("paid")).await;
    server.wait_for_attempts("orders", 4).await;
    let mark = time_mark().await;
    let sent = server.publish_one("orders", typed("sent")).await;
    let user = server.publish_one("users", typed("paid")).await;
    let attempts = server.wait_for_attempts("", 9).await;
    assert!(attempts.is_sorted_by(|a, b| time_of(a.create_time) >= time_of(b.create_time)));

    macro_rules! list {
        ($method:ident, $items:ident, $request:ident { $($field:ident: $value:expr),* }) => {{
            let request = $request { $($field: $value.into(),)* page_size: 2, ..Default::default() };
            all_pages!(server.history(), $method, request, $items)
        }};
    }
    macro_rules! events {
        ($($filter:tt)*) => {
            list!(list_events, events, ListEventsRequest { $($filter)* }).into_iter().map(|e| e.id).collect::<Vec<_>>()
        };
    }
    assert_eq!(events!(), [&*user, &sent, &paid]);
    assert_eq!(events!(stream_id: "orders"), [&*sent, &paid]);
    assert_eq!(events!(event_type: "paid"), [&*user, &paid]);
    assert_eq!(events!(event_type: "paid", stream_id: "users"), [&*user]);
    assert_eq!(events!(idempotency_key: "paid", stream_id: "orders"), [&*paid]);
    assert_eq!(events!(start_time: mark), [&*user, &sent]);
    assert_eq!(events!(end_time: mark), [&*paid]);

    macro_rules! deliveries {
        ($($filter:tt)*) => { list!(list_deliveries, deliveries, ListDeliveriesRequest { $($filter)* }).len() };
    }
    assert_eq!(deliveries!(), 5);
    assert_eq!(deliveries!(stream_id: "orders"), 4);
    assert_eq!(deliveries!(destination_id: "depot"), 3);
    assert_eq!(deliveries!(destination_id: "depot", stream_id: "orders", start_time: mark), 1);
    assert_eq!(deliveries!(event_id: &paid), 2);
    assert_eq!(deliveries!(event_id: &paid, stream_id: "users"), 0);
    assert_eq!(deliveries!(state: State::Dead), 2);
    assert_eq!(deliveries!(state: State::Dead, end_time: mark), 1);
    assert_eq!(deliveries!(state: State::Pending), 0);

    macro_rules! attempts {
        ($($filter:tt)*) => {
            sorted(list!(list_attempts, attempts, ListAttemptsRequest { $($filter)* }).iter().map(|a| a.number))
        };
    }
    let first = attempts.iter().find(|a| a.number == 1 && !a.succeeded).unwrap();
    assert_eq!(attempts!(stream_id: "users"), [1]);
    assert_eq!(attempts!(succeeded: true), [1, 1, 1]);
    assert_eq!(attempts!(succeeded: false, end_time: mark), [1, 2, 3]);
    assert_eq!(attempts!(destination_id: "depot", start_time: mark), [1, 1]);
    assert_eq!(attempts!(event_id: &sent), [1, 1, 2, 3]);
    assert_eq!(attempts!(delivery_id: &first.delivery_id), [1, 2, 3]);
    assert_eq!(attempts!(retry_of: &first.id), [2, 3]);
    assert_eq!(attempts!(retry_of: &first.id, destination_id: "depot").len(), 0);
}

async fn pages_neither_skip_nor_repeat_while_events_arrive(database: Database) {
    let (server, _receiver) = shop(&database).await;
    let mut expected = server.publish("orders", numbered_events(0..120)).await;
    expected.reverse();
    let default_page = server.history().list_events(ListEventsRequest::default()).await.answer();
    assert_eq!(default_page.events.len(), 50);

    let (mut request, mut seen) =
        (ListEventsRequest { page_size: 40, ..Default::default() }, vec![]);
    for page_number in 1..=3 {
        let page = server.history().list_events(request.clone()).await.answer();
        seen.extend(page.events.into_iter().map(|event| event.id));
        assert_eq!(page.next_page_token.is_empty(), page_number == 3);
        request.page_token = page.next_page_token;
        server.publish("orders", numbered_events(0..7)).await;
    }
    assert_eq!(seen, expected);
}
