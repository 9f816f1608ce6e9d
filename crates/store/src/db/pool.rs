//! Lends connections, and keeps only those that are known to be clean.

use std::{io, sync::Arc, time::Duration};

use async_trait::async_trait;
use parking_lot::Mutex;
use sea_orm::{ConnectionTrait, DbBackend, DbErr, ExecResult, QueryResult, Statement, TryGetable};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    Compound, Rows,
    connection::{Connection, Reply, Request, Target, failed, postgres_settings},
};

/// Runs each statement on its own.
#[derive(Clone)]
pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    target: Target,
    /// The longest wait for PostgreSQL. SQLite has no network that could stall.
    timeout: Option<Duration>,
    permits: Arc<Semaphore>,
    idle: Mutex<Vec<Connection>>,
}

impl Pool {
    pub fn new(target: Target, size: usize, timeout: Duration) -> Self {
        let timeout = (target.backend() == DbBackend::Postgres).then_some(timeout);
        let permits = Arc::new(Semaphore::new(size));
        Self(Arc::new(Shared { target, timeout, permits, idle: Mutex::default() }))
    }

    pub fn target(&self) -> &Target {
        &self.0.target
    }

    /// A transaction that writes.
    pub async fn begin(&self) -> Result<Session, DbErr> {
        self.transaction(["BEGIN IMMEDIATE", "BEGIN ISOLATION LEVEL READ COMMITTED"]).await
    }

    /// A transaction whose reads all see one moment.
    pub async fn snapshot(&self) -> Result<Session, DbErr> {
        self.transaction(["BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"]).await
    }

    /// The one value that `statement` answers with, and whether it may have run before.
    pub async fn compound<T: TryGetable>(&self, statement: &Compound) -> Result<(T, bool), DbErr> {
        let Reply { rows, repeated, .. } = self.run(Request::Compound(statement)).await?;
        Ok((rows.first().ok_or(DbErr::RecordNotInserted)?.try_get_by_index(0)?, repeated))
    }

    /// Waits for a place in the pool, and takes no connection.
    pub async fn turn(&self) -> Result<OwnedSemaphorePermit, DbErr> {
        let permit = async {
            self.0.permits.clone().acquire_owned().await.map_err(|_| sqlx::Error::PoolClosed)
        };
        self.limit(permit).await.map_err(failed)
    }

    /// Closes the idle connections in good order, so that SQLite folds its log into the file.
    pub async fn close(&self) {
        use sqlx::Connection as _;
        let idle = std::mem::take(&mut *self.0.idle.lock());
        for connection in idle {
            let _ = match connection {
                Connection::Sqlite(connection) => self.limit(connection.close()).await,
                Connection::Postgres(connection) => self.limit(connection.close()).await,
            };
        }
    }

    async fn transaction(&self, [sqlite, postgres]: [&str; 2]) -> Result<Session, DbErr> {
        let begin = match self.0.target {
            Target::Sqlite(_) => sqlite,
            Target::Postgres { pooler: false, .. } => postgres,
            Target::Postgres { .. } => &format!("{postgres}; {}", postgres_settings(true)),
        };
        let (mut session, _) = self.start(Request::Script(begin)).await?;
        session.in_transaction = true;
        Ok(session)
    }

    /// Takes a connection and runs its first request. An idle connection may have died unnoticed,
    /// so a failure there gets a second try on a new one.
    async fn start(&self, request: Request<'_>) -> Result<(Session, Reply), DbErr> {
        let permit = Some(self.turn().await?);
        let slot = Mutex::new(self.0.idle.lock().pop());
        let reused = slot.lock().is_some();
        let session = Session { pool: self.clone(), slot, permit, in_transaction: false };
        if reused {
            match session.try_run(request.clone()).await {
                Ok(reply) => return Ok((session, reply)),
                Err(error) if !is_disconnect(&error) => return Err(failed(error)),
                Err(_) => {}
            }
        }
        let connection = self.limit(self.0.target.connect()).await.map_err(failed)?;
        *session.slot.lock() = Some(connection);
        let reply = Reply { repeated: reused, ..session.run(request).await? };
        Ok((session, reply))
    }

