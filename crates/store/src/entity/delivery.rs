use hookwright_domain::{
    delivery::{Delivery, DeliveryState, Report, Verdict},
    time::Timestamp,
};
use sea_orm::entity::prelude::*;

use crate::db::{
    Cell,
    Kind::{Number, Text},
    Table,
};

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "deliveries")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub project: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub state: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub route: i64,
    pub event: i64,
    pub nonce: i64,
    pub replay_of: Option<i64>,
    pub attempts: i64,
    pub finished_at: i64,
    pub cause: Option<i64>,
    pub letter: Option<i64>,
    pub error: Option<String>,
}

super::no_relations!();

pub(crate) const TABLE: Table = Table {
    name: "deliveries",
    columns: &[
        ("project", Number),
        ("state", Number),
        ("id", Number),
        ("route", Number),
        ("event", Number),
        ("nonce", Number),
        ("replay_of", Number),
        ("attempts", Number),
        ("finished_at", Number),
        ("cause", Number),
        ("letter", Number),
        ("error", Text),
    ],
    on_conflict: "",
};

pub(crate) fn row(report: &Report, now: Timestamp) -> [Cell<'_>; 12] {
    let (ticket, failure) = (&report.ticket, report.verdict.failure());
    let cause = failure.map(|failure| failure.cause.code());
    [
        ticket.project.0.into(),
        report.verdict.state().code().into(),
        ticket.id.0.0.into(),
        ticket.route.0.into(),
        ticket.event.serial.0.into(),
        ticket.event.nonce.into(),
        super::replay_of(ticket.origin).into(),
        report.attempts_after().into(),
        now.millis().into(),
        cause.into(),
        cause.filter(|_| matches!(report.verdict, Verdict::Dead(_))).into(),
        failure.map(|failure| failure.message.as_str()).into(),
    ]
}

impl Model {
    pub(crate) fn read(self) -> crate::Result<Delivery> {
        Ok(Delivery {
            ticket: super::ticket(
                [self.id, self.project, self.route, self.event, self.nonce],
                self.replay_of,
            ),
            state: super::decode(DeliveryState::from_code, self.state)?,
            attempts: super::count(self.attempts),
            next_attempt_at: None,
            finished_at: Some(Timestamp::from_millis(self.finished_at)),
            failure: super::failure(self.cause, self.error)?,
        })
    }
}
