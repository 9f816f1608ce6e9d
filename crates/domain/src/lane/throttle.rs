//! How many requests a lane may have in flight, and how fast it may start them.

use std::time::Duration;

use super::Pressure;
use crate::{destination::Settings, time::Timestamp};

/// A lane counts as flowing for this long after a success.
const FLOW: Duration = Duration::from_secs(1);
/// An endpoint that answers within this is limited by the node's CPU, not by itself.
const SWIFT: Duration = Duration::from_millis(20);
/// What a lane without a recent success gets on a crowded node.
const CROWDED_WIDTH: u32 = 2;
/// Sending may run ahead of recording by this many times the concurrency cap. It bounds how many
/// requests a crash can repeat.
const UNRECORDED_FACTOR: u32 = 4;
/// Timers fire a little late. The pace makes up for this much of it.
const PACE_SLACK_MICROS: i64 = 4000;

#[derive(Debug)]
pub(super) struct Throttle {
    pub in_flight: u32,
    pub unrecorded: u32,
    /// Halves on a timeout and grows by one with each success, up to the cap.
    width: u32,
    last_success: Timestamp,
    swift: bool,
    last_start_micros: i64,
}

fn micros(time: Timestamp) -> i64 {
    time.millis().saturating_mul(1000)
}

impl Throttle {
    pub fn new() -> Self {
        Self {
            in_flight: 0,
            unrecorded: 0,
            width: u32::MAX,
            last_success: Timestamp::EPOCH,
            swift: false,
            last_start_micros: 0,
        }
    }

    fn is_flowing(&self, now: Timestamp) -> bool {
        now.since(self.last_success) < FLOW
    }

    /// Whether it sends as fast as the node can.
    pub fn is_swift(&self, settings: &Settings, now: Timestamp) -> bool {
        self.swift && self.is_flowing(now) && settings.max_per_second <= 0.0
    }

    /// How many more requests may start.
    pub fn free(&self, settings: &Settings, pressure: Pressure, now: Timestamp) -> u32 {
        let width = match pressure {
            _ if self.unrecorded >= settings.max_concurrency * UNRECORDED_FACTOR => 0,
            Pressure::Crowded if !self.is_flowing(now) => self.width.min(CROWDED_WIDTH),
            _ => self.width,
        };
        width.min(settings.max_concurrency).saturating_sub(self.in_flight)
    }

    /// Whether sending is halfway to where it would have to wait for recording.
    pub fn needs_records(&self, settings: &Settings) -> bool {
        self.unrecorded >= settings.max_concurrency * UNRECORDED_FACTOR / 2
    }

    /// How many jobs are worth keeping in memory.
    pub fn appetite(&self, settings: &Settings, pressure: Pressure, now: Timestamp) -> usize {
        let jobs = match pressure {
            _ if self.is_flowing(now) => (settings.max_concurrency * 32).clamp(64, 2048),
            Pressure::Crowded => self.free(settings, pressure, now),
            Pressure::Low => settings.max_concurrency * 8,
        } as usize;
        if settings.max_per_second > 0.0 {
            jobs.min(settings.max_per_second as usize + 1)
        } else {
            jobs
        }
    }

    fn turn_micros(&mut self, settings: &Settings, now: Timestamp) -> i64 {
        if settings.max_per_second <= 0.0 {
            return 0;
        }
        // A clock that stepped back must not hold the lane for the length of the step.
        self.last_start_micros = self.last_start_micros.min(micros(now) + 999);
        self.last_start_micros + (1e6 / settings.max_per_second).ceil() as i64
    }

    /// When the rate limit lets the next request start.
    pub fn turn(&mut self, settings: &Settings, now: Timestamp) -> Timestamp {
        Timestamp::from_millis(self.turn_micros(settings, now) / 1000)
    }

    pub fn start(&mut self, settings: &Settings, now: Timestamp) {
        self.in_flight += 1;
        let turn = self.turn_micros(settings, now);
        self.last_start_micros =
            if micros(now) - turn > PACE_SLACK_MICROS { micros(now) } else { turn };
    }

    pub fn succeed(&mut self, latency: Duration, now: Timestamp) {
        self.swift = latency < SWIFT;
        self.width = self.width.saturating_add(1);
        self.last_success = now;
    }

    pub fn time_out(&mut self, settings: &Settings) {
        self.width = (self.width.min(settings.max_concurrency) / 2).max(1);
    }

    /// Starts again from one request, so that a backlog does not flood an endpoint that just healed.
    pub fn ramp_up(&mut self) {
        self.width = 1;
    }
}
