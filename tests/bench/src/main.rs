//! The benchmark. It starts real servers, drives them over gRPC, receives their webhooks, and
//! prints Markdown tables of figures and ratios. It knows a server only by its API and its flags.
//! It reads `/proc`, so it needs Linux.

mod api;
mod delay;
mod ledger;
mod load;
mod node;
mod options;
mod postgres;
mod publisher;
mod raw;
mod receiver;
mod report;
mod rows;
mod server;
mod svix;
mod system;
mod tasks;

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::{
    options::{Database, Options, Row},
    postgres::Postgres,
    report::Report,
    rows::Bench,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    system::raise_file_limit()?;
    #[allow(deprecated, reason = "reqwest needs a provider, though nothing here uses TLS")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let started = Instant::now();
    let mut report = Report::new(&options)?;
    // What was measured before a failure is still worth showing.
    let result = tokio::select! {
        result = measure(&options, &mut report) => result,
        _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
    };
    println!("{report}");
    eprintln!("took {:.0?}", started.elapsed());
    result
}

async fn measure(options: &Options, report: &mut Report) -> Result<()> {
    let binary = &options.binary()?;
    for path in options.baseline.iter().chain([binary]) {
        ensure!(path.is_file(), "there is no server at {}; build it first", path.display());
    }
    ensure!(
        options.baseline.is_some() || !options.wants(&[Row::Migration]),
        "the migration row needs --baseline, the older binary that writes the database"
    );
    for &database in &options.database {
        let postgres = match database {
            Database::Sqlite => None,
            Database::Postgres => Some(Postgres::start(&options.directory).await?),
        };
        if let Some(postgres) = &postgres {
            report.mention(postgres.version().await);
        }
        let bench = Bench { options, binary, database, postgres: postgres.as_ref(), report };
        bench.run().await.with_context(|| format!("on {database}"))?;
    }
    report.verdict()
}
