use hookwright_domain::{
    id::{JobId, Serial},
    name::{ProjectKey, StreamKey},
    replay::{JobState, ReplayJob},
    time::Timestamp,
};

use super::count;

super::entity!("replay_jobs" (id: i64) {
    project: i64,
    owner: Option<i64>,
    source: String,
    target: Option<i64>,
    state: i32,
    total: i64,
    processed: i64,
    replayed: i64,
    skipped: i64,
    error: String,
    finished_at: Option<i64>,
});

impl Model {
    pub(crate) fn new(job: &ReplayJob) -> crate::Result<Self> {
        Ok(Self {
            id: job.id.0.0,
            project: job.project.0,
            owner: job.source.owner().map(|stream| stream.0),
            source: serde_json::to_string(&job.source)?,
            target: job.target.map(|stream| stream.0),
            state: job.state.code(),
            total: job.total.cast_signed(),
            processed: job.processed.cast_signed(),
            replayed: job.replayed.cast_signed(),
            skipped: job.skipped.cast_signed(),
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
            skipped: count(self.skipped),
            error: self.error,
            finished_at: self.finished_at.map(Timestamp::from_millis),
        })
    }
}
