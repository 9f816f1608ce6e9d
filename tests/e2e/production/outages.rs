//! One failure of the database at a time. `faults` mixes them under load.

use hookwright_harness::*;

use crate::support::*;

async fn retrying_shop(api: &Api, receiver: &Receiver) {
    connect_tolerantly(api, "orders", retrying_destination("shop", &receiver.url(), 100, 300))
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL"]
async fn health_shows_a_database_restart_and_delivery_resumes_unaided() {
    let mut postgres = Postgres::start(&[]).await;
    let (server, receiver) =
        (Server::start(&postgres.database()).await, Receiver::answering(500).await);
    retrying_shop(&server, &receiver).await;
    let mut watch = Watch::from_now(&server).await;
    server.publish("orders", numbered_events(0..10)).await;
    watch.take(10).await;
    assert!(server.is_serving().await);

    postgres.kill().await;
    until("health to show the outage", async || !server.is_serving().await).await;
    assert_eq!(server.http_get("/healthz").await.status(), 503);
    try_publish(&server, "orders", vec![event("{}")]).await.refused(Code::Unavailable);
    receiver.set_status(200);
    postgres.restart().await;

    until("health to return", async || server.is_serving().await).await;
    server.wait_for_deliveries("orders", v1::delivery::State::Succeeded, 10).await;
    let attempts = server.attempts_of("orders").await;
    let rest = Watch::resume(&server, &watch.cursor).await.take(attempts.len() - 10).await;
    assert_eq!(rest.iter().filter(|attempt| attempt.succeeded).count(), 10);
}

/// Publishes to a full disk until that is refused, and returns all that was acknowledged.
async fn fill_until_refused(disk: &mut Disk, server: &Server, receiver: &Receiver) -> Vec<String> {
    retrying_shop(server, receiver).await;
    let mut acknowledged = server.publish("orders", numbered_events(0..20)).await;
    disk.fill().await;
    let large = event(&(0..100_000).map(|_| fastrand::alphanumeric()).collect::<String>());
    let refusal = eventually("a publish to be refused", async || {
        let answer = try_publish(server, "orders", vec![large.clone(); 5]).await;
        answer.map(|answer| acknowledged.extend(answer.into_inner().event_ids)).err()
    })
    .await;
    assert!(matches!(refusal.code(), Code::ResourceExhausted | Code::Unavailable), "{refusal:?}");
    acknowledged
}

async fn assert_resumes(server: &Server, receiver: &Receiver, mut acknowledged: Vec<String>) {
    receiver.set_status(200);
    let publish = async || try_publish(server, "orders", vec![event("{}")]).await.ok();
    acknowledged.extend(eventually("a publish to be taken", publish).await.into_inner().event_ids);
    wait_until_drained(server, "orders").await;
    let succeeded = server.wait_for_deliveries("orders", v1::delivery::State::Succeeded, 1).await;
    for id in acknowledged {
        assert!(succeeded.iter().any(|delivery| delivery.event_id == id), "{id} is lost");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs mount namespaces"]
async fn a_full_disk_under_sqlite_refuses_publishes_until_there_is_room() {
    let (mut disk, receiver) = (Disk::mount().await, Receiver::answering(500).await);
    let server = Server::builder(&Database::sqlite().await).sqlite_on(&disk).start().await;
    let acknowledged = fill_until_refused(&mut disk, &server, &receiver).await;

    disk.make_room().await;
    assert_resumes(&server, &receiver, acknowledged).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL and mount namespaces"]
async fn a_full_disk_under_postgres_refuses_publishes_until_there_is_room() {
    let (mut disk, receiver) = (Disk::mount().await, Receiver::answering(500).await);
    let mut postgres = Postgres::start_in(Home::Disk(&disk), &[]).await;
    let server = Server::start(&postgres.database()).await;
    let acknowledged = fill_until_refused(&mut disk, &server, &receiver).await;

    disk.make_room().await;
    // PostgreSQL shuts down when it cannot write its log.
    postgres.restart().await;
    assert_resumes(&server, &receiver, acknowledged).await;
}
