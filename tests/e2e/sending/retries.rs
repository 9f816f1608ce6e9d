use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use hookwright_harness::{
    v1::{delivery::State, retry_policy::Backoff, *},
    *,
};

use crate::support::*;

on_both_databases!(
    each_backoff_follows_its_table_and_ends_dead,
    defaults_and_the_preset_give_their_first_delay,
    jitter_only_lengthens_and_spreads_delays,
    always_403_with_two_retries_is_exactly_three_requests,
    an_events_own_policy_replaces_the_destinations,
    a_pending_retry_survives_a_crash_and_fires_on_time,
    retry_after_only_lengthens_a_delay_and_is_capped,
    a_retry_waits_for_retry_after,
);

/// For each waiting delivery, the time from the end of its only attempt to its retry.
async fn planned_delays(api: &Api, stream_id: &str, count: usize) -> Vec<Duration> {
    let attempts = api.wait_for_attempts(stream_id, count).await;
    let deliveries = api.wait_for_deliveries(stream_id, State::Pending, count).await;
    let delay = |delivery: &Delivery| {
        let attempt = attempts.iter().find(|attempt| attempt.delivery_id == delivery.id).unwrap();
        let end = time_of(attempt.start_time) + span_of(attempt.latency);
        between(end, time_of(delivery.next_attempt_time))
    };
    deliveries.iter().map(delay).collect()
}

/// Allows for stored times being whole milliseconds, and for a busy machine.
#[track_caller]
fn assert_about(delay: Duration, seconds: u64) {
    let expected = seconds as f64;
    assert!(
        (expected - 0.002..expected + 5.0).contains(&delay.as_secs_f64()),
        "{delay:?}, not {seconds} s"
    );
}

async fn each_backoff_follows_its_table_and_ends_dead(database: Database) {
    let server = Server::start(&database).await;
    let tables: [(Backoff, &[u64], [u128; 3]); 4] = [
        (Backoff::Exponential, &[500, 1500], [500, 1500, 1500]),
        (Backoff::Linear, &[500], [500, 1000, 1500]),
        (Backoff::Fixed, &[500], [500, 500, 500]),
        (Backoff::Doubling, &[500], [500, 1000, 2000]),
    ];
    join_all(tables.map(async |(backoff, intervals, delays)| {
        let (id, receiver) = (backoff.as_str_name(), Receiver::answering(500).await);
        let mut destination = retrying_destination(id, &receiver.url(), 3, 10);
        let policy = destination.retry_policy.as_mut().unwrap();
        policy.set_backoff(backoff);
        policy.intervals = intervals.iter().copied().map(millis).collect();
        server.connect(id, destination).await;
        // Four staggered events: load can make one retry late, but none may be early, and the
        // best of each must be nearer to its own delay than to that of another table.
        for n in 0..4 {
            server.publish(id, numbered_events(n..n + 1)).await;
            tokio::time::sleep(Duration::from_millis(400)).await;
        }
        let dead = server.wait_for_deliveries(id, State::Dead, 4).await;
        assert!(dead.iter().all(|delivery| delivery.attempt_count == 4), "{dead:?}");

        let webhooks = receiver.webhooks();
        assert_eq!(webhooks.len(), 16);
        let time = |n, attempt| {
            webhooks.iter().find(|w| (w.number(), w.attempt()) == (n, attempt)).unwrap().time
        };
        for (retry, delay) in (1..).zip(delays) {
            let gaps = (0..4).map(|n| between(time(n, retry), time(n, retry + 1)).as_millis());
            let best = gaps.min().unwrap();
            assert!((delay..delay + 450).contains(&best), "{id}: retry {retry} after {best} ms");
        }
    }))
    .await;
}

async fn defaults_and_the_preset_give_their_first_delay(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::answering(500).await);
    let of = |backoff: Backoff| Some(RetryPolicy { backoff: backoff.into(), ..Default::default() });
    let moralis =
        RetryPolicy { preset: retry_policy::Preset::Moralis.into(), ..Default::default() };
    for (id, retry_policy, first_delay) in [
        ("unset", None, 30),
        ("linear", of(Backoff::Linear), 30),
        ("fixed", of(Backoff::Fixed), 30),
        ("moralis", Some(moralis), 60),
    ] {
        server.connect(id, Destination { retry_policy, ..destination(id, &receiver.url()) }).await;
        server.publish_one(id, event("{}")).await;
        assert_about(planned_delays(&server, id, 1).await[0], first_delay);
    }
    let moralis = server.get_destination("moralis").await.retry_policy.unwrap();
    assert_eq!(
        moralis.intervals,
        [1, 10, 60, 120, 360, 720, 1440].map(|minutes| seconds(minutes * 60))
    );
    assert_eq!(moralis.max_retries, Some(7));
}

