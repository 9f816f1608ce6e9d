//! The servers under test, and the ways to break and heal them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use hookwright_harness::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillNode,
    FreezeNode,
    CutLink,
    StallLink,
    KillPostgres,
    FillDisk,
}

impl Fault {
    fn strikes_a_node(self) -> bool {
        !matches!(self, Self::KillPostgres | Self::FillDisk)
    }

    fn length(self, rng: &mut Rng) -> Duration {
        Duration::from_millis(rng.u64(match self {
            Self::KillNode | Self::KillPostgres => 0..1000,
            Self::CutLink | Self::FillDisk => 500..2500,
            // A lease lasts 8 s. Some stalls outlast it, and every freeze does.
            Self::StallLink => 1000..10_000,
            Self::FreezeNode => 9000..11_000,
        }))
    }
}

/// A fault, and when to heal it.
type Affliction = Option<(Fault, Instant)>;

struct Node {
    server: Server,
    link: Option<Link>,
    affliction: Affliction,
    troubled: Arc<AtomicBool>,
}

pub struct World {
    nodes: Vec<Node>,
    postgres: Option<Postgres>,
    disk: Disk,
    storage_affliction: Affliction,
}

impl Node {
    fn new(server: Server, link: Option<Link>) -> Self {
        Self { server, link, affliction: None, troubled: Arc::default() }
    }

    fn tend(&mut self) {
        let healed = match self.affliction {
            None => return assert!(self.server.is_running(), "a node exited by itself"),
            Some((_, end)) if Instant::now() < end => false,
            Some((Fault::KillNode, _)) => self.server.revive(),
            Some(_) => {
                self.server.wake();
                self.link.iter().for_each(Link::restore);
                true
            }
        };
        if healed {
            self.affliction = None;
            self.troubled.store(false, Relaxed);
        }
    }
}

impl World {
    /// Three nodes, each with its own link to one PostgreSQL.
    pub async fn cluster() -> Self {
        let disk = Disk::mount().await;
        let postgres = Postgres::start_on(&disk, &["max_wal_size=64MB"]).await;
        let (database, mut nodes) = (postgres.database(), Vec::new());
        for _ in 0..3 {
            let link = Link::to(database.server_address()).await;
            let builder =
                Server::builder(&database).database_url(&database.url_through(link.port()));
            nodes.push(Node::new(builder.start().await, Some(link)));
        }
        Self { nodes, postgres: Some(postgres), disk, storage_affliction: None }
    }

    /// One node on SQLite.
    pub async fn single() -> Self {
        let disk = Disk::mount().await;
        let server = Server::builder(&Database::sqlite().await).sqlite_on(&disk).start().await;
        Self {
            nodes: vec![Node::new(server, None)],
            postgres: None,
            disk,
            storage_affliction: None,
        }
    }

    pub fn kinds(&self) -> &'static [Fault] {
        use Fault::*;
        match self.postgres {
            Some(_) => &[KillNode, FreezeNode, CutLink, StallLink, KillPostgres, FillDisk],
            None => &[KillNode, FreezeNode, FillDisk],
        }
    }

    pub fn apis(&self) -> Vec<Api> {
        self.nodes.iter().map(|node| Api::new(&node.server.url())).collect()
    }

    /// For each node, whether a fault has it now.
    pub fn troubles(&self) -> Vec<Arc<AtomicBool>> {
        self.nodes.iter().map(|node| node.troubled.clone()).collect()
    }

    fn well_nodes(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&index| self.nodes[index].affliction.is_none()).collect()
    }

    pub fn is_whole(&self) -> bool {
        self.storage_affliction.is_none() && self.well_nodes().len() == self.nodes.len()
    }

    /// Faults overlap, but one node of a cluster is left to take the load.
    pub fn has_room_for(&self, fault: Fault) -> bool {
        if fault.strikes_a_node() {
            self.well_nodes().len() >= self.nodes.len().min(2)
        } else {
            self.storage_affliction.is_none()
        }
    }

    pub async fn strike(&mut self, fault: Fault, rng: &mut Rng) {
        let (length, well, pick) = (fault.length(rng), self.well_nodes(), rng.usize(..));
        if fault.strikes_a_node() {
            let node = &mut self.nodes[well[pick % well.len()]];
            match fault {
                Fault::KillNode => node.server.kill().await,
                Fault::FreezeNode => node.server.freeze(),
                Fault::CutLink => node.link.iter().for_each(Link::cut),
                _ => node.link.iter().for_each(Link::stall),
            }
            node.troubled.store(true, Relaxed);
            node.affliction = Some((fault, Instant::now() + length));
        } else {
            match &mut self.postgres {
                Some(postgres) if fault == Fault::KillPostgres => postgres.kill().await,
                _ => self.disk.fill().await,
            }
            self.storage_affliction = Some((fault, Instant::now() + length));
        }
    }

    /// Heals each fault whose time is up.
    async fn tend(&mut self) {
        self.nodes.iter_mut().for_each(Node::tend);
        let over = self.storage_affliction.take_if(|(_, end)| *end <= Instant::now());
        if over.is_some_and(|(fault, _)| fault == Fault::FillDisk) {
            self.disk.make_room().await;
        }
        // PostgreSQL also shuts down by itself when it cannot write its log.
        if let (Some(postgres), Some(_)) = (&mut self.postgres, over) {
            postgres.restart().await;
        }
    }

    pub async fn tend_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) {
        let start = Instant::now();
        while !done(self) {
            assert!(start.elapsed() < PATIENCE, "waited {PATIENCE:?} for {what}");
            tokio::time::sleep(Duration::from_millis(5)).await;
            self.tend().await;
        }
    }

    /// Waits until `count` reaches `goal`, for as long as it keeps rising.
    pub async fn tend_while_moving(&mut self, what: &str, goal: usize, count: impl Fn() -> usize) {
        while let before = count()
            && before < goal
        {
            self.tend_until(what, |_| count() > before).await;
        }
    }
}
