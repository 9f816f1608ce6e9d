//! A PostgreSQL server of a test's own, which it may crash or replace, and a pooler.

use std::{
    env, fs,
    net::SocketAddr,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::{Path, PathBuf},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{Database, Disk, Port, Process, process::launched, stdout_of, until};

/// Where a PostgreSQL server keeps its files.
#[derive(Clone, Copy, Debug)]
pub enum Home<'a> {
    /// The system's temporary folder.
    Temporary,
    Disk(&'a Disk),
    /// A new folder inside this one. This is for measuring, so the write-ahead log has segments of
    /// the usual size. Elsewhere they are small, to save space.
    Folder(&'a Path),
}

/// A PostgreSQL server. It needs `initdb` and `postgres` on the `PATH`, which `scripts/test`
/// arranges.
#[derive(Debug)]
pub struct Postgres {
    process: Option<Process>,
    port: Port,
    data: PathBuf,
    launcher: Vec<String>,
    settings: Vec<String>,
    /// The temporary folder for its files, or `None` if they are on a [`Disk`].
    folder: Option<TempDir>,
}

impl Postgres {
    /// Starts a new cluster with `settings` such as `max_wal_size=32MB`.
    pub async fn start(settings: &[&str]) -> Self {
        Self::start_in(Home::Temporary, settings).await
    }

    pub async fn start_in(home: Home<'_>, settings: &[&str]) -> Self {
        let inside = |parent: &Path| {
            let folder = open_folder(parent);
            (folder.path().join("data"), Some(folder), Vec::new())
        };
        let (data, folder, launcher) = match home {
            Home::Temporary => inside(&env::temp_dir()),
            Home::Folder(parent) => inside(parent),
            Home::Disk(disk) => {
                (disk.path().join(format!("data-{:08x}", fastrand::u32(..))), None, disk.launcher())
            }
        };
        let mut initdb = unprivileged(&launcher, "initdb");
        initdb.args(["--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C"]);
        if !matches!(home, Home::Folder(_)) {
            initdb.args(["--no-sync", "--wal-segsize=1"]);
        }
        stdout_of(initdb.arg(&data)).await;
        let settings = settings.iter().map(|setting| format!("--{setting}")).collect();
        let mut postgres =
            Self { process: None, port: Port::reserve(), data, launcher, settings, folder };
        postgres.restart().await;
        postgres
    }

    pub fn database(&self) -> Database {
        Database::at(&self.url())
    }

    pub(crate) fn port(&self) -> u16 {
        self.port.number()
    }

    /// The id of the postmaster, from which all the server's other processes descend.
    pub fn pid(&self) -> Pid {
        self.process.as_ref().expect("the server was killed").pid()
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Changes a setting of the running server, as an operator would.
    pub async fn reload_with(&self, name: &str, value: &str) {
        self.database().execute(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
        self.reload().await;
    }

    /// Makes `rule` the line of `pg_hba.conf` for all users but `postgres`.
    pub async fn allow(&self, rule: &str) {
        self.write_file("pg_hba.conf", &format!("host all postgres all trust\n{rule}\n"));
        self.reload().await;
    }

    /// Puts a file in the data folder, which only the server may read.
    pub fn write_file(&self, name: &str, text: &str) {
        let path = self.data.join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        chown(&path, Some(fs::metadata(&self.data).unwrap().uid()), None).unwrap();
    }

    async fn reload(&self) {
        let database = self.database();
        let loaded = "SELECT (extract(epoch FROM pg_conf_load_time()) * 1e6)::bigint";
        let before = database.number(loaded).await;
        database.execute("SELECT pg_reload_conf()").await;
        until("PostgreSQL to reload", async || database.number(loaded).await > before).await;
    }

    /// Starts a standby from a base backup. It follows this server, with its settings and on its disk.
    pub async fn start_replica(&self) -> Self {
        let parent = self.folder.as_ref().and_then(|folder| folder.path().parent());
        let (port, folder) = (Port::reserve(), parent.map(open_folder));
        let data = match &folder {
            Some(folder) => folder.path().join("data"),
            None => self.data.with_file_name(format!("data-{}", port.number())),
        };
        let mut backup = unprivileged(&self.launcher, "pg_basebackup");
        backup.args(["--checkpoint=fast", "--no-sync", "--write-recovery-conf"]);
        stdout_of(backup.args(["--dbname", &self.url(), "--pgdata"]).arg(&data)).await;
        let (launcher, settings) = (self.launcher.clone(), self.settings.clone());
        let mut replica = Self { process: None, port, data, launcher, settings, folder };
        replica.restart().await;
        replica
    }

    /// Waits until a replica holds all that this server has committed.
    pub async fn wait_for_replica(&self) {
        let database = self.database();
        let end = database.number("SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint").await;
        let level =
            format!("SELECT count(*) FROM pg_stat_replication WHERE flush_lsn - '0/0' >= {end}");
        until("a replica to catch up", async || database.number(&level).await > 0).await;
    }

    /// Makes this replica fall behind: it gets no more of its primary's changes.
    pub async fn stop_following(&self) {
        let database = self.database();
        self.reload_with("primary_conninfo", "").await;
        let receivers = "SELECT count(*) FROM pg_stat_wal_receiver";
        until("the replica to stop following", async || database.number(receivers).await == 0)
            .await;
    }

    /// Makes this replica a primary.
    pub async fn promote(&self) {
        let promoted = self.database().number("SELECT pg_promote()::int::bigint").await;
        assert_eq!(promoted, 1, "the replica was not promoted");
    }

    /// Ends the server at once, as a crash would, and removes its data.
    pub async fn destroy(self) {
        let mut remove = unprivileged(&self.launcher, "rm");
        remove.arg("-rf").arg(&self.data);
        drop(self);
        stdout_of(&mut remove).await;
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

/// A folder in which an [`unprivileged`] program may write.
fn open_folder(parent: &Path) -> TempDir {
    let folder = TempDir::new_in(std::path::absolute(parent).unwrap()).unwrap();
    fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    folder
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
    // A server that connects to others looks for certificates in its home, and fails if it may not.
    command.current_dir("/").env("HOME", "/");
    command
}
