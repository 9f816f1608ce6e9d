//! Turns reports into events of their streams.

use alloy_primitives::B256;
use hookwright_domain::{delivery::Origin, health::StreamState, stream::Stream, time::Timestamp};
use hookwright_store::{BlockReport, Fanout, Store};

use crate::payload::{self, Stage};

/// About the most payload that one commit takes. It keeps the write lock short.
pub const COMMIT_BYTES: usize = 8 << 20;

pub fn has_ended(stream: &Stream) -> bool {
    stream.deleted || stream.health.state == StreamState::Terminated
}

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
        let Some(stream) = stream.filter(|stream| !has_ended(stream)) else { return };
        let content = payload::content(self.chain_id, report.number, hash, &report.body, stage);
        let mut fanout = self.store.fan_out(&stream, content, self.origin, Timestamp::now());
        fanout.transactions.clone_from(&report.transactions);
        self.fanouts.push(fanout);
    }
}
