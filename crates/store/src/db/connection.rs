//! One connection, and the settings that it runs with.

use std::{path::Path, pin::Pin};

use sea_orm::{DbBackend, DbErr, ExecResult, QueryResult, RuntimeErr, Statement, Values};
use sea_query_sqlx::SqlxValues;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Executor, PgConnection, SqliteConnection,
    postgres::PgConnectOptions, sqlite::SqliteConnectOptions,
};

use super::{Compound, Location, Rows};

/// The planner is kept to indexes, because the queue goes from empty to huge between two looks at
/// its statistics. Parallel plans would start processes for each count of a backlog. A frozen node
/// gives up the write lock after 5 s.
const POSTGRES_SETTINGS: [(&str, &str); 8] = [
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_sort", "off"),
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("plan_cache_mode", "force_generic_plan"),
    ("idle_in_transaction_session_timeout", "5s"),
    ("statement_timeout", "14s"),
];

pub(super) const SQLITE_PRAGMAS: [(&str, &str); 7] = [
    ("busy_timeout", "10000"),
    ("journal_mode", "WAL"),
    ("synchronous", "FULL"),
    ("fullfsync", "ON"),
    ("wal_autocheckpoint", "4000"),
    ("journal_size_limit", "67108864"),
    ("secure_delete", "FAST"),
];

/// The drivers' futures are large. In a box they stay out of the future of every caller.
type Boxed<'a, T> = Pin<Box<dyn Future<Output = sqlx::Result<T>> + Send + 'a>>;

/// What to connect to, and how.
#[derive(Clone)]
pub(crate) enum Target {
    Sqlite(SqliteConnectOptions),
    /// Behind a `pooler`, a connection keeps nothing from one transaction to the next.
    Postgres {
        options: PgConnectOptions,
        pooler: bool,
    },
}

impl Target {
    pub fn new(location: &Location, pooler: bool) -> Self {
        match location {
            Location::Sqlite(path) => Self::Sqlite(sqlite_options(path)),
            Location::Postgres(options) => {
                let options = options.clone().extra_float_digits(None).disable_statement_logging();
                let options = options.statement_cache_capacity(if pooler { 0 } else { 200 });
                Self::Postgres { options, pooler }
            }
        }
    }

    pub fn backend(&self) -> DbBackend {
        match self {
            Self::Sqlite(_) => DbBackend::Sqlite,
            Self::Postgres { .. } => DbBackend::Postgres,
        }
    }

    pub fn has_pooler(&self) -> bool {
        matches!(self, Self::Postgres { pooler: true, .. })
    }

    pub(super) fn connect(&self) -> Boxed<'_, Connection> {
        Box::pin(self.open())
    }

    async fn open(&self) -> sqlx::Result<Connection> {
        match self {
            Self::Sqlite(options) => options.connect().await.map(Connection::Sqlite),
            Self::Postgres { options, pooler } => {
                let mut connection = options.connect().await?;
                if !pooler {
                    connection.execute(AssertSqlSafe(postgres_settings(false))).await?;
                }
                Ok(Connection::Postgres(connection))
            }
        }
    }
}

fn sqlite_options(path: &Path) -> SqliteConnectOptions {
    let options = SqliteConnectOptions::new().filename(path).row_buffer_size(2048);
    let set = |options: SqliteConnectOptions, (name, value)| options.pragma(name, value);
    SQLITE_PRAGMAS.into_iter().fold(options, set).disable_statement_logging()
}

/// Commits wait for the disk even where the server's default says otherwise.
pub(super) fn postgres_settings(local: bool) -> String {
    let set = |(name, value)| format!("set_config('{name}', '{value}', {local})");
    format!(
        "SELECT {}, CASE current_setting('synchronous_commit') WHEN 'off' THEN {} END",
        POSTGRES_SETTINGS.map(set).join(", "),
        set(("synchronous_commit", "on"))
    )
}

pub(super) enum Connection {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

#[derive(Clone)]
pub(super) enum Request<'a> {
    /// Any number of statements with no parameters.
    Script(&'a str),
    Execute(Statement),
    Query(Statement),
    Insert(&'a Rows<'a>),
    /// For PostgreSQL only.
    Compound(&'a Compound),
}

#[derive(Default)]
pub(super) struct Reply {
    pub result: Option<ExecResult>,
    pub rows: Vec<QueryResult>,
    /// Whether the request had been sent before, on a connection that died.
    pub repeated: bool,
}

impl Reply {
    fn done(result: impl Into<ExecResult>) -> Self {
        Self { result: Some(result.into()), ..Self::default() }
    }

    fn rows(rows: Vec<impl Into<QueryResult>>) -> Self {
        Self { rows: rows.into_iter().map(Into::into).collect(), ..Self::default() }
    }
}

impl Connection {
    pub fn run<'a>(&'a mut self, request: Request<'a>) -> Boxed<'a, Reply> {
        Box::pin(self.answer(request))
    }

    async fn answer(&mut self, request: Request<'_>) -> sqlx::Result<Reply> {
        macro_rules! run {
            ($connection:ident, |$rows:ident| $insert:expr, |$compound:pat_param| $fetch:expr) => {{
                let bind = |Statement { sql, values, .. }| {
                    let values = SqlxValues(values.unwrap_or(Values(Vec::new())));
                    sqlx::query_with(AssertSqlSafe(sql), values)
                };
                match request {
                    Request::Script(sql) => {
                        $connection.execute(AssertSqlSafe(sql)).await.map(Reply::done)
                    }
                    Request::Execute(statement) => {
                        $connection.execute(bind(statement)).await.map(Reply::done)
                    }
                    Request::Query(statement) => {
                        $connection.fetch_all(bind(statement)).await.map(Reply::rows)
                    }
                    Request::Insert($rows) => $insert.await.map(|_| Reply::default()),
                    Request::Compound($compound) => $fetch,
                }
            }};
        }
        match self {
            Self::Sqlite(connection) => {
                run!(connection, |rows| rows.insert_sqlite(connection), |_| Err(
                    sqlx::Error::Protocol("a statement for PostgreSQL".to_owned())
                ))
            }
            Self::Postgres(connection) => run!(
                connection,
                |rows| connection.execute(Compound::inserting(rows)?.query()),
                |compound| connection.fetch_all(compound.clone().query()).await.map(Reply::rows)
            ),
        }
    }
}

pub(crate) fn failed(error: sqlx::Error) -> DbErr {
    DbErr::Query(RuntimeErr::SqlxError(error.into()))
}