    async fn run(&self, request: Request<'_>) -> Result<Reply, DbErr> {
        if !self.0.target.has_pooler() {
            return self.start(request).await.map(|(_, reply)| reply);
        }
        // A statement is prepared and run in two trips, which must reach the same server process.
        let session = self.begin().await?;
        let reply = session.run(request).await?;
        session.commit().await.map(|()| reply)
    }

    async fn limit<T>(&self, work: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
        let Some(timeout) = self.0.timeout else { return work.await };
        let timed_out =
            |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no answer in time").into());
        tokio::time::timeout(timeout, work).await.unwrap_or_else(timed_out)
    }
}

fn is_disconnect(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Io(error) => error.kind() != io::ErrorKind::TimedOut,
        sqlx::Error::Database(error) => {
            error.code().is_some_and(|code| code.starts_with("57P") || code.starts_with("08"))
        }
        _ => false,
    }
}

/// A borrowed connection. Dropping it rolls its transaction back.
pub(crate) struct Session {
    pool: Pool,
    /// Empty while a request runs, so that one that is abandoned takes the connection with it.
    slot: Mutex<Option<Connection>>,
    permit: Option<OwnedSemaphorePermit>,
    in_transaction: bool,
}

impl Session {
    pub async fn insert(&self, rows: &Rows<'_>) -> Result<(), DbErr> {
        if rows.is_empty() { Ok(()) } else { self.run(Request::Insert(rows)).await.map(drop) }
    }

    pub async fn commit(self) -> Result<(), DbErr> {
        self.end("COMMIT").await
    }

    async fn end(mut self, statement: &str) -> Result<(), DbErr> {
        self.in_transaction = false;
        self.run(Request::Script(statement)).await.map(drop)
    }

    async fn run(&self, request: Request<'_>) -> Result<Reply, DbErr> {
        self.try_run(request).await.map_err(failed)
    }

    /// Any failure closes the connection, which also ends its transaction.
    async fn try_run(&self, request: Request<'_>) -> sqlx::Result<Reply> {
        let mut connection = self.slot.lock().take().ok_or(sqlx::Error::PoolClosed)?;
        let reply = self.pool.limit(connection.run(request)).await;
        match &reply {
            Ok(_) => *self.slot.lock() = Some(connection),
            Err(sqlx::Error::Io(_)) => self.pool.0.idle.lock().clear(),
            Err(_) => {}
        }
        reply
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let Some(connection) = self.slot.get_mut().take() else { return };
        if !self.in_transaction {
            return self.pool.0.idle.lock().push(connection);
        }
        let (pool, permit) = (self.pool.clone(), self.permit.take());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                let slot = Mutex::new(Some(connection));
                Self { pool, slot, permit, in_transaction: false }.end("ROLLBACK").await
            });
        }
    }
}

macro_rules! connection_trait {
    ($type:ty, $pool:expr) => {
        #[async_trait]
        impl ConnectionTrait for $type {
            fn get_database_backend(&self) -> DbBackend {
                let pool: fn(&Self) -> &Pool = $pool;
                pool(self).0.target.backend()
            }

            async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                self.run(Request::Execute(statement)).await?.result.ok_or(DbErr::RecordNotUpdated)
            }

            async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                self.run(Request::Script(sql)).await?.result.ok_or(DbErr::RecordNotUpdated)
            }

            async fn query_one_raw(
                &self,
                statement: Statement,
            ) -> Result<Option<QueryResult>, DbErr> {
                Ok(self.query_all_raw(statement).await?.into_iter().next())
            }

            async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
                Ok(self.run(Request::Query(statement)).await?.rows)
            }
        }
    };
}

connection_trait!(Pool, |pool| pool);
connection_trait!(Session, |session| &session.pool);
