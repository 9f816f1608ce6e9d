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

use super::storage::Storage;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillNode,
    FreezeNode,
    CutLink,
    StallLink,
    ClockBack,
    ClockForward,
    KillPostgres,
    /// The primary is lost for good, and its replica takes over.
    PromoteReplica,
    FillDisk,
}

/// What a fault strikes. Each has one fault at a time.
enum Victim {
    Node,
    /// A node's clock, whatever else the node suffers.
    Clock,
    Storage,
}

impl Fault {
    fn victim(self) -> Victim {
        match self {
            Self::KillNode | Self::FreezeNode | Self::CutLink | Self::StallLink => Victim::Node,
            Self::ClockBack | Self::ClockForward => Victim::Clock,
            Self::KillPostgres | Self::PromoteReplica | Self::FillDisk => Victim::Storage,
        }
    }

    fn length(self, rng: &mut Rng) -> Duration {
        Duration::from_millis(rng.u64(match self {
            Self::KillNode | Self::KillPostgres | Self::PromoteReplica => 0..1000,
            Self::ClockBack | Self::ClockForward => 1000..4000,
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
    clock: Clock,
    affliction: Affliction,
    troubled: Arc<AtomicBool>,
}

pub struct World {
    nodes: Vec<Node>,
    storage: Storage,
    storage_affliction: Affliction,
    clock_affliction: Affliction,
}

impl Node {
    async fn start(builder: ServerBuilder, link: Option<Link>) -> Self {
        let clock = Clock::default();
        let server = builder.clock(&clock).start().await;
        Self { server, link, clock, affliction: None, troubled: Arc::default() }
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
    /// Three nodes, each with its own link to a PostgreSQL that has a replica.
    pub async fn cluster() -> Self {
        let storage = Storage::with_postgres().await;
        let (database, mut nodes) = (storage.postgres().unwrap(), Vec::new());
        for _ in 0..3 {
            let link = Link::to(database.server_address()).await;
            let builder =
                Server::builder(&database).database_url(&database.url_through(link.port()));
            nodes.push(Node::start(builder, Some(link)).await);
        }
        Self { nodes, storage, storage_affliction: None, clock_affliction: None }
    }

    /// One node on SQLite.
    pub async fn single() -> Self {
        let storage = Storage::bare().await;
        let builder = Server::builder(&Database::sqlite().await).sqlite_on(storage.disk());
        let nodes = vec![Node::start(builder, None).await];
        Self { nodes, storage, storage_affliction: None, clock_affliction: None }
    }

    pub fn kinds(&self) -> &'static [Fault] {
        use Fault::*;
        match self.storage.postgres() {
            Some(_) => &[
                KillNode,
                FreezeNode,
                CutLink,
                StallLink,
                ClockBack,
                ClockForward,
                KillPostgres,
                PromoteReplica,
                FillDisk,
            ],
            None => &[KillNode, FreezeNode, ClockBack, ClockForward, FillDisk],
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
        self.storage_affliction.is_none()
            && self.clock_affliction.is_none()
            && self.well_nodes().len() == self.nodes.len()
    }

    /// Faults overlap, but one node of a cluster is left to take the load.
    pub fn has_room_for(&self, fault: Fault) -> bool {
        match fault.victim() {
            Victim::Node => self.well_nodes().len() >= self.nodes.len().min(2),
            Victim::Clock => self.clock_affliction.is_none(),
            Victim::Storage => self.storage_affliction.is_none(),
        }
    }

    pub async fn strike(&mut self, fault: Fault, rng: &mut Rng) {
        let (length, well, pick) = (fault.length(rng), self.well_nodes(), rng.usize(..));
        let affliction = || Some((fault, Instant::now() + length));
        match fault.victim() {
            Victim::Node => {
                let node = &mut self.nodes[well[pick % well.len()]];
                match fault {
                    Fault::KillNode => node.server.kill().await,
                    Fault::FreezeNode => node.server.freeze(),
                    Fault::CutLink => node.link.iter().for_each(Link::cut),
                    _ => node.link.iter().for_each(Link::stall),
                }
                node.troubled.store(true, Relaxed);
                node.affliction = affliction();
            }
            Victim::Clock => {
                // Longer than a lease. A retry may be late by as much, which the run has to wait out.
                let step = Duration::from_secs(rng.u64(9..16));
                let clock = &self.nodes[pick % self.nodes.len()].clock;
                match fault {
                    Fault::ClockBack => clock.step_back(step),
                    _ => clock.step_forward(step),
                }
                self.clock_affliction = affliction();
            }
            Victim::Storage => {
                match fault {
                    Fault::FillDisk => self.storage.fill_disk().await,
                    Fault::KillPostgres => self.storage.kill_postgres().await,
                    _ => self.storage.lose_primary().await,
                }
                self.storage_affliction = affliction();
            }
        }
    }

    /// Heals each fault whose time is up.
    async fn tend(&mut self) {
        self.nodes.iter_mut().for_each(Node::tend);
        let is_over = |(_, end): &mut (Fault, Instant)| *end <= Instant::now();
        // That is one more step, the other way.
        if self.clock_affliction.take_if(is_over).is_some() {
            self.nodes.iter().for_each(|node| node.clock.set_right());
        }
        let Some((fault, _)) = self.storage_affliction.take_if(is_over) else { return };
        match fault {
            Fault::FillDisk => self.storage.make_room().await,
            Fault::PromoteReplica => {
                let address = self.storage.promote_replica().await;
                let links = self.nodes.iter().flat_map(|node| &node.link);
                links.for_each(|link| link.redirect(address.clone()));
            }
            _ => {}
        }
        self.storage.restart().await;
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
