use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    a_scheduled_event_waits_for_its_time_across_a_crash,
    a_scheduled_event_can_be_moved_or_cancelled_until_it_is_due,
    a_schedule_is_checked_edited_paused_and_deleted,
    an_occurrence_fires_once_across_restarts,
    after_downtime_one_run_stands_for_all_that_were_missed,
    schedules_and_filters_use_the_newer_time_zone_rules,
);

fn later(span: Duration, n: usize) -> Event {
    Event { deliver_time: Some(from_now(span)), ..numbered_events(n..n + 1).remove(0) }
}

fn schedule(id: &str, cron: &str, time_zone: &str) -> Schedule {
    Schedule {
        id: id.into(),
        stream_id: "orders".into(),
        cron: cron.into(),
        time_zone: time_zone.into(),
        event: Some(Event { event_type: "tick".into(), ..event("{}") }),
        ..Default::default()
    }
}

async fn create(api: &Api, schedule: Schedule) -> Call<Schedule> {
    api.schedules().create_schedule(CreateScheduleRequest { schedule: Some(schedule) }).await
}

async fn get(api: &Api, id: &str) -> Call<Schedule> {
    api.schedules().get_schedule(GetScheduleRequest { id: id.into() }).await
}

fn next_run_hour_in_utc(schedule: &Schedule) -> i64 {
    schedule.next_run_time.unwrap().seconds % 86_400 / 3600
}

async fn a_scheduled_event_waits_for_its_time_across_a_crash(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    let event = later(Duration::from_secs(3), 0);
    let id = server.publish_one("orders", event.clone()).await;
    server.restart().await;

    let webhook = &receiver.wait_for(1).await[0];
    assert_eq!(webhook.id(), id);
    assert!(webhook.time + Duration::from_millis(1) >= time_of(event.deliver_time));
    assert_eq!(get_event(&server, &id).await.answer().state(), event::State::Dispatched);
    receiver.stays_at(1).await;
}

async fn a_scheduled_event_can_be_moved_or_cancelled_until_it_is_due(database: Database) {
    let (server, receiver) = shop(&database).await;
    let past = Event { deliver_time: Some(UNIX_EPOCH.into()), ..later(HOUR, 3) };
    let ids =
        server.publish("orders", vec![later(HOUR, 0), later(HOUR, 1), later(HOUR, 2), past]).await;
    assert_eq!(numbers(&receiver.wait_for(1).await), [3]);
    let reschedule = async |id: &str, span| {
        let request = RescheduleEventRequest { id: id.into(), deliver_time: Some(from_now(span)) };
        server.events().reschedule_event(request).await
    };
    let cancel =
        async |id: &str| server.events().cancel_event(CancelEventRequest { id: id.into() }).await;

    assert_eq!(cancel(&ids[0]).await.answer().state(), event::State::Cancelled);
    reschedule(&ids[1], Duration::from_millis(200)).await.answer();
    assert_eq!(numbers(&receiver.wait_for(2).await), [3, 1]);

    reschedule(&ids[0], Duration::ZERO).await.refused(Code::FailedPrecondition);
    reschedule(&ids[1], HOUR).await.refused(Code::FailedPrecondition);
    cancel(&ids[1]).await.refused(Code::FailedPrecondition);
    let waiting = ListEventsRequest { scheduled_only: true, ..Default::default() };
    let waiting = server.history().list_events(waiting).await.answer().events;
    assert_eq!(waiting.iter().map(|event| &event.id).collect::<Vec<_>>(), [&ids[2]]);
    assert_eq!(server.deliveries_of("orders").await.len(), 2);
}

async fn a_schedule_is_checked_edited_paused_and_deleted(database: Database) {
    let (server, _receiver) = shop(&database).await;
    for cron in ["", "* * * * * *", "61 * * * *", "0 0 30 2 *"] {
        create(&server, schedule("report", cron, "")).await.invalid("schedule.cron");
    }
    let winter = schedule("report", "0 9 15 1 *", "Europe/Berlin");
    create(&server, Schedule { time_zone: "Berlin".into(), ..winter.clone() })
        .await
        .invalid("schedule.time_zone");
    create(&server, Schedule { event: None, ..winter.clone() }).await.invalid("schedule.event");
    create(&server, Schedule { stream_id: "nobody".into(), ..winter.clone() })
        .await
        .refused(Code::NotFound);
    assert_eq!(next_run_hour_in_utc(&create(&server, winter.clone()).await.answer()), 8);
    create(&server, winter).await.refused(Code::AlreadyExists);

    let request = UpdateScheduleRequest {
        schedule: Some(schedule("report", "0 9 15 7 *", "")),
        update_mask: mask(&["cron"]),
    };
    let summer = server.schedules().update_schedule(request).await.answer();
    assert_eq!(next_run_hour_in_utc(&summer), 7);

    let paused = server
        .schedules()
        .pause_schedule(PauseScheduleRequest { id: "report".into() })
        .await
        .answer();
    assert_eq!((paused.state(), paused.next_run_time), (schedule::State::Paused, None));
    let resumed = server
        .schedules()
        .resume_schedule(ResumeScheduleRequest { id: "report".into() })
        .await
        .answer();
    assert_eq!(
        (resumed.state(), resumed.next_run_time),
        (schedule::State::Active, summer.next_run_time)
    );

    create(&server, schedule("audit", "0 0 1 1 *", "")).await.answer();
    let request =
        ListSchedulesRequest { stream_id: "orders".into(), page_size: 1, ..Default::default() };
    let listed = all_pages!(server.schedules(), list_schedules, request, schedules);
    assert_eq!(listed.iter().map(|s| &*s.id).collect::<Vec<_>>(), ["audit", "report"]);
    server
        .schedules()
        .delete_schedule(DeleteScheduleRequest { id: "report".into(), ..Default::default() })
        .await
        .answer();
    get(&server, "report").await.refused(Code::NotFound);
    server
        .streams()
        .delete_stream(DeleteStreamRequest { id: "orders".into(), ..Default::default() })
        .await
        .answer();
    get(&server, "audit").await.refused(Code::NotFound);
}

