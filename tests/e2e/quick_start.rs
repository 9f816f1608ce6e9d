//! The first webhook, delivered by outside clients.

use hookwright_harness::*;
use tokio::process::Command;

on_both_databases!(
    ignore = "needs Python's grpcio and standardwebhooks",
    the_python_example_delivers_a_verified_webhook,
);

async fn the_python_example_delivers_a_verified_webhook(database: Database) {
    let (example, generated) =
        (repository().join("examples/python"), database.folder().join("client"));
    stdout_of(Command::new(example.join("generate")).arg(&generated)).await;
    let key = database.create_key("default", "operator").await;
    let server = Server::builder(&database).key(&key).start().await;

    let mut python = Command::new("python3");
    python.arg(example.join("first_webhook.py")).arg(server.address().to_string());
    python.env("PYTHONPATH", generated).env("HOOKWRIGHT_API_KEY", key).env("no_proxy", "127.0.0.1");
    let printed = stdout_of(&mut python).await;

    let attempt = server.attempts_of("").await.remove(0);
    for line in [
        format!("verified {}: {{'order': 42}}", attempt.event_id),
        format!("live log: {} answered 204", attempt.id),
        format!("history: {} answered 204", attempt.id),
    ] {
        assert!(printed.contains(&line), "no {line:?} in {printed}");
    }
}
