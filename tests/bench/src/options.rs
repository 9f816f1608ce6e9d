//! The command line.

use std::{fmt, io, path::PathBuf};

use clap::{Parser, ValueEnum};

/// Measures a Hookwright server against its performance targets.
///
/// Progress goes to standard error and the table to standard output. A missed target is not a
/// failure; a lost, repeated or altered webhook is.
#[derive(Debug, Parser)]
pub struct Options {
    /// The rows to measure, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<Row>,
    /// The databases to measure on
    #[arg(long, value_delimiter = ',', default_value = "sqlite,postgres")]
    pub database: Vec<Database>,
    /// The gRPC client that publishes
    #[arg(long, default_value = "h2")]
    pub client: Client,
    /// The runs that each median is taken over
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub runs: u32,
    /// The server binary [default: the `hookwright` beside this program]
    #[arg(long)]
    server: Option<PathBuf>,
    /// Multiplies every count, from 0.001 to 10. Targets are judged at 1 only
    #[arg(long, default_value_t = 1.0, value_parser = scale)]
    pub scale: f64,
    /// Where the databases go. It needs 10 GB of a real disk: on tmpfs, fsync costs nothing
    #[arg(long, default_value = "/var/tmp")]
    pub directory: PathBuf,
    /// Further flags for `hookwright serve`
    #[arg(last = true)]
    pub serve_flags: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Row {
    /// One event per call, 64 publishers; and the server's memory
    Single,
    /// 100 events per call, 4 publishers
    Batch,
    /// Publish to receipt at 200 events/s
    Latency,
    /// That latency beside 500 hanging destinations
    Hanging,
    /// 10,000 streams with one destination each, against `single`
    Spread,
    /// One stream with 10,000 destinations
    FanOut,
    /// The CPU of an idle server with 10,000 destinations
    Idle,
    /// 1,000,000 waiting retries: throughput against `single`, history, start-up and memory
    Backlog,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Database {
    Sqlite,
    Postgres,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Client {
    /// Calls made straight on HTTP/2, which leave more of the cores to the server
    H2,
    /// The generated client on a tonic channel
    Tonic,
}

impl Options {
    pub fn wants(&self, rows: &[Row]) -> bool {
        self.rows.is_empty() || rows.iter().any(|row| self.rows.contains(row))
    }

    pub fn scaled(&self, count: usize) -> usize {
        (count as f64 * self.scale).ceil() as usize
    }

    pub fn server(&self) -> io::Result<PathBuf> {
        match &self.server {
            Some(path) => Ok(path.clone()),
            None => Ok(std::env::current_exe()?.with_file_name("hookwright")),
        }
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sqlite => "SQLite",
            Self::Postgres => "PostgreSQL",
        })
    }
}

fn scale(text: &str) -> Result<f64, &'static str> {
    let scale = text.parse().ok().filter(|scale| (0.001..=10.0).contains(scale));
    scale.ok_or("give a number from 0.001 to 10")
}
