//! One connection, and the settings that it runs with.

use std::{path::Path, pin::Pin};

use sea_orm::{DbBackend, DbErr, ExecResult, QueryResult, RuntimeErr, Statement, Values};
use sea_query_sqlx::SqlxValues;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Executor, PgConnection, SqliteConnection,
    postgres::PgConnectOptions,
    sqlite::SqliteConnectOptions,
};

use super::{Location, Pair, Rows};

/// The planner is kept to indexes, because the queue goes from empty to huge between two looks at
/// its statistics. A frozen node gives up the write lock after 5 s.
const POSTGRES_SETTINGS: [(&str, &str); 7] = [
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_sort", "off"),
    ("jit", "off"),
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
    InsertPair(&'a Pair<'a>),
}

#[derive(Default)]
pub(super) struct Reply {
    pub result: Option<ExecResult>,
    pub rows: Vec<QueryResult>,
    /// Whether a pair went in.
    pub inserted: bool,
    /// Whether the request had been sent before, on a connection that died.
    pub repeated: bool,
}

impl Reply {
    fn done(result: impl Into<ExecResult>) -> Self {
        Self { result: Some(result.into()), ..Self::default() }
    }
}

impl Connection {
    pub fn run<'a>(&'a mut self, request: Request<'a>) -> Boxed<'a, Reply> {
        Box::pin(self.answer(request))
    }

    async fn answer(&mut self, request: Request<'_>) -> sqlx::Result<Reply> {
        macro_rules! run {
            ($connection:ident, $insert:ident) => {{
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
                        let rows = $connection.fetch_all(bind(statement)).await?;
                        let rows = rows.into_iter().map(Into::into).collect();
                        Ok(Reply { rows, ..Reply::default() })
                    }
                    Request::InsertPair(_) => Ok(Reply::default()),
                    Request::Insert(rows) => {
                        rows.$insert($connection).await.map(|()| Reply::default())
                    }
                }
            }};
        }
        match (self, &request) {
            (Self::Postgres(connection), Request::InsertPair(pair)) => {
                Ok(Reply { inserted: pair.insert(connection).await?, ..Reply::default() })
            }
            (Self::Postgres(connection), _) => run!(connection, insert_postgres),
            (Self::Sqlite(connection), _) => run!(connection, insert_sqlite),
        }
    }
}

pub(crate) fn failed(error: sqlx::Error) -> DbErr {
    DbErr::Query(RuntimeErr::SqlxError(error.into()))
}
