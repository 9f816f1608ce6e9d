//! What Hookwright needs of each worker.

use super::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn commits_wait_for_the_disk_of_every_worker_whatever_its_default() {
    let mut citus =
        Citus::start(1, &["fsync=off", "synchronous_commit=off"], Home::Temporary).await;
    citus.database().distribute().await;
    citus.add_worker(Home::Temporary).await;

    let durable = "SELECT count(*) FROM run_command_on_workers('SHOW synchronous_commit')
        WHERE result = 'on'";
    assert_eq!(citus.database().number(durable).await, 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn a_publish_needs_only_the_worker_of_its_stream() {
    let (mut citus, receiver) = (start_citus(2).await, Receiver::start().await);
    citus.database().distribute().await;
    let server = Server::start(&citus.database()).await;
    let streams = create_streams(&server, &receiver).await;
    let events = idempotent(keyed_events(0..4, 2));

    citus.workers[1].kill().await;
    let mut refused = Vec::new();
    for id in &streams {
        match try_publish(&server, id, events.clone()).await {
            Ok(first) => {
                assert_eq!(server.publish(id, events.clone()).await, first.into_inner().event_ids);
            }
            Err(status) => refused.push((id, status.code())),
        }
    }
    citus.workers[1].restart().await;

    assert!((1..STREAMS).contains(&refused.len()), "{refused:?}");
    let stored = ((STREAMS - refused.len()) * events.len()) as i64;
    assert_eq!(citus.rows_by_worker("events").await, [stored, 0]);
    for (id, code) in refused {
        assert_eq!(code, Code::Unavailable);
        until("a publish", async || try_publish(&server, id, events.clone()).await.is_ok()).await;
    }
    for id in &streams {
        server.wait_for_deliveries(id, delivery::State::Succeeded, events.len()).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus"]
async fn lists_and_new_nodes_need_every_worker() {
    let (mut citus, receiver) = (start_citus(2).await, Receiver::start().await);
    citus.database().distribute().await;
    let server = Server::start(&citus.database()).await;
    for id in create_streams(&server, &receiver).await {
        server.publish_one(&id, event("{}")).await;
    }
    server.wait_for_attempts("", STREAMS).await;
    let list = async || server.history().list_attempts(ListAttemptsRequest::default()).await;

    citus.workers[1].kill().await;

    assert_eq!(list().await.unwrap_err().code(), Code::Unavailable);
    let refusal = Server::builder(&citus.database()).refusal().await;
    assert!(refusal.contains(&citus.workers[1].address().to_string()), "{refusal}");

    citus.workers[1].restart().await;

    let page = eventually("a list", async || list().await.ok()).await;
    assert_eq!(page.into_inner().attempts.len(), STREAMS);
    let node = Server::start(&citus.database()).await;
    assert_eq!(node.attempts_of("").await.len(), STREAMS);
}
