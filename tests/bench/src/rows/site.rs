//! The two workloads that all rows vary, and a server that is set up for one.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::Bench;
use crate::{
    api,
    ledger::{self, Receipt, Routing},
    load::Load,
    postgres::Route,
    receiver::{Answer, Receiver},
    server::{Launch, Place, Server},
};

/// The PostgreSQL database of a server that lasts for one run.
pub const FRESH: &str = "fresh";
/// The PostgreSQL database of a server that keeps running across several runs.
pub const KEPT: &str = "kept";

const EVENTS: usize = 20_000;
const BATCH_EVENTS: usize = 40_000;
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Workload<'a> {
    pub launch: Launch<'a>,
    pub route: Route,
    /// The number of streams, each of which has its own destination.
    pub streams: usize,
    pub answer: Answer,
    pub load: Load,
}

/// A server with streams that lead to a receiver.
pub struct Site {
    pub server: Server,
    pub receiver: Receiver,
    pub streams: Vec<String>,
    pub routing: Routing,
}

impl<'a> Bench<'a> {
    pub(super) fn launch(&self) -> Launch<'a> {
        Launch { binary: self.binary, nodes: 1, migrates: false, flags: &[] }
    }

    pub(super) fn plain(&self) -> Workload<'a> {
        let load = Load::new(64, 1, self.options.scaled(EVENTS));
        Workload {
            launch: self.launch(),
            route: Route::Local,
            streams: 1,
            answer: Answer::Ok,
            load,
        }
    }

    pub(super) fn batch(&self) -> Workload<'a> {
        Workload { load: Load::new(4, 100, self.options.scaled(BATCH_EVENTS)), ..self.plain() }
    }

    pub(super) fn everyday(&self) -> Workload<'a> {
        let plain = self.plain();
        Workload { streams: 64, load: Load { idempotent: true, ..plain.load }, ..plain }
    }

    /// The same work for the `--baseline` binary, if there is one.
    pub(super) fn on_baseline(&self, workload: Workload<'a>) -> Option<Workload<'a>> {
        let binary = self.options.baseline.as_deref()?;
        Some(Workload { launch: Launch { binary, ..workload.launch }, ..workload })
    }

    pub(super) async fn empty_server(
        &self,
        launch: Launch<'_>,
        route: Route,
        database: &str,
    ) -> Result<Server> {
        let url = match self.postgres {
            Some(postgres) => Some(postgres.fresh_database(database, route).await),
            None => None,
        };
        Server::start(self.options, launch, Place::new(self.options, url)?).await
    }

    /// Sets `workload` up on an empty database.
    pub(super) async fn site(&self, workload: Workload<'_>, database: &str) -> Result<Site> {
        let server = self.empty_server(workload.launch, workload.route, database).await?;
        Self::site_on(server, workload).await
    }

    pub(super) async fn site_on(server: Server, workload: Workload<'_>) -> Result<Site> {
        let Workload { streams, answer, .. } = workload;
        let receiver = Receiver::start(answer).await?;
        let (destinations, health) = if answer == Answer::FailTenth {
            let retrying = |index| api::retrying(receiver.url(index), 1, RETRY_INTERVAL);
            ((0..streams).map(retrying).collect::<Result<_>>()?, api::no_health_rules())
        } else {
            (receiver.destinations(streams), None)
        };
        let streams =
            server.explain(server.api.create_pairs("load", destinations, health).await)?;
        Ok(Site { server, receiver, streams, routing: Routing::Paired })
    }
}

impl Site {
    /// Publishes `load`, and accounts for every event of it.
    pub async fn deliver(&self, load: Load) -> Result<Receipt> {
        let Self { server, receiver, streams, routing } = self;
        let calls = server.explain(load.publish(&server.api, streams).await)?;
        server.explain(ledger::account(receiver, &calls, *routing).await)
    }

    /// Fails unless the server's statistics agree with the receiver, which has taken `events`.
    pub async fn check_attempts(&self, events: usize) -> Result<()> {
        let Self { server, receiver, streams, .. } = self;
        server.explain(server.api.check_attempts(streams, events as u64, receiver.failed()).await)
    }

    pub async fn stop(self) -> Result<()> {
        self.server.stop().await?;
        let extra = self.receiver.count();
        ensure!(extra == 0, "{extra} webhooks came after all events were accounted for");
        Ok(())
    }
}
