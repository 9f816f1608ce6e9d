//! The store's own background work.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::Store;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const CHECK_TIMEOUT: Duration = Duration::from_secs(4);

impl Store {
    /// Commits, listens and checks the database until `stop`, then closes it.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let writer = tokio::spawn(self.clone().commit_groups(stop.clone()));
        let chores =
            async { tokio::join!(self.listen(), self.check(), self.flush_stats_regularly()) };
        stop.run_until_cancelled(chores).await;
        let _ = writer.await;
        let _ = timeout(CHECK_TIMEOUT, async {
            let _ = self.flush_stats().await;
            self.close().await;
        })
        .await;
    }

    async fn check(self: &Arc<Self>) {
        loop {
            sleep(CHECK_INTERVAL).await;
            // A task of its own, so that a long reload still ends after the check has given up.
            let store = self.clone();
            let mut refresh = tokio::spawn(async move { store.refresh().await });
            match timeout(CHECK_TIMEOUT, &mut refresh).await {
                Ok(Ok(Ok(()))) => self.set_problem(None),
                Ok(Ok(Err(error))) => self.set_problem(Some(&error.to_string())),
                Ok(Err(_)) => {}
                Err(_) => {
                    self.set_problem(Some("the database does not answer"));
                    let _ = refresh.await;
                }
            }
        }
    }

    fn set_problem(&self, problem: Option<&str>) {
        if self.reachable.send_if_modified(|was| std::mem::replace(was, problem.is_none()) != *was)
        {
            match problem {
                Some(problem) => tracing::error!(problem, "lost the database"),
                None => tracing::info!("the database is back"),
            }
        }
    }
}
