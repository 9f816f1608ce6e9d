//! An upgrade that is killed goes on at the next start.

use std::time::Duration;

use hookwright_harness::*;

use super::{lists::Lists, scene::*};
use crate::support::*;

on_both_databases!(
    ignore = "needs the last release in HOOKWRIGHT_TEST_RELEASE",
    kills_during_the_migration_lose_nothing,
);

/// The migration logs this when it begins to move rows, which it does 1,000 at a time.
const PROGRESS: &str = "upgrading the database";

async fn kills_during_the_migration_lose_nothing(database: Database) {
    let (scene, mut old) = Scene::write(&database).await;
    // Events, the queue and the history each take several steps.
    old.create_stream(tolerant_stream("unconnected", &[])).await;
    let ids = old.publish("unconnected", idempotent(numbered_events(0..16_000))).await;
    old.publish("held", keyed_events(HELD..2100, 100)).await;
    old.publish("reused", numbered_events(2..2100)).await;
    wait_until_drained(&old, "reused").await;
    assert!(old.terminate().await.success());
    old.restart().await;
    let before = Lists::unfiltered(&old).await;
    assert!(old.terminate().await.success());

    // Each start gets further than the last, until one is ready before its kill.
    let (mut interruptions, mut delay) = (0, Duration::ZERO);
    loop {
        let builder = scene.builder();
        let mut process = builder.spawn();
        let is_ready = |process: &Process| !process.stdout().is_empty();
        until("the migration to begin", async || {
            assert!(process.is_running(), "the server exited");
            is_ready(&process) || process.stderr().contains(PROGRESS)
        })
        .await;
        let _ = tokio::time::timeout(delay, until("a start", async || is_ready(&process))).await;
        process.kill().await;
        if is_ready(&process) {
            break;
        }
        (interruptions, delay) = (interruptions + 1, delay * 2 + Duration::from_millis(50));
    }
    assert!(interruptions > 0, "no kill came between {PROGRESS:?} and the end of the migration");

    let new = scene.builder().start().await;
    Lists::unfiltered(&new).await.assert_same_as(&before);
    let again = new.publish("unconnected", idempotent(numbered_events(7500..8500))).await;
    assert!(again == ids[7500..8500], "idempotency keys were lost");
    new.resume_stream("held").await;
    let held = scene.wait_at("held", 2100).await;
    assert_each_once(&held, 2100);
    let (first, bulk): (Vec<_>, Vec<_>) = held.into_iter().partition(|w| w.number() < HELD);
    assert_ordered(&first, HELD_KEYS);
    assert_ordered(&bulk, 100);
}
