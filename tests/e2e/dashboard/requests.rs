//! A request as it was sent, and as a curl command.

use std::process::Stdio;

use hookwright_harness::{
    v1::{event::Body, *},
    *,
};
use tokio::process::Command;

use super::{scene::HOSTILE, visitor::Visitor};

on_sqlite!(ignore = "needs curl", the_curl_command_repeats_the_request_whatever_bytes_it_has);

/// Runs `command` in an empty folder, in which it must leave nothing.
pub async fn run_in_shell(command: &str) {
    let (script, folder) = (tempfile::NamedTempFile::new().unwrap(), tempfile::tempdir().unwrap());
    std::fs::write(&script, command).unwrap();
    let mut shell = Command::new("sh");
    shell.arg(script.path()).current_dir(&folder).env("no_proxy", "*").stdin(Stdio::null());
    stdout_of(&mut shell).await;
    assert_eq!(folder.path().read_dir().unwrap().count(), 0, "{command}");
}

async fn the_curl_command_repeats_the_request_whatever_bytes_it_has(database: Database) {
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let url = receiver.url() + "a'b;$(id)[1-2]?c={d,e}&f=`id`";
    let made = server.connect("orders", destination("shop", &url)).await;
    let visitor = Visitor::of(&server);
    let bodies: [Vec<u8>; 8] = [
        HOSTILE.into(),
        "'; touch planted #\n$(touch planted) `touch planted` \\ é\n".into(),
        "@/dev/null".into(),
        "-n %s %% \\n \\101 '\t\r\n\u{202e}\u{a0}\x001\n\n".into(),
        Vec::from_iter(0..=255),
        "long ".repeat(40_000).into(),
        " ".into(),
        Vec::new(),
    ];
    for (index, bytes) in bodies.into_iter().enumerate() {
        let event = Event {
            body: Some(Body::BinaryPayload(bytes.clone())),
            event_type: "it's $(touch planted) \"é\"".into(),
            content_type: "text/plain; a='$(touch planted)'".into(),
            ..Default::default()
        };
        server.publish_one("orders", event).await;
        let attempt = server.wait_for_attempts("orders", index + 1).await.remove(0);
        let page = visitor.page(&format!("/attempts/{}", attempt.id)).await;
        run_in_shell(&page.copyable()).await;

        let both = receiver.wait_for(2 * index + 2).await.split_off(2 * index);
        let (sent, copy) = (&both[0], &both[1]);
        assert!(copy.body == bytes, "{}", page.copyable());
        assert_eq!((&copy.method, &copy.target), (&sent.method, &sent.target));
        for name in ["content-type", "user-agent", "webhook-id", "webhook-timestamp"] {
            assert_eq!(copy.header(name), sent.header(name), "{name}");
        }
        assert!(copy.is_signed_with(&made.secret));
        page.says(&format!("webhook-signature: {}", sent.header("webhook-signature")));
    }
}
