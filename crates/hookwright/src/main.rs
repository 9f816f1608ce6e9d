//! The `hookwright` binary: the server's configuration and wiring, and the command line.

mod exit;
mod receive;
mod terminal;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A self-hosted webhook sender with a gRPC API.
#[derive(Parser)]
#[command(name = "hookwright", version, max_term_width = 100, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, for the life of the process")]
enum Command {
    /// Run a local receiver that prints webhooks and checks their signatures
    Receive(receive::Options),
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Receive(options) => receive::run(options).await,
    }
}

fn main() -> ExitCode {
    let Cli { command } = Cli::parse();
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        // A read of standard input cannot be cancelled, and would hold up an ordinary shutdown.
        runtime.shutdown_background();
        outcome
    });
    exit::report(outcome)
}
