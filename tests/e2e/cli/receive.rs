//! `hookwright receive`.

use super::*;

on_sqlite!(it_checks_signatures_and_fails_when_told);

async fn it_checks_signatures_and_fails_when_told(database: Database) {
    let (server, port) = (Server::start(&database).await, Port::reserve());
    let cli = Cli::at(&server.url());
    let listen = format!("receive --listen {}", port.address());
    let mut receiver = Process::spawn(
        &mut cli.command(&format!("{listen} --secret right --fail-first 1 --fail-status 429")),
    );
    receiver.wait_for_output(&format!("Receiving webhooks on {}", port.url())).await;
    Cli::at(&port.url()).fails("streams list", 6, "gave no gRPC answer").await;
    cli.fails(&listen, 1, "choose another address").await;

    let create = format!(
        "destinations create shop --url {}/hook --secret right --retry-intervals 10ms",
        port.url()
    );
    cli.text(&create).await;
    cli.text("streams create orders --to shop").await;
    let id = cli.text("publish orders 'a\x1b[2J\nb' --raw --type paid").await;
    let attempts = server.wait_for_attempts("orders", 2).await;
    assert_eq!((attempts[1].status_code, attempts[0].status_code), (429, 200));
    let shown = format!(
        "POST /hook {} paid attempt 2, signature valid, answered 200\n  a\\u{{1b}}[2J\n  b\n",
        id.trim()
    );
    assert!(receiver.stdout().ends_with(&shown), "{}", receiver.stdout());

    cli.text("destinations rotate-secret shop --overlap 0s").await;
    cli.fails("destinations test shop", 1, "401").await;
    assert!(
        receiver.stdout().contains("(test), signature invalid, answered 401"),
        "{}",
        receiver.stdout()
    );
    assert!(receiver.terminate().await.success());

    let mut receiver =
        Process::spawn(&mut cli.command(&format!("{listen} --json --fail-percent 100")));
    receiver.wait_for_output("Receiving").await;
    cli.text(&format!("replay delivery {}", attempts[0].delivery_id)).await;
    receiver.wait_for_output("}\n").await;
    let webhook = json_lines(&receiver.stdout()).remove(0);
    assert!(
        webhook["payload"] == "a\x1b[2J\nb" && webhook["signature"] == "unchecked",
        "{webhook}"
    );
    assert_eq!(webhook["statusCode"], 500);
    assert_eq!(webhook["headers"]["webhook-id"], id.trim());
}
