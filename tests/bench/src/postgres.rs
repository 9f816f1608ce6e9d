//! A throwaway PostgreSQL with its default settings, fsync among them.

use std::{
    fs::{self, File},
    net::TcpListener,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{load::until, system};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    process: Child,
    programs: Programs,
}

struct Programs {
    directory: PathBuf,
    home: TempDir,
    port: u16,
}

impl Postgres {
    pub async fn start(parent: &Path) -> Result<Self> {
        let home = TempDir::with_prefix_in("hookwright-bench-postgres-", parent)?;
        if geteuid().is_root() {
            chown(home.path(), Some(NOBODY), Some(NOBODY))?;
        }
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let programs = Programs { directory: find_programs()?, home, port };
        programs.run("initdb", &["--auth=trust", "--username=postgres", "--encoding=UTF8"]).await?;
        let log = programs.home.path().join("log");
        let process = programs
            .command("postgres")
            .args(["-h", "127.0.0.1", "-k", ""])
            .stderr(File::create(&log)?)
            .spawn()?;
        let postgres = Self { process, programs };
        let ready = async || Ok(postgres.programs.run("pg_isready", &[]).await.is_ok());
        let started = until("PostgreSQL to start", Duration::from_millis(100), ready).await;
        started.with_context(|| fs::read_to_string(log).unwrap_or_default())?;
        Ok(postgres)
    }

    pub async fn version(&self) -> Result<String> {
        let line = self.programs.run("postgres", &["--version"]).await?;
        Ok(format!("PostgreSQL {}", line.split_whitespace().nth(2).unwrap_or_default()))
    }

    /// Returns the URL of an empty database, which replaces the last one of that name.
    pub async fn fresh_database(&self, name: &str) -> Result<String> {
        self.programs.run("dropdb", &["--if-exists", "--force", name]).await?;
        self.programs.run("createdb", &[name]).await?;
        Ok(format!("postgres://postgres@127.0.0.1:{}/{name}", self.programs.port))
    }

    pub fn cpu(&self) -> Result<Duration> {
        system::family_cpu(self.process.id())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if system::signal(self.process.id(), Signal::QUIT).is_ok() {
            let _ = self.process.wait();
        }
    }
}

impl Programs {
    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(self.directory.join(name));
        command.current_dir(self.home.path()).env_clear().envs([
            ("PGDATA", "data"),
            ("PGHOST", "127.0.0.1"),
            ("PGPORT", &self.port.to_string()),
            ("PGUSER", "postgres"),
        ]);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    async fn run(&self, name: &str, args: &[&str]) -> Result<String> {
        let output = tokio::process::Command::from(self.command(name)).args(args).output().await;
        let output = output.with_context(|| format!("cannot run {name}"))?;
        ensure!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

/// Debian keeps the server's programs off the `PATH`, in a directory for each version.
fn find_programs() -> Result<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut debian: Vec<_> = versions.map(|version| version.path().join("bin")).collect();
    debian.sort();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut places = std::env::split_paths(&path).chain(debian.into_iter().rev());
    // A link to `initdb` need not have the other programs beside it.
    let initdb = places.find_map(|place| place.join("initdb").canonicalize().ok());
    initdb.and_then(|initdb| initdb.parent().map(Path::to_owned)).context(
        "cannot find PostgreSQL's initdb; install the package `postgresql`, or give --database sqlite",
    )
}
