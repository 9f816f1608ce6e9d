//! What the API asks of the nodes before it saves a chain or a stream.

use std::time::Duration;

use futures_util::future::join_all;
use hookwright_domain::{
    At, Invalid,
    chain::{Chain, Finality, Progress},
    name::ProjectKey,
    target::TargetUrl,
    time::Timestamp,
};
use tokio::time::{sleep, timeout};

use crate::{
    Evm, Result,
    block::{Header, Parts},
    rpc::{Client, Fault, Tag},
};

const SETTLE_TIME: Duration = Duration::from_millis(2500);
const SETTLE_POLL: Duration = Duration::from_millis(15);
const TRACE_TIME: Duration = Duration::from_secs(5);

/// Where the follower of a new chain begins: at the head.
#[derive(Debug)]
pub struct Start {
    pub progress: Progress,
    pub hashes: Vec<(u64, String)>,
}

impl Evm {
    /// Checks that each of `urls`, but for the `known` ones, answers and serves the chain. Returns the
    /// start by the first that was checked.
    pub async fn check_nodes(
        &self,
        chain_id: u64,
        urls: &[TargetUrl],
        known: &[TargetUrl],
        finality: Finality,
    ) -> std::result::Result<Option<Start>, Invalid> {
        let new = urls.iter().enumerate().filter(|(_, url)| !known.contains(url));
        let checks: Vec<_> =
            new.map(|(i, url)| self.check_node(i, chain_id, url, finality)).collect();
        let starts =
            join_all(checks).await.into_iter().collect::<std::result::Result<Vec<_>, _>>()?;
        Ok(starts.into_iter().next())
    }

    async fn check_node(
        &self,
        place: usize,
        chain_id: u64,
        url: &TargetUrl,
        finality: Finality,
    ) -> std::result::Result<Start, Invalid> {
        let field = format!("rpc_urls[{place}]");
        self.http.check_literal(url).at(&field)?;
        let client = Client::new(&self.http, chain_id, std::slice::from_ref(url));
        let refuse = |error, fix: &str| Invalid::new(format!("{error}; {fix}")).at(&field);
        let head = client.tagged(Tag::Latest, 0).await;
        let Header { number, hash, parent_hash, .. } =
            head.map_err(|error| refuse(error, "give a working node of this chain"))?;
        let confirmed = match finality {
            Finality::Depth(depth) => number.saturating_sub(depth.into()),
            Finality::FinalizedTag => {
                let last = client.tagged(Tag::Finalized, 0).await;
                let fix = "give a node that knows the `finalized` tag, or use `confirmations`";
                last.map_err(|error| refuse(error, fix))?.number.min(number)
            }
        };
        let parent = number.checked_sub(1).map(|number| (number, parent_hash.to_string()));
        let (level_at, error) = (Timestamp::now(), None);
        Ok(Start {
            progress: Progress {
                version: 0,
                head: number,
                processed: number,
                confirmed,
                level_at,
                error,
            },
            hashes: parent.into_iter().chain([(number, hash.to_string())]).collect(),
        })
    }

    /// Why the chain's nodes will not trace blocks, if they say so. A stream that needs traces would
    /// hold up all others of the chain. Nodes that are down or slow get the benefit of the doubt.
    pub async fn refusal_to_trace(&self, chain: &Chain) -> Option<String> {
        let client = self.client(chain);
        let trace = async {
            let number = client.tagged(Tag::Latest, 0).await.ok()?.number;
            let block = client
                .block(number, Parts { transactions: true, ..Parts::default() })
                .await
                .ok()?;
            // The first block cannot be traced.
            let error = client.calls(&block.header).await.err().filter(|_| number > 0)?;
            (error.fault == Fault::Refused).then(|| error.to_string())
        };
        timeout(TRACE_TIME, trace).await.ok().flatten()
    }

    /// Gives the followers of these chains a moment to reach the present head. A change to a stream
    /// that is made next then applies from the next block on, not to those mined since the last poll.
    pub async fn settle(&self, project: ProjectKey, chain_ids: &[u64]) {
        let chains: Vec<_> = chain_ids.iter().map(|&id| self.settle_one(project, id)).collect();
        let _ = timeout(SETTLE_TIME, join_all(chains)).await;
    }

    async fn settle_one(&self, project: ProjectKey, chain_id: u64) -> Result<()> {
        let mut head = None;
        while let Some(chain) = self.store.chains.get(project, chain_id).await? {
            if chain.progress.error.is_some() {
                break;
            }
            let first = head.is_none();
            if first {
                head = Some(self.client(&chain).tagged(Tag::Latest, 0).await?.number);
            }
            if head <= Some(chain.progress.processed) {
                break;
            }
            if first {
                self.wake.send_replace(());
            }
            sleep(SETTLE_POLL).await;
        }
        Ok(())
    }
}
