//! One node: single JSON-RPC requests, and its rest after a failure.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use hookwright_domain::{
    outcome::Cause,
    target::{MASK, TargetUrl},
};
use parking_lot::Mutex;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};
use tokio::time::Instant;

use super::{Error, Fault, Result};
use crate::block::Quantity;

const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
const MAX_MESSAGE_CHARS: usize = 200;

/// How long a request may take, and how large its answer may be.
#[derive(Clone, Copy)]
pub struct Budget(Duration, usize);

impl Budget {
    pub const QUICK: Self = Self(Duration::from_secs(5), 16 << 20);
    pub const CALL: Self = Self(Duration::from_secs(10), 4 << 20);
    pub const BLOCK: Self = Self(Duration::from_secs(20), 128 << 20);
    pub const TRACE: Self = Self(Duration::from_secs(120), 256 << 20);
}

/// Which of several ways to ask for one thing worked last.
#[derive(Default)]
pub struct Habit(AtomicUsize);

impl Habit {
    /// Tries each way until one works or the node is down. Of the errors, the most telling stays.
    pub async fn try_each<W: Copy, T, F: Future<Output = Result<T>>>(
        &self,
        ways: &[W],
        attempt: impl Fn(W) -> F,
    ) -> Result<T> {
        let (first, mut failure) = (self.0.load(Ordering::Relaxed), None::<Error>);
        for i in (0..ways.len()).map(|i| (first + i) % ways.len()) {
            match attempt(ways[i]).await {
                Ok(answer) => {
                    self.0.store(i, Ordering::Relaxed);
                    return Ok(answer);
                }
                Err(error) if error.fault == Fault::Down => return Err(error),
                Err(error) if failure.as_ref().is_some_and(|kept| kept.fault <= error.fault) => {}
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.unwrap_or_else(|| Error::new(Fault::Refused, "has no way to answer")))
    }
}

#[derive(Default)]
struct Health {
    /// It has named the right chain since it last failed.
    verified: bool,
    failures: u32,
    rest: Option<(Instant, Error)>,
}

pub struct Node {
    http: hookwright_net::Client,
    url: TargetUrl,
    chain_id: u64,
    health: Mutex<Health>,
    pub traces: Habit,
}

#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    error: Option<Value>,
}

impl Node {
    pub fn new(http: hookwright_net::Client, url: TargetUrl, chain_id: u64) -> Self {
        Self { http, url, chain_id, health: Mutex::default(), traces: Habit::default() }
    }

    /// Its scheme, host and port. The rest of a URL often holds a key.
    pub fn name(&self) -> String {
        self.url.url().origin().ascii_serialization()
    }

    /// After a failure: when it may be asked again, and what went wrong.
    pub fn rest(&self) -> Option<(Instant, Error)> {
        self.health.lock().rest.clone()
    }

    /// The lightest question there is.
    pub async fn chain_id(&self) -> Result<Quantity> {
        self.request("eth_chainId", json!([]), Budget::QUICK).await.map_err(Error::into_down)
    }

    /// Checks the chain id before first use, and after each failure.
    pub async fn verify(&self) -> Result<()> {
        if self.health.lock().verified {
            return Ok(());
        }
        let id = self.chain_id().await?.0.unwrap_or_default();
        if id != alloy_primitives::U256::from(self.chain_id) {
            return Err(Error::new(
                Fault::Down,
                format!("serves chain {id}, not {}", self.chain_id),
            ));
        }
        let mut health = self.health.lock();
        (health.verified, health.rest) = (true, None);
        Ok(())
    }

    pub fn succeeded(&self) {
        self.health.lock().failures = 0;
    }

