//! The storage of Hookwright, on SQLite or PostgreSQL. All SQL lives here.
//!
//! A write is a [`Tx`], and one runs at a time in the whole cluster. Publishes and outcomes share
//! theirs through the group commit. Configuration is read from the [`Catalog`], a copy in memory. The
//! crate tells the sender of new work with [`Signal`]s, and makes no request of its own.

mod backup;
mod catalog;
mod census;
mod cluster;
mod db;
mod dead_letters;
mod deaths;
mod entity;
mod error;
mod evm;
mod health;
mod history;
mod open;
mod queue;
mod replay;
mod retention;
mod schedules;
mod signal;
mod stats;
mod upkeep;
mod vault;
mod write;

use std::{fs::File, sync::OnceLock};

pub use backup::backup;
pub use catalog::{Catalog, Selection};
pub use census::Census;
pub use cluster::{Member, Node};
pub use db::Location;
pub use error::{Error, OpenError, Result};
pub use evm::{AddressList, BlockReport, Change, Dropped, Edit, Gap, ListInfo};
pub use history::{AttemptFilter, DeliveryFilter, EventFilter, Page, Paging};
use hookwright_domain::{
    id::{Generator, Serial},
    name::Shards,
    time::Timestamp,
};
pub use open::{Options, Purpose};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
pub use replay::Pace;
pub use retention::Sweep;
pub use signal::{Recorded, Signal};
pub use stats::Counts;
use tokio::sync::{Notify, mpsc, watch};
pub use vault::MasterKey;
pub use write::{Fanout, MAX_FANOUT, Published, Record, Tx};

pub struct Store {
    location: Location,
    reader: db::Pool,
    /// One connection, which writers take in turn.
    writer: db::Pool,
    shortcut: write::Shortcut,
    /// A connection of its own, so that load cannot cost a node its lease.
    lease: db::Pool,
    vault: vault::Vault,
    purpose: Purpose,
    catalog: RwLock<Catalog>,
    ids: Generator,
    inbox: write::Inbox,
    tally: Mutex<stats::Tally>,
    totals: Mutex<Counts>,
    flushing: tokio::sync::RwLock<()>,
    signals: OnceLock<mpsc::UnboundedSender<Signal>>,
    shards: watch::Sender<Shards>,
    revisions: watch::Sender<i64>,
    attempts_recorded: watch::Sender<()>,
    reachable: watch::Sender<bool>,
    timers_changed: Notify,
    cluster_changed: Notify,
    _file_lock: Option<File>,
}

impl Store {
    /// The configuration as this node last saw it. See [`Store::refresh`].
    pub fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.catalog.read_recursive()
    }

    /// Changes with the catalog.
    pub fn revisions(&self) -> watch::Receiver<i64> {
        self.revisions.subscribe()
    }

    /// The shards that this node may work on now.
    pub fn shards(&self) -> watch::Receiver<Shards> {
        self.shards.subscribe()
    }

    pub fn set_shards(&self, shards: Shards) {
        self.shards.send_if_modified(|old| std::mem::replace(old, shards) != shards);
    }

    /// Whether the database answered its last check.
    pub fn reachable(&self) -> watch::Receiver<bool> {
        self.reachable.subscribe()
    }

    /// Changes when this node records attempts.
    pub fn attempts_recorded(&self) -> watch::Receiver<()> {
        self.attempts_recorded.subscribe()
    }

    /// Whether other nodes may share the database.
    pub fn is_clustered(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    pub fn next_serial(&self, now: Timestamp) -> Serial {
        self.ids.next(now)
    }
}
