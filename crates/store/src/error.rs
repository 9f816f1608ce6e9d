//! The ways that the store fails.

use std::{io, path::PathBuf};

use sea_orm::{DbErr, RuntimeErr};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the database is unavailable: {0}")]
    Unavailable(DbErr),
    #[error("the database's disk is full; make room, then try again")]
    Full,
    #[error("too many events are waiting to be stored; slow down and try again")]
    Overloaded,
    #[error("the server is stopping; try again")]
    Stopping,
    #[error("a stored secret is sealed with another master key; give that key")]
    WrongKey,
    #[error("the database holds a value that this version cannot read: {0}")]
    Unreadable(String),
}

impl Error {
    pub(crate) fn unreadable(what: impl ToString) -> Self {
        Self::Unreadable(what.to_string())
    }
}

impl From<DbErr> for Error {
    fn from(error: DbErr) -> Self {
        const FULL: [&str; 2] = ["13", "53100"];
        if let DbErr::Query(RuntimeErr::SqlxError(cause)) = &error
            && let Some(code) = cause.as_database_error().and_then(|cause| cause.code())
            && FULL.contains(&&*code)
        {
            return Self::Full;
        }
        Self::Unavailable(error)
    }
}

impl From<hookwright_domain::Invalid> for Error {
    fn from(invalid: hookwright_domain::Invalid) -> Self {
        Self::unreadable(invalid)
    }
}

impl From<serde_json::Error> for Error {
    /// The parser's own message can quote its input, which may be a secret.
    fn from(error: serde_json::Error) -> Self {
        Self::unreadable(format_args!("bad JSON at column {}", error.column()))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use {}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error(
        "{} is in use by another Hookwright process; stop that one, or use PostgreSQL to run several nodes",
        .0.display()
    )]
    InUse(PathBuf),
    #[error(
        "the database's schema is newer than this version (it has the migration {0}); upgrade Hookwright"
    )]
    Newer(String),
    #[error("the database's secrets are encrypted; give its master key with --master-key")]
    KeyMissing,
    #[error(
        "the master key does not open the database's secrets; give the right one with --master-key, \
         or, to change it, the old one with --previous-master-key"
    )]
    KeyWrong,
    #[error("only a SQLite database can be backed up this way; use pg_dump for PostgreSQL")]
    NotSqlite,
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<DbErr> for OpenError {
    fn from(error: DbErr) -> Self {
        Self::Store(error.into())
    }
}

impl OpenError {
    pub(crate) fn file(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::File { path: path.into(), cause }
    }
}
