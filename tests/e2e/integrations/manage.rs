//! The same settings through `apply`, `export` and the dashboard, with their secrets kept.

use super::*;
use crate::dashboard::visitor::Visitor;

on_both_databases!(a_file_sets_all_of_it_and_no_secret_shows);
on_sqlite!(the_dashboard_creates_and_edits_all_of_it, a_mask_keeps_no_secret_for_another_host);

const FILE: &str = r#"
destinations:
  - id: partner
    url: https://HOST/
    oauth2: {token_url: "https://HOST/token", client_id: me, client_secret: "${SECRET}", parameters: {audience: a}}
    tls: {client_certificate: "${CERTIFICATE}", client_key: "${KEY}"}
    signature_style: {format: TEMPLATE, header: X-Sig, value: "v={signature}"}
    title_case_headers: true
  - {id: bus, url: "nats://u:${SECRET}@HOST/orders.a", signature_algorithm: ED25519}
  - {id: rabbit, url: "amqp://u:${SECRET}@HOST/?exchange=a"}
  - {id: queue, url: "sqs+http://KEY:${SECRET}@HOST/1/q?region=a"}
streams:
  - id: orders
    connections: [{destination_id: partner, request_transform: "{'path': [event_type]}"}]
sources:
  - {id: app, stream_id: orders, outbox: {database_url: "postgres://u:${SECRET}@HOST/app", table: shop.outbox}}
  - id: bus
    stream_id: orders
    jetstream:
      url: "tls://${SECRET}@HOST"
      stream: ORDERS
      tls: {client_certificate: "${CERTIFICATE}", client_key: "${KEY}"}
"#;

async fn a_file_sets_all_of_it_and_no_secret_shows(database: Database) {
    let builder = Server::builder(&database).flags(&["--log", "trace"]);
    let mut server = builder
        .env("HOOKWRIGHT_MASTER_KEY", "a-master-key-0123456789abcdef-0123456789")
        .start()
        .await;
    let (closed, identity) = (Port::reserve(), Authority::generate().issue("a"));
    std::fs::write(
        database.folder().join("all.yaml"),
        FILE.replace("HOST", &closed.address().to_string()),
    )
    .unwrap();
    let apply = async |server: &Server, secret| {
        let (certificate, key) = (identity.certificate.path(), identity.key.path());
        let script = format!(
            r#"SECRET={secret} CERTIFICATE="$(cat {certificate})" KEY="$(cat {key})" hookwright apply -f all.yaml"#
        );
        shell(server, database.folder(), &script).await
    };
    let mut shown = apply(&server, "hunter2-a").await;
    server.terminate().await;
    server.restart().await;
    assert_eq!(apply(&server, "hunter2-a").await, "Nothing to change.\n");
    let changes = apply(&server, "hunter2-b").await;
    for name in ["oauth2.client_secret", "outbox.database_url", "jetstream.url"] {
        assert!(changes.contains(name), "{name}: {changes}");
    }
    assert_eq!(apply(&server, "hunter2-b").await, "Nothing to change.\n");
    let script = "hookwright export | tee out.yaml; hookwright destinations list --json; hookwright sources list";
    shown += &shell(&server, database.folder(), script).await;
    assert_eq!(
        shell(&server, database.folder(), "hookwright apply -f out.yaml").await,
        "Nothing to change.\n"
    );
    for id in ["partner", "bus", "rabbit", "queue"] {
        shown += &test(&server, id).await.error;
    }
    for id in ["app", "bus"] {
        shown += &failing(&server, id, "connect").await.last_error;
    }
    assert!(shown.contains("whpk_") && shown.contains("request_transform"), "{shown}");

    shown += &(changes + &server.logs());
    server.terminate().await;
    if let Some(file) = database.sqlite_file() {
        shown += &String::from_utf8_lossy(&std::fs::read(file).unwrap());
    }
    assert!(
        !shown.contains("hunter2") && !shown.contains(identity.key.text.lines().nth(2).unwrap())
    );
}

