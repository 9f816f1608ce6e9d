use hookwright_domain::{
    delivery::{Delivery, DeliveryState, Job, Report, Ticket, Verdict},
    time::Timestamp,
};
use sea_orm::entity::prelude::*;

use crate::db::{
    Cell,
    Kind::{Number, Text},
    Table,
};

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "queue")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub project: i64,
    pub route: i64,
    pub event: i64,
    pub nonce: i64,
    pub replay_of: Option<i64>,
    pub attempts: i64,
    pub due_at: i64,
    pub size: i64,
    pub position: Option<i64>,
    pub ordering_key: Option<String>,
}

super::no_relations!();

pub(crate) const TABLE: Table = Table {
    name: "queue",
    columns: &[
        ("id", Number),
        ("project", Number),
        ("route", Number),
        ("event", Number),
        ("nonce", Number),
        ("replay_of", Number),
        ("attempts", Number),
        ("due_at", Number),
        ("size", Number),
        ("position", Number),
        ("ordering_key", Text),
    ],
    on_conflict: "",
};

/// The row of a new delivery. One with an ordering key has a `position`.
pub(crate) fn row(job: &Job, position: Option<i64>) -> [Cell<'_>; 11] {
    let ticket = &job.ticket;
    [
        ticket.id.0.0.into(),
        ticket.project.0.into(),
        ticket.route.0.into(),
        ticket.event.serial.0.into(),
        ticket.event.nonce.into(),
        super::replay_of(ticket.origin).into(),
        job.attempts.into(),
        job.due_at.millis().into(),
        (job.content.weight() as i64).into(),
        position.into(),
        position.map(|_| job.content.ordering_key.as_str()).into(),
    ]
}

impl Model {
    pub(crate) fn ticket(&self) -> Ticket {
        super::ticket([self.id, self.project, self.route, self.event, self.nonce], self.replay_of)
    }

    /// This row again, after one more attempt.
    pub(crate) fn retry_row(&self, due: Timestamp) -> [Cell<'_>; 11] {
        [
            self.id.into(),
            self.project.into(),
            self.route.into(),
            self.event.into(),
            self.nonce.into(),
            self.replay_of.into(),
            (self.attempts + 1).into(),
            due.millis().into(),
            self.size.into(),
            self.position.into(),
            self.ordering_key.as_deref().into(),
        ]
    }

    /// Ends this delivery with no request.
    pub(crate) fn report(self, verdict: &Verdict) -> Report {
        Report {
            ticket: self.ticket(),
            attempts: super::count(self.attempts),
            ordering_key: self.ordering_key.unwrap_or_default(),
            request: None,
            verdict: verdict.clone(),
        }
    }

    pub(crate) fn read(self) -> Delivery {
        Delivery {
            ticket: self.ticket(),
            state: DeliveryState::Pending,
            attempts: super::count(self.attempts),
            next_attempt_at: Some(Timestamp::from_millis(self.due_at))
                .filter(|due| *due != Timestamp::NEVER),
            finished_at: None,
            failure: None,
        }
    }
}
