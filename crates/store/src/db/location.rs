//! Where the database is.

use std::{fmt, path::PathBuf, str::FromStr};

use hookwright_domain::Invalid;
use sqlx::postgres::PgConnectOptions;

/// A parsed `--database`. It never shows its password.
#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
}

impl FromStr for Location {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let usage = "use sqlite://PATH or postgres://USER:PASSWORD@HOST/NAME";
        let path = match text.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                let options = text.parse::<PgConnectOptions>();
                let options =
                    options.map_err(|_| Invalid::new(format!("is not a valid URL; {usage}")))?;
                return Ok(Self::Postgres(options.application_name("hookwright").into()));
            }
            Some(("sqlite", path)) => path,
            None if !text.contains(['=', '@']) => text.strip_prefix("sqlite:").unwrap_or(text),
            _ => return Err(Invalid::new(format!("is not a known kind of database; {usage}"))),
        };
        // Other tools need this to create the file.
        let path = path.strip_suffix("?mode=rwc").unwrap_or(path);
        if path.is_empty() || path.contains('?') || path == ":memory:" {
            return Err(Invalid::new(format!(
                "needs the path of a file, with no options; {usage}"
            )));
        }
        Ok(Self::Sqlite(path.into()))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => write!(f, "sqlite://{}", path.display()),
            Self::Postgres(options) => {
                let name = options.get_database().unwrap_or_default();
                write!(f, "postgres://{}:{}/{name}", options.get_host(), options.get_port())
            }
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
