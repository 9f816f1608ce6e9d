use hookwright_domain::{
    id::{JobId, Serial},
    name::{ProjectKey, StreamKey},
    replay::{JobState, ReplayJob},
    time::Timestamp,
};
use sea_orm::entity::prelude::*;

use super::count;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "replay_jobs")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub project: i64,
    pub source: String,
    pub target: Option<i64>,
    pub state: i32,
    pub total: i64,
    pub processed: i64,
    pub replayed: i64,
    pub error: String,
    pub finished_at: Option<i64>,
}

super::no_relations!();

impl Model {
    pub(crate) fn new(job: &ReplayJob) -> crate::Result<Self> {
        Ok(Self {
            id: job.id.0.0,
            project: job.project.0,
            source: serde_json::to_string(&job.source)?,
            target: job.target.map(|stream| stream.0),
            state: job.state.code(),
            total: job.total.cast_signed(),
            processed: job.processed.cast_signed(),
            replayed: job.replayed.cast_signed(),
            error: job.error.clone(),
            finished_at: job.finished_at.map(Timestamp::millis),
        })
    }

    pub(crate) fn read(self) -> crate::Result<ReplayJob> {
        Ok(ReplayJob {
            id: JobId(Serial(self.id)),
            project: ProjectKey(self.project),
            source: serde_json::from_str(&self.source)?,
            target: self.target.map(StreamKey),
            state: super::decode(JobState::from_code, self.state)?,
            total: count(self.total),
            processed: count(self.processed),
            replayed: count(self.replayed),
            error: self.error,
            finished_at: self.finished_at.map(Timestamp::from_millis),
        })
    }
}
