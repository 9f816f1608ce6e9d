//! A PostgreSQL server of a test's own, which it may crash, and a pooler.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{Database, Disk, Port, Process, process::launched, stdout_of, until};

/// Needs `initdb` and `postgres` on the `PATH`, which `scripts/test` sees to.
#[derive(Debug)]
pub struct Postgres {
    process: Option<Process>,
    port: Port,
    data: PathBuf,
    launcher: Vec<String>,
    settings: Vec<String>,
    _folder: Option<TempDir>,
}

impl Postgres {
    /// Starts a new cluster with `settings` such as `max_wal_size=32MB`.
    pub async fn start(settings: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
        Self::create(folder.path().join("data"), Some(folder), Vec::new(), settings).await
    }

    pub async fn start_on(disk: &Disk, settings: &[&str]) -> Self {
        Self::create(disk.path().join("data"), None, disk.launcher(), settings).await
    }

    async fn create(
        data: PathBuf,
        _folder: Option<TempDir>,
        launcher: Vec<String>,
        settings: &[&str],
    ) -> Self {
        let mut initdb = unprivileged(&launcher, "initdb");
        initdb.args(["--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8"]);
        stdout_of(initdb.args(["--locale=C", "--wal-segsize=1"]).arg(&data)).await;
        let settings = settings.iter().map(|setting| format!("--{setting}")).collect();
        let mut postgres =
            Self { process: None, port: Port::reserve(), data, launcher, settings, _folder };
        postgres.restart().await;
        postgres
    }

    pub fn database(&self) -> Database {
        Database::at(&self.url())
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
                let mut command = unprivileged(&self.launcher, "postgres");
                command.arg("-D").arg(&self.data);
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

/// PgBouncer in transaction mode, in front of one PostgreSQL database.
#[derive(Debug)]
pub struct Pooler {
    _process: Process,
    _settings: tempfile::NamedTempFile,
    port: Port,
}

impl Pooler {
    /// `size` is the number of server connections that all clients share.
    pub async fn start(database: &Database, size: usize) -> Self {
        let (url, port) = (reqwest::Url::parse(database.url()).unwrap(), Port::reserve());
        let password = url.password().map(|text| format!("password={text}")).unwrap_or_default();
        let lines = [
            "[databases]".to_owned(),
            format!(
                "* = host={} port={} user={} {password}",
                url.host_str().unwrap(),
                url.port().unwrap_or(5432),
                url.username()
            ),
            "[pgbouncer]\nlisten_addr = 127.0.0.1\nunix_socket_dir =\nauth_type = any".into(),
            format!("listen_port = {}\ndefault_pool_size = {size}", port.number()),
            "pool_mode = transaction\nserver_round_robin = 1\n".into(),
        ];
        let settings = tempfile::NamedTempFile::new().unwrap();
        fs::write(&settings, lines.join("\n")).unwrap();
        fs::set_permissions(&settings, PermissionsExt::from_mode(0o644)).unwrap();
        let mut process = Process::spawn(unprivileged(&[], "pgbouncer").arg(settings.path()));
        process.wait_for_output("process up").await;
        Self { _process: process, _settings: settings, port }
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }
}

/// PostgreSQL and PgBouncer refuse to run as root, so root runs them as `nobody`.
fn unprivileged(launcher: &[String], program: &str) -> Command {
    let mut launcher = launcher.to_vec();
    if geteuid().is_root() {
        launcher.extend(
            ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"].map(String::from),
        );
    }
    let mut command = launched(&launcher, program);
    command.current_dir("/");
    command
}
