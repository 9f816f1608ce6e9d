//! Evaluates past blocks for one stream, with its present settings. It needs no address list in
//! memory, so it runs on any node.

mod search;
mod span;

use std::{ops::RangeInclusive, sync::Arc};

use alloy_primitives::B256;
use hookwright_domain::stream::Stream;
use hookwright_store::{BlockReport, Store};
use tokio::time::Instant;

use self::search::Search;
use crate::{
    Result,
    events::COMMIT_BYTES,
    matcher::{self, Lists, Matcher, Watcher},
    report::report,
    rpc::{Client, Kept},
    source::Source,
    stride::{Stride, prefix},
};

/// A block, and what the stream has to say about it.
pub struct Evaluated {
    pub number: u64,
    pub hash: B256,
    pub report: Option<BlockReport>,
}

/// The result of one step.
pub struct Batch {
    /// The heights that it covers. The ones that are not in `blocks` have no match.
    pub done: RangeInclusive<u64>,
    pub blocks: Vec<Evaluated>,
    /// Where blocks were passed over unseen: a block of the branch on which they have no match.
    pub anchor: Option<(u64, B256)>,
}

/// One stream on one chain.
pub struct Subject<'a> {
    store: &'a Store,
    client: &'a Client,
    stream: &'a Stream,
    source: Arc<Source>,
    matcher: Matcher,
}

impl<'a> Subject<'a> {
    pub fn new(
        store: &'a Store,
        client: &'a Client,
        stream: &'a Stream,
        source: Arc<Source>,
    ) -> Self {
        let matcher =
            Matcher::new(client.provider.chain_id, [Watcher::new(stream, source.clone())]);
        Self { store, client, stream, source, matcher }
    }

    /// `None` if the chain has no block at that height.
    pub async fn block(&self, number: u64, kept: &Kept) -> Result<Option<Evaluated>> {
        let (client, parts) = (self.client, self.matcher.parts());
        let header = client.header(number, parts.needs_whole_transactions()).await?;
        let Some(fetched) = header.map(|header| kept.with(header)) else { return Ok(None) };
        let block = client.complete(&fetched, parts).await?;
        let (project, key) = (self.stream.project, self.stream.key);
        let lists = Lists::about(self.store, project, key, matcher::candidates(block)).await?;
        let report = match self.matcher.matches(block, &lists).pop() {
            Some(found) => Some(report(client, &fetched, &found, found.transactions.len()).await?),
            None => None,
        };
        Ok(Some(Evaluated { number, hash: block.header.hash, report }))
    }
}

/// What carries over from one step to the next.
#[derive(Default)]
pub struct Scan {
    kept: Kept,
    stride: Stride,
    search: Search,
}

impl Scan {
    /// The first blocks of `range`: at least one, and no more once there are `room` reports.
    pub async fn step(
        &mut self,
        subject: &Subject<'_>,
        range: RangeInclusive<u64>,
        room: u64,
    ) -> Result<Batch> {
        // If this step fails, the next is a short one.
        let mut stride = std::mem::take(&mut self.stride);
        let (start, most) = (*range.start(), stride.blocks() as usize + 1);
        // One more than the step takes, to show where it ends.
        let (mut numbers, anchor): (Vec<_>, _) =
            match self.search.matching_blocks(subject, &range, &self.kept).await? {
                Some(found) => {
                    (found.from(start, *range.end()).take(most).collect(), Some(found.anchor))
                }
                None => ((start..=range.end() + 1).take(most).collect(), None),
            };
        // A step that fails or hangs then does so at its first block, which is the one to report.
        if numbers.first() != Some(&start) {
            numbers.truncate(1);
        }
        let (started, kept) = (Instant::now(), &self.kept);
        let begun = numbers.split_last().map_or(&[][..], |(_, begun)| begun);
        let (mut reports, mut bytes) = (0, 0);
        let wants_more = |block: &Option<Evaluated>| {
            if let Some(Evaluated { report: Some(report), .. }) = block {
                (reports, bytes) = (reports + 1, bytes + report.body.len());
            }
            reports < room && bytes < COMMIT_BYTES
        };
        let blocks =
            prefix(begun.iter().map(|&n| subject.block(n, kept)).collect(), wants_more).await?;
        stride.adapt(begun.len() as u64, blocks.len() as u64, started.elapsed());
        self.stride = stride;
        let done = start..=numbers.get(blocks.len()).map_or(start, |next| next - 1);
        self.kept.forget(&done);
        Ok(Batch { done, blocks: blocks.into_iter().flatten().collect(), anchor })
    }

    /// After a reorg, what was found out about blocks ahead may be untrue.
    pub fn distrust(&mut self) {
        self.search.forget();
    }
}
