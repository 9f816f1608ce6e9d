//! The outbox, brokers, and receivers that need more than a secret.

mod certificates;
mod guard;
mod jetstream_destination;
mod jetstream_source;
mod manage;
mod oauth2;
mod outbox;
mod rabbitmq;
mod shaping;
mod signatures;
mod sqs;

use hookwright_harness::{
    v1::{failure::Cause, source::Kind, *},
    *,
};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::support::*;

/// A command for a script of `tools`, which use outside libraries.
fn tool(name: &str) -> Command {
    let mut command = Command::new(if name.ends_with(".py") { "python3" } else { "node" });
    command
        .arg(repository().join("tests/e2e/integrations/tools").join(name))
        .env("no_proxy", "127.0.0.1");
    command
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Runs `script` in a shell that finds the binary, pointed at `server`.
async fn shell(server: &Server, folder: &std::path::Path, script: &str) -> String {
    let path =
        format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = Command::new("bash");
    command.args(["-e", "-o", "pipefail", "-c", script]).current_dir(folder);
    stdout_of(command.env("PATH", path).env("HOOKWRIGHT_SERVER", server.url())).await
}

/// The commands under `heading` in a page of the manual, with this test's addresses in place of the
/// page's. Each of those must occur.
fn commands(page: &str, heading: &str, addresses: &[(&str, &str)]) -> String {
    let page = std::fs::read_to_string(repository().join("docs").join(page)).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = section.split("```sh\n").skip(1).map(|it| it.split("```").next().unwrap());
    let script = addresses.iter().fold(blocks.collect::<String>(), |script, (old, new)| {
        assert!(script.contains(old), "no {old} in {script}");
        script.replace(old, new)
    });
    assert!(!script.is_empty() && !script.contains("example.com"), "{script}");
    script
}

async fn test(api: &Api, id: &str) -> TestDestinationResponse {
    let request = TestDestinationRequest { id: id.into(), ..Default::default() };
    api.destinations().test_destination(request).await.answer()
}

#[track_caller]
fn assert_failed(outcome: &TestDestinationResponse, cause: Cause, words: &str) {
    assert!(outcome.cause() == cause && outcome.error.contains(words), "{outcome:?}");
}

/// Creates `destination` under a new id, and sends it a test webhook.
async fn try_out(api: &Api, destination: Destination) -> TestDestinationResponse {
    test(api, &api.create_destination(Destination { id: String::new(), ..destination }).await.id)
        .await
}

/// Publishes `event` to a stream of its own that leads to `url`, and returns the first attempt.
async fn attempt_of(api: &Api, url: &str, event: Event) -> Attempt {
    let id = format!("own-{}", fastrand::u32(..));
    api.connect(&id, destination(&id, url)).await;
    api.publish_one(&id, event).await;
    api.wait_for_attempts(&id, 1).await.remove(0)
}

fn tls(authority: &Authority, identity: Option<&Identity>) -> Option<Tls> {
    Some(Tls {
        client_certificate: identity.map(|it| it.certificate.text.clone()).unwrap_or_default(),
        client_key: identity.map(|it| it.key.text.clone()).unwrap_or_default(),
        ca_certificates: authority.certificate.text.clone(),
    })
}

pub fn outbox(url: &str) -> Kind {
    Kind::Outbox(source::Outbox { database_url: url.into(), ..Default::default() })
}

pub fn jetstream(url: &str) -> Kind {
    Kind::Jetstream(source::JetStream {
        url: url.into(),
        stream: "ORDERS".into(),
        ..Default::default()
    })
}

pub async fn create_outbox_table(database: &Database) {
    database.execute(&stdout_of(&mut hookwright(&["outbox", "schema"])).await).await;
}

/// A source of the stream `orders`.
pub async fn create_source(api: &Api, id: &str, kind: Kind) -> Call<Source> {
    let source = Source {
        id: id.into(),
        stream_id: "orders".into(),
        kind: Some(kind),
        ..Default::default()
    };
    api.sources().create_source(CreateSourceRequest { source: Some(source) }).await
}

async fn get_source(api: &Api, id: &str) -> Source {
    api.sources().get_source(GetSourceRequest { id: id.into() }).await.answer()
}

async fn wait_for_source(
    api: &Api,
    id: &str,
    what: &str,
    is_so: impl Fn(&Source) -> bool,
) -> Source {
    eventually(what, async || Some(get_source(api, id).await).filter(&is_so)).await
}

pub async fn caught_up(api: &Api, id: &str) -> Source {
    wait_for_source(api, id, "no lag", |it| {
        it.state() == source::State::Active && it.lag == Some(0)
    })
    .await
}

async fn failing(api: &Api, id: &str, words: &str) -> Source {
    wait_for_source(api, id, words, |it| {
        it.state() == source::State::Failing && it.last_error.contains(words)
    })
    .await
}
