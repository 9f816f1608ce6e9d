//! How short the node is of sockets and memory.

use hookwright_domain::{
    id::DeliveryId,
    lane::{Dispatch, Pressure},
};
use rustc_hash::FxHashSet;

/// With this many requests in flight, only destinations that answer get more than a few.
const CROWDED_REQUESTS: usize = 512;
/// The same, for the payload in memory.
const CROWDED_BYTES: usize = 32 << 20;
/// The most payload in flight, and the most that waits in memory.
const MAX_BYTES: usize = 256 << 20;

pub(super) struct Load {
    max_requests: usize,
    requests: usize,
    bytes: usize,
    deliveries: FxHashSet<DeliveryId>,
    ready_bytes: usize,
    crowded: bool,
    /// The lease has lapsed.
    fenced: bool,
}

impl Load {
    pub fn new(max_requests: usize) -> Self {
        Self {
            max_requests,
            requests: 0,
            bytes: 0,
            deliveries: FxHashSet::default(),
            ready_bytes: 0,
            crowded: false,
            fenced: false,
        }
    }

    pub fn deliveries(&self) -> FxHashSet<DeliveryId> {
        self.deliveries.clone()
    }

    /// A crowd ends only well below where it began, so that the pressure does not flap.
    pub fn review(&mut self, fenced: bool, ready_bytes: usize) {
        (self.fenced, self.ready_bytes) = (fenced, ready_bytes);
        self.crowded = self.is_past(if self.crowded { 3 } else { 4 });
    }

    fn is_past(&self, quarters: usize) -> bool {
        self.requests * 4 >= CROWDED_REQUESTS.min(self.max_requests / 4) * quarters
            || (self.bytes + self.ready_bytes) * 4 >= CROWDED_BYTES * quarters
    }

    pub fn pressure(&self) -> Pressure {
        if self.fenced || self.requests >= self.max_requests || self.bytes >= MAX_BYTES {
            Pressure::Full
        } else if self.crowded {
            Pressure::Crowded
        } else {
            Pressure::Low
        }
    }

    /// The pressure on taking more payload into memory.
    pub fn intake_pressure(&self, ready_bytes: usize) -> Pressure {
        if ready_bytes >= MAX_BYTES { Pressure::Full } else { self.pressure() }
    }

    /// The most payload that one load may bring.
    pub fn room(&self) -> usize {
        MAX_BYTES.saturating_sub(self.ready_bytes) / 16
    }

    pub fn start(&mut self, dispatch: &Dispatch) {
        self.requests += 1;
        if let Some(job) = &dispatch.job {
            self.bytes += job.content.weight();
            self.deliveries.insert(job.ticket.id);
        }
        self.crowded |= self.is_past(4);
    }

    pub fn finish(&mut self, dispatch: &Dispatch) {
        self.requests -= 1;
        if let Some(job) = &dispatch.job {
            self.bytes -= job.content.weight();
            self.deliveries.remove(&job.ticket.id);
        }
    }
}
