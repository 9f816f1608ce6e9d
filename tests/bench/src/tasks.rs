//! Runs work side by side, and waits for it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
    task::{JoinHandle, JoinSet},
};

/// How long to wait for any progress.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A runtime on a thread of its own, for tasks that must not queue behind the driver's load.
/// Dropping it ends them.
pub struct OwnThread {
    runtime: Handle,
    _alive: oneshot::Sender<()>,
}

impl OwnThread {
    pub fn start() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (handle, (alive, dropped)) = (runtime.handle().clone(), oneshot::channel());
        std::thread::Builder::new().spawn(move || runtime.block_on(dropped))?;
        Ok(Self { runtime: handle, _alive: alive })
    }

    pub fn spawn<F: Future<Output: Send> + Send + 'static>(
        &self,
        task: F,
    ) -> JoinHandle<F::Output> {
        self.runtime.spawn(task)
    }
}

/// Runs `job` for each index below `count`, on `workers` tasks. The results are in index order.
pub async fn in_parallel<T, F>(
    workers: usize,
    count: usize,
    job: impl Fn(usize) -> F + Send + Sync + 'static,
) -> Result<Vec<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send,
{
    let shared = Arc::new((AtomicUsize::new(0), job));
    let mut tasks = JoinSet::new();
    for _ in 0..workers {
        let shared = shared.clone();
        tasks.spawn(async move {
            let ((next, job), mut results) = (&*shared, Vec::new());
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                if index >= count {
                    return anyhow::Ok(results);
                }
                results.push((index, job(index).await?));
            }
        });
    }
    let mut results = Vec::new();
    while let Some(part) = tasks.join_next().await {
        results.extend(part??);
    }
    results.sort_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

/// Asks `done` after each `pause` until it says yes, for at most [`PATIENCE`].
pub async fn until(
    what: &str,
    pause: Duration,
    mut done: impl AsyncFnMut() -> Result<bool>,
) -> Result<()> {
    let started = Instant::now();
    loop {
        tokio::time::sleep(pause).await;
        if done().await? {
            return Ok(());
        }
        ensure!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain for {what}");
    }
}
