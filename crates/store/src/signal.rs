//! How the store tells the sender of new work: in memory on this node, by `NOTIFY` on others.

use std::{collections::BTreeSet, time::Duration};

use hookwright_domain::{
    delivery::{Job, Ticket, Verdict},
    name::{DestinationKey, Epoch, RouteKey, StreamKey},
};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::sync::mpsc;

use crate::{
    Result, Store,
    db::{Sql, Target},
};

/// More would not fit in one notification.
const MAX_ROUTES: usize = 300;

/// Signals about one delivery arrive in the order of the commits that caused them.
#[derive(Debug)]
pub enum Signal {
    /// New deliveries, so that they need not be read back.
    Queued(Vec<Job>),
    Recorded(Vec<Recorded>),
    /// These routes have deliveries that are due.
    Wake(Vec<RouteKey>),
    /// Deliveries of these routes were cancelled.
    Forget(Vec<RouteKey>),
    Changed {
        destinations: Vec<DestinationKey>,
        streams: Vec<StreamKey>,
    },
    /// Signals may have been lost: look at the queue itself.
    Rescan,
}

/// The answer to a [`Record`](crate::Record).
#[derive(Debug)]
pub struct Recorded {
    pub epoch: Epoch,
    pub ticket: Ticket,
    /// `None` if the delivery had changed, so that the report did not apply.
    pub verdict: Option<Verdict>,
}

/// What a commit has to tell. Losing one costs time only, because every node also polls.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Notice {
    pub wake: BTreeSet<RouteKey>,
    pub forget: BTreeSet<RouteKey>,
    pub rescan: bool,
    pub revision: i64,
    pub timers: bool,
    pub cluster: bool,
}

impl Store {
    /// Starts the signals. There is one listener: a later call gets a closed channel.
    pub fn signals(&self) -> mpsc::UnboundedReceiver<Signal> {
        let (sender, receiver) = mpsc::unbounded_channel();
        let _ = self.signals.set(sender);
        receiver
    }

    /// Waits until a schedule, a scheduled event or a replay job may have changed.
    pub async fn timers_changed(&self) {
        self.timers_changed.notified().await;
    }

    /// Waits until a node may have come, gone or given up shards.
    pub async fn cluster_changed(&self) {
        self.cluster_changed.notified().await;
    }

    /// Whether other nodes' commits reach this one without polling.
    pub fn hears_notices(&self) -> bool {
        !self.writer.target().has_pooler()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        if let Some(signals) = self.signals.get() {
            let _ = signals.send(signal);
        }
    }

    /// Sends a notice to every node when the transaction of `db` commits.
    pub(crate) async fn broadcast(
        &self,
        db: &impl ConnectionTrait,
        mut notice: Notice,
    ) -> Result<()> {
        if !self.is_clustered() || notice == Notice::default() {
            return Ok(());
        }
        if notice.wake.len() > MAX_ROUTES {
            (notice.wake, notice.rescan) = (BTreeSet::new(), true);
        }
        let mut forget: Vec<_> = std::mem::take(&mut notice.forget).into_iter().collect();
        loop {
            notice.forget =
                forget.split_off(forget.len().saturating_sub(MAX_ROUTES)).into_iter().collect();
            let notify =
                Sql::new("SELECT pg_notify('hookwright', ?)").bind(serde_json::to_string(&notice)?);
            notify.execute(db).await?;
            if forget.is_empty() {
                return Ok(());
            }
            notice = Notice::default();
        }
    }

    pub(crate) fn heed(&self, notice: Notice) {
        if !notice.forget.is_empty() {
            self.signal(Signal::Forget(notice.forget.into_iter().collect()));
        }
        if !notice.wake.is_empty() {
            self.signal(Signal::Wake(notice.wake.into_iter().collect()));
        }
        if notice.rescan {
            self.signal(Signal::Rescan);
        }
        if notice.timers {
            self.timers_changed.notify_one();
        }
        if notice.cluster {
            self.cluster_changed.notify_one();
        }
    }

    /// Listens to the other nodes, for good.
    pub(crate) async fn listen(&self) {
        let Target::Postgres { options, pooler: false } = self.writer.target() else {
            return std::future::pending().await;
        };
        loop {
            if let Err(error) = self.listen_once(options.clone()).await {
                tracing::debug!(%error, "lost the connection for notifications");
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn listen_once(&self, options: PgConnectOptions) -> sqlx::Result<()> {
        const PATIENCE: Duration = Duration::from_secs(10);
        let timed_out = |_| sqlx::Error::PoolTimedOut;
        let pool = PgPoolOptions::new()
            .max_connections(1)
            .acquire_timeout(PATIENCE)
            .connect_lazy_with(options);
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.eager_reconnect(false);
        tokio::time::timeout(PATIENCE, listener.listen("hookwright"))
            .await
            .map_err(timed_out)??;
        self.signal(Signal::Rescan);
        loop {
            let Ok(received) = tokio::time::timeout(PATIENCE, listener.try_recv()).await else {
                // Silence may mean a dead link.
                let ping = sqlx::Executor::execute(&mut listener, "SELECT 1");
                tokio::time::timeout(PATIENCE, ping).await.map_err(timed_out)??;
                continue;
            };
            let Some(notification) = received? else { return Ok(()) };
            let notice: Notice = serde_json::from_str(notification.payload()).unwrap_or_default();
            if notice.revision > self.catalog().revision() {
                // After a failure the regular check catches up.
                let _ = self.refresh().await;
            }
            self.heed(notice);
        }
    }
}
