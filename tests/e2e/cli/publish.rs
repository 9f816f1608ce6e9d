//! `hookwright publish`.

use super::*;

on_sqlite!(
    one_event_comes_from_an_argument_or_a_file,
    lines_are_the_same_events_however_they_were_saved,
    a_bad_line_is_named_and_the_state_is_clear,
    a_slow_pipe_is_not_kept_waiting,
    a_later_event_is_moved_and_cancelled,
);

async fn one_event_comes_from_an_argument_or_a_file(database: Database) {
    let (_server, receiver, cli) = shop(&database).await;
    let payload = "{\"b\": 1.10,\n \"a\": \"é\"}";
    let id = cli.text(&format!("publish orders '{payload}' --type order.paid")).await;
    let webhook = receiver.wait_for(1).await.remove(0);
    assert_eq!((webhook.id(), webhook.text()), (id.trim(), payload));
    assert_eq!(webhook.header("hookwright-event-type"), "order.paid");

    let saved = from_windows(&format!("{payload}\n"));
    let file = Saved::new(".json", &saved);
    cli.text(&format!("publish orders --file {file}")).await;
    assert_eq!(receiver.wait_for(2).await[1].text(), payload);
    cli.text(&format!("publish orders --file {file} --content-type application/octet-stream"))
        .await;
    assert_eq!(receiver.wait_for(3).await[2].body, saved);
    assert_eq!(cli.text(&format!("events show {id} --payload")).await, payload);

    cli.fails("publish orders {order:1}", 2, "not JSON at column 2").await;
    cli.fails("publish orders", 2, "has no events").await;
    cli.fails("publish nowhere {}", 3, "nowhere").await;
}

async fn lines_are_the_same_events_however_they_were_saved(database: Database) {
    let server = Server::start(&database).await;
    let cli = Cli::at(&server.url());
    cli.text("streams create orders").await;
    let lines: Vec<_> = (0..1200).map(|n| format!("{{\"n\": {n}, \"é\": 1.0}}")).collect();
    let (code, ids, _) =
        cli.piped("publish orders --idempotency-key run", lines.join("\n").as_bytes()).await;
    assert_eq!(code, 0);
    let file = Saved::new(".jsonl", from_windows(&format!("\n{}\n", lines.join(" \n\n"))));
    assert_eq!(cli.text(&format!("publish orders --idempotency-key run --file {file}")).await, ids);
    let stored =
        server.events_of("orders").await.into_iter().rev().map(|event| event.body.unwrap());
    assert!(stored.eq(lines.into_iter().map(v1::event::Body::Payload)));

    let envelope = br#"{"eventType": "a", "attributes": {"k": "v"}, "payload": {"n": 1.50}}"#;
    let (_, id, _) = cli.piped("publish orders --envelope -a more=yes", envelope).await;
    let event = cli.json(&format!("events show {id}")).await;
    assert_eq!(event["payload"], r#"{"n": 1.50}"#);
    assert_eq!(event["attributes"], serde_json::json!({ "k": "v", "more": "yes" }));
    let (_, copy, _) = cli.piped("publish orders --envelope", event.to_string().as_bytes()).await;
    assert_eq!(cli.json(&format!("events show {copy}")).await["payload"], event["payload"]);
}

async fn a_bad_line_is_named_and_the_state_is_clear(database: Database) {
    let (server, _receiver, cli) = shop(&database).await;
    let lines = "{}\n{}\n\n{oops}\n{}\n";
    let file = Saved::new(".txt", lines);
    cli.fails(&format!("publish orders --lines --file {file}"), 2, "line 4: not JSON").await;
    let legacy = Saved::new(".jsonl", b"{}\n\"caf\xe9\"");
    cli.fails(&format!("publish orders --file {legacy}"), 2, "line 2: not valid UTF-8").await;
    let refused = Saved::new(".jsonl", "\n{\"payload\": 1, \"eventType\": \"a\\nb\"}");
    cli.fails(&format!("publish orders --envelope --file {refused}"), 2, "line 2: event_type")
        .await;
    assert_eq!(server.events_of("orders").await, []);

    let (code, ids, stderr) = cli.piped("publish orders", lines.as_bytes()).await;
    assert!(
        stderr.contains("Published 2 events, up to line 2.") && stderr.contains("line 4: "),
        "{stderr}"
    );
    assert_eq!((code, ids.lines().count(), server.events_of("orders").await.len()), (2, 2, 2));
}

async fn a_slow_pipe_is_not_kept_waiting(database: Database) {
    let (_server, receiver, cli) = shop(&database).await;
    let mut child =
        cli.command("publish orders").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // Publishing goes on though nobody reads the ids.
    drop(child.stdout.take());
    for count in 1..=3 {
        child.stdin.as_mut().unwrap().write_all(format!("{count}\n").as_bytes()).await.unwrap();
        assert_eq!(receiver.wait_for(count).await[count - 1].json(), count);
    }
    assert!(child.wait().await.unwrap().success());
}

async fn a_later_event_is_moved_and_cancelled(database: Database) {
    let (_server, receiver, cli) = shop(&database).await;
    let moved = cli.text("publish orders 1 --at 2h").await;
    let cancelled = cli.text("publish orders 2 --at 2h").await;
    assert_eq!(cli.json_lines("events list --scheduled").await.len(), 2);
    assert_eq!(cli.json(&format!("events cancel {cancelled}")).await["state"], "CANCELLED");
    cli.text(&format!("events reschedule {moved} --at now")).await;
    assert_eq!(receiver.wait_for(1).await[0].id(), moved.trim());
    cli.fails(&format!("events cancel {moved}"), 4, "").await;
}
