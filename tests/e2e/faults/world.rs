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

use super::storage::{Servers, Storage};

/// Short, so that a long run also tests retention and fits on its disk. It is longer than a publisher
/// keeps repeating a call, so no idempotency key expires while it is needed.
const RETENTION: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillNode,
    FreezeNode,
    CutLink,
    StallLink,
    ClockBack,
    ClockForward,
    /// The primary, or the coordinator of Citus.
    KillPostgres,
    /// The primary is lost for good, and its replica takes over.
    PromoteReplica,
    FillDisk,
    KillWorker,
    /// Citus moves shards onto a third worker, or off it.
    Rebalance,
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
            Self::KillPostgres
            | Self::PromoteReplica
            | Self::FillDisk
            | Self::KillWorker
            | Self::Rebalance => Victim::Storage,
        }
    }

    fn length(self, rng: &mut Rng) -> Duration {
        Duration::from_millis(rng.u64(match self {
            Self::KillNode
            | Self::KillPostgres
            | Self::PromoteReplica
            | Self::KillWorker
            | Self::Rebalance => 0..1000,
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
    /// One for each host in its URL.
    links: Vec<Link>,
    clock: Clock,
    affliction: Affliction,
    troubled: Arc<AtomicBool>,
}

pub struct World {
    nodes: Vec<Node>,
    storage: Storage,
    storage_affliction: Affliction,
    clock_affliction: Affliction,
    /// Where the links to a lost host lead.
    closed: Port,
}

impl Node {
    async fn start(builder: ServerBuilder, links: Vec<Link>) -> Self {
        let clock = Clock::default();
        let retention = format!("{}s", RETENTION.as_secs());
        let server = builder.flags(&["--retention", &retention]).clock(&clock).start().await;
        Self { server, links, clock, affliction: None, troubled: Arc::default() }
    }

    fn tend(&mut self) {
        let healed = match self.affliction {
            None => return assert!(self.server.is_running(), "a node exited by itself"),
            Some((_, end)) if Instant::now() < end => false,
            Some((Fault::KillNode, _)) => self.server.revive(),
            Some(_) => {
                self.server.wake();
                self.links.iter().for_each(Link::restore);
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
    /// Three nodes on PostgreSQL, each with its own links to the hosts.
    pub async fn cluster(storage: Storage) -> Self {
        let mut nodes = Vec::new();
        for _ in 0..3 {
            let mut links = Vec::new();
            for host in storage.hosts() {
                links.push(Link::to(host.unwrap()).await);
            }
            let hosts = Vec::from_iter(links.iter().map(|it| format!("127.0.0.1:{}", it.port())));
            let url = format!("postgres://postgres@{}/postgres", hosts.join(","));
            nodes.push(Node::start(Server::builder(&Database::at(&url)), links).await);
        }
        Self::of(nodes, storage)
    }

    /// One node on SQLite.
    pub async fn single() -> Self {
        let storage = Storage::bare().await;
        let builder = Server::builder(&Database::sqlite().await).sqlite_on(&storage.disk);
        Self::of(vec![Node::start(builder, Vec::new()).await], storage)
    }

    fn of(nodes: Vec<Node>, storage: Storage) -> Self {
        let closed = Port::reserve();
        Self { nodes, storage, storage_affliction: None, clock_affliction: None, closed }
    }

    pub fn kinds(&self) -> Vec<Fault> {
        use Fault::*;
        let own: &[_] = match self.storage.servers {
            Servers::None => &[FillDisk],
            Servers::Replicated { .. } => {
                &[CutLink, StallLink, KillPostgres, PromoteReplica, FillDisk]
            }
            Servers::Citus { .. } => &[CutLink, StallLink, KillPostgres, KillWorker, Rebalance],
        };
        [&[KillNode, FreezeNode, ClockBack, ClockForward], own].concat()
    }

    /// The memory of a cluster's first node. That is never killed, so a leak would show.
    pub fn memory(&self) -> Option<u64> {
        (self.nodes.len() > 1).then(|| self.nodes[0].server.process().heap_memory())
    }

    pub fn is_rebalancing(&self) -> bool {
        self.storage.is_rebalancing()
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
        let (length, mut well, pick) = (fault.length(rng), self.well_nodes(), rng.usize(..));
        if fault == Fault::KillNode && self.nodes.len() > 1 {
            well.retain(|&index| index > 0);
        }
        let affliction = || Some((fault, Instant::now() + length));
        match fault.victim() {
            Victim::Node => {
                let node = &mut self.nodes[well[pick % well.len()]];
                match fault {
                    Fault::KillNode => node.server.kill().await,
                    Fault::FreezeNode => node.server.freeze(),
                    Fault::CutLink => node.links.iter().for_each(Link::cut),
                    _ => node.links.iter().for_each(Link::stall),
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
                let hosts = self.storage.hosts();
                match fault {
                    Fault::FillDisk => self.storage.disk.fill().await,
                    Fault::KillPostgres => self.storage.kill_postgres().await,
                    Fault::KillWorker => self.storage.kill_worker(pick).await,
                    Fault::Rebalance => self.storage.rebalance().await,
                    _ => self.storage.lose_primary().await,
                }
                self.redirect_links(&hosts);
                self.storage_affliction = affliction();
            }
        }
    }

    /// Leads the links to each host that is not where it was `before`, as a name in DNS would.
    fn redirect_links(&self, before: &[Option<String>]) {
        for (index, host) in self.storage.hosts().into_iter().enumerate() {
            if host != before[index] {
                let address = host.unwrap_or_else(|| self.closed.address().to_string());
                self.nodes.iter().for_each(|node| node.links[index].redirect(address.clone()));
            }
        }
    }

    /// Heals each fault whose time is up.
    pub async fn tend(&mut self) {
        self.nodes.iter_mut().for_each(Node::tend);
        let is_over = |(_, end): &mut (Fault, Instant)| *end <= Instant::now();
        // That is one more step, the other way.
        if self.clock_affliction.take_if(is_over).is_some() {
            self.nodes.iter().for_each(|node| node.clock.set_right());
        }
        if self.is_rebalancing() {
            return;
        }
        let Some((fault, _)) = self.storage_affliction.take_if(is_over) else { return };
        let hosts = self.storage.hosts();
        match fault {
            Fault::FillDisk => self.storage.disk.make_room().await,
            Fault::PromoteReplica => self.storage.promote_replica().await,
            _ => {}
        }
        self.storage.restart().await;
        self.redirect_links(&hosts);
    }

    /// A break from the faults, without which a long run would outgrow its disk.
    pub async fn rest(&mut self) {
        self.tend_until("all to heal", Self::is_whole).await;
        self.storage.reclaim_space(RETENTION).await;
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
