//! The flags that name a database, for every command that opens one.

use std::str::FromStr;

use hookwright_domain::Invalid;
use hookwright_store::{Location, Purpose};

use crate::{exit::bad_input, terminal};

#[derive(Clone, clap::Args)]
#[group(skip)]
pub struct Options {
    /// The database: sqlite://PATH, which is created if need be, or postgres://USER:PASSWORD@HOST/NAME
    #[arg(
        long,
        env = "HOOKWRIGHT_DATABASE",
        hide_env_values = true,
        value_name = "URL",
        default_value = "sqlite://hookwright.db",
        global = true
    )]
    database: String,
    /// Connect through a pooler in transaction mode, such as PgBouncer
    #[arg(long, env = "HOOKWRIGHT_DATABASE_POOLER", value_parser = clap::builder::BoolishValueParser::new(), global = true)]
    database_pooler: bool,
}

/// Parses a flag that may hold a secret. An error of clap's would repeat the value.
pub fn parse_secret<T: FromStr<Err = Invalid>>(flag: &str, text: &str) -> anyhow::Result<T> {
    text.parse().map_err(|invalid| bad_input(format!("{flag} {invalid}")))
}

impl Options {
    pub fn location(&self) -> anyhow::Result<Location> {
        parse_secret("--database", &self.database)
    }

    /// With one connection for reading, and no master key.
    pub fn store(&self, purpose: Purpose) -> anyhow::Result<hookwright_store::Options> {
        let location = self.location()?;
        if self.database_pooler && matches!(location, Location::Sqlite(_)) {
            return Err(bad_input("--database-pooler is for PostgreSQL; leave it out with SQLite"));
        }
        for warning in location.warnings() {
            match purpose {
                Purpose::Serve => tracing::warn!("--database {warning}"),
                Purpose::Access => terminal::note(format_args!("warning: --database {warning}")),
            }
        }
        Ok(hookwright_store::Options {
            location,
            purpose,
            pooler: self.database_pooler,
            connections: 1,
            master_key: None,
            previous_master_key: None,
        })
    }
}
