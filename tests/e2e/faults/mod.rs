//! The fault suite: publishes under load while it breaks things, and then checks the ledger of
//! acknowledged events against what the receiver got.
//!
//! `HOOKWRIGHT_TEST_SEED`, `HOOKWRIGHT_TEST_FAULTS` and `HOOKWRIGHT_TEST_EVENTS` size a run. The seed
//! fixes the faults, their order, their lengths and the batches, but not the system's timing.

mod ledger;
mod load;
mod origins;
mod storage;
mod world;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use hookwright_harness::{v1::*, *};

use self::{
    ledger::Ledger,
    load::{Load, STREAMS},
    storage::Storage,
    world::World,
};
use crate::support::*;

const MAX_CONCURRENCY: u32 = 16;
/// The most requests that one fault may repeat: those in flight or not yet recorded.
const REPEATS_PER_FAULT: usize = STREAMS * 5 * MAX_CONCURRENCY as usize;

/// Publishing is faster than sending under faults. Beyond this backlog it waits, or a long run would
/// send most of its webhooks after the last fault.
const MOST_BACKLOG: usize = 50_000;
/// A shorter run ends before a node has reached its usual size.
const FAULTS_TO_JUDGE_MEMORY: usize = 100;
const FAULTS_BETWEEN_RESTS: usize = 100;

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL, libfaketime and mount namespaces"]
async fn a_postgres_cluster_loses_nothing() {
    let world = World::cluster(Storage::replicated().await).await;
    run(world, setting("FAULTS", 9), setting("EVENTS", 6000)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs Citus, libfaketime and mount namespaces"]
async fn a_citus_cluster_loses_nothing() {
    let world = World::cluster(Storage::distributed().await).await;
    run(world, setting("FAULTS", 9), setting("EVENTS", 6000)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs libfaketime and mount namespaces"]
async fn a_sqlite_node_loses_nothing() {
    run(World::single().await, setting("FAULTS", 5), setting("EVENTS", 4000)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL, libfaketime and mount namespaces"]
async fn without_faults_a_postgres_cluster_repeats_nothing() {
    run(World::cluster(Storage::replicated().await).await, 0, 4000).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs libfaketime and mount namespaces"]
async fn without_faults_a_sqlite_node_repeats_nothing() {
    run(World::single().await, 0, 4000).await;
}

fn setting(name: &str, default: usize) -> usize {
    let name = format!("HOOKWRIGHT_TEST_{name}");
    std::env::var(&name).map_or(default, |text| text.parse().expect(&name))
}

async fn run(mut world: World, faults: usize, mut events: usize) {
    let seed = setting("SEED", 1);
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let ledger = Arc::new(Ledger::new(events));
    let receiver = ledger.receiver().await;
    let api = world.apis().remove(0);
    for (index, id) in (0..STREAMS).map(load::stream_id).enumerate() {
        let endpoint = retrying_destination(&id, &format!("{}{index}", receiver.url()), 100, 100);
        connect_tolerantly(&api, &id, Destination { max_concurrency: MAX_CONCURRENCY, ..endpoint })
            .await;
    }

    let start = Instant::now();
    let load = Load::start(world.apis(), world.troubles(), ledger.clone(), &mut rng);
    let (mut deck, mut counts) = (Vec::new(), BTreeMap::new());
    let (slice, mut allowed, mut memory) = (events / (faults + 1), 0, Vec::new());
    for index in 1..=faults {
        // Faults are dealt from a shuffled deck, so that a short run has each kind.
        if deck.is_empty() {
            deck = world.kinds();
            rng.shuffle(&mut deck);
        }
        let fault = deck.pop().unwrap();
        // Each strikes partway through its slice of the events, with publishes and deliveries under way.
        let due = allowed + rng.usize(slice / 4..=slice / 2);
        world.tend_until("room for the next fault", |world| world.has_room_for(fault)).await;
        let caught_up = allowed.saturating_sub(MOST_BACKLOG);
        world.tend_while_moving("webhooks", caught_up, || ledger.arrived()).await;
        allowed += slice;
        load.allow(allowed);
        world.tend_while_moving("publishes", due, || ledger.acknowledged()).await;
        world.strike(fault, &mut rng).await;
        *counts.entry(fault).or_insert(0) += 1;
        memory.extend(world.memory());
        // Shards move under load, however long that takes.
        while world.is_rebalancing() {
            if ledger.acknowledged() == allowed {
                (events, allowed) = (events + 50, allowed + 50);
                ledger.grow_to(events);
                load.allow(allowed);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
            world.tend().await;
        }
        if index % 50 == 0 {
            println!("{index} faults, {} webhooks, {:.0?}", ledger.arrived(), start.elapsed());
        }
        if index % FAULTS_BETWEEN_RESTS == 0 && index < faults {
            world.rest().await;
        }
    }
    load.allow(events);
    world.tend_while_moving("publishes", events, || ledger.acknowledged()).await;
    world.tend_until("all to heal", World::is_whole).await;

    let api = world.apis().remove(0);
    let stuck = drain(&api, &ledger).await;
    let tally = ledger.tally();
    println!(
        "seed {seed}: {events} events, {faults} faults {counts:?}, {tally:?}, {stuck} stuck, {:.0?}",
        start.elapsed()
    );
    assert!(tally.is_clean() && stuck == 0);
    assert_eq!(dead_letter_total(&api).await, 0);
    assert!(tally.duplicates <= faults * REPEATS_PER_FAULT);
    if memory.len() >= FAULTS_TO_JUDGE_MEMORY {
        assert_flat(&mut memory);
    }
}

/// Compares the medians of the quarters of a run. In the first, caches and pools are still filling.
fn assert_flat(memory: &mut [u64]) {
    let medians = memory.chunks_mut(memory.len().div_ceil(4)).map(|quarter| {
        quarter.sort_unstable();
        quarter[quarter.len() / 2] as f64 / 1e6
    });
    let medians: Vec<_> = medians.collect();
    println!("memory of the node that was never killed, by quarter: {medians:.1?} MB");
    assert!(medians[3] <= medians[1] * 1.25, "the node's memory grew");
}

/// Waits for as long as webhooks keep arriving, and returns how many deliveries are still pending.
async fn drain(api: &Api, ledger: &Ledger) -> usize {
    let (mut arrived, mut last_progress) = (0, Instant::now());
    let request = ListDeliveriesRequest {
        state: delivery::State::Pending.into(),
        page_size: 1000,
        ..Default::default()
    };
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        if arrived < ledger.arrived() {
            (arrived, last_progress) = (ledger.arrived(), Instant::now());
            continue;
        }
        let pending = api.history().list_deliveries(request.clone()).await;
        let done = pending.as_ref().is_ok_and(|page| page.get_ref().deliveries.is_empty());
        if done || last_progress.elapsed() > PATIENCE {
            return pending.answer().deliveries.len();
        }
    }
}
