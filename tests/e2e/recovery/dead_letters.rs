use hookwright_harness::{
    v1::{discard_dead_letters_request::Selection, failure::Cause, *},
    *,
};

use crate::support::*;

on_both_databases!(
    dead_letters_are_listed_counted_by_cause_and_discarded,
    one_call_replays_every_dead_letter_once_despite_a_crash,
);

async fn dead_letters_are_listed_counted_by_cause_and_discarded(database: Database) {
    let ((server, _receiver), closed) = (failing_shop(&database, 0, 10).await, Port::reserve());
    server.connect("users", retrying_destination("closed", &closed.url(), 0, 10)).await;
    server.publish("users", numbered_events(0..2)).await;
    let mark = time_mark().await;
    let mut orders = server.publish("orders", numbered_events(0..5)).await;
    wait_for_dead_letters(&server, 7).await;

    let all = DeadLetterFilter::default;
    let groups = count_dead_letters(&server, all()).await.groups;
    let groups: Vec<_> = groups.iter().map(|group| (group.cause(), group.count)).collect();
    assert_eq!(groups, [(Cause::HttpStatus, 5), (Cause::Connect, 2)]);
    let list = async |filter| {
        let request =
            ListDeadLettersRequest { filter: Some(filter), page_size: 2, ..Default::default() };
        all_pages!(server.dead_letters(), list_dead_letters, request, deliveries)
    };
    let unreachable = DeadLetterFilter { cause: Cause::Connect.into(), ..all() };
    for (filter, count) in [
        (unreachable.clone(), 2),
        (DeadLetterFilter { stream_id: "orders".into(), ..all() }, 5),
        (DeadLetterFilter { destination_id: "closed".into(), ..all() }, 2),
        (DeadLetterFilter { destination_id: "shop".into(), ..unreachable.clone() }, 0),
        (DeadLetterFilter { start_time: mark, ..all() }, 5),
        (DeadLetterFilter { end_time: mark, ..all() }, 2),
    ] {
        assert_eq!(list(filter.clone()).await.len(), count, "{filter:?}");
        assert_eq!(count_dead_letters(&server, filter).await.total_count, count as u64);
    }

    let discard = async |selection| {
        server.dead_letters().discard_dead_letters(DiscardDeadLettersRequest { selection }).await
    };
    discard(None).await.refused(Code::InvalidArgument);
    assert_eq!(discard(Some(Selection::Filter(unreachable))).await.answer().discarded_count, 2);
    let newest = list(all()).await.remove(0).id;
    assert_eq!(discard(Some(Selection::DeliveryId(newest))).await.answer().discarded_count, 1);
    orders.pop();
    assert_eq!(list(all()).await.into_iter().map(|d| d.event_id).rev().collect::<Vec<_>>(), orders);
    server.wait_for_deliveries("", delivery::State::Dead, 7).await;
}

async fn one_call_replays_every_dead_letter_once_despite_a_crash(database: Database) {
    const COUNT: usize = 5000;
    let (mut server, receiver) = failing_shop(&database, 0, 10).await;
    server.publish("orders", numbered_events(0..COUNT)).await;
    wait_for_dead_letters(&server, COUNT).await;

    // The endpoint hangs midway, which holds the job there until the crash.
    let mut answered = 0;
    receiver.respond(move |_| {
        answered += 1;
        if answered > 500 { Reply::ok().held() } else { Reply::ok() }
    });
    let job = create_job(&server, all_dead_letters(), false).await.answer();
    receiver.wait_for(COUNT + 501).await;
    let midway = get_job(&server, &job.id).await;
    assert!((500..COUNT as u64).contains(&midway.processed_count), "{midway:?}");
    server.kill().await;
    receiver.release();
    server.restart().await;

    let job = finished_job(&server, &job.id).await;
    assert_eq!(job.state(), replay_job::State::Succeeded);
    assert_eq!([job.total_count, job.processed_count, job.replayed_count], [COUNT as u64; 3]);
    wait_until_drained(&server, "orders").await;
    let (replays, originals): (Vec<_>, Vec<_>) =
        server.deliveries_of("orders").await.into_iter().partition(|d| d.replay);
    assert!(replays.iter().all(|replay| replay.state() == delivery::State::Succeeded));
    assert!(
        sorted(replays.iter().map(|d| &d.replay_of)) == sorted(originals.iter().map(|d| &d.id))
    );
    assert_eq!(dead_letter_total(&server).await, 0);
    let mut replayed = sorted(numbers(&receiver.webhooks()[COUNT..]));
    assert!(replayed.len() <= COUNT + 5 * 64, "only requests in flight may repeat");
    replayed.dedup();
    assert_eq!(replayed.len(), COUNT);
}
