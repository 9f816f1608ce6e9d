use base64::{Engine, prelude::BASE64_STANDARD};
use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(
    planted_secrets_show_in_no_log_error_history_or_database_file,
    a_master_key_can_be_added_and_rotated_but_not_lost,
);
on_sqlite!(a_database_password_shows_in_no_message);

const MASTER_KEY: &str = "planted-master-key-0123456789abcdef";
const NEXT_MASTER_KEY: &str = "planted-master-key-fedcba9876543210";

/// All that the database holds: SQLite's files as they are, or a dump of PostgreSQL.
pub async fn stored_bytes(database: &Database) -> Vec<u8> {
    if database.is_postgres() {
        return stdout_of(tokio::process::Command::new("pg_dump").arg(database.url())).await.into();
    }
    let files = std::fs::read_dir(database.folder()).unwrap();
    files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect()
}

/// Looks for the text as it is and in hex, which is how a dump shows bytes.
pub fn holds(bytes: &[u8], text: &str) -> bool {
    let bytes = String::from_utf8_lossy(bytes);
    bytes.contains(text) || bytes.contains(&hex::encode(text))
}

fn planted_destination(id: &str, address: std::net::SocketAddr) -> Destination {
    Destination {
        secret: "planted-signing-secret".into(),
        headers: [("X-Api-Token".into(), "planted-header-value".into())].into(),
        ..retrying_destination(id, &format!("http://ann:planted-password@{address}/"), 1, 10)
    }
}

async fn planted_secrets_show_in_no_log_error_history_or_database_file(database: Database) {
    let api_key = database.create_key("default", "operator").await;
    let builder = Server::builder(&database).key(&api_key).env("HOOKWRIGHT_MASTER_KEY", MASTER_KEY);
    let mut server = builder.flags(&["--log", "trace", "--log-format", "json"]).start().await;
    let echoing = Receiver::with(|webhook| {
        let reply = Reply::status(400).header("x-echo", webhook.header("x-api-token"));
        reply.body(format!("{:?}", webhook.headers))
    })
    .await;
    let closed = Port::reserve();
    server.create_destination(planted_destination("echoing", echoing.address())).await;
    server.create_destination(planted_destination("closed", closed.address())).await;
    server.create_stream(stream("orders", &["echoing", "closed"])).await;
    let rotation = RotateSecretRequest { id: "echoing".into(), ..Default::default() };
    let generated = server.destinations().rotate_secret(rotation).await.answer().secret;
    server.publish_one("orders", event(r#"{"note":"an ordinary payload"}"#)).await;
    let dead = server.wait_for_deliveries("orders", delivery::State::Dead, 2).await;
    assert_eq!(echoing.webhooks()[0].header("x-api-token"), "planted-header-value");

    let attempts = server.attempts_of("").await;
    let mut shown =
        format!("{dead:?} {attempts:?} {:?}", list_destinations(&server).await.answer());
    for id in ["echoing", "closed"] {
        let test = TestDestinationRequest { id: id.into(), ..Default::default() };
        shown += &format!("{:?}", server.destinations().test_destination(test).await.answer());
    }
    let good = planted_destination("new", closed.address());
    for bad in [
        Destination { url: good.url.replace("http", "ftp"), ..good.clone() },
        Destination { url: "http://ann:planted-password@".into(), ..good.clone() },
        Destination { secret: "whsec_planted !".into(), ..good.clone() },
        Destination { headers: [("X-A".into(), "planted\n".into())].into(), ..good.clone() },
    ] {
        shown += try_create_destination(&server, bad).await.invalid("destination").message();
    }
    shown += list_destinations(&server.with_key("hwk_planted"))
        .await
        .refused(Code::Unauthenticated)
        .message();
    shown += &server.http_get("/metrics").await.text().await.unwrap();
    server.kill().await;

    let (logs, stored) = (server.logs(), stored_bytes(&database).await);
    assert!(logs.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    assert!(
        !logs.is_empty() && holds(&stored, "an ordinary payload"),
        "the search must be able to find"
    );
    let basic = BASE64_STANDARD.encode("ann:planted-password");
    for secret in ["planted", &basic, &generated["whsec_".len()..], &api_key] {
        for (place, bytes) in
            [("answers", shown.as_bytes()), ("logs", logs.as_bytes()), ("database", &stored)]
        {
            assert!(!holds(bytes, secret), "{secret} is in the {place}");
        }
    }
}

async fn a_master_key_can_be_added_and_rotated_but_not_lost(database: Database) {
    let (mut server, receiver) = (Server::start(&database).await, Receiver::start().await);
    server.connect("orders", planted_destination("shop", receiver.address())).await;
    server.terminate().await;
    assert!(holds(&stored_bytes(&database).await, "planted-password"));

    let added = ["--master-key", MASTER_KEY];
    let rotated = ["--master-key", NEXT_MASTER_KEY, "--previous-master-key", MASTER_KEY];
    for (n, flags) in [&added, &rotated[..], &rotated[..2]].into_iter().enumerate() {
        let mut server = Server::with_flags(&database, flags).await;
        server.publish_one("orders", event("{}")).await;
        assert!(receiver.wait_for(n + 1).await[n].is_signed_with("planted-signing-secret"));
        server.terminate().await;
        assert!(!holds(&stored_bytes(&database).await, "planted"), "with {flags:?}");
    }

    for flags in [&[][..], &added, &["--master-key", "planted-short"]] {
        let message = Server::builder(&database).flags(flags).refusal().await;
        assert!(message.contains("master") && !message.contains("planted"), "{message}");
    }
}

async fn a_database_password_shows_in_no_message(database: Database) {
    let closed = Port::reserve();
    for scheme in ["postgres", "mysql"] {
        let url = format!("{scheme}://ann:planted-password@{}/hookwright", closed.address());
        let message = Server::builder(&database).database_url(&url).refusal().await;
        assert!(message.contains("database") && !message.contains("planted"), "{message}");
    }
    let mut help = hookwright(&["serve", "--help"]);
    help.env("HOOKWRIGHT_MASTER_KEY", MASTER_KEY)
        .env("HOOKWRIGHT_DATABASE", "postgres://ann:planted@db/x");
    assert!(!stdout_of(&mut help).await.contains("planted"));
}
