//! Follows one chain for all its streams.
//!
//! Each step ends in one commit of events and cursor, which holds only if the chain's version is
//! still the one that the step began with. A crash, or a second follower that a frozen node still
//! runs, can therefore neither skip nor repeat a block.

mod advance;
mod catch_up;
mod reorg;
mod roster;
mod trail;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use hookwright_domain::{
    chain::{Chain, ChainKey, HEARTBEAT, Progress},
    share::Tenant,
    time::Timestamp,
};
use hookwright_store::{Gap, Tx, Version};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep, timeout},
};

use self::{roster::Roster, trail::Trail};
use crate::{
    Error, Evm, Result,
    error::pause_after,
    lists::Mirror,
    rpc::{self, Client, Fault, Tag},
};

/// After this many polls with no new block, and at least this long, the other nodes are asked too.
const QUIET_POLLS: u32 = 20;
const QUIET_TIME: Duration = Duration::from_secs(2);

/// Whether more work is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Pace {
    Idle,
    Busy,
}

struct Follower<'a> {
    evm: &'a Evm,
    client: &'a Client,
    mirror: Arc<Mutex<Mirror>>,
    /// With the progress as it is stored.
    chain: Chain,
    trail: Trail,
    gaps: VecDeque<Gap>,
    roster: Roster,
    /// The catalog's revision when the above were read; unset if they may be out of date.
    loaded: Option<Version>,
    /// The head as last seen, and when it last rose.
    head: u64,
    rose_at: Instant,
    committed_at: Instant,
    catch_up_at: Instant,
}

/// Runs until it is dropped, or the chain is deleted.
pub async fn run(evm: Evm, key: ChainKey, mirror: impl FnOnce(&Chain) -> Arc<Mutex<Mirror>>) {
    let chain = loop {
        match evm.store.chains.by_key(key).await {
            Ok(Some(chain)) => break chain,
            Ok(None) => return,
            Err(error) => tracing::warn!(%error, "cannot read a chain"),
        }
        sleep(pause_after(u32::MAX)).await;
    };
    let (client, now) = (evm.client(&chain), Instant::now());
    let mut follower = Follower {
        evm: &evm,
        client: &client,
        mirror: mirror(&chain),
        head: chain.progress.head,
        chain,
        trail: Trail::default(),
        gaps: VecDeque::new(),
        roster: Roster::default(),
        loaded: None,
        rose_at: now,
        committed_at: now,
        catch_up_at: now,
    };
    tokio::select! {
        () = follower.follow() => {}
        never = client.revive_nodes() => match never {},
    }
}

impl Follower<'_> {
    async fn follow(&mut self) {
        let (mut failures, mut wake) = (0, self.evm.wake.subscribe());
        loop {
            wake.mark_unchanged();
            let started = Instant::now();
            match self.step().await {
                Ok(pace) => {
                    failures = 0;
                    if pace == Pace::Idle {
                        let rest =
                            self.chain.settings.poll_interval.saturating_sub(started.elapsed());
                        let _ = timeout(rest, wake.changed()).await;
                    }
                }
                Err(Error::Ended(_)) => return,
                Err(Error::Overtaken) => self.loaded = None,
                Err(error) => {
                    // A node that lags for a moment is no news.
                    if failures > 0 || started.elapsed() > QUIET_TIME {
                        self.record(&error).await;
                    }
                    sleep(pause_after(failures)).await;
                    failures = failures.saturating_add(1);
                }
            }
        }
    }

    async fn step(&mut self) -> Result<Pace> {
        self.load().await?;
        let processed = self.chain.progress.processed;
        let patience = (self.chain.settings.poll_interval * QUIET_POLLS).max(QUIET_TIME);
        let quiet = self.rose_at.elapsed() > patience;
        let head = self.client.tagged(Tag::Latest, processed + u64::from(quiet)).await?;
        if head.number > self.head {
            self.rose_at = Instant::now();
        }
        self.head = head.number.max(processed);

        let known = self.trail.get(head.number);
        let pace = if known.is_some_and(|hash| hash != head.hash) {
            self.rewind(head.number).await?
        } else if head.number >= processed {
            self.advance().await?
        } else if quiet {
            // Until it has a block of its own, a shorter branch looks like a node that lags.
            let problem =
                format!("the nodes are at block {}, below block {processed}", head.number);
            return Err(rpc::Error::new(Fault::Missing, problem).into());
        } else {
            Pace::Idle
        };
        Ok(pace.max(self.catch_up().await?))
    }

    /// Reads the stored state again if the configuration has changed, or a commit has failed.
    async fn load(&mut self) -> Result<()> {
        let store = &self.evm.store;
        let version = store.catalog().version();
        if self.loaded == Some(version) {
            return Ok(());
        }
        let chain = store.chains.by_key(self.chain.key).await?;
        let chain = chain.ok_or_else(|| Error::Ended("the chain was deleted".to_owned()))?;
        if self.loaded.take().is_none() || chain.progress.version != self.chain.progress.version {
            self.trail = Trail::from_stored(&store.chains.block_hashes(&chain).await?);
            self.gaps = store.chains.gaps(&chain).await?.into();
        }
        (self.chain, self.loaded) = (chain, Some(version));
        Ok(())
    }

    /// The stored progress, as it is after a step that went well and left these cursors.
    fn progress(&self, processed: u64, confirmed: u64) -> Progress {
        let old = &self.chain.progress;
        let level_at = if processed >= self.head { Timestamp::now() } else { old.level_at };
        let head = self.head.max(processed);
        Progress { version: old.version, head, processed, confirmed, level_at, error: None }
    }

    /// Begins the commit of a step.
    async fn begin(&self, progress: &Progress) -> Result<Tx> {
        let mut tx = self.evm.store.writer.begin(Tenant::call(self.chain.project)).await?;
        if tx.advance_chain(self.chain.key, progress).await? {
            Ok(tx)
        } else {
            Err(Error::Overtaken)
        }
    }

    async fn commit(&mut self, tx: Tx, progress: Progress) -> Result<()> {
        let loaded = self.loaded.take();
        tx.commit().await?;
        if self.chain.progress.error.is_some() && progress.error.is_none() {
            tracing::info!(chain = self.chain.id, "the chain's follower goes on");
        }
        self.chain.progress = Progress { version: progress.version + 1, ..progress };
        (self.loaded, self.committed_at) = (loaded, Instant::now());
        Ok(())
    }

    /// Shows what holds the follower up, and how far behind it is.
    async fn record(&mut self, error: &Error) {
        let old = &self.chain.progress;
        let (message, shown) = (error.to_string(), old.error.as_ref().map(|(text, _)| text));
        if shown.is_some() && old.head == self.head && self.committed_at.elapsed() < HEARTBEAT {
            return;
        }
        if shown != Some(&message) {
            tracing::warn!(
                chain = self.chain.id,
                error = message,
                "the chain's follower is held up"
            );
        }
        let error = Some((message, Timestamp::now()));
        let progress = Progress { head: self.head, error, ..old.clone() };
        // If this fails too, the next step finds out why.
        match self.begin(&progress).await {
            Ok(tx) => drop(self.commit(tx, progress).await),
            Err(_) => self.loaded = None,
        }
    }
}
