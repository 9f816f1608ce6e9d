//! The address guard, CA roots and the proxy. The guard is tested by denying loopback.

use hookwright_harness::{
    v1::{failure::Cause, *},
    *,
};
use tokio::io::AsyncWriteExt;

use crate::support::*;

on_both_databases!(the_guard_stops_each_spelling_of_a_denied_address);
on_sqlite!(
    a_listed_range_is_allowed,
    a_custom_root_is_trusted_for_the_right_name_only,
    proxy_variables_are_ignored,
    the_proxy_flag_carries_http_and_https,
);

async fn the_guard_stops_each_spelling_of_a_denied_address(database: Database) {
    let (mut lax, receiver) = (Server::start(&database).await, Receiver::start().await);
    let port = receiver.address().port();
    let hosts = ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "2130706433", "0x7f.1"];
    let urls = hosts.map(|host| format!("http://{host}:{port}/"));
    let ids = ["a", "b", "c", "d", "e"];
    for (id, url) in ids.iter().zip(&urls) {
        lax.create_destination(retrying_destination(id, url, 0, 10)).await;
    }
    lax.create_stream(stream("orders", &ids)).await;
    lax.terminate().await;

    let strict = Server::with_flags(&database, &["--allow-network", "none"]).await;
    strict.publish_one("orders", event("{}")).await;
    let attempts = strict.wait_for_attempts("orders", 5).await;
    assert!(
        attempts.iter().all(|attempt| attempt.cause() == Cause::BlockedAddress),
        "{attempts:?}"
    );
    let test = TestDestinationRequest { id: "b".into(), ..Default::default() };
    let tested = strict.destinations().test_destination(test).await.answer();
    assert_eq!(tested.cause(), Cause::BlockedAddress);
    assert!(tested.error.contains("--allow-network"), "{tested:?}");
    assert_eq!(receiver.connections(), 0);
}

async fn a_listed_range_is_allowed(database: Database) {
    let server = Server::with_flags(&database, &["--allow-network", "127.0.0.1/32"]).await;
    assert!(first_attempt(&server, "shop", &Receiver::start().await.url()).await.succeeded);
}

async fn a_custom_root_is_trusted_for_the_right_name_only(database: Database) {
    let authority = Authority::generate();
    let server = Server::with_flags(&database, &["--ca-file", authority.certificate.path()]).await;
    let right = Receiver::over_tls(&authority.issue("127.0.0.1")).await;
    let wrong = Receiver::over_tls(&authority.issue("other.test")).await;

    assert!(first_attempt(&server, "right", &right.url()).await.succeeded);
    assert_eq!(first_attempt(&server, "wrong", &wrong.url()).await.cause(), Cause::Tls);
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn the_certificate_of_openssl_req_is_trusted_for_its_own_name() {
    let [named, other] =
        [Identity::of_openssl("localhost").await, Identity::of_openssl("localhost").await];
    let database = Database::sqlite().await;
    let server = Server::with_flags(&database, &["--ca-file", named.certificate.path()]).await;
    let (named, other) = (Receiver::over_tls(&named).await, Receiver::over_tls(&other).await);
    let by_name = |receiver: &Receiver| receiver.url().replace("127.0.0.1", "localhost");

    assert!(first_attempt(&server, "right", &by_name(&named)).await.succeeded);
    assert_eq!(first_attempt(&server, "wrong-name", &named.url()).await.cause(), Cause::Tls);
    assert_eq!(first_attempt(&server, "wrong-key", &by_name(&other)).await.cause(), Cause::Tls);
}

async fn proxy_variables_are_ignored(database: Database) {
    let (proxy, receiver) = (Receiver::start().await, Receiver::start().await);
    let mut builder = Server::builder(&database).env("NO_PROXY", "").env("no_proxy", "");
    for name in ["HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"] {
        builder = builder.env(name, &proxy.url());
    }
    first_attempt(&*builder.start().await, "shop", &receiver.url()).await;
    assert_eq!((proxy.connections(), receiver.count()), (0, 1));
}

async fn the_proxy_flag_carries_http_and_https(database: Database) {
    let authority = Authority::generate();
    let (plain, secure) =
        (Receiver::start().await, Receiver::over_tls(&authority.issue("127.0.0.1")).await);
    let ((lines, seen), tunnel_end) = (std::sync::mpsc::channel(), secure.address());
    let proxy = TcpServer::start(move |mut socket| {
        let lines = lines.clone();
        async move {
            let head = read_request(&mut socket).await;
            assert!(
                head.to_lowercase().contains("proxy-authorization: basic yw5uonbhc3m="),
                "{head}"
            );
            lines.send(head.lines().next().unwrap().to_owned()).unwrap();
            if head.starts_with("CONNECT") {
                let mut far = tokio::net::TcpStream::connect(tunnel_end).await.unwrap();
                socket.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
                let _ = tokio::io::copy_bidirectional(&mut socket, &mut far).await;
            } else {
                socket
                    .write_all(b"HTTP/1.1 204 No Content\r\nconnection: close\r\n\r\n")
                    .await
                    .unwrap();
            }
        }
    })
    .await;
    let url = format!("http://ann:pass@{}", proxy.address());
    let flags = ["--proxy", &url, "--ca-file", authority.certificate.path()];
    let server = Server::with_flags(&database, &flags).await;

    assert_eq!(first_attempt(&server, "plain", &plain.url()).await.status_code, 204);
    assert!(first_attempt(&server, "secure", &secure.url()).await.succeeded);

    let expected =
        [format!("POST {} HTTP/1.1", plain.url()), format!("CONNECT {tunnel_end} HTTP/1.1")];
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), expected);
    assert_eq!((plain.connections(), secure.count()), (0, 1));
    assert_eq!(secure.webhooks()[0].header("proxy-authorization"), "");
}
