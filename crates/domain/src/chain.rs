//! An EVM chain, and how far its follower has come.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    At, Invalid, check,
    name::{ProjectKey, Shard},
    target::{MASK, TargetUrl},
    time::{HOUR, Timestamp},
};

pub const DEFAULT_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How often a follower with no new block stores that it is alive.
pub const HEARTBEAT: Duration = Duration::from_secs(5);
const MAX_NODES: usize = 10;

/// One chain of one project. Unlike its id, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChainKey(pub i64);

impl ChainKey {
    pub fn shard(self) -> Shard {
        Shard::of(self.0.cast_unsigned())
    }
}

#[derive(Clone, Debug)]
pub struct Chain {
    pub key: ChainKey,
    pub project: ProjectKey,
    pub id: u64,
    pub urls: Vec<TargetUrl>,
    pub settings: Settings,
    pub progress: Progress,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub finality: Finality,
    pub poll_interval: Duration,
    pub description: String,
}

/// When a block is confirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Finality {
    Depth(u32),
    FinalizedTag,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Progress {
    /// Rises with each commit of the follower, and with each change that it must see before the next.
    pub version: i64,
    pub head: u64,
    pub processed: u64,
    pub confirmed: u64,
    /// When the follower was last level with the head.
    pub level_at: Timestamp,
    pub error: Option<(String, Timestamp)>,
}

impl Chain {
    pub fn lag_blocks(&self) -> u64 {
        self.progress.head.saturating_sub(self.progress.processed)
    }

    /// Zero for as long as a follower that is level keeps saying so.
    pub fn lag(&self, now: Timestamp) -> Duration {
        let since = now.since(self.progress.level_at);
        let level = self.lag_blocks() == 0 && self.progress.error.is_none();
        let on_time = since <= HEARTBEAT + self.settings.poll_interval * 2 + Duration::from_secs(1);
        if level && on_time { Duration::ZERO } else { since }
    }
}

impl Settings {
    pub fn checked(mut self) -> Result<Self, Invalid> {
        if let Finality::Depth(depth) = self.finality {
            check::number(depth, 0..=10_000).at("confirmations")?;
        }
        check::duration(self.poll_interval, check::MIN_DURATION..=HOUR).at("poll_interval")?;
        self.description = check::description(self.description)?;
        Ok(self)
    }
}

impl Finality {
    /// The depths of Moralis Streams.
    pub fn default_for(chain_id: u64) -> Self {
        Self::Depth(match chain_id {
            1 => 12,
            56 | 42_161 | 11_155_111 => 18,
            10 => 500,
            _ => 100,
        })
    }
}

/// A chain id must fit a signed column.
pub fn check_id(id: u64) -> Result<u64, Invalid> {
    check::number(id, 1..=i64::MAX.cast_unsigned())
}

/// A node's URL without its credentials, path and query, any of which may hold a key.
pub fn hide(url: &TargetUrl) -> String {
    let (origin, parts) = (url.url().origin().ascii_serialization(), url.url());
    let bare = url.authorization().is_none() && parts.path() == "/" && parts.query().is_none();
    if bare { origin } else { format!("{origin}/{MASK}") }
}

/// Reads node URLs. Each hidden form stands for the next of the `old` URLs that has that form.
pub fn parse_urls(texts: &[String], old: &[TargetUrl]) -> Result<Vec<TargetUrl>, Invalid> {
    if !(1..=MAX_NODES).contains(&texts.len()) {
        return Err(Invalid::new(format!("has {} URLs; give 1 to {MAX_NODES}", texts.len())));
    }
    let mut unused = old.to_vec();
    let mut parse = |text: &str| match unused.iter().position(|url| hide(url) == text) {
        Some(i) => Ok(unused.remove(i)),
        None if text.ends_with(MASK) => Err(Invalid::new(
            "is hidden, but no such URL is saved for this chain; write it in full",
        )),
        None => TargetUrl::parse(text),
    };
    texts.iter().enumerate().map(|(i, text)| parse(text).at(format_args!("[{i}]"))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_urls_stand_for_the_stored_ones_and_for_no_other() {
        let texts = ["https://a.test/v2/one", "https://u:two@a.test", "http://a.test:8545"];
        let stored = parse_urls(&texts.map(String::from), &[]).unwrap();
        let hidden: Vec<_> = stored.iter().map(hide).collect();
        assert_eq!(hidden, ["https://a.test/***", "https://a.test/***", "http://a.test:8545"]);
        assert_eq!(parse_urls(&hidden, &stored).unwrap(), stored);
        assert_eq!(parse_urls(&hidden, &stored[1..]).unwrap_err().field(), "[1]");
        assert!(parse_urls(&["https://b.test/***".into()], &stored).is_err());
    }
}
