//! The live log of a cluster whose nodes all record attempts at once.

use futures_util::future::join_all;
use hookwright_harness::*;

use crate::support::*;

on_postgres!(
    a_cursor_moves_between_three_busy_nodes_with_no_gap_or_repeat,
    another_users_open_transaction_does_not_hold_up_the_live_log,
);

const NODES: usize = 3;
/// Enough destinations that each node owns some.
const WIDTH: usize = 24;
const EVENTS_PER_NODE: usize = 15;
/// It is no multiple of the width, so that cursors fall in the midst of a commit.
const ATTEMPTS_PER_CALL: usize = 45;

async fn cluster(database: &Database) -> (Vec<Server>, Receiver) {
    let nodes = join_all((0..NODES).map(|_| Server::start(database))).await;
    wait_for_shared_work(&nodes[0], NODES as u32).await;
    let receiver = Receiver::start().await;
    nodes[0].create_stream(wide_stream(&nodes[0], "orders", WIDTH, &receiver).await).await;
    (nodes, receiver)
}

/// Publishes on every node, while a watcher goes from each node to the next.
async fn assert_the_log_is_whole(nodes: &[Server]) {
    let mut watch = Watch::from_now(&nodes[0]).await;
    let publishing = join_all(nodes.iter().map(async |node| {
        for event in numbered_events(0..EVENTS_PER_NODE) {
            node.publish_one("orders", event).await;
        }
    }));
    let (mut seen, total) = (Vec::new(), NODES * EVENTS_PER_NODE * WIDTH);
    let watching = async {
        for node in nodes.iter().cycle().skip(1).take(total / ATTEMPTS_PER_CALL) {
            seen.extend(watch.take(ATTEMPTS_PER_CALL).await);
            watch = Watch::resume(node, &watch.cursor).await;
        }
    };
    tokio::join!(publishing, watching);

    let history = nodes[1].wait_for_attempts("orders", total).await;
    let ids = |attempts: Vec<v1::Attempt>| sorted(attempts.into_iter().map(|attempt| attempt.id));
    assert!(ids(seen) == ids(history), "the log and the history differ");
    let last = nodes[2].publish_one("orders", event("{}")).await;
    assert!(watch.take(WIDTH).await.iter().all(|attempt| attempt.event_id == last), "a repeat");
}

async fn a_cursor_moves_between_three_busy_nodes_with_no_gap_or_repeat(database: Database) {
    let (nodes, _receiver) = cluster(&database).await;

    assert_the_log_is_whole(&nodes).await;
}

async fn another_users_open_transaction_does_not_hold_up_the_live_log(database: Database) {
    let (nodes, _receiver) = cluster(&database).await;
    // It writes too, which makes it the oldest transaction by every measure.
    let report = database.begin("CREATE TABLE report AS SELECT count(*) FROM attempts").await;

    assert_the_log_is_whole(&nodes).await;

    report.commit().await;
}
