//! Alerts about dead letters: a summary for each window, and a notice of recovery.

use std::{collections::BTreeMap, sync::Arc};

use hookwright_domain::{
    alert::{Alert, DestinationChange},
    destination::Destination,
    id::Serial,
    name::RouteKey,
    outcome::Cause,
    time::Timestamp,
};

use crate::{
    Result, Store,
    db::Sql,
    entity::{count, decode},
};

impl Store {
    /// Publishes one alert for each destination with new dead letters. One that has had none since
    /// the last call, and a success since its last death, gets its notice of recovery.
    pub async fn tell_deaths(self: &Arc<Self>) -> Result<()> {
        let rows = Sql::new("SELECT route, untold, last_at FROM deaths")
            .all::<(i64, i64, i64)>(&self.reader)
            .await?;
        let mut tolls = BTreeMap::new();
        for (route, untold, last_at) in rows {
            let catalog = self.catalog();
            let Some(destination) = catalog
                .route(RouteKey(route))
                .and_then(|route| catalog.destination(route.connection.destination))
            else {
                continue;
            };
            let toll = tolls.entry(destination.key).or_insert_with(|| Toll {
                destination: destination.clone(),
                routes: Vec::new(),
                untold: 0,
                last_at,
            });
            toll.routes.push(route);
            toll.untold += untold;
            toll.last_at = toll.last_at.max(last_at);
        }
        for toll in tolls.into_values() {
            if toll.untold > 0 {
                self.tell_toll(&toll).await?;
            } else if toll.destination.endpoint.is_none() || self.has_healed(&toll).await? {
                self.tell_recovery(&toll).await?;
            }
        }
        Ok(())
    }

    async fn tell_toll(self: &Arc<Self>, toll: &Toll) -> Result<()> {
        let (mut tx, mut causes) = (self.begin().await?, BTreeMap::new());
        let rows = toll
            .sql("SELECT cause, untold FROM deaths")
            .push("AND untold > 0")
            .all::<(i64, i64)>(&tx.session)
            .await?;
        for (cause, untold) in rows {
            *causes.entry(decode(Cause::from_code, cause)?).or_default() += count::<u64>(untold);
        }
        if causes.is_empty() {
            return Ok(());
        }
        toll.sql("UPDATE deaths SET untold = 0").execute(&tx.session).await?;
        tx.alert(
            toll.destination.project,
            &Alert::DeadLetters { destination: toll.destination.id.clone(), causes },
        )
        .await?;
        tx.commit().await
    }

    async fn has_healed(&self, toll: &Toll) -> Result<bool> {
        let routes: Vec<_> =
            self.catalog().routes_to(toll.destination.key).map(|route| route.key.0).collect();
        let since = Serial::first_at(Timestamp::from_millis(toll.last_at + 1));
        let sql = Sql::new(
            "SELECT seq FROM attempts WHERE route IN (?) AND succeeded = 1 AND seq >= ? LIMIT 1",
        );
        Ok(sql.list(routes).bind(since.0).first::<i64>(&self.reader).await?.is_some())
    }

    async fn tell_recovery(self: &Arc<Self>, toll: &Toll) -> Result<()> {
        let mut tx = self.begin().await?;
        let untold =
            toll.sql("DELETE FROM deaths").push("RETURNING untold").all::<i64>(&tx.session).await?;
        if untold.iter().max() != Some(&0) {
            return Ok(());
        }
        if toll.destination.endpoint.is_some() {
            let (destination, reason) =
                (toll.destination.id.clone(), "deliveries succeed again".to_owned());
            tx.alert(
                toll.destination.project,
                &Alert::Destination { destination, change: DestinationChange::Recovered, reason },
            )
            .await?;
        }
        tx.commit().await
    }
}

/// A destination's deaths since it last recovered.
struct Toll {
    destination: Arc<Destination>,
    routes: Vec<i64>,
    untold: i64,
    last_at: i64,
}

impl Toll {
    fn sql(&self, start: &str) -> Sql {
        Sql::new(start).push("WHERE route IN (?)").list(self.routes.clone())
    }
}
