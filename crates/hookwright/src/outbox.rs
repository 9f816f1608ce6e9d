//! `hookwright outbox`.

use clap::Subcommand;
use hookwright_domain::source::Table;

use crate::terminal;

#[derive(Subcommand)]
pub enum Command {
    /// Print the SQL that creates the outbox table; needs no server
    Schema {
        /// The table's name, with or without its schema
        #[arg(long, default_value = Table::DEFAULT)]
        table: Table,
    },
}

pub fn run(Command::Schema { table }: Command) -> anyhow::Result<()> {
    terminal::write(hookwright_sources::outbox_schema(&table).as_bytes())
}
