//! Evaluates any block for one stream, with its present settings.

use std::{ops::RangeInclusive, sync::Arc};

use alloy_primitives::B256;
use futures_util::{StreamExt, stream};
use hookwright_domain::{
    Invalid,
    chain::{Chain, Finality},
    delivery::Origin,
    id::EventId,
    stream::Stream,
};
use hookwright_store::{BlockReport, Store, Tx};

use crate::{
    Error, Evm, Result,
    events::{COMMIT_BYTES, Events},
    matcher::{Lists, Matcher, Watcher},
    payload::{self, Stage},
    report,
    rpc::{self, BLOCKS_AT_ONCE, BLOCKS_PER_STEP, Client, Tag},
    source::{Settings, Source},
};

/// A block's hash, and what the stream has to say about it.
pub type Evaluated = (B256, Option<BlockReport>);

/// One stream on one chain. It needs no address list in memory, so it runs on any node.
pub struct Scan<'a> {
    store: &'a Store,
    client: &'a Client,
    stream: &'a Stream,
    matcher: Matcher,
}

impl<'a> Scan<'a> {
    pub fn new(
        store: &'a Store,
        client: &'a Client,
        stream: &'a Stream,
        source: Arc<Source>,
    ) -> Self {
        let matcher = Matcher::new(client.chain_id(), [Watcher::new(stream, source)]);
        Self { store, client, stream, matcher }
    }

    pub async fn block(&self, number: u64) -> Result<Evaluated> {
        let block = self.client.block(number, self.matcher.parts()).await?;
        let lists =
            Lists::for_block(self.store, self.stream.project, self.stream.key, &block).await?;
        let matches = self.matcher.matches(&block, &lists);
        Ok((block.header.hash, report::reports(self.client, &block.header, &matches).await?.pop()))
    }

    /// The first blocks of `range`: at least one, and no more once there are `room` reports.
    pub async fn range(&self, range: RangeInclusive<u64>, room: u64) -> Result<Vec<Evaluated>> {
        let blocks = stream::iter(range.take(BLOCKS_PER_STEP as usize)).map(|n| self.block(n));
        let (mut reports, mut bytes) = (0, 0);
        let fits = |(_, report): &Evaluated| {
            let fits = reports < room && bytes < COMMIT_BYTES;
            reports += u64::from(report.is_some());
            bytes += report.as_ref().map_or(0, |report| report.body.len());
            fits
        };
        rpc::prefix(blocks.buffered(BLOCKS_AT_ONCE), fits).await
    }
}

/// Where a chain stands now, by its nodes' word.
#[derive(Clone, Copy)]
pub struct Depth {
    pub head: u64,
    /// The lowest block that is not confirmed.
    pub unconfirmed: u64,
}

impl Depth {
    /// Fails unless the block `number` has been mined.
    pub async fn reaching(client: &Client, chain: &Chain, number: u64) -> Result<Self> {
        let head = client.tagged(Tag::Latest, number).await?.number;
        if number > head {
            return Err(Error::PastHead { number, head });
        }
        let unconfirmed = match chain.settings.finality {
            Finality::Depth(depth) => (head + 1).saturating_sub(depth.into()),
            Finality::FinalizedTag => client.tagged(Tag::Finalized, 0).await?.number + 1,
        };
        Ok(Self { head, unconfirmed })
    }

    pub fn stage(self, number: u64) -> Stage {
        if number < self.unconfirmed { Stage::Confirmed } else { Stage::Unconfirmed }
    }
}

impl Evm {
    /// The body that [`Evm::replay_block`] would send, if anything in the block matches.
    pub async fn preview_block(
        &self,
        stream: &Stream,
        chain_id: u64,
        number: u64,
    ) -> Result<Option<String>> {
        let (chain, source) = self.chain_of(stream, chain_id).await?;
        let client = self.client(&chain);
        let stage = Depth::reaching(&client, &chain, number).await?.stage(number);
        let (hash, report) = Scan::new(&self.store, &client, stream, source).block(number).await?;
        let content =
            report.map(|report| payload::content(chain_id, number, hash, &report.body, stage));
        Ok(content.map(|content| String::from_utf8_lossy(&content.payload).into_owned()))
    }

    /// Queues a block's webhook anew. There is no event if nothing in the block matches.
    pub async fn replay_block(
        &self,
        stream: &Stream,
        chain_id: u64,
        number: u64,
    ) -> Result<Vec<EventId>> {
        let (chain, source) = self.chain_of(stream, chain_id).await?;
        let client = self.client(&chain);
        let depth = Depth::reaching(&client, &chain, number).await?;
        if source.settings().confirmed_only && number >= depth.unconfirmed {
            return Err(Error::Unconfirmed(number));
        }
        let block = Scan::new(&self.store, &client, stream, source).block(number).await?;
        let events = self.replays(&chain, depth, std::slice::from_ref(&block)).await;
        let mut tx = self.store.writer.begin(stream.tenant()).await?;
        check_branch(&tx, &chain, &[block]).await?;
        let ids = tx.publish(&events.fanouts).await?;
        tx.commit().await?;
        Ok(ids)
    }

    /// Checks that a stream can replay a range that ends at `last`.
    pub async fn check_replay(&self, stream: &Stream, chain_id: u64, last: u64) -> Result<()> {
        let (chain, _) = self.chain_of(stream, chain_id).await?;
        Depth::reaching(&self.client(&chain), &chain, last).await.map(drop)
    }

    pub(crate) async fn replays(
        &self,
        chain: &Chain,
        depth: Depth,
        blocks: &[Evaluated],
    ) -> Events<'_> {
        let mut events = Events::new(&self.store, chain.id, Origin::Replay(None));
        for (hash, report) in blocks {
            if let Some(report) = report {
                events.add(report, *hash, depth.stage(report.number));
            }
        }
        events.filter().await;
        events
    }

    pub(crate) async fn chain_of(
        &self,
        stream: &Stream,
        chain_id: u64,
    ) -> Result<(Chain, Arc<Source>)> {
        let foreign = || {
            let problem = format!(
                "the stream {} does not follow chain {chain_id}; use one of its chains",
                stream.id
            );
            Invalid::new(problem).at("chain_id")
        };
        let settings =
            Settings::of(stream).filter(|settings| settings.chain_ids.contains(&chain_id));
        let source = Source::new(settings.ok_or_else(foreign)?)?;
        let chain = self.store.chains.get(stream.project, chain_id).await?.ok_or_else(foreign)?;
        Ok((chain, Arc::new(source)))
    }
}

/// An event of a block that the follower has dropped already would never be marked invalid.
pub async fn check_branch(tx: &Tx, chain: &Chain, blocks: &[Evaluated]) -> Result<()> {
    for (hash, report) in blocks {
        let Some(report) = report else { continue };
        let known = tx.block_hash(chain.key, report.number).await?;
        if known.is_some_and(|known| known != hash.to_string()) {
            return Err(Error::Overtaken);
        }
    }
    Ok(())
}
