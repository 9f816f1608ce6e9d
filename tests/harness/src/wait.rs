//! Waiting for conditions.

use std::{
    panic::Location,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

/// How long a test waits for what should take a moment. Generous, for loaded machines.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `probe` until it gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, probe: impl AsyncFnMut() -> Option<T>) -> impl Future<Output = T> {
    eventually_within(PATIENCE, what, probe)
}

/// Polls `probe` until it gives a value, for at most `limit`.
#[track_caller]
pub fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut probe: impl AsyncFnMut() -> Option<T>,
) -> impl Future<Output = T> {
    let caller = Location::caller();
    async move {
        let start = Instant::now();
        loop {
            if let Some(value) = probe().await {
                return value;
            }
            assert!(start.elapsed() < limit, "{caller}: waited {limit:?} for {what}");
            sleep(
                (start.elapsed() / 8).clamp(Duration::from_millis(10), Duration::from_millis(250)),
            )
            .await;
        }
    }
}

/// Polls `condition` until it is true.
#[track_caller]
pub fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    eventually(what, async move || condition().await.then_some(()))
}

/// Checks that `condition` stays true for `span`: the way to show that something does not happen.
#[track_caller]
pub fn holds_for(
    span: Duration,
    what: &str,
    mut condition: impl AsyncFnMut() -> bool,
) -> impl Future<Output = ()> {
    let caller = Location::caller();
    async move {
        let start = Instant::now();
        loop {
            let last = start.elapsed() >= span;
            assert!(condition().await, "{caller}: after {:?}, untrue: {what}", start.elapsed());
            if last {
                return;
            }
            sleep(span / 5).await;
        }
    }
}

/// Awaits `future` for at most [`PATIENCE`].
pub async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("waited {PATIENCE:?} for {what}"))
}
