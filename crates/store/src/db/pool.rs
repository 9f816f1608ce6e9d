//! SeaORM's pools, and the settings that their connections run with.

use std::{path::Path, sync::Arc, time::Duration};

use parking_lot::RwLock;
use sea_orm::{DatabaseConnection, DbErr, RuntimeErr};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Executor, Sqlite,
    pool::PoolOptions,
    postgres::{PgConnectOptions, PgPoolOptions},
    sqlite::SqliteConnectOptions,
};

use super::Location;

/// The planner is kept to indexes, because the queue goes from empty to huge between two looks at
/// its statistics. Parallel plans would start processes for each count of a backlog. A frozen node
/// gives up its row locks after 5 s.
const POSTGRES_SETTINGS: [(&str, &str); 8] = [
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_sort", "off"),
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("default_transaction_isolation", "read committed"),
    ("idle_in_transaction_session_timeout", "5s"),
    ("statement_timeout", "14s"),
];

const SQLITE_PRAGMAS: [(&str, &str); 8] = [
    ("busy_timeout", "10000"),
    ("journal_mode", "WAL"),
    ("synchronous", "FULL"),
    ("fullfsync", "ON"),
    ("wal_autocheckpoint", "4000"),
    ("journal_size_limit", "67108864"),
    ("secure_delete", "FAST"),
    ("temp_store", "MEMORY"),
];

/// A connection that has been idle this long is tested before use. Testing every time would add a
/// round trip to each statement.
const TEST_AFTER: Duration = Duration::from_secs(1);
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// What to connect to, and how.
#[derive(Clone)]
pub(crate) struct Target {
    pub location: Location,
    /// Behind a pooler, a connection keeps nothing from one transaction to the next.
    pub pooler: bool,
    /// Whether Citus has spread the tables over its workers.
    pub distributed: bool,
    /// Whether a statement gives up on a lock after a moment.
    impatient: bool,
}

impl Target {
    pub fn new(location: Location, pooler: bool) -> Self {
        Self { location, pooler, distributed: false, impatient: false }
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.location, Location::Postgres(_))
    }

    pub(super) fn impatient(&self) -> Self {
        Self { impatient: true, ..self.clone() }
    }

    /// The statement that applies the settings to the session or, behind a pooler, to the
    /// transaction. Commits wait for the disk even where the server's default says otherwise.
    pub(super) fn settings(&self) -> String {
        let set = |(name, value)| format!("set_config('{name}', '{value}', {})", self.pooler);
        // Citus finds a statement's shards from its parameters, so it cannot plan without them.
        let plans = if self.distributed { "force_custom_plan" } else { "force_generic_plan" };
        let settings = (POSTGRES_SETTINGS.into_iter())
            .chain([("plan_cache_mode", plans)])
            .chain(self.impatient.then_some(("lock_timeout", "100ms")));
        format!(
            "SELECT {}, CASE current_setting('synchronous_commit') WHEN 'off' THEN {} END",
            settings.map(set).collect::<Vec<_>>().join(", "),
            set(("synchronous_commit", "on"))
        )
    }

    /// Says at once why PostgreSQL cannot be reached. A pool keeps trying, and then reports a timeout.
    pub async fn check(&self) -> Result<(), DbErr> {
        let Location::Postgres(options) = &self.location else { return Ok(()) };
        let connect = async { self.postgres_options(options).connect().await?.close().await };
        let connected = tokio::time::timeout(super::TIMEOUT, connect).await;
        let connected = connected.unwrap_or(Err(sqlx::Error::PoolTimedOut));
        connected.map_err(|error| DbErr::Conn(RuntimeErr::SqlxError(error.into())))
    }

    pub fn connect(&self, size: usize, timeout: Duration) -> DatabaseConnection {
        match &self.location {
            Location::Sqlite(path) => {
                pool_options::<Sqlite>(size, timeout).connect_lazy_with(sqlite_options(path)).into()
            }
            Location::Postgres(options) => {
                let pool = self.postgres_pool(pool_options(size, timeout));
                pool.connect_lazy_with(self.postgres_options(options)).into()
            }
        }
    }

    fn postgres_options(&self, options: &PgConnectOptions) -> PgConnectOptions {
        let options = options.clone().extra_float_digits(None).disable_statement_logging();
        options.statement_cache_capacity(if self.pooler { 0 } else { 200 })
    }

    fn postgres_pool(&self, pool: PgPoolOptions) -> PgPoolOptions {
        let pool = pool.before_acquire(|connection, about| {
            Box::pin(async move {
                if about.idle_for >= TEST_AFTER {
                    connection.shrink_buffers();
                    connection.ping().await?;
                }
                Ok(true)
            })
        });
        if self.pooler {
            return pool;
        }
        let settings = self.settings();
        pool.after_connect(move |connection, _| {
            let apply = connection.execute(AssertSqlSafe(settings.clone()));
            Box::pin(async { apply.await.map(drop) })
        })
    }
}

fn pool_options<D: sqlx::Database>(size: usize, timeout: Duration) -> PoolOptions<D> {
    let options = PoolOptions::new().max_connections(size as u32).acquire_timeout(timeout);
    options.test_before_acquire(false).idle_timeout(IDLE_TIMEOUT).max_lifetime(None)
}

fn sqlite_options(path: &Path) -> SqliteConnectOptions {
    let options = SqliteConnectOptions::new().filename(path).row_buffer_size(2048);
    let set = |options: SqliteConnectOptions, (name, value)| options.pragma(name, value);
    SQLITE_PRAGMAS.into_iter().fold(options, set).disable_statement_logging()
}

pub(super) struct Pool {
    pub target: Target,
    /// The longest wait for PostgreSQL.
    pub timeout: Duration,
    size: usize,
    current: RwLock<DatabaseConnection>,
}

impl Pool {
    pub fn new(target: Target, size: usize, timeout: Duration) -> Arc<Self> {
        let current = RwLock::new(target.connect(size, timeout));
        Arc::new(Self { target, timeout, size, current })
    }

    pub fn get(&self) -> DatabaseConnection {
        self.current.read().clone()
    }

    /// Starts afresh. A connection that has stalled would keep its place in the old pool for as long
    /// as TCP takes to give up.
    pub fn replace(&self) {
        if self.target.is_postgres() {
            *self.current.write() = self.target.connect(self.size, self.timeout);
        }
    }

    pub async fn close(&self) {
        let _ = self.get().close().await;
    }
}