/// Waits for the next minute of the real clock. On PostgreSQL a second node competes for the run.
async fn an_occurrence_fires_once_across_restarts(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    let _rival = if database.is_postgres() { Some(Server::start(&database).await) } else { None };
    create(&server, schedule("paused", "* * * * *", "")).await.answer();
    server.schedules().pause_schedule(PauseScheduleRequest { id: "paused".into() }).await.answer();
    let before = server.events_of("orders").await.len();
    let due = create(&server, schedule("tick", "* * * * *", "")).await.answer().next_run_time;
    server.restart().await;
    tokio::time::sleep(time_of(due).duration_since(SystemTime::now()).unwrap_or_default()).await;

    server.restart().await;
    server.wait_for_attempts("orders", before + 1).await;
    server.restart().await;

    let fired = get(&server, "tick").await.answer();
    assert_eq!(fired.last_run_time, due);
    assert_eq!(time_of(fired.next_run_time), time_of(due) + Duration::from_secs(60));
    let events = server.events_of("orders").await;
    assert_eq!((events.len(), &*events[0].attributes["schedule_id"]), (before + 1, "tick"));
    assert!(time_of(events[0].create_time) >= time_of(due));
    assert_eq!(receiver.webhooks().pop().unwrap().header("hookwright-event-type"), "tick");
}

async fn after_downtime_one_run_stands_for_all_that_were_missed(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    let far_hour = (between(UNIX_EPOCH, SystemTime::now()).as_secs() / 3600 + 12) % 24;
    let created =
        create(&server, schedule("daily", &format!("0 {far_hour} * * *"), "")).await.answer();
    server.terminate().await;

    // As if the server had been down for ten days.
    database.execute("UPDATE schedules SET next_run_at = next_run_at - 10 * 86400000").await;
    server.restart().await;

    server.wait_for_attempts("orders", 1).await;
    server.restart().await;
    receiver.stays_at(1).await;
    assert_eq!(get(&server, "daily").await.answer().next_run_time, created.next_run_time);
}

/// A folder of time zone rules in which Berlin is always five hours ahead of UTC.
fn rules_of_release(release: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    // TZif, version 1: a header that announces one offset and four bytes of names, then those.
    let numbers = [0, 0, 0, 0, 1, 4, 5 * 3600].map(i32::to_be_bytes).concat();
    let berlin = [b"TZif", &[0; 16][..], &numbers, b"\0\0+05\0"].concat();
    std::fs::create_dir(folder.path().join("Europe")).unwrap();
    std::fs::write(folder.path().join("Europe/Berlin"), berlin).unwrap();
    std::fs::write(folder.path().join("tzdata.zi"), format!("# version {release}\n")).unwrap();
    folder
}

async fn schedules_and_filters_use_the_newer_time_zone_rules(database: Database) {
    let receiver = Receiver::start().await;
    for (sent, (release, berlin_offset)) in [("2025b", 1), ("2999a", 5)].into_iter().enumerate() {
        let rules = rules_of_release(release);
        let builder = Server::builder(&database).env("TZDIR", rules.path().to_str().unwrap());
        let mut server = builder.start().await;
        if sent == 0 {
            server.connect("orders", destination("shop", &receiver.url())).await;
            let filter = "timestamp(0).getHours('Europe/Berlin') == payload.offset".into();
            let connections = vec![Connection { filter, ..connection("shop") }];
            let stream = Stream { connections, ..stream("orders", &[]) };
            update_stream(&server, stream, &["connections"]).await.answer();
        }

        // The folder lacks Vancouver, whose bundled rules have kept summer time since 2026.
        for (zone, offset) in [("Europe/Berlin", berlin_offset), ("America/Vancouver", -7)] {
            let created = create(&server, schedule("", "0 9 15 1 *", zone)).await.answer();
            assert_eq!(next_run_hour_in_utc(&created), 9 - offset, "{zone} with {release}");
        }
        let payload = format!(r#"{{"offset":{berlin_offset}}}"#);
        server.publish_one("orders", event(&payload)).await;
        assert_eq!(receiver.wait_for(sent + 1).await[sent].text(), payload);
        server.terminate().await;
    }
}
