//! Sends one event of the history again.

use std::sync::Arc;

use hookwright_domain::{
    delivery::Origin,
    event::Event,
    stream::{Route, Stream},
};
use sea_orm::{
    ColumnTrait,
    sea_query::{LockType, Query},
};

use super::History;
use crate::{
    Fanout, Result, Router,
    entity::event::{Column, Entity},
};

impl History {
    /// Queues a replay of `event` on those `routes` of `stream` whose filter passes it. Returns how
    /// many those are, or `None` if retention has just removed the event.
    pub async fn resend(
        &self,
        router: &Router,
        event: Event,
        stream: &Stream,
        routes: &[Arc<Route>],
    ) -> Result<Option<usize>> {
        let (id, bucket) = (event.id.serial.0, event.stream.bucket());
        let mut fanouts = [Fanout::new(stream.project, event, routes, Origin::Replay(None))];
        router.filter(&mut fanouts).await;
        let mut tx = self.writer.begin(stream.tenant()).await?;
        // The lock keeps retention from the event until its deliveries are there to hold it.
        let mut hold = Query::select();
        hold.column(Column::Id).from(Entity).lock(LockType::KeyShare);
        hold.and_where(tx.conn.in_bucket(bucket)).and_where(Column::Id.eq(id));
        if tx.conn.all::<i64>(&hold).await?.is_empty() {
            return Ok(None);
        }
        tx.dispatch(&fanouts).await?;
        tx.commit().await.map(|()| Some(fanouts[0].deliveries()))
    }
}
