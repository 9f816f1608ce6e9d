//! Creating, editing, listing and deleting.

use serde_json::json;

use super::*;

on_sqlite!(
    an_edit_changes_what_it_names_and_keeps_the_rest,
    what_show_prints_can_be_edited_and_read_back,
    connections_are_added_changed_and_removed_one_by_one,
    verbs_change_state_and_say_so,
    schedules_projects_and_nodes_are_managed,
    lists_page_through_everything_and_keep_text_harmless,
);

async fn an_edit_changes_what_it_names_and_keeps_the_rest(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let cli = Cli::at(&server.url());
    let url = format!("http://ann:pw@{}/", receiver.address());
    let flags =
        "-H 'X-Keep: 1' -H 'X-Drop: 2' --timeout 2s --retry-intervals 1m,2h --breaker-threshold 9";
    let created = cli.json(&format!("destinations create shop --url {url} {flags}")).await;
    assert_eq!(created["retryPolicy"]["intervals"], json!(["60s", "7200s"]));

    let edit = "destinations edit shop -H 'X-New: 3' --remove-header x-drop --breaker-cooldown 5m --max-retries 1";
    let edited = cli.json(edit).await;
    assert_eq!(edited["timeout"], "2s");
    assert_eq!(edited["retryPolicy"]["intervals"], created["retryPolicy"]["intervals"]);
    assert_eq!(edited["retryPolicy"]["maxRetries"], 1);
    assert_eq!(edited["circuitBreaker"]["failureThreshold"], 9);
    assert_eq!(edited["circuitBreaker"]["cooldown"], "300s");

    cli.text("destinations test shop").await;
    let webhook = &receiver.webhooks()[0];
    assert_eq!(["x-keep", "x-drop", "x-new"].map(|name| webhook.header(name)), ["1", "", "3"]);
    assert_eq!(webhook.header("authorization"), "Basic YW5uOnB3");
    assert!(webhook.is_signed_with(created["secret"].as_str().unwrap()));

    let reset = "destinations edit shop --backoff doubling --reset timeout --reset circuit_breaker.cooldown";
    let shown = cli.text(reset).await;
    for line in ["timeout: 30s", "  intervals: 1s", "  cooldown: 1m", "  failure_threshold: 9"] {
        assert!(shown.lines().any(|shown| shown == line), "{line} in {shown}");
    }
    assert_eq!(
        cli.json("destinations edit shop --retry-preset moralis").await["retryPolicy"]["maxRetries"],
        7
    );
    cli.fails("destinations edit shop --timeout 30", 2, "a number and a unit").await;
    cli.fails("destinations edit shop --timeout 1h", 2, "timeout").await;
    cli.fails("destinations edit shop --reset state", 2, "use one of url").await;
    cli.fails(&format!("destinations create shop --url {url}"), 4, "shop").await;
    cli.text("destinations delete shop").await;
    cli.fails("destinations show shop", 3, "shop").await;
}

async fn what_show_prints_can_be_edited_and_read_back(database: Database) {
    let (_server, _receiver, cli) = shop(&database).await;
    let mut stream = cli.json("streams show orders").await;
    stream["tag"] = "café".into();
    stream["healthPolicy"]["probeInterval"] = "2m".into();
    let file = Saved::new(".json", from_windows(&format!("{stream:#}")));
    for line in ["streams edit orders", "streams create copy"] {
        let saved = cli.json(&format!("{line} --file {file}")).await;
        assert_eq!(
            (&saved["tag"], &saved["connections"]),
            (&stream["tag"], &stream["connections"])
        );
        assert_eq!(saved["healthPolicy"]["probeInterval"], "120s");
    }
    cli.fails(&format!("streams edit copy --file {file}"), 2, "id: cannot change").await;
    let misspelt = Saved::new(".json", "{\n\"tag\": \"x\",\n\"conections\": []}");
    cli.fails(&format!("streams edit orders --file {misspelt}"), 2, "line 3: conections").await;
    assert_eq!(cli.json("streams show orders").await["tag"], "café");
}

