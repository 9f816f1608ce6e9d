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
    world::World,
};
use crate::support::*;

const MAX_CONCURRENCY: u32 = 16;
/// The most requests that one fault may repeat: those in flight or not yet recorded.
const REPEATS_PER_FAULT: usize = STREAMS * 5 * MAX_CONCURRENCY as usize;

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL, libfaketime and mount namespaces"]
async fn a_postgres_cluster_loses_nothing() {
    run(World::cluster().await, setting("FAULTS", 9), setting("EVENTS", 6000)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs libfaketime and mount namespaces"]
async fn a_sqlite_node_loses_nothing() {
    run(World::single().await, setting("FAULTS", 5), setting("EVENTS", 4000)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL, libfaketime and mount namespaces"]
async fn without_faults_a_postgres_cluster_repeats_nothing() {
    run(World::cluster().await, 0, 4000).await;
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

async fn run(mut world: World, faults: usize, events: usize) {
    let seed = setting("SEED", 1);
    let mut rng = fastrand::Rng::with_seed(seed as u64);
    let ledger = Arc::new(Ledger::new(events));
    let receiver = ledger.receiver().await;
    let api = world.apis().remove(0);
    for id in (0..STREAMS).map(load::stream_id) {
        let endpoint = retrying_destination(&id, &receiver.url(), 100, 100);
        connect_tolerantly(&api, &id, Destination { max_concurrency: MAX_CONCURRENCY, ..endpoint })
            .await;
    }

    let start = Instant::now();
    let load = Load::start(world.apis(), world.troubles(), ledger.clone(), &mut rng);
    let (mut deck, mut counts) = (Vec::new(), BTreeMap::new());
    let slice = events / (faults + 1);
    for index in 0..faults {
        // Faults are dealt from a shuffled deck, so that a short run has each kind.
        if deck.is_empty() {
            deck = world.kinds().to_vec();
            rng.shuffle(&mut deck);
        }
        let fault = deck.pop().unwrap();
        // Each strikes partway through its slice of the events, with publishes and deliveries under way.
        let due = index * slice + rng.usize(slice / 4..=slice / 2);
        load.allow(index * slice);
        world.tend_until("room for the next fault", |world| world.has_room_for(fault)).await;
        load.allow((index + 1) * slice);
        world.tend_while_moving("publishes", due, || ledger.acknowledged()).await;
        world.strike(fault, &mut rng).await;
        *counts.entry(fault).or_insert(0) += 1;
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
    assert_eq!((tally.lost, tally.split, tally.out_of_order, stuck), (0, 0, 0, 0));
    assert_eq!(dead_letter_total(&api).await, 0);
    assert!(tally.duplicates <= faults * REPEATS_PER_FAULT);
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
