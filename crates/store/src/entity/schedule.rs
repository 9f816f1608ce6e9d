use hookwright_domain::{
    cron::Cron,
    event::Content,
    name::{ProjectKey, StreamKey},
    schedule::Schedule,
    time::Timestamp,
};

use super::details;

super::entity!("schedules" (project: i64, id: String) {
    stream: i64,
    cron: String,
    time_zone: String,
    description: String,
    next_run_at: Option<i64>,
    last_run_at: Option<i64>,
    created_at: i64,
    updated_at: i64,
    event_type: String,
    details: Option<String>,
    payload: Vec<u8>,
});

impl Model {
    pub(crate) fn new(project: ProjectKey, schedule: &Schedule) -> Self {
        Self {
            project: project.0,
            id: schedule.id.to_string(),
            stream: schedule.stream.0,
            cron: schedule.cron.expression().to_owned(),
            time_zone: schedule.cron.time_zone().to_owned(),
            description: schedule.description.clone(),
            next_run_at: schedule.next_run_at.map(Timestamp::millis),
            last_run_at: schedule.last_run_at.map(Timestamp::millis),
            created_at: schedule.created_at.millis(),
            updated_at: schedule.updated_at.millis(),
            event_type: schedule.event.event_type.clone(),
            details: details::write(&schedule.event),
            payload: schedule.event.payload.to_vec(),
        }
    }

    pub(crate) fn read(self) -> crate::Result<Schedule> {
        let event = Content {
            event_type: self.event_type,
            payload: self.payload.into(),
            ..Content::default()
        };
        Ok(Schedule {
            id: self.id.parse()?,
            stream: StreamKey(self.stream),
            cron: Cron::parse(&self.cron, &self.time_zone)?,
            event: details::read(self.details.as_deref(), event)?,
            description: self.description,
            next_run_at: self.next_run_at.map(Timestamp::from_millis),
            last_run_at: self.last_run_at.map(Timestamp::from_millis),
            created_at: Timestamp::from_millis(self.created_at),
            updated_at: Timestamp::from_millis(self.updated_at),
        })
    }
}
