//! The dead letter queue.

use std::{collections::BTreeMap, sync::Arc};

use hookwright_domain::{
    delivery::Delivery,
    id::{DeliveryId, Serial},
    name::{ProjectKey, RouteKey},
    outcome::Cause,
    replay::DeadLetterFilter,
};

use crate::{
    Page, Paging, Result, Store, Tx,
    db::Sql,
    entity::{count, decode, delivery},
    history::{MAX_ROUTE_LEGS, Walk, split},
};

const DISCARD_BATCH: usize = 1000;

/// The test for the dead letters of one route.
pub(crate) fn of_route(route: RouteKey, cause: Option<Cause>) -> Sql {
    Sql::new("route = ? AND letter IS NOT NULL")
        .bind(route.0)
        .and("letter = ?", cause.map(|cause| i64::from(cause.code())))
}

impl Store {
    pub async fn dead_letters(
        &self,
        project: ProjectKey,
        filter: &DeadLetterFilter,
        paging: Paging,
    ) -> Result<Page<Delivery>> {
        let selection = self.catalog().select(project, &filter.scope);
        let legs = match &selection.routes {
            Some(routes) if routes.len() <= MAX_ROUTE_LEGS => {
                routes.iter().map(|route| of_route(*route, filter.cause)).collect()
            }
            _ => {
                let causes = Cause::ALL
                    .iter()
                    .filter(|cause| filter.cause.is_none_or(|wanted| wanted == **cause));
                split(&selection.legs(), "letter", causes.map(|cause| cause.code()))
            }
        };
        let range = paging.range(filter.time);
        let walk = Walk {
            select: "SELECT * FROM deliveries",
            key: "id",
            range,
            newest_first: true,
            most: paging.size + 1,
        };
        let rows = walk.rows::<delivery::Model>(&self.reader, legs).await?;
        let items = rows.into_iter().map(delivery::Model::read).collect::<Result<_>>()?;
        Ok(Page::of(items, paging.size, |delivery| delivery.ticket.id.0))
    }

    pub async fn count_dead_letters(
        &self,
        project: ProjectKey,
        filter: &DeadLetterFilter,
    ) -> Result<BTreeMap<Cause, u64>> {
        let (selection, range) =
            (self.catalog().select(project, &filter.scope), Serial::range(filter.time));
        let sql = Sql::new(
            "SELECT letter, count(*) FROM deliveries WHERE letter IS NOT NULL AND id + 0 >= ? AND id + 0 < ?",
        );
        let sql = sql
            .bind(range.start.0)
            .bind(range.end.0)
            .and("letter = ?", filter.cause.map(|cause| i64::from(cause.code())));
        let sql = match selection.routes {
            Some(routes) => {
                sql.push("AND route IN (?)").list(routes.into_iter().map(|route| route.0))
            }
            None => sql.push("AND project = ? AND letter > 0").bind(project.0),
        };
        let rows = sql.push("GROUP BY letter").all::<(i64, i64)>(&self.reader).await?;
        rows.into_iter()
            .map(|(cause, number)| Ok((decode(Cause::from_code, cause)?, count(number))))
            .collect()
    }

    /// Takes all that match off the queue, in batches, and returns how many.
    pub async fn discard_dead_letters(
        self: &Arc<Self>,
        project: ProjectKey,
        filter: &DeadLetterFilter,
    ) -> Result<u64> {
        let (mut paging, mut discarded) = (Paging { size: DISCARD_BATCH, before: None }, 0);
        loop {
            let page = self.dead_letters(project, filter, paging).await?;
            let mut tx = self.begin().await?;
            discarded += tx
                .take_dead_letters(
                    project,
                    page.items.iter().map(|letter| letter.ticket.id).collect(),
                )
                .await?;
            tx.commit().await?;
            paging.before = page.next;
            if page.next.is_none() {
                return Ok(discarded);
            }
        }
    }
}

impl Tx {
    /// Takes deliveries off the dead letter queue, and returns how many were on it.
    pub async fn take_dead_letters(
        &mut self,
        project: ProjectKey,
        ids: Vec<DeliveryId>,
    ) -> Result<u64> {
        let sql = "UPDATE deliveries SET letter = NULL WHERE project = ? AND state = 4 AND id IN (?) AND COALESCE(letter, 0) > 0";
        Ok(Sql::new(sql)
            .bind(project.0)
            .list(ids.into_iter().map(|id| id.0.0))
            .execute(&self.session)
            .await?)
    }
}
