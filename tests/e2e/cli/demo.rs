//! `hookwright demo`.

use super::*;

#[tokio::test]
async fn it_shows_retries_a_breaker_and_a_replay_and_leaves_nothing_behind() {
    let (port, folder) = (Port::reserve(), tempfile::tempdir().unwrap());
    let cli = Cli::at(&port.url());
    // The settings of a real server in the same shell must not reach the demo's.
    let shell = cli.with("TMPDIR", folder.path().to_str().unwrap()).with("HOOKWRIGHT_ROLE", "api");
    let mut demo = Process::spawn(
        &mut shell.command(&format!("demo --listen {} --interval 50ms", port.address())),
    );
    for text in [
        &format!("Dashboard: {}/", port.url()),
        "breaker is open",
        "breaker has closed",
        "Replayed",
    ] {
        demo.wait_for_output(text).await;
    }
    let delivered = async |destination: &str| {
        cli.json_lines(&format!(
            "deliveries list --all --state succeeded --destination {destination}"
        ))
        .await
    };
    until("a replay", async || delivered("dead").await.iter().any(|each| each["replay"] == true))
        .await;
    assert!(delivered("flaky").await.iter().any(|each| each["attemptCount"] == 2));
    assert!(delivered("healthy").await.iter().all(|each| each["attemptCount"] == 1));

    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    assert!(demo.terminate().await.success());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_second_demo_takes_a_free_port_and_names_it_in_its_commands() {
    let (mut demos, mut addresses) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        let mut demo = Process::spawn(&mut hookwright(&["demo"]));
        demo.wait_for_output("Ctrl-C").await;
        addresses.push(demo.stdout().split('/').nth(2).unwrap().to_owned());
        demos.push(demo);
    }
    assert_ne!(addresses[0], addresses[1]);
    assert!(demos[1].stdout().contains(&format!("tail --server {}", addresses[1])));
    Cli::at(&addresses[1]).text("streams show orders").await;
    for demo in &mut demos {
        assert!(demo.terminate().await.success());
    }
}
