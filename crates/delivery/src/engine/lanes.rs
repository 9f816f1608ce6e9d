//! The lanes of a node, and which of them need a turn.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use hookwright_domain::{
    destination::Destination,
    lane::{Effect, Lane, Pressure},
    name::{DestinationKey, Shards},
    time::Timestamp,
};
use rustc_hash::FxHashMap;

use super::congestion::Congestion;

struct Slot {
    lane: Lane,
    /// Its entry in `alarms`.
    alarm: Option<Timestamp>,
    in_line: bool,
    congested: bool,
    /// Whether it is in `crowded` and in `starved`.
    held_back: [bool; 2],
}

#[derive(Default)]
pub(super) struct Lanes {
    slots: FxHashMap<DestinationKey, Box<Slot>>,
    alarms: BTreeSet<(Timestamp, DestinationKey)>,
    line: VecDeque<DestinationKey>,
    /// Those whose last turn came under `Crowded` and under `Full`. They get another when it eases.
    held_back: [VecDeque<DestinationKey>; 2],
    ready_bytes: usize,
    congestion: Congestion,
}

impl Lanes {
    pub fn new(congestion: Congestion) -> Self {
        Self { congestion, ..Self::default() }
    }

    pub fn clear(&mut self) {
        self.slots.keys().for_each(|key| self.congestion.set(*key, false));
        *self = Self::new(self.congestion.clone());
    }

    /// The payload that waits in memory, over all lanes.
    pub fn ready_bytes(&self) -> usize {
        self.ready_bytes
    }

    pub fn open(&mut self, destination: &Arc<Destination>) {
        let slot = || Slot {
            lane: Lane::new(destination.clone()),
            alarm: None,
            in_line: false,
            congested: false,
            held_back: [false; 2],
        };
        self.slots.entry(destination.key).or_insert_with(|| Box::new(slot()));
    }

    /// Changes a lane and puts it in line for a turn. Returns whether there is such a lane.
    pub fn edit(&mut self, key: DestinationKey, change: impl FnOnce(&mut Lane)) -> bool {
        let Some(slot) = self.slots.get_mut(&key) else { return false };
        self.ready_bytes -= slot.lane.ready_bytes();
        change(&mut slot.lane);
        self.ready_bytes += slot.lane.ready_bytes();
        if !std::mem::replace(&mut slot.in_line, true) {
            self.line.push_back(key);
        }
        true
    }

    pub fn next_time(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(time, _)| *time)
    }

    pub fn wake_due(&mut self, now: Timestamp) {
        let due: Vec<_> =
            self.alarms.iter().take_while(|(time, _)| *time <= now).map(|(_, key)| *key).collect();
        for key in due {
            self.edit(key, |_| {});
        }
    }

    /// Those that were held back go first, so that a busy lane cannot keep the room to itself.
    pub fn next_to_poll(&mut self, pressure: Pressure) -> Option<DestinationKey> {
        let eased = match pressure {
            Pressure::Low => 0..2,
            Pressure::Crowded => 1..2,
            Pressure::Full => 0..0,
        };
        for level in eased {
            if let Some(key) = self.held_back[level].pop_front() {
                self.slots.entry(key).and_modify(|slot| slot.held_back[level] = false);
                return Some(key);
            }
        }
        self.line.pop_front()
    }

    /// Gives a lane its turn. With no `pressure` it only finishes what it has begun.
    pub fn poll(
        &mut self,
        key: DestinationKey,
        pressure: Option<Pressure>,
        now: Timestamp,
        effects: &mut Vec<Effect>,
    ) -> Option<Arc<Destination>> {
        let slot = self.slots.get_mut(&key)?;
        slot.in_line = false;
        self.ready_bytes -= slot.lane.ready_bytes();
        let alarm = pressure.and_then(|pressure| slot.lane.poll(pressure, now, effects));
        slot.lane.flush(effects);
        self.ready_bytes += slot.lane.ready_bytes();

        let congested = pressure.is_some() && slot.lane.is_congested(now);
        if std::mem::replace(&mut slot.congested, congested) != congested {
            self.congestion.set(key, congested);
        }
        if alarm != slot.alarm {
            if let Some(time) = std::mem::replace(&mut slot.alarm, alarm) {
                self.alarms.remove(&(time, key));
            }
            self.alarms.extend(alarm.map(|time| (time, key)));
        }
        let level = match pressure {
            Some(Pressure::Crowded) => Some(0),
            Some(Pressure::Full) => Some(1),
            Some(Pressure::Low) | None => None,
        };
        if let Some(level) = level.filter(|_| slot.lane.has_work(now))
            && !std::mem::replace(&mut slot.held_back[level], true)
        {
            self.held_back[level].push_back(key);
        }
        Some(slot.lane.destination().clone())
    }

    /// Drops the lanes of those of `shards` that have nothing under way, and returns those shards.
    pub fn retire(&mut self, shards: Shards) -> Shards {
        let busy =
            self.slots.iter().filter(|(_, slot)| !slot.lane.is_quiet()).map(|(key, _)| key.shard());
        let quiet = shards.without(busy.collect());
        for (key, slot) in self.slots.extract_if(|key, _| quiet.contains(key.shard())) {
            self.congestion.set(key, false);
            self.ready_bytes -= slot.lane.ready_bytes();
        }
        self.alarms.retain(|(_, key)| !quiet.contains(key.shard()));
        quiet
    }
}
