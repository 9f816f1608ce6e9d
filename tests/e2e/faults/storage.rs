//! The disk under the nodes, and the PostgreSQL servers on it.

use std::time::{Duration, Instant};

use hookwright_harness::*;
use tokio::task::JoinHandle;

const REPLICATED: &[&str] = &[
    "max_wal_size=64MB",
    // No commit is acknowledged before the replica has it, so a promotion may lose none.
    "synchronous_standby_names=*",
    // A replica that was cut off finds the log that it missed, and soon.
    "wal_keep_size=512MB",
    "wal_retrieve_retry_interval=100ms",
];
const DISTRIBUTED: &[&str] = &["max_wal_size=64MB", "citus.shard_count=8"];

pub struct Storage {
    pub servers: Servers,
    pub disk: Disk,
}

#[allow(clippy::large_enum_variant, reason = "a test has one")]
pub enum Servers {
    None,
    /// A primary and its synchronous replica, which change places with each promotion.
    Replicated {
        hosts: [Option<Postgres>; 2],
        primary: usize,
    },
    Citus {
        citus: Citus,
        rebalancing: Option<JoinHandle<()>>,
    },
}

impl Storage {
    pub async fn bare() -> Self {
        Self { servers: Servers::None, disk: Disk::mount().await }
    }

    pub async fn replicated() -> Self {
        let disk = Disk::mount().await;
        let hosts = [Some(Postgres::start_in(Home::Disk(&disk), REPLICATED).await), None];
        let mut storage = Self { servers: Servers::Replicated { hosts, primary: 0 }, disk };
        storage.restart().await;
        storage
    }

    /// A coordinator and two workers.
    pub async fn distributed() -> Self {
        let disk = Disk::mount().await;
        let citus = Citus::start(2, DISTRIBUTED, Home::Disk(&disk)).await;
        citus.database().distribute().await;
        Self { servers: Servers::Citus { citus, rebalancing: None }, disk }
    }

    /// The address of each host in the nodes' URL, unless that host is lost.
    pub fn hosts(&self) -> Vec<Option<String>> {
        let address = |server: &Postgres| server.address().to_string();
        match &self.servers {
            Servers::None => Vec::new(),
            Servers::Replicated { hosts, .. } => {
                hosts.iter().map(|host| host.as_ref().map(address)).collect()
            }
            Servers::Citus { citus, .. } => vec![Some(address(&citus.coordinator))],
        }
    }

    /// Kills the primary or the coordinator.
    pub async fn kill_postgres(&mut self) {
        match &mut self.servers {
            Servers::None => unreachable!(),
            Servers::Replicated { hosts, primary } => hosts[*primary].as_mut().unwrap(),
            Servers::Citus { citus, .. } => &mut citus.coordinator,
        }
        .kill()
        .await;
    }

    pub async fn lose_primary(&mut self) {
        let Servers::Replicated { hosts, primary } = &mut self.servers else { unreachable!() };
        hosts[*primary].take().unwrap().destroy().await;
    }

    pub async fn promote_replica(&mut self) {
        let Servers::Replicated { hosts, primary } = &mut self.servers else { unreachable!() };
        *primary = 1 - *primary;
        hosts[*primary].as_ref().unwrap().promote().await;
    }

    /// Kills one of the two workers that always hold shards.
    pub async fn kill_worker(&mut self, pick: usize) {
        let Servers::Citus { citus, .. } = &mut self.servers else { unreachable!() };
        citus.workers[pick % 2].kill().await;
    }

    /// Starts to move shards onto a third worker, which the first call adds, or off it again.
    pub async fn rebalance(&mut self) {
        let Servers::Citus { citus, rebalancing } = &mut self.servers else { unreachable!() };
        if citus.workers.len() == 2 {
            citus.add_worker(Home::Disk(&self.disk)).await;
        }
        let (database, port) = (citus.database(), citus.workers[2].address().port());
        *rebalancing = Some(tokio::spawn(async move {
            let count = format!("SELECT count(*) FROM citus_shards WHERE nodeport = {port}");
            let fill = database.number(&count).await == 0;
            let mark = format!("'127.0.0.1', {port}, 'shouldhaveshards', {fill}");
            database.execute(&format!("SELECT citus_set_node_property({mark})")).await;
            let strategy = "rebalance_strategy => 'by_shard_count'";
            database.execute(&format!("SELECT rebalance_table_shards({strategy})")).await;
            assert_eq!(database.number(&count).await > 0, fill, "the shards did not move");
        }));
    }

    pub fn is_rebalancing(&self) -> bool {
        matches!(&self.servers, Servers::Citus { rebalancing: Some(task), .. } if !task.is_finished())
    }

    /// Waits while retention removes the history that is overdue, and then vacuums PostgreSQL. Faults
    /// that follow each other within seconds leave retention little time, and autovacuum none.
    pub async fn reclaim_space(&self, retention: Duration) {
        let database = match &self.servers {
            Servers::None => return,
            Servers::Replicated { hosts, primary } => hosts[*primary].as_ref().unwrap().database(),
            Servers::Citus { citus, .. } => citus.database(),
        };
        let now = database.number("SELECT retention_time FROM settings").await;
        let cutoff = now - i64::try_from(retention.as_millis()).unwrap();
        let overdue = format!("SELECT count(*) FROM deliveries WHERE finished_at < {cutoff}");
        let (mut left, mut last_progress) = (database.number(&overdue).await, Instant::now());
        // Retention pauses for a tenth of its period between two passes.
        while left > 0 && last_progress.elapsed() < retention / 5 {
            tokio::time::sleep(Duration::from_secs(3)).await;
            if std::mem::replace(&mut left, database.number(&overdue).await) > left {
                last_progress = Instant::now();
            }
        }
        // A plain vacuum would not do: each crash loses PostgreSQL's record of the free space.
        database.execute("VACUUM FULL events, deliveries, attempts").await;
    }

    /// Starts the servers that have ended, as they also do when they cannot write their log, and
    /// gives a new primary a replica.
    pub async fn restart(&mut self) {
        match &mut self.servers {
            Servers::None => {}
            Servers::Replicated { hosts, primary } => {
                let [primary, replica] = hosts.get_disjoint_mut([*primary, 1 - *primary]).unwrap();
                let primary = primary.as_mut().unwrap();
                primary.restart().await;
                match replica {
                    Some(replica) => replica.restart().await,
                    None => *replica = Some(primary.start_replica().await),
                }
                // After a crash the primary shows commits that the replica has yet to get.
                primary.wait_for_replica().await;
            }
            Servers::Citus { citus, rebalancing } => {
                if let Some(task) = rebalancing.take() {
                    task.await.unwrap();
                }
                for server in citus.workers.iter_mut().chain([&mut citus.coordinator]) {
                    server.restart().await;
                }
            }
        }
    }
}
