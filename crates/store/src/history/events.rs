//! Reads events.

use hookwright_domain::{
    event::Event,
    id::{EventId, Serial},
    name::{ProjectKey, StreamKey},
    time::TimeRange,
};
use rustc_hash::FxHashMap;
use sea_orm::{ConnectionTrait, FromQueryResult};

use super::{Page, Paging, Walk};
use crate::{
    Result, Store,
    db::Sql,
    entity::{count, event},
};

/// A page or batch ends once its events take this much.
const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, Default)]
pub struct EventFilter {
    pub streams: Option<Vec<StreamKey>>,
    pub event_type: Option<String>,
    pub time: TimeRange,
    pub scheduled_only: bool,
    pub idempotency_key: Option<String>,
    pub chain_id: Option<u64>,
    pub block_number: Option<u64>,
    /// `0x` and lower-case hex.
    pub transaction_hash: Option<String>,
}

/// An event's id and size, read first so that a batch of large ones can be cut short.
#[derive(FromQueryResult)]
pub(crate) struct Stub {
    pub id: i64,
    size: i64,
}

pub(crate) const SELECT_STUBS: &str = "SELECT id, CAST(length(payload) + COALESCE(length(details), 0) + 600 AS BIGINT) AS size FROM events";

/// How many of the first `stubs` make a batch.
pub(crate) fn fitting(stubs: &[Stub]) -> usize {
    let mut bytes = 0;
    let fits = |stub: &&Stub| {
        let room = bytes < PAGE_BYTES;
        bytes += count::<usize>(stub.size);
        room
    };
    stubs.iter().take_while(fits).count()
}

/// How many of the first `ids` make a batch.
pub(crate) async fn fitting_ids(
    db: &impl ConnectionTrait,
    project: ProjectKey,
    ids: Vec<i64>,
) -> Result<usize> {
    let sql = Sql::new(SELECT_STUBS)
        .push("WHERE project = ? AND id IN (?)")
        .bind(project.0)
        .list(ids.clone());
    let sizes: FxHashMap<i64, i64> = sql.all(db).await?.into_iter().collect();
    let stubs: Vec<_> =
        ids.into_iter().map(|id| Stub { id, size: sizes.get(&id).copied().unwrap_or(0) }).collect();
    Ok(fitting(&stubs))
}

pub(crate) async fn fetch(
    db: &impl ConnectionTrait,
    project: ProjectKey,
    ids: impl IntoIterator<Item = i64>,
) -> Result<FxHashMap<i64, Event>> {
    let sql =
        Sql::new("SELECT * FROM events WHERE project = ? AND id IN (?)").bind(project.0).list(ids);
    sql.models::<event::Model>(db).await?.into_iter().map(|row| Ok((row.id, row.read()?))).collect()
}

/// The events of `stubs`, in their order.
pub(crate) async fn fill(
    db: &impl ConnectionTrait,
    project: ProjectKey,
    stubs: &[Stub],
) -> Result<Vec<Event>> {
    let mut events =
        fetch(db, project, stubs.iter().map(|stub| stub.id).collect::<Vec<_>>()).await?;
    Ok(stubs.iter().filter_map(|stub| events.remove(&stub.id)).collect())
}

pub(crate) async fn get(
    db: &impl ConnectionTrait,
    project: ProjectKey,
    id: EventId,
) -> Result<Option<Event>> {
    Ok(fetch(db, project, [id.serial.0]).await?.into_values().find(|event| event.id == id))
}

impl Store {
    pub async fn event(&self, project: ProjectKey, id: EventId) -> Result<Option<Event>> {
        get(&self.reader, project, id).await
    }

    pub async fn events(
        &self,
        project: ProjectKey,
        filter: &EventFilter,
        paging: Paging,
    ) -> Result<Page<Event>> {
        let reported = match &filter.transaction_hash {
            Some(hash) => Some(
                Sql::new("SELECT event FROM event_transactions WHERE hash = ?")
                    .bind(hash)
                    .all(&self.reader)
                    .await?,
            ),
            None => None,
        };
        let walk = Walk {
            select: SELECT_STUBS,
            key: "id",
            range: paging.range(filter.time),
            newest_first: true,
            most: paging.size + 1,
        };
        let stubs = walk.rows::<Stub>(&self.reader, filter.legs(project, reported)).await?;
        let Page { items: mut stubs, mut next } =
            Page::of(stubs, paging.size, |stub| Serial(stub.id));
        if !stubs.split_off(fitting(&stubs)).is_empty() {
            next = stubs.last().map(|stub| Serial(stub.id));
        }
        Ok(Page { items: fill(&self.reader, project, &stubs).await?, next })
    }
}

impl EventFilter {
    /// Follows the index of the narrowest test, and checks the others row by row.
    fn legs(&self, project: ProjectKey, reported: Option<Vec<i64>>) -> Vec<Sql> {
        let own = |test: &str| Sql::new("project = ? AND").bind(project.0).push(test);
        let streams = || self.streams.iter().flatten().map(|stream| stream.0);
        let (chain_id, block_number) =
            (self.chain_id.map(u64::cast_signed), self.block_number.map(u64::cast_signed));
        let legs = if let Some(key) = &self.idempotency_key {
            streams()
                .map(|stream| {
                    Sql::new("idempotency_key = ? AND stream + 0 = ?").bind(key).bind(stream)
                })
                .collect()
        } else if let Some(ids) = reported {
            vec![own("id IN (?)").list(ids)]
        } else if let Some(number) = block_number {
            vec![own("block_number = ?").bind(number)]
        } else if self.scheduled_only {
            vec![own("state = 1")]
        } else if self.streams.is_some() {
            streams().map(|stream| Sql::new("stream = ?").bind(stream)).collect()
        } else if let Some(event_type) = &self.event_type {
            vec![own("event_type = ?").bind(event_type)]
        } else if let Some(chain_id) = chain_id {
            vec![own("chain_id = ?").bind(chain_id)]
        } else {
            vec![own("TRUE")]
        };
        let narrow = |mut leg: Sql| {
            if self.streams.is_some() {
                leg = leg.push("AND stream * 1 IN (?)").list(streams());
            }
            leg.and("event_type || '' = ?", self.event_type.as_ref())
                .and("COALESCE(chain_id, 0) = ?", chain_id)
                .and("COALESCE(block_number, -1) = ?", block_number)
                .and("state + 0 = ?", self.scheduled_only.then_some(1_i64))
                .and(
                    "id + 0 IN (SELECT event FROM event_transactions WHERE hash = ?)",
                    self.transaction_hash.as_ref(),
                )
        };
        legs.into_iter().map(narrow).collect()
    }
}
