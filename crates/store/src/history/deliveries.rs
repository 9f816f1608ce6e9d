//! Reads deliveries: unfinished ones from the queue, and finished ones from the history.
//!
//! The queue is read first, so one that finishes between the two reads is seen twice, not missed.

use hookwright_domain::{
    delivery::{Delivery, DeliveryState},
    id::{DeliveryId, EventId},
    name::ProjectKey,
    time::TimeRange,
};
use sea_orm::ConnectionTrait;

use super::{Page, Paging, Walk, split};
use crate::{
    Result, Selection, Store,
    db::Sql,
    entity::{delivery, queue},
};

#[derive(Clone, Debug)]
pub struct DeliveryFilter {
    pub selection: Selection,
    /// `Pending` picks every unfinished delivery.
    pub state: Option<DeliveryState>,
    pub event: Option<EventId>,
    /// Only the unfinished deliveries among these.
    pub among: Option<Vec<DeliveryId>>,
    pub time: TimeRange,
}

pub(crate) async fn get(
    db: &impl ConnectionTrait,
    project: ProjectKey,
    id: DeliveryId,
) -> Result<Option<Delivery>> {
    let find = |sql: &str| Sql::new(sql).bind(id.0.0).bind(project.0);
    if let Some(row) = find("SELECT * FROM queue WHERE id = ? AND project + 0 = ?")
        .models::<queue::Model>(db)
        .await?
        .pop()
    {
        return Ok(Some(row.read()));
    }
    let finished =
        find("SELECT * FROM deliveries WHERE id = ? AND project = ? AND state IN (3, 4, 5)");
    finished.models::<delivery::Model>(db).await?.pop().map(delivery::Model::read).transpose()
}

impl Store {
    pub async fn delivery(&self, project: ProjectKey, id: DeliveryId) -> Result<Option<Delivery>> {
        get(&self.reader, project, id).await
    }

    pub async fn deliveries(
        &self,
        filter: &DeliveryFilter,
        paging: Paging,
    ) -> Result<Page<Delivery>> {
        let selection = &filter.selection;
        let wanted = |state: &DeliveryState| filter.state.is_none_or(|wanted| wanted == *state);
        let states = DeliveryState::FINISHED.into_iter().filter(wanted).map(DeliveryState::code);
        let of_event = |id: EventId| {
            Sql::new("event = ? AND nonce = ?").bind(id.serial.0).bind(i64::from(id.nonce))
        };
        let (key, mut unfinished, finished) = match (&filter.among, filter.event) {
            (Some(ids), event) => {
                let leg = Sql::new("id IN (?)").list(ids.iter().map(|id| id.0.0));
                let leg = leg.and("event + 0 = ?", event.map(|id| id.serial.0));
                ("id + 0", vec![selection.narrow(leg)], Vec::new())
            }
            (None, Some(event)) => {
                let leg = selection.narrow(of_event(event));
                (
                    "id + 0",
                    vec![leg.clone()],
                    vec![leg.push("AND state + 0 IN (?)").list(states.map(i64::from))],
                )
            }
            (None, None) => ("id", selection.legs(), split(&selection.legs(), "state", states)),
        };
        unfinished.retain(|_| wanted(&DeliveryState::Pending));

        let walk = |select, key| Walk {
            select,
            key,
            range: paging.range(filter.time),
            newest_first: true,
            most: paging.size + 1,
        };
        let unfinished = walk("SELECT * FROM queue", "id + 0")
            .rows::<queue::Model>(&self.reader, unfinished)
            .await?;
        let finished = walk("SELECT * FROM deliveries", key)
            .rows::<delivery::Model>(&self.reader, finished)
            .await?;
        let mut items =
            finished.into_iter().map(delivery::Model::read).collect::<Result<Vec<_>>>()?;
        items.extend(unfinished.into_iter().map(queue::Model::read));
        Ok(Page::of(items, paging.size, |delivery| delivery.ticket.id.0))
    }
}
