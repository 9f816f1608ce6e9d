//! `hookwright distribute` on a cluster.

use super::*;

/// Runs the command, and returns whether it succeeded and what it said on standard error.
async fn try_distribute(database: &Database) -> (bool, String) {
    let mut command = hookwright(&["distribute", "--database", database.url()]);
    let output = in_time("the command", command.output()).await.unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

async fn assert_refused(database: &Database, fix: &str) {
    let (succeeded, said) = try_distribute(database).await;
    assert!(!succeeded && said.contains(fix), "{said}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn each_missing_step_is_named_and_nothing_is_created() {
    let (citus, plain) = tokio::join!(start_citus(1), Postgres::start(&["fsync=off"]));
    citus.database().execute("CREATE DATABASE other").await;
    let other = Database::at(&format!("postgres://postgres@{}/other", citus.coordinator.address()));

    assert_refused(&plain.database(), "shared_preload_libraries").await;
    assert_refused(&other, "CREATE EXTENSION citus").await;
    other.execute("CREATE EXTENSION citus").await;
    assert_refused(&other, "citus_add_node").await;
    assert_refused(&citus.workers[0].database(), "the URL of the coordinator").await;

    let tables = "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'";
    for database in [plain.database(), other, citus.workers[0].database()] {
        assert_eq!(database.number(tables).await, 0);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn a_used_database_keeps_its_history_its_keys_and_its_pending_work() {
    let (mut citus, receiver) = (start_citus(2).await, Receiver::start().await);
    let database = citus.database();
    let mut server = Server::with_flags(&database, &["--node-name", "first"]).await;
    let (streams, events) = (create_streams(&server, &receiver).await, keyed_events(0..6, 2));
    let (events, mut ids) = (idempotent(events), Vec::new());
    for id in &streams {
        server.publish(id, events[..3].into()).await;
        server.wait_for_deliveries(id, delivery::State::Succeeded, 3).await;
        server.pause_stream(id).await;
        ids.push(server.publish(id, events.clone()).await);
    }
    let history = (server.deliveries_of("").await, server.attempts_of("").await);

    assert_refused(&database, "are running: first; stop them").await;
    server.kill().await;
    citus.workers[1].kill().await;
    assert_refused(&database, "they are as they were").await;
    assert_eq!(database.number("SELECT count(*) FROM pg_dist_partition").await, 0);
    citus.workers[1].restart().await;
    let printed = database.distribute().await;

    for worker in &citus.workers {
        assert!(printed.contains(&format!("{}  4 shards", worker.address())), "{printed}");
    }
    assert!(citus.rows_by_worker("queue").await.iter().all(|&rows| rows > 0));
    assert_eq!(database.number("SELECT pg_relation_size('events')").await, 0);
    server.restart().await;
    assert!((server.deliveries_of("").await, server.attempts_of("").await) == history);
    for (id, ids) in streams.iter().zip(ids) {
        assert_eq!(server.publish(id, events.clone()).await, ids);
        server.resume_stream(id).await;
        server.wait_for_deliveries(id, delivery::State::Succeeded, 6).await;
        let mut webhooks = receiver.webhooks();
        webhooks.retain(|webhook| webhook.header("hookwright-stream") == id);
        assert_each_once(&webhooks, 6);
        assert_ordered(&webhooks, 2);
    }
    assert!(database.distribute().await.contains("is distributed already"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn the_owner_of_a_database_needs_no_superuser_and_is_warned_of_slow_recovery() {
    let citus =
        Citus::start(1, &["fsync=off", "citus.recover_2pc_interval=60s"], Home::Temporary).await;
    citus.database().execute("CREATE ROLE app LOGIN; GRANT ALL ON SCHEMA public TO app").await;
    let database =
        Database::at(&format!("postgres://app@{}/postgres", citus.coordinator.address()));

    let (succeeded, said) = try_distribute(&database).await;

    assert!(succeeded && said.contains("set citus.recover_2pc_interval"), "{said}");
    let (server, receiver) = shop(&database).await;
    let id = server.publish_one("orders", event("{}")).await;
    assert_eq!(receiver.wait_for(1).await[0].id(), id);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn a_node_that_started_before_the_tables_were_distributed_exits() {
    let citus = start_citus(1).await;
    let mut server = Server::start(&citus.database()).await;

    // A frozen node renews no lease, so the command takes it for one that has crashed.
    server.freeze();
    citus.database().distribute().await;
    server.wake();

    assert!(server.failure().await.contains("while this node ran; start it again"));
}
