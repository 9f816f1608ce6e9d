//! The usual step: take the next blocks, and confirm the earlier ones that are deep enough.

use alloy_primitives::B256;
use futures_util::{StreamExt, stream};
use hookwright_domain::{
    chain::{Finality, HEARTBEAT},
    delivery::Origin,
};
use hookwright_store::BlockReport;

use super::{Follower, Pace, trail};
use crate::{
    Error, Result,
    block::{Block, Header},
    events::{COMMIT_BYTES, Events},
    payload::Stage,
    report,
    rpc::{self, BLOCKS_AT_ONCE, BLOCKS_PER_STEP, Fault, Tag},
};

/// A block that has been matched.
struct Matched {
    hash: B256,
    reports: Vec<BlockReport>,
}

impl Follower<'_> {
    pub(super) async fn advance(&mut self) -> Result<Pace> {
        let (store, old) = (&self.evm.store, self.chain.progress.clone());
        // It is asked for first, so that a block fetched later is final if it is below this one.
        let finalized = match self.chain.settings.finality {
            Finality::FinalizedTag => {
                Some(self.client.tagged(Tag::Finalized, old.confirmed).await?)
            }
            Finality::Depth(_) => None,
        };
        let mut matched = Vec::new();
        if self.head > old.processed {
            self.roster.update(store, &self.chain);
            let parts = self.roster.matcher.parts();
            let blocks = self.fetch().await?;
            if blocks.is_empty() {
                return self.rewind(old.processed).await;
            }
            // Read after the blocks, the settings hold every change made before they were mined.
            store.refresh().await?;
            self.roster.update(store, &self.chain);
            if parts.with(self.roster.matcher.parts()) != parts {
                return Err(Error::Overtaken);
            }
            matched = self.match_blocks(&blocks).await?;
        }
        let processed = old.processed + matched.len() as u64;
        let hash_at = |number: u64| match number.checked_sub(old.processed + 1) {
            Some(i) => matched.get(i as usize).map(|block| block.hash),
            None => self.trail.get(number),
        };
        let target = self.confirmable(processed, finalized, hash_at)?.max(old.confirmed);

        let (mut events, mut confirmed) =
            (Events::new(store, self.chain.id, Origin::Event), target);
        let earlier = old.confirmed + 1..=target.min(old.processed);
        if !earlier.is_empty() {
            let pending =
                store.chains.pending_reports(&self.chain, earlier.clone(), COMMIT_BYTES as u64);
            let (reports, last) = pending.await?;
            if last < *earlier.end() {
                confirmed = last;
            }
            for report in reports {
                events.add(
                    &report,
                    hash_at(report.number).ok_or(Error::Overtaken)?,
                    Stage::Confirmed,
                );
            }
        }
        let unchanged = (processed, confirmed) == (old.processed, old.confirmed);
        if unchanged && old.error.is_none() && self.committed_at.elapsed() < HEARTBEAT {
            return Ok(Pace::Idle);
        }

        let hashes: Vec<_> = matched.iter().map(|block| block.hash).collect();
        let mut waiting = Vec::new();
        for Matched { hash, reports } in matched {
            waiting.extend(
                reports.into_iter().filter_map(|r| self.announce(&mut events, r, hash, confirmed)),
            );
        }
        events.filter().await;
        let (key, progress) = (self.chain.key, self.progress(processed, confirmed));
        let mut tx = self.begin(&progress).await?;
        if !unchanged {
            let rows: Vec<_> =
                (old.processed + 1..).zip(hashes.iter().map(B256::to_string)).collect();
            tx.put_block_hashes(key, &rows, trail::keep_from(confirmed)).await?;
            tx.delete_reports_up_to(key, confirmed).await?;
            tx.put_reports(key, &waiting).await?;
            tx.publish(&events.fanouts).await?;
        }
        self.commit(tx, progress).await?;
        self.trail.extend(hashes, trail::keep_from(confirmed));
        Ok(if processed < self.head || confirmed < target { Pace::Busy } else { Pace::Idle })
    }

    /// Adds the events that a new report makes now, and returns it if it awaits confirmation.
    pub(super) fn announce(
        &self,
        events: &mut Events,
        report: BlockReport,
        hash: B256,
        confirmed: u64,
    ) -> Option<BlockReport> {
        if !self.roster.has(report.stream, |settings| settings.confirmed_only) {
            events.add(&report, hash, Stage::Unconfirmed);
        }
        if report.number > confirmed {
            return Some(report);
        }
        events.add(&report, hash, Stage::Confirmed);
        None
    }

    /// The next blocks, as far as they can be had and each is the child of the one before. None if
    /// the first is not.
    async fn fetch(&self) -> rpc::Result<Vec<Block>> {
        let (processed, parts) = (self.chain.progress.processed, self.roster.matcher.parts());
        let numbers = processed + 1..=self.head.min(processed + BLOCKS_PER_STEP);
        let fetches = stream::iter(numbers).map(|number| self.client.block(number, parts));
        let mut parent = self.trail.get(processed);
        let linked =
            |block: &Block| parent.replace(block.header.hash) == Some(block.header.parent_hash);
        rpc::prefix(fetches.buffered(BLOCKS_AT_ONCE), linked).await
    }

    /// At least the first block, and as many more as one commit takes.
    async fn match_blocks(&self, blocks: &[Block]) -> Result<Vec<Matched>> {
        let matcher = &self.roster.matcher;
        let mut matches: Vec<_> = blocks.iter().map(|_| Vec::new()).collect();
        if !matcher.is_empty() {
            let mut mirror = self.mirror.lock().await;
            let lists = mirror.current(&self.evm.store, self.chain.project).await?;
            matches = blocks.iter().map(|block| matcher.matches(block, lists)).collect();
        }
        let matches = &matches;
        let each = stream::iter(0..blocks.len()).map(|i| async move {
            let header = &blocks[i].header;
            let reports = report::reports(self.client, header, &matches[i]).await?;
            rpc::Result::Ok(Matched { hash: header.hash, reports })
        });
        let mut bytes = 0;
        let fits = |block: &Matched| {
            let before = bytes;
            bytes += block.reports.iter().map(|report| report.body.len()).sum::<usize>();
            before < COMMIT_BYTES
        };
        Ok(rpc::prefix(each.buffered(BLOCKS_AT_ONCE / 2), fits).await?)
    }

    /// The highest block that is confirmed once `processed` is.
    fn confirmable(
        &self,
        processed: u64,
        finalized: Option<Header>,
        hash_at: impl Fn(u64) -> Option<B256>,
    ) -> rpc::Result<u64> {
        let old = &self.chain.progress;
        match (self.chain.settings.finality, finalized) {
            (Finality::Depth(depth), _) => Ok(processed.saturating_sub(depth.into())),
            (_, Some(last)) => match hash_at(last.number) {
                Some(hash) if hash == last.hash => Ok(last.number),
                Some(_) => {
                    let problem =
                        format!("the finalized block {} is on another branch", last.number);
                    Err(rpc::Error::new(Fault::Wrong, problem))
                }
                None if last.number > processed && processed > old.processed => Ok(processed),
                None => Ok(old.confirmed),
            },
            (_, None) => Ok(old.confirmed),
        }
    }
}
