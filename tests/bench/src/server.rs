//! One `hookwright serve` process with default settings.

use std::{fs::File, process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use rustix::process::Signal;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::timeout,
};

use crate::{api::Api, load::PATIENCE, options::Options, postgres::Postgres, system};

pub struct Server {
    pub api: Api,
    pid: u32,
    process: Child,
    place: Place,
}

/// What outlasts a server's process.
pub struct Place {
    home: TempDir,
    database: String,
}

impl Place {
    /// An empty database: `name` on `postgres`, or else in SQLite.
    pub async fn new(options: &Options, postgres: Option<&Postgres>, name: &str) -> Result<Self> {
        let home = TempDir::with_prefix_in("hookwright-bench-", &options.directory)?;
        let database = match postgres {
            Some(postgres) => postgres.fresh_database(name).await?,
            None => format!("sqlite://{}", home.path().join("bench.db").display()),
        };
        Ok(Self { home, database })
    }

    fn log_tail(&self) -> String {
        let log = std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!("its log ends:\n{}", lines[lines.len().saturating_sub(20)..].join("\n"))
    }
}

impl Server {
    pub async fn start(options: &Options, place: Place) -> Result<Self> {
        let mut command = Command::new(options.server()?);
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("HOOKWRIGHT_") {
                command.env_remove(name);
            }
        }
        let mut process = command
            .args(["serve", "--listen", "127.0.0.1:0", "--database", &place.database])
            .args(&options.serve_flags)
            .stdout(Stdio::piped())
            .stderr(File::create(place.home.path().join("log"))?)
            .kill_on_drop(true)
            .spawn()?;
        let pid = process.id().context("the server ended at once")?;
        let mut line = String::new();
        let mut output = BufReader::new(process.stdout.as_mut().context("no output")?);
        let _ = timeout(PATIENCE, output.read_line(&mut line)).await;
        let url = line.trim().strip_prefix("Hookwright listens on ");
        let url = url.with_context(|| format!("the server did not start; {}", place.log_tail()))?;
        Ok(Self { api: Api::connect(url, options.client).await?, pid, process, place })
    }

    pub async fn stop(self) -> Result<Place> {
        let Self { api, pid, mut process, place } = self;
        drop(api);
        system::signal(pid, Signal::TERM)?;
        let status =
            timeout(PATIENCE, process.wait()).await.context("the server did not stop")??;
        ensure!(status.success(), "the server ended with {status}; {}", place.log_tail());
        Ok(place)
    }

    /// Ends it without waiting for its requests in flight.
    pub async fn kill(mut self) -> Result<()> {
        Ok(self.process.kill().await?)
    }

    /// Adds the end of the log to a failure.
    pub fn explain<T>(&self, result: Result<T>) -> Result<T> {
        result.with_context(|| format!("the server failed; {}", self.place.log_tail()))
    }

    pub fn cpu(&self) -> Result<Duration> {
        system::cpu(self.pid)
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        system::peak_megabytes(self.pid)
    }
}