async fn the_dashboard_creates_and_edits_all_of_it(database: Database) {
    let ((server, receiver), closed) = (shop(&database).await, Port::reserve());
    let (visitor, identity) = (Visitor::of(&server), Authority::generate().issue("a"));
    let issuer = Receiver::with(|_| Reply::ok().body(r#"{"access_token": "t"}"#)).await;
    let (url, token_url) = (receiver.url(), issuer.url());
    let fields = [
        ("id", "partner"),
        ("url", &url),
        ("oauth2.token_url", &token_url),
        ("oauth2.client_id", "me"),
        ("oauth2.client_secret", "hunter2"),
        ("oauth2.credentials_in_body", "on"),
        ("signature_style.format", "stripe"),
    ];
    visitor.fill_in("/new/destinations", &fields).await.copyable();
    visitor.page("/destinations/partner/edit").await.omits("hunter2");
    visitor.fill_in("/destinations/partner/edit", &[("oauth2.scope", "all")]).await.redirect();
    visitor.post("/destinations/partner/test", &[]).await.says("The test was delivered");
    assert!(issuer.webhooks()[0].text().ends_with("scope=all&client_id=me&client_secret=hunter2"));
    assert!(receiver.webhooks()[0].header("stripe-signature").starts_with("t="));

    let url = format!("tls://u:hunter2@{}/orders.a", closed.address());
    let certificates = [
        ("tls.client_certificate", &*identity.certificate.text),
        ("tls.client_key", &identity.key.text),
    ];
    let fields =
        [&[("id", "bus"), ("url", &*url), ("signature_algorithm", "ed25519")][..], &certificates]
            .concat();
    visitor.fill_in("/new/destinations", &fields).await.redirect();
    visitor.fill_in("/destinations/bus/edit", &[("description", "kept")]).await.redirect();
    visitor
        .page("/destinations/bus")
        .await
        .says("whpk_")
        .says("Client certificate")
        .omits("hunter2");

    let database_url = format!("postgres://u:hunter2@{}/app", closed.address());
    let form = visitor.page("/new/sources?origin=outbox").await;
    let fields = [("id", "app"), ("stream_id", "orders"), ("outbox.database_url", &database_url)];
    let bad = [&fields[..], &[("outbox.table", "a;b")]].concat();
    visitor.send("/new/sources", &form, &bad).await.refuses("outbox.table", "schema.name");
    visitor.send("/new/sources", &form, &fields).await.redirect();
    visitor.fill_in("/sources/app/edit", &[("outbox.table", "other")]).await.redirect();
    let (form, url) = (
        visitor.page("/new/sources?origin=jetstream").await,
        format!("nats://{}", closed.address()),
    );
    let fields = [
        ("id", "bus"),
        ("stream_id", "orders"),
        ("jetstream.url", &url),
        ("jetstream.stream", "ORDERS"),
    ];
    visitor.send("/new/sources", &form, &fields).await.redirect();
    visitor
        .wait_for("/sources", "cannot connect to the database")
        .await
        .says("Outbox other")
        .says("JetStream ORDERS")
        .says("Failing")
        .omits("hunter2");
}

async fn a_mask_keeps_no_secret_for_another_host(database: Database) {
    let ((server, receiver), [first, second]) =
        (shop(&database).await, [Port::reserve(), Port::reserve()]);
    let with = |token_url, secret: &str| {
        let oauth2 = OAuth2 {
            token_url,
            client_id: "me".into(),
            client_secret: secret.into(),
            ..Default::default()
        };
        Destination { oauth2: Some(oauth2), ..destination("shop", &receiver.url()) }
    };
    update_destination(&server, with(first.url(), "hunter2"), &[]).await.answer();
    update_destination(&server, with(first.url() + "/v2", "***"), &[]).await.answer();
    update_destination(&server, with(second.url(), "***"), &[])
        .await
        .invalid("destination.oauth2.client_secret");

    create_source(&server, "app", outbox(&format!("postgres://u:hunter2@{}/app", first.address())))
        .await
        .answer();
    let moved = Source {
        id: "app".into(),
        kind: Some(outbox(&format!("postgres://***@{}/app", second.address()))),
        ..Default::default()
    };
    let request = UpdateSourceRequest { source: Some(moved), update_mask: None };
    server.sources().update_source(request).await.invalid("source.outbox.database_url");
}
