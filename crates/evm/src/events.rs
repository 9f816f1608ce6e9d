//! Turns reports into events of their streams.

use alloy_primitives::B256;
use hookwright_domain::delivery::Origin;
use hookwright_store::{BlockReport, Fanout, Store};

use crate::payload::{self, Stage};

/// About the most payload that one commit takes. It keeps the transaction short.
pub const COMMIT_BYTES: usize = 8 << 20;

/// The events of one commit.
pub struct Events<'a> {
    store: &'a Store,
    chain_id: u64,
    origin: Origin,
    pub fanouts: Vec<Fanout>,
}

impl<'a> Events<'a> {
    pub fn new(store: &'a Store, chain_id: u64, origin: Origin) -> Self {
        Self { store, chain_id, origin, fanouts: Vec::new() }
    }

    /// Adds nothing for a stream that has ended.
    pub fn add(&mut self, report: &BlockReport, hash: B256, stage: Stage) {
        let stream = self.store.catalog().stream(report.stream).cloned();
        let Some(stream) = stream.filter(|stream| !stream.has_ended()) else { return };
        let content = payload::content(self.chain_id, report.number, hash, &report.body, stage);
        let mut fanout = self.store.router.fan_out(&stream, content, self.origin);
        fanout.transactions.clone_from(&report.transactions);
        self.fanouts.push(fanout);
    }

    /// Adds the events that a new report makes now, when the blocks up to `confirmed` are confirmed.
    /// Returns the report if it awaits confirmation.
    pub fn announce(
        &mut self,
        report: BlockReport,
        hash: B256,
        confirmed: u64,
        confirmed_only: bool,
    ) -> Option<BlockReport> {
        if !confirmed_only {
            self.add(&report, hash, Stage::Unconfirmed);
        }
        if report.number > confirmed {
            return Some(report);
        }
        self.add(&report, hash, Stage::Confirmed);
        None
    }

    /// Call it before the transaction begins. Filters that have not run by then run after the commit.
    pub async fn filter(&mut self) {
        self.store.router.filter(&mut self.fanouts).await;
    }
}
