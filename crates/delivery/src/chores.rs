//! The work that one node does for the whole cluster: timers, replay jobs, alerts and retention.
//!
//! Each step checks again under the write lock, so two leaders at once do no harm.

use std::{sync::Arc, time::Duration};

use hookwright_domain::{
    name::Shard,
    replay::Source,
    time::{MINUTE, Timestamp},
};
use hookwright_store::{Pace, Result, Store};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use crate::Options;

/// How often the leader looks even when it has heard of no change.
const POLL: Duration = Duration::from_secs(1);
const REPLAY_PAUSE: Duration = Duration::from_millis(10);

pub(crate) async fn run(store: Arc<Store>, options: Options) {
    let (mut shards, replays_changed) = (store.shards(), Notify::new());
    while shards.wait_for(|shards| shards.contains(Shard::LEADER)).await.is_ok() {
        tokio::select! {
            _ = shards.wait_for(|shards| !shards.contains(Shard::LEADER)) => {}
            () = timers(&store, &replays_changed) => {}
            () = replays(&store, &replays_changed) => {}
            () = alerts(&store, options.alert_window) => {}
            () = retention(&store, options.retention) => {}
        }
    }
}

/// Losing the database is logged once, by the store.
fn or_log<T>(chore: &str, store: &Store, result: Result<T>) -> Option<T> {
    let log = |error: &_| {
        if *store.reachable().borrow() {
            tracing::warn!(chore, %error, "a chore failed, and will run again");
        }
    };
    result.inspect_err(log).ok()
}

async fn timers(store: &Arc<Store>, replays_changed: &Notify) {
    let poll = if store.hears_notices() { POLL } else { POLL / 4 };
    loop {
        let fire = or_log("timers", store, store.fire_due(Timestamp::now()).await).flatten();
        let terminate =
            or_log("termination", store, store.terminate_overdue(Timestamp::now()).await).flatten();
        let pause = fire
            .into_iter()
            .chain(terminate)
            .min()
            .map_or(poll, |time| time.since(Timestamp::now()).min(poll));
        if timeout(pause, store.timers_changed()).await.is_ok() {
            replays_changed.notify_one();
        }
    }
}

async fn replays(store: &Arc<Store>, changed: &Notify) {
    let mut pause = REPLAY_PAUSE;
    loop {
        let mut pace = Pace::Waiting;
        let jobs = or_log("replay", store, store.running_replay_jobs().await).unwrap_or_default();
        // Blocks are replayed by the chains' followers.
        for job in jobs.iter().filter(|job| !matches!(job.source, Source::Blocks { .. })) {
            pace = pace.max(
                or_log("replay", store, store.step_replay_job(job).await).unwrap_or(Pace::Waiting),
            );
        }
        if pace == Pace::Moving {
            pause = REPLAY_PAUSE;
        } else {
            let _ = timeout(if jobs.is_empty() { POLL } else { pause }, changed.notified()).await;
            pause = (pause * 3 / 2).min(POLL);
        }
    }
}

async fn alerts(store: &Arc<Store>, window: Duration) {
    loop {
        sleep(window).await;
        or_log("alerts", store, store.tell_deaths().await);
    }
}

/// A pass also walks old events that are still unfinished, so a long one that found little to do is
/// followed by a long pause.
async fn retention(store: &Arc<Store>, retention: Duration) {
    let interval = (retention / 10).clamp(Duration::from_millis(100), MINUTE);
    let mut pause = interval;
    loop {
        sleep(pause).await;
        let (mut sweep, mut fruitless) =
            (store.sweep(Timestamp::now() - retention), Duration::ZERO);
        loop {
            let (start, removed) = (Instant::now(), sweep.removed());
            if or_log("retention", store, store.prune(&mut sweep).await) != Some(true) {
                break;
            }
            if sweep.removed() == removed {
                fruitless += start.elapsed();
            }
        }
        pause = interval.max(fruitless * 20);
    }
}
