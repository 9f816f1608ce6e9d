//! `hookwright backup`.

use std::path::PathBuf;

use crate::{database, terminal};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    #[command(flatten)]
    database: database::Options,
    /// The new file to write
    file: PathBuf,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    options.database.require_existing()?;
    hookwright_store::backup(&options.database.location()?, &options.file).await?;
    terminal::note(format_args!("Wrote {}", terminal::escape(&options.file.to_string_lossy())));
    Ok(())
}
