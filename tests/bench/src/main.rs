//! The benchmark. It starts real servers, drives them over gRPC, receives their webhooks, and prints
//! a Markdown table of figures against targets. It reads `/proc`, so it needs Linux.

mod api;
mod load;
mod options;
mod postgres;
mod publisher;
mod receiver;
mod report;
mod rows;
mod server;
mod system;

use std::time::Instant;

use anyhow::{Context, Result, bail};
use clap::Parser;

use crate::{
    options::{Database, Options},
    postgres::Postgres,
    receiver::{Answer, Receiver},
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
    let binary = options.server()?;
    if !binary.is_file() {
        bail!("there is no server at {}; build it, or give --server", binary.display());
    }
    for &database in &options.database {
        let postgres = match database {
            Database::Sqlite => None,
            Database::Postgres => Some(Postgres::start(&options.directory).await?),
        };
        if let Some(postgres) = &postgres {
            report.mention(postgres.version().await?);
        }
        let receiver = Receiver::start(Answer::Ok).await?;
        let bench = Bench { options, database, postgres: postgres.as_ref(), receiver, report };
        bench.run().await.with_context(|| format!("on {database}"))?;
    }
    Ok(())
}
