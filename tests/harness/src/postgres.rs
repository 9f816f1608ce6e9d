//! A PostgreSQL server of a test's own, which it may crash.

use std::{
    fs,
    os::unix::fs::chown,
    path::{Path, PathBuf},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{Database, Port, Process, stdout_of, until};

/// `nobody`, since PostgreSQL and PgBouncer refuse to run as root.
const UNPRIVILEGED: u32 = 65534;

/// Needs `initdb` and `postgres` on the `PATH`, which `scripts/test` sees to.
#[derive(Debug)]
pub struct Postgres {
    process: Option<Process>,
    port: Port,
    folder: TempDir,
    settings: Vec<String>,
}

impl Postgres {
    /// Starts a new cluster with `settings` such as `max_wal_size=32MB`.
    pub async fn start(settings: &[&str]) -> Self {
        Self::start_in(&std::env::temp_dir(), settings).await
    }

    /// The same, with its files under `parent`.
    pub async fn start_in(parent: &Path, settings: &[&str]) -> Self {
        let folder = TempDir::new_in(parent).unwrap();
        if geteuid().is_root() {
            chown(&folder, Some(UNPRIVILEGED), Some(UNPRIVILEGED)).unwrap();
        }
        let mut initdb = Self::unprivileged("initdb");
        initdb.args(["--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8"]);
        stdout_of(initdb.args(["--locale=C", "--wal-segsize=1"]).arg(folder.path())).await;
        let settings = settings.iter().map(|setting| format!("--{setting}")).collect();
        let mut postgres = Self { process: None, port: Port::reserve(), folder, settings };
        postgres.restart().await;
        postgres
    }

    /// A command that runs as the current user, or as `nobody` in place of root.
    pub fn unprivileged(program: &str) -> Command {
        let mut command = Command::new(program);
        if geteuid().is_root() {
            command.uid(UNPRIVILEGED).gid(UNPRIVILEGED);
        }
        command.current_dir("/");
        command
    }

    pub fn database(&self) -> Database {
        Database::at(&self.url())
    }

    pub fn data_folder(&self) -> PathBuf {
        self.folder.path().into()
    }

    /// `kill -9` of the server and all its backends.
    pub async fn kill(&mut self) {
        if let Some(mut process) = self.kill_backends() {
            process.kill().await;
        }
    }

    /// Starts the server unless it runs, and waits until it has recovered.
    pub async fn restart(&mut self) {
        until("PostgreSQL to accept connections", async || {
            // It refuses to start while backends of the killed server still hold shared memory.
            if !self.process.as_mut().is_some_and(Process::is_running) {
                let mut command = Self::unprivileged("postgres");
                command.arg("-D").arg(self.folder.path());
                command.args(["-h", "127.0.0.1", "-k", "", "-p", &self.port.number().to_string()]);
                self.process = Some(Process::spawn(command.args(&self.settings)));
            }
            PgConnection::connect(&self.url()).await.is_ok()
        })
        .await;
    }

    fn url(&self) -> String {
        format!("postgres://postgres@{}/postgres", self.port.address())
    }

    /// Freezes the postmaster, so that it forks no more, and kills its children.
    fn kill_backends(&mut self) -> Option<Process> {
        let mut process = self.process.take()?;
        process.is_running().then_some(())?;
        process.signal(Signal::STOP);
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", process.pid()));
        for child in children.unwrap_or_default().split_whitespace() {
            let _ = kill_process(Pid::from_raw(child.parse().ok()?)?, Signal::KILL);
        }
        Some(process)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // An immediate shutdown, unlike a kill, frees the server's shared memory.
        let Some(process) = &mut self.process else { return };
        if process.is_running() {
            process.signal(Signal::QUIT);
            while process.is_running() {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        }
    }
}
