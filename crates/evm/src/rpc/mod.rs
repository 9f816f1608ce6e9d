//! JSON-RPC to the nodes of one chain, with failover and back-off.
//!
//! Each answer about a block is checked against that block's hash, so the parts of one block may
//! come from different nodes.

mod logs;
mod node;
mod state;
mod traces;

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    time::Duration,
};

use futures_util::{
    Stream, StreamExt, TryStreamExt,
    future::{join_all, try_join},
    stream,
};
use hookwright_domain::target::TargetUrl;
use serde_json::json;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, sleep_until},
};

use self::node::{Budget, Node};
pub use self::state::{Call, Outcome};
use crate::{
    block::{Block, Header, Parts},
    token,
};

/// While catching up: the blocks of one commit, and how many of them are fetched at one time.
pub const BLOCKS_PER_STEP: u64 = 32;
pub const BLOCKS_AT_ONCE: usize = 8;
/// Questions under way at one time, per chain.
const CONCURRENCY: usize = 16;
/// A block can take hundreds of requests, so one that meets a short rest waits and goes again.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// No answer, or overload. The node rests.
    Down,
    /// The node is behind.
    Missing,
    /// The answer does not belong to the block.
    Wrong,
    /// The node will not answer this request.
    Refused,
    /// The contract that was called failed.
    Reverted,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub fault: Fault,
    message: String,
    retry_after: Option<Duration>,
    /// The node may be down, or the request may be too much for it.
    timed_out: bool,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn new(fault: Fault, message: impl Into<String>) -> Self {
        Self { fault, message: message.into(), retry_after: None, timed_out: false }
    }

    fn into_down(self) -> Self {
        Self { fault: Fault::Down, ..self }
    }

    /// The errors of several nodes as one, with the fault of the node that got furthest.
    fn of_all(errors: &[(&Node, Self)]) -> Self {
        let lines = errors.iter().map(|(node, error)| format!("{}: {error}", node.name()));
        let fault = errors.iter().map(|(_, error)| error.fault).max().unwrap_or(Fault::Down);
        Self::new(fault, lines.collect::<Vec<_>>().join("; "))
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Tag {
    Latest,
    Finalized,
}

pub struct Client {
    chain_id: u64,
    nodes: Vec<Node>,
    permits: Semaphore,
    pub tokens: token::Cache,
}

impl Client {
    pub fn new(http: &hookwright_net::Client, chain_id: u64, urls: &[TargetUrl]) -> Self {
        let nodes = urls.iter().map(|url| Node::new(http.clone(), url.clone(), chain_id)).collect();
        Self { chain_id, nodes, permits: Semaphore::new(CONCURRENCY), tokens: Default::default() }
    }

    pub fn chain_id(&self) -> u64 {
        self.chain_id
    }

    /// The block with `tag`. While the answer is below `at_least`, the next node is asked too and
    /// the highest wins, so a node that is stuck does not hold the chain up.
    pub async fn tagged(&self, tag: Tag, at_least: u64) -> Result<Header> {
        let name = match tag {
            Tag::Latest => "latest",
            Tag::Finalized => "finalized",
        };
        let (mut best, mut errors) = (None::<Header>, Vec::new());
        for node in self.in_order() {
            if best.as_ref().is_some_and(|best| best.number >= at_least || node.rest().is_some()) {
                break;
            }
            let request = node.request("eth_getBlockByNumber", json!([name, false]), Budget::QUICK);
            match attempt::<Header>(node, request).await {
                Ok(header) if best.as_ref().is_some_and(|best| best.number >= header.number) => {}
                Ok(header) => best = Some(header),
                Err(error) => errors.push((node, error)),
            }
        }
        best.ok_or_else(|| Error::of_all(&errors))
    }

    pub async fn header(&self, number: u64) -> Result<Header> {
        self.ask(|node| node.header(number, false)).await
    }

    pub async fn block(&self, number: u64, parts: Parts) -> Result<Block> {
        let header =
            self.ask(|node| node.header(number, parts.transactions || parts.calls)).await?;
        let logs = async { if parts.logs { self.logs(&header).await } else { Ok(Vec::new()) } };
        let traced = parts.calls && !header.transactions.is_empty();
        let calls = async { if traced { self.calls(&header).await } else { Ok(Vec::new()) } };
        let (logs, calls) = try_join(logs, calls).await?;
        Ok(Block { header, logs, calls })
    }

    /// Keeps trying the nodes that failed, so that no block has to wait for one that still hangs.
    pub async fn revive_nodes(&self) -> std::convert::Infallible {
        loop {
            sleep(Duration::from_secs(1)).await;
            let failed = self.nodes.iter().filter(|node| node.rest().is_some());
            join_all(failed.map(|node| async { ready(node).await.ok() })).await;
        }
    }

    /// By preference, with those that have failed last.
    fn in_order(&self) -> Vec<&Node> {
        let mut nodes: Vec<_> = self.nodes.iter().collect();
        nodes.sort_by_cached_key(|node| node.rest().is_some());
        nodes
    }

    /// The first good answer of any node.
    async fn ask<'a, T, F>(&'a self, question: impl Fn(&'a Node) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let _permit = self.permits.acquire().await;
        let deadline = Instant::now() + PATIENCE;
        loop {
            let mut errors = Vec::new();
            for node in self.in_order() {
                match attempt(node, question(node)).await {
                    Ok(answer) => return Ok(answer),
                    Err(error) => errors.push((node, error)),
                }
            }
            let error = Error::of_all(&errors);
            match self.nodes.iter().filter_map(Node::rest).map(|(until, _)| until).min() {
                Some(until) if error.fault == Fault::Down && until < deadline => {
                    sleep_until(until).await;
                }
                _ => return Err(error),
            }
        }
    }
}

/// The answer for each key, a few at a time.
pub async fn ask_each<K: Clone + Eq + Hash, V, F: Future<Output = Result<V>>>(
    keys: HashSet<K>,
    ask: impl Fn(K) -> F,
) -> Result<HashMap<K, V>> {
    let answers = stream::iter(keys).map(|key| {
        let answer = ask(key.clone());
        async move { Ok((key, answer.await?)) }
    });
    answers.buffer_unordered(CONCURRENCY).try_collect().await
}

/// The answers up to the first that fails or that `keep` turns down. Only a failure of the very
/// first is an error, so that work goes on in spite of a later one.
pub async fn prefix<T, E>(
    answers: impl Stream<Item = std::result::Result<T, E>>,
    mut keep: impl FnMut(&T) -> bool,
) -> std::result::Result<Vec<T>, E> {
    let (mut answers, mut kept) = (std::pin::pin!(answers), Vec::new());
    while let Some(answer) = answers.next().await {
        match answer {
            Ok(answer) if keep(&answer) => kept.push(answer),
            Err(error) if kept.is_empty() => return Err(error),
            _ => break,
        }
    }
    Ok(kept)
}

async fn ready(node: &Node) -> Result<()> {
    match node.rest() {
        Some((until, error)) if until > Instant::now() => Err(error),
        _ => node.verify().await.inspect_err(|error| node.failed(error)),
    }
}

async fn attempt<T>(node: &Node, question: impl Future<Output = Result<T>>) -> Result<T> {
    ready(node).await?;
    let answer = question.await;
    match &answer {
        Ok(_) => node.succeeded(),
        Err(error) if error.fault == Fault::Down => node.failed(error),
        Err(_) => {}
    }
    answer
}

fn hex(number: u64) -> String {
    format!("{number:#x}")
}

fn wrong(header: &Header, what: &str) -> Error {
    Error::new(Fault::Wrong, format!("block {}: {what}", header.number))
}

impl Node {
    async fn header(&self, number: u64, whole: bool) -> Result<Header> {
        let params = json!([hex(number), whole]);
        let header: Header = self.request("eth_getBlockByNumber", params, Budget::BLOCK).await?;
        if header.number != number {
            return Err(wrong(&header, &format!("it was given in place of block {number}")));
        }
        Ok(header)
    }

    /// Fails unless the block is on this node's chain, as an answer by number requires.
    async fn has(&self, header: &Header) -> Result<()> {
        match self.header(header.number, false).await {
            Ok(own) if own.hash == header.hash => Ok(()),
            Ok(_) => Err(wrong(header, "the node has another block there")),
            Err(error) => Err(Error { fault: error.fault.min(Fault::Missing), ..error }),
        }
    }
}
