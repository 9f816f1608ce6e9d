use std::time::Duration;

use hookwright_domain::{
    delivery::{Attempt, Report},
    id::{AttemptId, Cursor, DeliveryId, Serial},
    name::RouteKey,
    outcome::Outcome,
    time::Timestamp,
};
use sea_orm::entity::prelude::*;

use super::count;
use crate::db::{
    Cell,
    Kind::{Number, Text},
    Table,
};

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "attempts")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub project: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub succeeded: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub seq: i64,
    pub delivery: i64,
    pub number: i64,
    pub route: i64,
    pub event: i64,
    pub nonce: i64,
    pub started_at: i64,
    pub latency_micros: i64,
    pub status: Option<i64>,
    pub cause: Option<i64>,
    pub error: Option<String>,
    pub response_headers: String,
    pub response_body: String,
}

super::no_relations!();

pub(crate) const TABLE: Table = Table {
    name: "attempts",
    columns: &[
        ("project", Number),
        ("succeeded", Number),
        ("seq", Number),
        ("delivery", Number),
        ("number", Number),
        ("route", Number),
        ("event", Number),
        ("nonce", Number),
        ("started_at", Number),
        ("latency_micros", Number),
        ("status", Number),
        ("cause", Number),
        ("error", Text),
        ("response_headers", Text),
        ("response_body", Text),
    ],
    on_conflict: "",
};

/// `None` for a report that made no request.
pub(crate) fn row(report: &Report, seq: i64) -> Option<[Cell<'_>; 15]> {
    let (ticket, (started_at, outcome)) = (&report.ticket, report.request.as_ref()?);
    Some([
        ticket.project.0.into(),
        outcome.succeeded().into(),
        seq.into(),
        ticket.id.0.0.into(),
        report.attempts_after().into(),
        ticket.route.0.into(),
        ticket.event.serial.0.into(),
        ticket.event.nonce.into(),
        started_at.millis().into(),
        (outcome.latency.as_micros() as i64).into(),
        outcome.status.into(),
        outcome.failure.as_ref().map(|failure| failure.cause.code()).into(),
        outcome.failure.as_ref().map(|failure| failure.message.as_str()).into(),
        outcome.response_headers.as_str().into(),
        outcome.response_body.as_str().into(),
    ])
}

impl Model {
    pub(crate) fn read(self) -> crate::Result<Attempt> {
        Ok(Attempt {
            id: AttemptId {
                delivery: DeliveryId(Serial(self.delivery)),
                number: count(self.number),
            },
            cursor: Cursor(Serial(self.seq)),
            route: RouteKey(self.route),
            event: super::event_id(self.event, self.nonce),
            started_at: Timestamp::from_millis(self.started_at),
            outcome: Outcome {
                failure: super::failure(self.cause, self.error)?,
                status: self.status.map(count),
                response_headers: self.response_headers,
                response_body: self.response_body,
                latency: Duration::from_micros(count(self.latency_micros)),
                retry_after: None,
            },
        })
    }
}
