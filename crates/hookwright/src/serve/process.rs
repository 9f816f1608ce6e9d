//! What a server sets up for its whole process: the log and the limit on open files.

use std::io::{IsTerminal, stderr};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing_subscriber::EnvFilter;

use super::options::LogFormat;
use crate::exit::bad_input;

/// Libraries that log what they send, secrets and all, stay quiet at every level.
const QUIET: &str = "h2=warn,hyper=warn,hyper_util=warn,reqwest=warn,rustls=warn,\
                     sqlx=warn,sea_orm=warn,sea_orm_migration=warn";

pub fn start_log(filter: &str, format: LogFormat) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(format!("{filter},{QUIET}"))
        .map_err(|error| bad_input(format!("--log: {error}; use a level such as debug")))?;
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(stderr)
        .log_internal_errors(false);
    let started = match format {
        LogFormat::Text => log.with_ansi(stderr().is_terminal()).with_target(false).try_init(),
        LogFormat::Json => log.json().flatten_event(true).try_init(),
    };
    started.map_err(anyhow::Error::from_boxed)
}

/// Raises the limit on open files as far as allowed, and returns how many requests may be in flight.
/// Half of the files are kept for clients and for idle connections.
pub fn max_in_flight() -> usize {
    const WANTED: u64 = 65_536;
    let limit = getrlimit(Resource::Nofile);
    let raised = limit.maximum.map_or(WANTED, |maximum| maximum.min(WANTED));
    if limit.current.is_some_and(|current| current < raised) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..limit });
    }
    (getrlimit(Resource::Nofile).current.unwrap_or(WANTED) / 2).clamp(16, 16_384) as usize
}
