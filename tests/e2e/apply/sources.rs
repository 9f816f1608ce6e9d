//! `hookwright sources`.

use serde_json::json;

use super::*;

on_sqlite!(a_source_is_managed_from_the_command_line);

async fn a_source_is_managed_from_the_command_line(database: Database) {
    let project = Workspace::start(&database).await;
    project.server.connect("orders", destination("shop", &project.receiver.url())).await;
    project.run("sources create --stream orders").await.fails(2, "--provider is required");
    project.run("sources create --provider none").await.fails(2, "--stream is required");
    let create = "sources create partner --stream orders --provider hmac --secret classified \
                  --hmac-header X-Sig --hmac-encoding base64 --event-type /kind --event-id X-Id";
    let webhook = project.json(create).await[0]["webhook"].clone();
    assert_eq!([&webhook["secret"], &webhook["hmac"]["encoding"]], ["***", "BASE64"]);
    assert_eq!(
        [&webhook["eventType"], &webhook["eventId"]],
        [&json!({ "pointer": "/kind" }), &json!({ "header": "X-Id" })]
    );

    let url = format!("{}{}", project.server.url(), webhook["path"].as_str().unwrap());
    let post =
        async || http_client().post(&url).body(r#"{"kind":"paid"}"#).send().await.unwrap().status();
    project.run("sources edit partner --hmac-prefix v1=").await.ok();
    assert_eq!(post().await, 401);
    project.run("sources edit partner --provider none").await.ok();
    assert!(post().await.is_success());
    assert_eq!(project.server.events_of("orders").await[0].event_type, "paid");

    let list = project.run("sources list --stream orders").await.ok();
    let row: Vec<_> = list.lines().nth(1).unwrap().split_whitespace().take(4).collect();
    assert_eq!(row, ["partner", "ACTIVE", "orders", "NONE"]);
    assert_eq!(project.run("sources delete partner").await.ok(), "Deleted source partner.\n");
    project.run("sources show partner").await.fails(3, "there is no source partner");
}
