//! The disk under the nodes, and the PostgreSQL servers on it.

use hookwright_harness::*;

const SETTINGS: &[&str] = &[
    "max_wal_size=64MB",
    // No commit is acknowledged before the replica has it, so a promotion may lose none.
    "synchronous_standby_names=*",
    // A replica that was cut off finds the log that it missed, and soon.
    "wal_keep_size=64MB",
    "wal_retrieve_retry_interval=100ms",
];

pub struct Storage {
    primary: Option<Postgres>,
    replica: Option<Postgres>,
    disk: Disk,
}

impl Storage {
    pub async fn bare() -> Self {
        Self { primary: None, replica: None, disk: Disk::mount().await }
    }

    /// A primary and its synchronous replica.
    pub async fn with_postgres() -> Self {
        let mut storage = Self::bare().await;
        storage.primary = Some(Postgres::start_on(&storage.disk, SETTINGS).await);
        storage.restart().await;
        storage
    }

    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The primary's database.
    pub fn postgres(&self) -> Option<Database> {
        self.primary.as_ref().map(Postgres::database)
    }

    pub async fn fill_disk(&mut self) {
        self.disk.fill().await;
    }

    pub async fn make_room(&mut self) {
        self.disk.make_room().await;
    }

    pub async fn kill_postgres(&mut self) {
        self.primary.as_mut().unwrap().kill().await;
    }

    pub async fn lose_primary(&mut self) {
        self.primary.take().unwrap().destroy().await;
    }

    /// Returns the address of the new primary.
    pub async fn promote_replica(&mut self) -> String {
        let primary = self.primary.insert(self.replica.take().unwrap());
        primary.promote().await;
        primary.database().server_address()
    }

    /// Starts the servers that have ended, as they also do when they cannot write their log, and
    /// gives a new primary a replica.
    pub async fn restart(&mut self) {
        let Some(primary) = &mut self.primary else { return };
        primary.restart().await;
        match &mut self.replica {
            Some(replica) => replica.restart().await,
            None => self.replica = Some(primary.start_replica().await),
        }
        // After a crash the primary shows commits that the replica has yet to get.
        primary.wait_for_replica().await;
    }
}
