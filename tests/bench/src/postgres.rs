//! A throwaway PostgreSQL with its default settings, fsync among them.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::Result;
use hookwright_harness::{self as harness, Database, Home};
use sqlx::{Connection, PgConnection};

use crate::{delay::Proxy, report::median};

const DISTANCE: Duration = Duration::from_millis(2);

/// How a server connects to PostgreSQL.
#[derive(Clone, Copy)]
pub enum Route {
    Local,
    /// Through a proxy that lengthens each round trip.
    Distant,
}

pub struct Postgres {
    pub server: harness::Postgres,
    proxy: Proxy,
}

impl Postgres {
    pub async fn start(parent: &Path) -> Result<Self> {
        let server = harness::Postgres::start_in(Home::Folder(parent), &[]).await;
        let proxy = Proxy::start(server.address().port(), DISTANCE).await?;
        Ok(Self { server, proxy })
    }

    pub async fn version(&self) -> String {
        let query = "SELECT current_setting('server_version_num')::bigint";
        let number = self.server.database().number(query).await;
        format!("PostgreSQL {}.{}", number / 10_000, number % 10_000)
    }

    /// Returns the URL of an empty database, which replaces the last one of that name.
    pub async fn fresh_database(&self, name: &str, route: Route) -> String {
        let admin = self.server.database();
        admin.execute(&format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)")).await;
        admin.execute(&format!("CREATE DATABASE {name}")).await;
        self.url("postgres", name, route)
    }

    fn url(&self, user: &str, name: &str, route: Route) -> String {
        let port = match route {
            Route::Local => self.server.address().port(),
            Route::Distant => self.proxy.port,
        };
        format!("postgres://{user}@127.0.0.1:{port}/{name}")
    }

    /// The median milliseconds that a trivial query takes.
    pub async fn round_trip(&self, route: Route) -> Result<f64> {
        let mut connection =
            PgConnection::connect(&self.url("postgres", "postgres", route)).await?;
        let mut times = Vec::new();
        for _ in 0..101 {
            let started = Instant::now();
            sqlx::raw_sql("SELECT 1").execute(&mut connection).await?;
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }
        Ok(median(&times))
    }

    /// Does `work` while another user has a transaction open in the database `name`. That
    /// transaction has a snapshot, which holds back vacuum, and an id, which makes it the oldest
    /// one running.
    pub async fn with_open_transaction<T>(
        &self,
        name: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let user = format!("analyst_{}", fastrand::u32(..));
        self.server.database().execute(&format!("CREATE USER {user}")).await;
        let database = Database::at(&self.url(&user, name, Route::Local));
        let transaction = database.begin("SELECT txid_current()").await;
        let result = work.await?;
        transaction.commit().await;
        Ok(result)
    }
}