    /// Rests it, twice as long each time. Requests that fail together count once.
    pub fn failed(&self, error: &Error) {
        let (mut health, now) = (self.health.lock(), Instant::now());
        if health.rest.as_ref().is_some_and(|(until, _)| *until > now) {
            return;
        }
        let rest = (FIRST_REST * (1 << health.failures.min(8))).min(LONGEST_REST);
        let asked = error.retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER);
        health.rest = Some((now + rest.max(asked), error.clone()));
        health.failures = health.failures.saturating_add(1);
        health.verified = false;
    }

    pub async fn request<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
        Budget(timeout, max_bytes): Budget,
    ) -> Result<T> {
        let fail = |fault, text: &str| Error::new(fault, format!("{method}: {}", self.clean(text)));
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let answer = self.http.fetch(&self.url, body.to_string().into(), timeout, max_bytes).await;
        let (status, retry_after, body) = answer.map_err(|failure| {
            let too_large = failure.message.contains("too large");
            let fault = if too_large { Fault::Refused } else { Fault::Down };
            Error { timed_out: failure.cause == Cause::Timeout, ..fail(fault, &failure.message) }
        })?;
        let (status, reply) = (status.as_u16(), serde_json::from_slice::<Reply>(&body).ok());
        let (fault, text) = match (status, reply) {
            (429 | 408 | 502..=504, _) => (Fault::Down, format!("HTTP {status}")),
            (_, Some(Reply { error: Some(error), .. })) => {
                let text = error["message"].as_str().map_or_else(|| error.to_string(), Into::into);
                (classify(error["code"].as_i64(), &text), text)
            }
            (200..300, Some(Reply { result: Some(result), .. })) => {
                let unreadable = |error| fail(Fault::Wrong, &format!("unreadable answer: {error}"));
                return serde_json::from_str(result.get()).map_err(unreadable);
            }
            (200..300, Some(_)) => (Fault::Missing, "the node does not have it yet".into()),
            (200..300, None) => (Fault::Down, "the answer is not JSON-RPC".into()),
            // Gateways forbid single methods and large answers in this way.
            (400..500, _) => (Fault::Refused, format!("HTTP {status}")),
            _ => (Fault::Down, format!("HTTP {status}")),
        };
        Err(Error { retry_after, timed_out: matches!(status, 408 | 504), ..fail(fault, &text) })
    }

    /// A node's words, fit for logs and payloads: some echo the key in their URL.
    fn clean(&self, text: &str) -> String {
        let url = self.url.expose();
        let host = self.url.url().host_str().unwrap_or_default();
        let pieces = url.split_once("://").map_or(url, |(_, rest)| rest);
        let pieces = pieces.split(['/', '?', '&', '=', ':', '@']);
        let mut text = text.to_owned();
        for piece in pieces.filter(|piece| piece.len() >= 6 && !piece.eq_ignore_ascii_case(host)) {
            let decoded = percent_encoding::percent_decode_str(piece).decode_utf8_lossy();
            text = text.replace(piece, MASK).replace(&*decoded, MASK);
        }
        text.chars().filter(|c| !c.is_control()).take(MAX_MESSAGE_CHARS).collect()
    }
}

/// Nodes agree on neither codes nor words. A revert is looked for first, because its reason is the
/// contract's own text and must not be able to put a node to rest.
fn classify(code: Option<i64>, message: &str) -> Fault {
    const FAILED_CALL: [&str; 8] = [
        "revert",
        "out of gas",
        "invalid opcode",
        "invalid jump",
        "stack underflow",
        "vm execution",
        "vm exception",
        "evm error",
    ];
    const OVERLOAD: [&str; 7] = [
        "rate limit",
        "rate exceeded",
        "too many requests",
        "request limit",
        "request count",
        "capacity",
        "quota",
    ];
    let message = message.to_lowercase();
    let says = |words: &[&str]| words.iter().any(|word| message.contains(word));
    if code == Some(3) || says(&FAILED_CALL) {
        Fault::Reverted
    } else if code == Some(429) || says(&OVERLOAD) {
        Fault::Down
    } else {
        Fault::Refused
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_overload_puts_a_node_to_rest() {
        for (code, message, fault) in [
            (-32005, "daily request count exceeded, request rate limited", Fault::Down),
            (429, "slow down", Fault::Down),
            (-32005, "query returned more than 10000 results", Fault::Refused),
            (-32601, "Method not found", Fault::Refused),
            (3, "rate limit", Fault::Reverted),
            (-32000, "execution reverted: quota used up", Fault::Reverted),
        ] {
            assert_eq!(classify(Some(code), message), fault, "{message}");
        }
    }
}
