//! A SQLite connection that runs a whole transaction in one call.
//!
//! sqlx passes each statement to a thread and back, and copies each value twice on the way. On a
//! busy machine those trips take longer than the commit.

use std::{path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use rusqlite::{
    Connection, ErrorCode, OpenFlags, Params, ToSql,
    types::{ToSqlOutput, ValueRef},
};
use sea_orm::DbErr;

use super::{Cell, Rows, bulk::values, connection::SQLITE_PRAGMAS};
use crate::{Error, Result};

/// The numbers of rows that there are statements for.
const CHUNKS: [usize; 3] = [16, 4, 1];

/// Why a transaction ends with no commit.
pub(crate) enum Abort {
    /// The rows are not as it assumed. Nothing has changed.
    Conflict,
    Failed(rusqlite::Error),
}

impl From<rusqlite::Error> for Abort {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::ConstraintViolation) => Self::Conflict,
            _ => Self::Failed(error),
        }
    }
}

/// Its calls block.
pub(crate) struct Direct {
    path: PathBuf,
    idle: Mutex<Option<Connection>>,
}

impl Direct {
    pub fn new(path: PathBuf) -> Arc<Self> {
        Arc::new(Self { path, idle: Mutex::default() })
    }

    /// Commits `work` and waits for the disk. Returns `false` after a conflict.
    pub fn transact(&self, work: impl FnOnce(&Writing) -> Result<(), Abort>) -> Result<bool> {
        let mut idle = self.idle.lock();
        let run = || {
            // Any failure drops the connection, which also ends its transaction.
            let writing = Writing(idle.take().map_or_else(|| self.open(), Ok)?);
            writing.execute("BEGIN IMMEDIATE", [])?;
            let fits = match work(&writing) {
                Ok(()) => true,
                Err(Abort::Conflict) => false,
                Err(Abort::Failed(error)) => return Err(error),
            };
            writing.execute(if fits { "COMMIT" } else { "ROLLBACK" }, [])?;
            *idle = Some(writing.0);
            Ok(fits)
        };
        run().map_err(|error| match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Error::Full,
            _ => Error::Unavailable(DbErr::Custom(error.to_string())),
        })
    }

    pub fn close(&self) {
        self.idle.lock().take();
    }

    fn open(&self) -> rusqlite::Result<Connection> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(&self.path, flags)?;
        connection.set_prepared_statement_cache_capacity(64);
        for (name, value) in SQLITE_PRAGMAS {
            connection.pragma_update(None, name, value)?;
        }
        Ok(connection)
    }
}

/// An open transaction.
pub(crate) struct Writing(Connection);

impl Writing {
    fn execute(&self, sql: &str, set: impl Params) -> rusqlite::Result<usize> {
        self.0.prepare_cached(sql)?.execute(set)
    }

    pub fn number(&self, sql: &str) -> Result<i64, Abort> {
        Ok(self.0.prepare_cached(sql)?.query_row([], |row| row.get(0))?)
    }

    /// Runs `sql` with each set of values. It is a conflict if one of them changes no row.
    pub fn change_each(
        &self,
        sql: &str,
        sets: impl IntoIterator<Item: Params>,
    ) -> Result<(), Abort> {
        let mut statement = self.0.prepare_cached(sql)?;
        for set in sets {
            if statement.execute(set)? == 0 {
                return Err(Abort::Conflict);
            }
        }
        Ok(())
    }

    pub fn insert(&self, rows: &Rows<'_>) -> Result<(), Abort> {
        let (mut rest, columns) = (rows.cells(), rows.columns());
        for count in CHUNKS {
            let chunks = rest.chunks_exact(count * rows.width());
            rest = chunks.remainder();
            if chunks.len() == 0 {
                continue;
            }
            let mut statement =
                self.0.prepare_cached(&rows.sqlite_insert(&columns, &values(&columns, count)))?;
            for chunk in chunks {
                for (index, cell) in rows.pick(chunk, &columns).enumerate() {
                    statement.raw_bind_parameter(index + 1, cell)?;
                }
                statement.raw_execute()?;
            }
        }
        Ok(())
    }
}

impl ToSql for Cell<'_> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match self {
            Self::Null => ValueRef::Null,
            Self::Number(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        }))
    }
}
