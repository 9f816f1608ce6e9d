//! Lists attempts.

use hookwright_domain::{
    delivery::Attempt,
    id::{AttemptId, DeliveryId, EventId},
    name::ProjectKey,
    time::TimeRange,
};
use sea_orm::{
    ColumnTrait, EntityTrait, ExprTrait, QueryFilter,
    sea_query::{Expr, Query, UnionType},
};

use super::{History, Page, Paging, all_of, rows_of, split};
use crate::{
    Result, Selection,
    db::{Conn, unindexed},
    entity::{
        attempt::{Column, Entity, Model},
        delivery, queue,
    },
};

#[derive(Clone, Debug)]
pub struct AttemptFilter {
    pub selection: Selection,
    pub succeeded: Option<bool>,
    pub event: Option<EventId>,
    pub delivery: Option<DeliveryId>,
    /// Leaves out first attempts.
    pub retries_only: bool,
    pub time: TimeRange,
}

/// The ranges that hold the attempts of a selection, or only its successes or failures.
pub(super) fn ranges(conn: &Conn, selection: &Selection, succeeded: Option<bool>) -> Vec<Expr> {
    let outcomes =
        [false, true].into_iter().filter(|value| succeeded.is_none_or(|wanted| wanted == *value));
    split(&selection.ranges(conn), "succeeded", outcomes.map(i32::from))
}

impl History {
    pub async fn attempt(&self, project: ProjectKey, id: AttemptId) -> Result<Option<Attempt>> {
        let row = Entity::find()
            .filter(
                Column::Delivery.eq(id.delivery.0.0).and(Column::Number.eq(i64::from(id.number))),
            )
            .filter(unindexed(Column::Project).eq(project.0));
        row.one(&self.db.read(project).await?).await?.map(Model::read).transpose()
    }

    pub async fn attempts(&self, filter: &AttemptFilter, paging: Paging) -> Result<Page<Attempt>> {
        let conn = self.db.read(filter.selection.project).await?;
        let deliveries = match (filter.delivery, filter.event) {
            (Some(delivery), _) => Some(vec![delivery.0.0]),
            (None, Some(event)) => {
                let mut ids = Query::select();
                ids.column("id").and_where(Expr::col("event").eq(event.serial.0));
                let finished = ids.clone().from(delivery::Entity).take();
                Some(conn.all(ids.from(queue::Entity).union(UnionType::All, finished)).await?)
            }
            (None, None) => None,
        };
        let (key, ranges) = match deliveries {
            Some(deliveries) => {
                let tests = [
                    Some(filter.selection.test(&conn).and(Column::Delivery.is_not_null())),
                    filter.event.map(|id| {
                        Column::Event.eq(id.serial.0).and(Column::Nonce.eq(i64::from(id.nonce)))
                    }),
                    filter
                        .succeeded
                        .map(|wanted| unindexed(Column::Succeeded).eq(i64::from(wanted))),
                    filter.retries_only.then(|| Column::Number.gt(1_i64)),
                ];
                (
                    unindexed(Column::Seq),
                    vec![all_of(conn.one_of(Expr::col(Column::Delivery), deliveries), tests)],
                )
            }
            None => {
                (conn.index_key(Column::Seq), ranges(&conn, &filter.selection, filter.succeeded))
            }
        };
        let rows = paging.walk(rows_of(Entity), key, filter.time).rows(&conn, ranges).await?;
        let attempts = rows.into_iter().map(Model::read).collect::<Result<_>>()?;
        Ok(Page::of(attempts, paging.size, |attempt| attempt.seq))
    }
}
