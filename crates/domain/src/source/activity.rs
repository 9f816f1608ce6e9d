//! What a source has taken and refused.

use std::collections::BTreeMap;

use crate::{coded::coded, time::Timestamp};

coded! {
    /// Why a source refuses a request.
    Cause {
        MissingSignature = 1,
        WrongSignature = 2,
        ExpiredSignature = 3,
        TooLarge = 4,
        Incomplete = 5,
        Invalid = 6,
        StreamTerminated = 7,
        Unavailable = 8,
    }
}

/// One refusal. Viewers read its message, which therefore holds no secret and no text of the request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refused {
    pub cause: Cause,
    pub message: String,
}

impl Refused {
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into() }
    }
}

/// How many requests ended in one way, and the latest of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Count {
    pub total: u64,
    pub last_at: Timestamp,
    pub last_error: Option<String>,
}

/// A source's counts by the cause of refusal, with the accepted requests under `None`.
#[derive(Clone, Debug, Default)]
pub struct Activity(BTreeMap<Option<Cause>, Count>);

impl Activity {
    pub fn add(&mut self, cause: Option<Cause>, mut count: Count) {
        if let Some(other) = self.0.remove(&cause) {
            let total = other.total.saturating_add(count.total);
            count = Count { total, ..if other.last_at > count.last_at { other } else { count } };
        }
        self.0.insert(cause, count);
    }

    pub fn absorb(&mut self, other: Self) {
        other.0.into_iter().for_each(|(cause, count)| self.add(cause, count));
    }

    /// In order of cause.
    pub fn counts(&self) -> impl Iterator<Item = (Option<Cause>, &Count)> {
        self.0.iter().map(|(cause, count)| (*cause, count))
    }

    pub fn accepted(&self) -> Option<&Count> {
        self.0.get(&None)
    }

    /// The latest first.
    pub fn refusals(&self) -> Vec<(Cause, &Count)> {
        let mut all: Vec<_> =
            self.counts().filter_map(|(cause, count)| Some((cause?, count))).collect();
        all.sort_by_key(|(_, count)| std::cmp::Reverse(count.last_at));
        all
    }
}
