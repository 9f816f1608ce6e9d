//! A Citus cluster of a test's own.

use std::net::SocketAddr;

use crate::{Database, Home, Postgres};

/// What every server of a cluster needs.
const SETTINGS: &[&str] = &[
    "shared_preload_libraries=citus",
    // Citus would otherwise send usage statistics to its vendor.
    "citus.enable_statistics_collection=off",
    // Citus would also turn TLS on, with an X.509 version 1 certificate that rustls cannot read.
    "citus.node_conninfo=sslmode=disable",
    "citus.local_hostname=127.0.0.1",
    "citus.recover_2pc_interval=2s",
    "wal_level=logical",
];

/// A coordinator and its workers. The PostgreSQL on the `PATH` must have the extension.
#[derive(Debug)]
pub struct Citus {
    pub coordinator: Postgres,
    pub workers: Vec<Postgres>,
    settings: Vec<&'static str>,
}

impl Citus {
    /// Starts a cluster with no tables. Each server has `settings`, and keeps its files in `home`.
    pub async fn start(workers: usize, settings: &[&'static str], home: Home<'_>) -> Self {
        let settings = [SETTINGS, settings].concat();
        let coordinator = start_server(&settings, home).await;
        let mut citus = Self { coordinator, workers: Vec::new(), settings };
        call(&citus.database(), "citus_set_coordinator_host", citus.coordinator.address()).await;
        for _ in 0..workers {
            citus.add_worker(home).await;
        }
        citus
    }

    /// Starts another worker, which has no shards until the cluster is rebalanced.
    pub async fn add_worker(&mut self, home: Home<'_>) {
        let worker = start_server(&self.settings, home).await;
        call(&self.database(), "citus_add_node", worker.address()).await;
        self.workers.push(worker);
    }

    /// The coordinator's database.
    pub fn database(&self) -> Database {
        self.coordinator.database()
    }

    /// How many rows of a distributed table each worker holds.
    pub async fn rows_by_worker(&self, table: &str) -> Vec<i64> {
        let mut counts = Vec::new();
        for worker in &self.workers {
            let sql = format!(
                "SELECT COALESCE(sum(result::bigint), 0)::bigint
                FROM run_command_on_placements('{table}', 'SELECT count(*) FROM %s')
                WHERE nodeport = {}",
                worker.port()
            );
            counts.push(self.database().number(&sql).await);
        }
        counts
    }
}

async fn start_server(settings: &[&str], home: Home<'_>) -> Postgres {
    let postgres = Postgres::start_in(home, settings).await;
    postgres.database().execute("CREATE EXTENSION citus").await;
    postgres
}

/// Joins databases on running servers into a Citus cluster. They must all have the same name, and
/// must not have the extension yet.
pub(crate) async fn join(coordinator: &Database, workers: &[Database]) {
    // Adding a worker copies the roles to it, which fails if another test is doing the same.
    static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    for database in workers.iter().chain([coordinator]) {
        database.execute("CREATE EXTENSION citus").await;
    }
    let _turn = ONE_AT_A_TIME.lock().await;
    let address = |database: &Database| database.server_address().parse().unwrap();
    call(coordinator, "citus_set_coordinator_host", address(coordinator)).await;
    for worker in workers {
        call(coordinator, "citus_add_node", address(worker)).await;
    }
}

async fn call(coordinator: &Database, function: &str, server: SocketAddr) {
    coordinator.execute(&format!("SELECT {function}('{}', {})", server.ip(), server.port())).await;
}
