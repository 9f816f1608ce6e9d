//! Cron schedules.

use crate::{
    cron::Cron,
    event::Content,
    name::{ScheduleId, StreamKey},
    time::Timestamp,
};

#[derive(Clone, Debug)]
pub struct Schedule {
    pub id: ScheduleId,
    pub stream: StreamKey,
    pub cron: Cron,
    pub event: Content,
    pub description: String,
    /// `None` while paused.
    pub next_run_at: Option<Timestamp>,
    pub last_run_at: Option<Timestamp>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl Schedule {
    /// Returns the event of a due occurrence and moves on. The next run counts from `now`, so one
    /// run stands for all that downtime missed.
    pub fn fire(&mut self, now: Timestamp) -> Option<Content> {
        let due = self.next_run_at.filter(|due| *due <= now)?;
        self.last_run_at = Some(due);
        self.next_run_at = self.cron.next_after(now);
        let mut event = self.event.clone();
        event.attributes.insert("schedule_id".to_owned(), self.id.to_string());
        event.attributes.insert("scheduled_time".to_owned(), due.to_string());
        Some(event)
    }
}