async fn jitter_only_lengthens_and_spreads_delays(database: Database) {
    let (server, _receiver) = failing_shop(&database, 0, 10).await;
    let retry_policy = Some(RetryPolicy { jitter: 0.5, ..fixed_retries(1, 1_000_000) });
    server.publish("orders", vec![Event { retry_policy, ..event("{}") }; 40]).await;

    let delays = sorted(planned_delays(&server, "orders", 40).await.iter().map(Duration::as_secs));
    assert!(delays[0] >= 999 && delays[39] < 1505 && delays[39] - delays[0] > 200, "{delays:?}");
}

async fn always_403_with_two_retries_is_exactly_three_requests(database: Database) {
    let (server, receiver) = failing_shop(&database, 2, 10).await;
    receiver.set_status(403);
    let id = server.publish_one("orders", event("{}")).await;

    let dead = server.wait_for_deliveries("orders", State::Dead, 1).await.remove(0);
    assert_eq!((dead.attempt_count, dead.cause()), (3, failure::Cause::HttpStatus));
    assert!(dead.error.contains("403"), "{dead:?}");
    receiver.stays_at(3).await;
    assert!(receiver.webhooks().iter().zip(1..).all(|(w, n)| w.id() == id && w.attempt() == n));
    let attempts = server.attempts_of("orders").await;
    let first = &*attempts[2].id;
    let chain: Vec<_> = attempts.iter().map(|a| (a.number, a.status_code, &*a.retry_of)).collect();
    assert_eq!(chain, [(3, 403, first), (2, 403, first), (1, 403, "")]);
}

async fn an_events_own_policy_replaces_the_destinations(database: Database) {
    let (server, receiver) = failing_shop(&database, 1, HOUR_MS).await;
    let own = Event { retry_policy: Some(fixed_retries(4, 10)), ..event("{}") };
    server.publish_one("orders", own).await;
    server.wait_for_deliveries("orders", State::Dead, 1).await;
    assert_eq!(receiver.count(), 5);
}

async fn a_pending_retry_survives_a_crash_and_fires_on_time(database: Database) {
    let (mut server, receiver) = failing_shop(&database, 1, 6000).await;
    let id = server.publish_one("orders", event("{}")).await;
    server.wait_for_attempts("orders", 1).await;
    let due = time_of(server.deliveries_of("orders").await[0].next_attempt_time);
    // A timer that started again with the server would be late by this much.
    tokio::time::sleep(Duration::from_secs(3)).await;

    server.restart().await;
    let ready = SystemTime::now();
    receiver.set_status(200);

    let retry = &receiver.wait_for(2).await[1];
    assert_eq!((retry.id(), retry.attempt()), (&*id, 2));
    assert!(
        retry.time >= due && retry.time < due.max(ready) + Duration::from_millis(2500),
        "{retry:?}, due {due:?}"
    );
}

async fn retry_after_only_lengthens_a_delay_and_is_capped(database: Database) {
    let server = Server::start(&database).await;
    let date = SystemTime::now() + HOUR;
    let cases = [
        ("seconds", "900".to_owned(), Some(900)),
        ("shorter", "1".into(), Some(100)),
        ("junk", "soon".into(), Some(100)),
        ("negative", "-500".into(), Some(100)),
        ("past", httpdate::fmt_http_date(date - HOUR * 2), Some(100)),
        ("huge", "9".repeat(30), Some(86_400)),
        ("date", httpdate::fmt_http_date(date), None),
    ];
    for (id, value, expected) in cases {
        let receiver =
            Receiver::with(move |_| Reply::status(429).header("retry-after", &value)).await;
        server.connect(id, retrying_destination(id, &receiver.url(), 1, 100_000)).await;
        server.publish_one(id, event("{}")).await;
        let delay = planned_delays(&server, id, 1).await[0];
        expected.inspect(|&seconds| assert_about(delay, seconds));
    }
    let due = time_of(server.deliveries_of("date").await[0].next_attempt_time);
    // An HTTP date drops the fraction of its second.
    assert_about(between(date - Duration::from_secs(1), due), 0);
}

async fn a_retry_waits_for_retry_after(database: Database) {
    let (server, receiver) = failing_shop(&database, 1, 10).await;
    receiver.respond(|_| Reply::status(429).header("retry-after", "1"));
    server.publish_one("orders", event("{}")).await;
    let webhooks = receiver.wait_for(2).await;
    assert!(between(webhooks[0].time, webhooks[1].time) >= Duration::from_secs(1));
    assert_ne!(webhooks[0].header("webhook-timestamp"), webhooks[1].header("webhook-timestamp"));
}
