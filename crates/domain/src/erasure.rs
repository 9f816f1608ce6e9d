//! Jobs that erase the content of events.

use serde::{Deserialize, Serialize};

use crate::{
    access::KeyHash,
    id::JobId,
    name::{ProjectKey, StreamId},
    time::Timestamp,
};

/// Stands for a subject in indexes and jobs, so that erasing its events leaves no copy of it there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SubjectHash(pub String);

impl SubjectHash {
    pub fn of(project: ProjectKey, subject: &str) -> Self {
        let mut hash = KeyHash::of(&[&project.0.to_be_bytes(), subject.as_bytes()].concat()).0;
        hash.truncate(32);
        Self(hash)
    }
}

/// Which events to erase.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// `None` once its events are erased.
    Subject(Option<SubjectHash>),
    Event {
        serial: i64,
        nonce: i32,
    },
    /// It covers deleted namesakes too.
    Stream(StreamId),
}

/// It covers the events whose ids are below its own.
#[derive(Clone, Debug)]
pub struct ErasureJob {
    pub id: JobId,
    pub project: ProjectKey,
    pub target: Target,
    /// The id from which events are still to be erased. `None` once all are, when copies may be left in
    /// the unused parts of a SQLite file.
    pub next_event: Option<i64>,
    pub erased: u64,
    pub cancelled: u64,
    pub finished_at: Option<Timestamp>,
}
