use hookwright_domain::{
    cron::Cron,
    event::Content,
    name::{ProjectKey, StreamKey},
    schedule::Schedule,
    time::Timestamp,
};
use sea_orm::entity::prelude::*;

use super::details;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "schedules")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub project: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: String,
    pub stream: i64,
    pub cron: String,
    pub time_zone: String,
    pub description: String,
    pub next_run_at: Option<i64>,
    pub last_run_at: Option<i64>,
    pub created_at: i64,
    pub updated_at: i64,
    pub event_type: String,
    pub details: Option<String>,
    pub payload: Vec<u8>,
}

super::no_relations!();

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
