use std::sync::Arc;

use hookwright_domain::{
    event::{Block, Content, Event, EventState},
    name::{ProjectKey, StreamKey},
    time::Timestamp,
};
use sea_orm::entity::prelude::*;

use super::details;
use crate::db::{
    Cell,
    Kind::{Bytes, Number, Text},
    Table,
};

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "events")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub project: i64,
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i64,
    pub nonce: i64,
    pub stream: i64,
    pub state: i64,
    pub deliver_at: Option<i64>,
    pub chain_id: Option<i64>,
    pub block_number: Option<i64>,
    pub block_hash: Option<String>,
    pub event_type: String,
    pub idempotency_key: Option<String>,
    pub details: Option<String>,
    pub payload: Vec<u8>,
}

super::no_relations!();

pub(crate) const TABLE: Table = Table {
    name: "events",
    columns: &[
        ("project", Number),
        ("id", Number),
        ("nonce", Number),
        ("stream", Number),
        ("state", Number),
        ("deliver_at", Number),
        ("chain_id", Number),
        ("block_number", Number),
        ("block_hash", Text),
        ("event_type", Text),
        ("idempotency_key", Text),
        ("details", Text),
        ("payload", Bytes),
    ],
    on_conflict: "",
};

pub(crate) fn row(project: ProjectKey, event: &Event) -> [Cell<'_>; 13] {
    let (content, block) = (&*event.content, event.content.block.as_deref());
    [
        project.0.into(),
        event.id.serial.0.into(),
        event.id.nonce.into(),
        event.stream.0.into(),
        event.state.code().into(),
        content.deliver_at.map(Timestamp::millis).into(),
        block.map(|block| block.chain_id.cast_signed()).into(),
        block.map(|block| block.number.cast_signed()).into(),
        block.map(|block| block.hash.as_str()).into(),
        content.event_type.as_str().into(),
        Some(content.idempotency_key.as_str()).filter(|key| !key.is_empty()).into(),
        details::write(content).into(),
        Cell::Bytes(&content.payload),
    ]
}

impl Model {
    pub(crate) fn read(self) -> crate::Result<Event> {
        let block = self.chain_id.zip(self.block_number).zip(self.block_hash).map(
            |((chain_id, number), hash)| {
                Box::new(Block {
                    chain_id: chain_id.cast_unsigned(),
                    number: number.cast_unsigned(),
                    hash,
                    confirmed: false,
                })
            },
        );
        let content = Content {
            event_type: self.event_type,
            payload: self.payload.into(),
            idempotency_key: self.idempotency_key.unwrap_or_default(),
            deliver_at: self.deliver_at.map(Timestamp::from_millis),
            block,
            ..Content::default()
        };
        Ok(Event {
            id: super::event_id(self.id, self.nonce),
            stream: StreamKey(self.stream),
            state: super::decode(EventState::from_code, self.state)?,
            content: Arc::new(details::read(self.details.as_deref(), content)?),
        })
    }
}
