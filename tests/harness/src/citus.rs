//! A Citus cluster of a test's own.

use crate::{Database, Postgres};

const SETTINGS: &[&str] = &[
    "shared_preload_libraries=citus",
    // Citus would otherwise report to its makers.
    "citus.enable_statistics_collection=off",
    // It would also turn TLS on, with a certificate of X.509 version 1, which rustls cannot read.
    "citus.node_conninfo=sslmode=disable",
    "citus.local_hostname=127.0.0.1",
    "citus.shard_count=8",
    "fsync=off",
];

/// A coordinator and two workers. The PostgreSQL on the `PATH` must have the extension.
#[derive(Debug)]
pub struct Citus {
    coordinator: Postgres,
    workers: [Postgres; 2],
}

impl Citus {
    pub async fn start() -> Self {
        let start = async || {
            let postgres = Postgres::start(SETTINGS).await;
            postgres.database().execute("CREATE EXTENSION citus").await;
            postgres
        };
        let (coordinator, first, second) = tokio::join!(start(), start(), start());
        let citus = Self { coordinator, workers: [first, second] };
        let call = async |function: &str, node: &Postgres| {
            let sql = format!("SELECT {function}('127.0.0.1', {})", node.port());
            citus.database().execute(&sql).await;
        };
        call("citus_set_coordinator_host", &citus.coordinator).await;
        for worker in &citus.workers {
            call("citus_add_node", worker).await;
        }
        citus
    }

    /// The coordinator's database.
    pub fn database(&self) -> Database {
        self.coordinator.database()
    }

    /// Distributes the tables so that rows with one value in `column` lie on one worker.
    pub async fn distribute(&self, tables: &[&str], column: &str) {
        let mut beside = "none";
        for table in tables {
            let arguments = format!("'{table}', '{column}', colocate_with => '{beside}'");
            self.database().execute(&format!("SELECT create_distributed_table({arguments})")).await;
            beside = table;
        }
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
