//! Values from the environment are applied, and never shown.

use super::*;

on_sqlite!(changed_secrets_are_applied_and_not_shown, a_hidden_url_is_kept_and_not_guessed);

const SECRETS: &str = "
chains:
  - id: 31337
    rpc_urls: ['http://%NODE/${NODE_KEY}']
    rpc_headers: [{name: X-Key, value: '${NODE_HEADER}'}]
destinations:
  - id: shop
    url: http://user:${PASSWORD}@%RECEIVER/
    secret: ${SECRET}
    headers:
      Authorization: Bearer ${TOKEN}
  - id: chat
    url: http://%RECEIVER/${HOOK}
streams:
  - id: orders
    connections: [{destination_id: shop}]
sources:
  - id: github
    stream_id: orders
    webhook: {provider: github, secret: '${GITHUB}'}
";
const NAMES: [&str; 7] =
    ["NODE_KEY", "NODE_HEADER", "PASSWORD", "SECRET", "TOKEN", "HOOK", "GITHUB"];

async fn changed_secrets_are_applied_and_not_shown(database: Database) {
    let mut project = Workspace::start(&database).await;
    NAMES.iter().for_each(|name| project.set(name, &format!("classified-old-{name}")));
    let ran = project.apply(SECRETS, "").await;
    assert!(ran.code == 0 && !format!("{ran:?}").contains("classified"), "{ran:?}");
    assert!(ran.err.contains("destination chat: its secret was generated"), "{ran:?}");

    NAMES.iter().for_each(|name| project.set(name, &format!("classified-new-{name}")));
    let token = "classified: [a, #b] *c ${HOOK}";
    project.set("TOKEN", token);
    assert!(!project.apply(SECRETS, "--dry-run --json").await.ok().contains("classified"));
    let expected = "\
~ chain 31337
    ~ rpc_headers[0].value: *** (changed)
    ~ rpc_urls[0]: *** (changed)
~ destination shop
    ~ headers.Authorization: *** (changed)
    ~ secret: *** (changed)
    ~ url: *** (changed)
~ destination chat
    ~ url: *** -> http://%RECEIVER/${HOOK}
~ source github
    ~ webhook.secret: *** (changed)
0 created, 4 updated, 0 deleted, 1 unchanged.
";
    let expected = expected.replace("%RECEIVER", &project.receiver.address().to_string());
    assert_eq!(project.apply(SECRETS, "").await.ok(), expected);
    project.assert_matches(SECRETS).await;

    project.server.publish_one("orders", event("{}")).await;
    let webhook = project.receiver.wait_for(1).await.remove(0);
    assert_eq!(webhook.header("authorization"), format!("Bearer {token}"));
    assert!(
        webhook.is_signed_with("classified-old-SECRET")
            && webhook.is_signed_with("classified-new-SECRET")
    );

    project.set("SECRET", "classified-last");
    project.apply(SECRETS, "--secret-overlap 31d").await.fails(2, "at most 30d");
    project.apply(SECRETS, "--secret-overlap 0s").await.ok();
    project.server.publish_one("orders", event("{}")).await;
    let webhook = project.receiver.wait_for(2).await.remove(1);
    assert!(
        webhook.is_signed_with("classified-last")
            && !webhook.is_signed_with("classified-new-SECRET")
    );

    let wrong =
        "streams:\n- id: a\n  connections:\n  - destination_id: ${HOOK}\n    filter: 1 ${SECRET}\n";
    let ran = project.apply(wrong, "").await.fails(2, "there is no destination ${HOOK}");
    assert!(ran.err.contains("not valid CEL") && !ran.err.contains("classified"), "{ran:?}");
}

async fn a_hidden_url_is_kept_and_not_guessed(database: Database) {
    let project = Workspace::start(&database).await;
    let file = |a, b| {
        format!("chains: [{{id: 31337, rpc_urls: ['http://%NODE/{a}', 'http://%NODE/{b}']}}]")
    };
    project.apply(&file("one", "two"), "").await.ok();
    project.assert_matches(&file("***", "***")).await;
    project.apply(&file("new", "***"), "").await.fails(2, "rpc_urls[1]: is hidden");

    let file = |url| format!("destinations: [{{id: chat, url: '{url}'}}]");
    project.apply(&file("http://%RECEIVER/token"), "--prune").await.ok();
    project.assert_matches(&file("http://%RECEIVER/***")).await;
    project.apply(&file("http://%NODE/***"), "").await.fails(2, "no such URL is saved");
}
