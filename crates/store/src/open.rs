//! Opens a database: its file lock, its migrations and its master key.

use std::{
    fs::{File, TryLockError},
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};

use hookwright_domain::{
    id::Generator,
    name::{ProjectId, Shards},
};
use hookwright_migrations::Migrator;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, SqliteTransactionMode, TransactionOptions,
    TransactionTrait,
};
use sea_orm_migration::MigratorTrait;
use sqlx::{postgres::PgPoolOptions, sqlite::SqlitePoolOptions};
use tokio::sync::{Notify, watch};

use crate::{
    Location, MasterKey, OpenError, Store,
    db::{Direct, Pool, Sql, Target, failed, pick},
    vault::Vault,
    write::{Inbox, Shortcut},
};

const TIMEOUT: Duration = Duration::from_secs(15);
const LEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// The columns that hold sealed values, each with its table and that table's key.
const SEALED_COLUMNS: &[(&str, &str, &str)] = &[
    ("destinations", "key", "endpoint"),
    ("chains", "key", "urls"),
    ("counters", "id", "key_check"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Serve,
    /// Manages projects and keys, also beside a running server and without the master key.
    Access,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub location: Location,
    pub purpose: Purpose,
    /// Whether a pooler in transaction mode stands before PostgreSQL.
    pub pooler: bool,
    /// The connections for reading.
    pub connections: usize,
    pub master_key: Option<MasterKey>,
    pub previous_master_key: Option<MasterKey>,
}

impl Store {
    pub async fn open(options: Options) -> Result<Arc<Self>, OpenError> {
        let file_lock = match &options.location {
            Location::Sqlite(path) => claim_file(path, options.purpose)?,
            Location::Postgres(_) => None,
        };
        let target = Target::new(&options.location, options.pooler);
        let shortcut = match &options.location {
            Location::Sqlite(path) => Shortcut::Sqlite(Direct::new(path.clone())),
            Location::Postgres(_) => Shortcut::Postgres {
                pool: Pool::new(target.clone(), 1, TIMEOUT),
                under_way: Default::default(),
            },
        };
        let store = Arc::new(Self {
            location: options.location,
            reader: Pool::new(target.clone(), options.connections, TIMEOUT),
            writer: Pool::new(target.clone(), 1, TIMEOUT),
            shortcut,
            lease: Pool::new(target, 1, LEASE_TIMEOUT),
            vault: Vault { key: options.master_key, previous: options.previous_master_key },
            purpose: options.purpose,
            catalog: Default::default(),
            ids: Generator::default(),
            inbox: Inbox::new(),
            tally: Default::default(),
            totals: Default::default(),
            flushing: Default::default(),
            signals: OnceLock::new(),
            shards: watch::Sender::new(Shards::default()),
            revisions: watch::Sender::new(0),
            attempts_recorded: watch::Sender::new(()),
            reachable: watch::Sender::new(true),
            timers_changed: Notify::new(),
            cluster_changed: Notify::new(),
            _file_lock: file_lock,
        });
        if !is_current(&store.writer).await? {
            migrate(store.writer.target()).await?;
        }
        if store.purpose == Purpose::Serve {
            store.adopt_master_key().await?;
        }
        store.refresh().await?;
        store.create_default_project().await?;
        Ok(store)
    }

    pub async fn close(&self) {
        self.shortcut.close().await;
        for pool in [&self.reader, &self.lease, &self.writer] {
            pool.close().await;
        }
    }

    async fn create_default_project(self: &Arc<Self>) -> crate::Result<()> {
        let id = ProjectId::default_project();
        let exists = || self.catalog().project_by_id(&id).is_some();
        if exists() {
            return Ok(());
        }
        let mut tx = self.begin().await?;
        if !exists() {
            tx.create_project(id.clone(), String::new()).await?;
        }
        tx.commit().await
    }

    /// Checks the key, and seals with it whatever is plain or sealed with the previous one.
    async fn adopt_master_key(&self) -> Result<(), OpenError> {
        let check: Option<Vec<u8>> =
            Sql::new("SELECT key_check FROM counters").one(&self.writer).await?;
        match (&check, &self.vault.key) {
            (None, None) => return Ok(()),
            (Some(_), None) => return Err(OpenError::KeyMissing),
            (Some(check), Some(key))
                if key.open(check).is_some() && self.vault.previous.is_none() =>
            {
                return Ok(());
            }
            (Some(check), Some(_)) => {
                drop(self.vault.open(check).map_err(|_| OpenError::KeyWrong)?)
            }
            (None, Some(_)) => {}
        }
        let session = self.writer.begin().await?;
        let mark = Sql::new("UPDATE counters SET key_check = COALESCE(key_check, ?)");
        mark.bind(self.vault.seal(b"")?).execute(&session).await?;
        for (table, key, column) in SEALED_COLUMNS {
            let select =
                Sql::new(format!("SELECT {key}, {column} FROM {table} WHERE {column} IS NOT NULL"));
            for (row, stored) in select.all::<(i64, Vec<u8>)>(&session).await? {
                if let Some(sealed) = self.vault.reseal(&stored)? {
                    let update =
                        Sql::new(format!("UPDATE {table} SET {column} = ? WHERE {key} = ?"));
                    update.bind(sealed).bind(row).execute(&session).await?;
                }
            }
        }
        session.commit().await?;
        if !self.is_clustered() {
            // The plain text would otherwise stay in free pages and in the log.
            self.writer.execute_unprepared("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)").await?;
        }
        Ok(())
    }
}

/// Options that create a file which only its owner can read.
pub(crate) fn private_file() -> std::fs::OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Creates the database's file if need be. A server also takes the lock beside it.
fn claim_file(path: &Path, purpose: Purpose) -> Result<Option<File>, OpenError> {
    let open = |path: &Path| {
        private_file().create(true).truncate(false).open(path).map_err(OpenError::file(path))
    };
    open(path)?;
    if purpose != Purpose::Serve {
        return Ok(None);
    }
    let mut lock_path = path.canonicalize().map_err(OpenError::file(path))?.into_os_string();
    lock_path.push("-lock");
    let lock = open(lock_path.as_ref())?;
    match lock.try_lock() {
        Ok(()) => Ok(Some(lock)),
        Err(TryLockError::WouldBlock) => Err(OpenError::InUse(path.into())),
        Err(TryLockError::Error(cause)) => Err(OpenError::file(lock_path)(cause)),
    }
}

/// Whether every migration has run. One that this version does not know is an error.
async fn is_current(db: &impl ConnectionTrait) -> Result<bool, OpenError> {
    let table = hookwright_migrations::TABLE;
    let find = pick(
        db,
        "SELECT 1 FROM sqlite_schema WHERE name = ?",
        "SELECT 1 WHERE to_regclass(?) IS NOT NULL",
    );
    if Sql::new(find).bind(table).first::<i32>(db).await?.is_none() {
        return Ok(false);
    }
    let applied: Vec<String> = Sql::new(format!("SELECT version FROM {table}")).all(db).await?;
    let known = Migrator::migrations();
    match applied.iter().find(|name| known.iter().all(|migration| migration.name() != *name)) {
        Some(name) => Err(OpenError::Newer(name.escape_default().to_string())),
        None => Ok(applied.len() == known.len()),
    }
}

/// Runs all migrations in one transaction, under a lock, so that nodes may race.
async fn migrate(target: &Target) -> Result<(), OpenError> {
    let db: DatabaseConnection = match target.clone() {
        Target::Sqlite(options) => {
            SqlitePoolOptions::new().connect_with(options).await.map_err(failed)?.into()
        }
        Target::Postgres { options, .. } => {
            PgPoolOptions::new().connect_with(options).await.map_err(failed)?.into()
        }
    };
    let immediate = TransactionOptions {
        sqlite_transaction_mode: Some(SqliteTransactionMode::Immediate),
        ..Default::default()
    };
    let transaction = db.begin_with_options(immediate).await?;
    if let Target::Postgres { .. } = target {
        let lock = "SET LOCAL client_min_messages = warning; SELECT pg_advisory_xact_lock(hashtext('hookwright'))";
        transaction.execute_unprepared(lock).await?;
    }
    if !is_current(&transaction).await? {
        Migrator::up(&transaction, None).await?;
    }
    transaction.commit().await?;
    Ok(db.close().await?)
}
