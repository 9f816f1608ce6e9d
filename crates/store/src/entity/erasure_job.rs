use hookwright_domain::{
    erasure::ErasureJob,
    id::{JobId, Serial},
    name::ProjectKey,
    time::Timestamp,
};

use super::count;

super::entity!("erasure_jobs" (id: i64) {
    project: i64,
    target: String,
    next_event: Option<i64>,
    erased: i64,
    cancelled: i64,
    finished_at: Option<i64>,
});

impl Model {
    pub(crate) fn new(job: &ErasureJob) -> crate::Result<Self> {
        Ok(Self {
            id: job.id.0.0,
            project: job.project.0,
            target: serde_json::to_string(&job.target)?,
            next_event: job.next_event,
            erased: job.erased.cast_signed(),
            cancelled: job.cancelled.cast_signed(),
            finished_at: job.finished_at.map(Timestamp::millis),
        })
    }

    pub(crate) fn read(self) -> crate::Result<ErasureJob> {
        Ok(ErasureJob {
            id: JobId(Serial(self.id)),
            project: ProjectKey(self.project),
            target: serde_json::from_str(&self.target)?,
            next_event: self.next_event,
            erased: count(self.erased),
            cancelled: count(self.cancelled),
            finished_at: self.finished_at.map(Timestamp::from_millis),
        })
    }
}
