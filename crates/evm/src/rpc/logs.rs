//! The logs and receipts of a block.

use std::collections::{HashMap, HashSet};

use alloy_primitives::B256;
use serde_json::json;

use super::{Budget, Client, Error, Fault, Node, Result, ask_each, hex, wrong};
use crate::block::{Header, Log, Receipt};

/// Up to this many receipts are cheaper one by one than with all others of the block.
const FEW: usize = 2;

impl Client {
    /// By `eth_getLogs`, or out of the receipts when no node gives a good answer to that.
    pub(super) async fn logs(&self, header: &Header) -> Result<Vec<Log>> {
        match self.ask(|node| node.logs(header)).await {
            Err(error) if error.fault != Fault::Down => {}
            answer => return answer,
        }
        let hashes = header.transactions.iter().map(|transaction| transaction.hash).collect();
        let mut logs = Vec::new();
        for (hash, receipt) in self.whole_or_each(header, &hashes).await? {
            let own = receipt.logs.into_iter().flatten();
            logs.extend(own.map(|log| Log { transaction_hash: Some(hash), ..log }));
        }
        checked(header, logs)
    }

    /// The receipts of at least the `wanted` transactions.
    pub async fn receipts(
        &self,
        header: &Header,
        wanted: &HashSet<B256>,
    ) -> Result<HashMap<B256, Receipt>> {
        if wanted.len() <= FEW {
            match self.each_receipt(header, wanted).await {
                // Nodes forget old transactions by hash, but keep their blocks.
                Err(error) if error.fault != Fault::Down => {}
                answer => return answer,
            }
        }
        self.whole_or_each(header, wanted).await
    }

    async fn whole_or_each(
        &self,
        header: &Header,
        wanted: &HashSet<B256>,
    ) -> Result<HashMap<B256, Receipt>> {
        match self.ask(|node| node.block_receipts(header, wanted)).await {
            Err(error) if error.fault != Fault::Down => self.each_receipt(header, wanted).await,
            answer => answer,
        }
    }

    async fn each_receipt(
        &self,
        header: &Header,
        wanted: &HashSet<B256>,
    ) -> Result<HashMap<B256, Receipt>> {
        ask_each(wanted.clone(), |hash| self.ask(move |node| node.receipt(header, hash))).await
    }
}

impl Node {
    async fn logs(&self, header: &Header) -> Result<Vec<Log>> {
        let filter = json!([{ "blockHash": header.hash }]);
        let logs = checked(header, self.request("eth_getLogs", filter, Budget::BLOCK).await?)?;
        // Some nodes answer with an empty list for a block that they do not know.
        if logs.is_empty() && !header.transactions.is_empty() {
            self.has(header).await?;
        }
        Ok(logs)
    }

    async fn block_receipts(
        &self,
        header: &Header,
        wanted: &HashSet<B256>,
    ) -> Result<HashMap<B256, Receipt>> {
        let params = json!([hex(header.number)]);
        let all: Vec<Receipt> = self.request("eth_getBlockReceipts", params, Budget::BLOCK).await?;
        all.iter().try_for_each(|receipt| check_receipt(header, receipt))?;
        let all: HashMap<_, _> = all.into_iter().map(|r| (r.transaction_hash, r)).collect();
        if !wanted.iter().all(|hash| all.contains_key(hash)) {
            return Err(wrong(header, "receipts are missing"));
        }
        if header.promises_logs() && all.values().all(|r| r.logs.iter().flatten().count() == 0) {
            return Err(no_logs(header));
        }
        Ok(all)
    }

    async fn receipt(&self, header: &Header, hash: B256) -> Result<Receipt> {
        let receipt =
            self.request("eth_getTransactionReceipt", json!([hash]), Budget::BLOCK).await?;
        check_receipt(header, &receipt).map(|()| receipt)
    }
}

fn check_receipt(header: &Header, receipt: &Receipt) -> Result<()> {
    match receipt.block_hash {
        Some(hash) if hash != header.hash => Err(wrong(header, "a receipt is from another fork")),
        _ => Ok(()),
    }
}

fn no_logs(header: &Header) -> Error {
    wrong(header, "no logs were given, but its bloom says that it has some")
}

fn checked(header: &Header, mut logs: Vec<Log>) -> Result<Vec<Log>> {
    if logs.is_empty() && header.promises_logs() {
        return Err(no_logs(header));
    }
    let foreign = |log: &Log| log.block_hash.is_some_and(|hash| hash != header.hash);
    if logs.iter().any(|log| foreign(log) || log.removed == Some(true)) {
        return Err(wrong(header, "a log is from another fork"));
    }
    logs.sort_by_key(|log| (log.log_index, log.transaction_hash));
    Ok(logs)
}