async fn connections_are_added_changed_and_removed_one_by_one(database: Database) {
    let (server, receiver, cli) = shop(&database).await;
    server.create_destination(destination("audit", &receiver.url())).await;
    let connections = async || {
        let all = server.get_stream("orders").await.connections.into_iter();
        let mut all: Vec<_> =
            all.map(|c| format!("{}|{}|{}", c.destination_id, c.filter, c.transform)).collect();
        all.sort();
        all
    };
    cli.text("streams connect orders audit --filter 'payload.n > 1'").await;
    cli.text("streams connect orders audit --transform payload.n").await;
    assert_eq!(connections().await, ["audit|payload.n > 1|payload.n", "shop||"]);
    cli.text("streams edit orders --to audit").await;
    assert_eq!(connections().await, ["audit|payload.n > 1|payload.n"]);
    cli.fails("streams connect orders audit --filter '1 +'", 2, "filter").await;
    cli.fails("streams disconnect orders shop", 3, "no connection").await;
    cli.text("streams disconnect orders audit").await;
    assert_eq!(connections().await, [""; 0]);
}

async fn verbs_change_state_and_say_so(database: Database) {
    let (_server, receiver, cli) = shop(&database).await;
    for (line, state) in [
        ("streams pause orders", "PAUSED"),
        ("streams duplicate orders copy", "ACTIVE"),
        ("streams resume orders", "ACTIVE"),
        ("destinations disable shop", "DISABLED"),
        ("destinations enable shop", "ENABLED"),
        ("destinations reset-breaker shop", "ENABLED"),
    ] {
        let shown = cli.text(line).await;
        assert!(shown.contains(state), "{line}: {shown}");
    }
    let rotated = cli.json("destinations rotate-secret shop --overlap 1h").await;
    receiver.set_status(503);
    cli.fails("destinations test shop", 1, "503").await;
    assert!(receiver.webhooks()[0].is_signed_with(rotated["secret"].as_str().unwrap()));
    cli.text("streams delete copy").await;
    cli.fails("streams pause copy", 3, "copy").await;
}

async fn schedules_projects_and_nodes_are_managed(database: Database) {
    let (_server, _receiver, cli) = shop(&database).await;
    let create = "schedules create report --stream orders --cron '0 9 1 1 *' --type report.due";
    cli.fails(create, 2, "--payload is required").await;
    cli.text(&format!("{create} --payload {{}}")).await;
    let edited = cli.json("schedules edit report --time-zone Asia/Tokyo -a team=sales").await;
    assert!(edited["nextRunTime"].as_str().unwrap().ends_with("-01-01T00:00:00Z"), "{edited}");
    assert_eq!(edited["event"]["eventType"], "report.due");
    assert_eq!(edited["event"]["attributes"], json!({ "team": "sales" }));
    assert_eq!(cli.json("schedules pause report").await["state"], "PAUSED");
    assert_eq!(cli.json("schedules resume report").await["state"], "ACTIVE");
    assert!(cli.text("schedules list --stream orders").await.contains("Asia/Tokyo  0 9 1 1 *"));
    cli.text("schedules delete report").await;
    cli.fails("schedules show report", 3, "report").await;

    cli.text("projects create acme --description old").await;
    cli.text("projects edit acme --description ''").await;
    assert_eq!(cli.json("projects show acme").await["description"], "");
    cli.text("projects delete acme").await;
    assert_eq!(cli.json("projects list").await["id"], "default");
    assert_eq!(cli.json("nodes list").await["delivers"], true);
}

async fn lists_page_through_everything_and_keep_text_harmless(database: Database) {
    let server = Server::start(&database).await;
    let cli = Cli::at(&server.url());
    cli.text("streams create orders").await;
    let mut ids = server.publish("orders", numbered_events(0..1100)).await;
    ids.push(server.publish_one("orders", event("\x1b[2J\u{9b}\nforged")).await);
    ids.reverse();
    for (flag, count) in [("", 50), ("--limit 1050", 1050), ("--all", 1101), ("--until 1h", 0)] {
        let (_, table, note) = cli.piped(&format!("events list --stream orders {flag}"), b"").await;
        let listed: Vec<_> =
            table.lines().skip(1).map(|line| line.split(' ').next().unwrap()).collect();
        assert_eq!(listed, ids[..count], "{flag}");
        assert_eq!(note.contains("For more"), [50, 1050].contains(&count), "{flag}: {note}");
    }
    for line in ["events list -n 1", "events list -n 1 --json", &format!("events show {}", ids[0])]
    {
        let shown = cli.text(line).await;
        assert!(shown.contains("forged") && !shown.contains(['\x1b', '\u{9b}']), "{shown}");
    }

    let mut command = cli.command("events list --all --json");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().await.unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "a closed pipe gave {output:?}");
}
