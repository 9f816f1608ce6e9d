//! Token names, symbols and decimals, asked of the contracts and cached.

use std::{collections::HashMap, sync::Arc, time::Duration};

use alloy_primitives::{Address, B256, Bytes, U256, hex};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::{sync::OnceCell, time::Instant};

use crate::{
    payload::decode,
    rpc::{self, Call, Client, Fetched, Outcome},
};

const CAPACITY: usize = 20_000;
const MAX_TEXT_CHARS: usize = 256;
const KEEP: Duration = Duration::from_secs(24 * 60 * 60);
/// A contract may get its metadata some time after it was deployed.
const KEEP_EMPTY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Token {
    pub name: String,
    pub symbol: String,
    pub decimals: Option<u8>,
    /// Whether ERC-165 says so.
    pub erc721: bool,
}

/// What must be asked beyond the name and symbol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Kind {
    pub fungible: bool,
    /// The event does not tell ERC-721 from ERC-1155.
    pub ambiguous: bool,
}

/// A token, and until when it is kept. All who want it meanwhile share one question.
type Entry = Arc<OnceCell<(Token, Instant)>>;

#[derive(Debug, Default)]
pub struct Cache(Mutex<HashMap<(Address, Kind), Entry>>);

impl Cache {
    /// The token at `to`, which has a log in `block`.
    pub async fn get(
        &self,
        client: &Client,
        block: &Fetched,
        to: Address,
        kind: Kind,
    ) -> rpc::Result<Token> {
        let entry = {
            let (mut entries, now) = (self.0.lock(), Instant::now());
            if entries.len() >= CAPACITY {
                entries.retain(|_, _| fastrand::bool());
            }
            let entry = entries.entry((to, kind)).or_default();
            if entry.get().is_some_and(|(_, until)| *until <= now) {
                *entry = Entry::default();
            }
            entry.clone()
        };
        let (token, _) = entry.get_or_try_init(|| look_up(client, block, to, kind)).await?;
        Ok(token.clone())
    }

    /// After a reorg, another contract may live at the same address.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Asks at the latest block, whose state every node has. A node that lags behind a new contract answers
/// that with nothing, so such an answer is asked for again at `block`.
async fn look_up(
    client: &Client,
    block: &Fetched,
    to: Address,
    kind: Kind,
) -> rpc::Result<(Token, Instant)> {
    let is_erc721 = [&hex!("01ffc9a7")[..], &B256::right_padding_from(&hex!("80ac58cd"))[..]];
    let questions = [
        Some(hex!("06fdde03").to_vec()),
        Some(hex!("95d89b41").to_vec()),
        kind.fungible.then(|| hex!("313ce567").to_vec()),
        kind.ambiguous.then(|| is_erc721.concat()),
    ];
    let answers = try_join_all(questions.map(|data| async move {
        let Some(data) = data else { return Ok(Outcome::Returned(Bytes::new())) };
        let call = Call { to, from: None, data: data.into() };
        match client.call(&call, None).await? {
            Outcome::Returned(data) if data.is_empty() => client.call(&call, Some(block)).await,
            outcome => Ok(outcome),
        }
    }))
    .await?;
    let data = |i: usize| answers[i].data().unwrap_or_default();
    let token = Token {
        name: text(data(0)),
        symbol: text(data(1)),
        decimals: decode::word(data(2), 0).and_then(|word| word.try_into().ok()),
        erc721: decode::word(data(3), 0) == Some(U256::ONE),
    };
    let keep = match answers.iter().any(|answer| matches!(answer, Outcome::Refused)) {
        true => Duration::ZERO,
        false if token == Token::default() => KEEP_EMPTY,
        false => KEEP,
    };
    Ok((token, Instant::now() + keep))
}

/// A `string` or a `bytes32`, without padding, control characters and broken UTF-8.
fn text(data: &[u8]) -> String {
    let bytes =
        if data.len() == 32 { data } else { decode::dynamic(data, 0, 1).unwrap_or_default() };
    let chars = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    chars.filter(|c| !c.is_control()).take(MAX_TEXT_CHARS).collect::<String>().trim().to_owned()
}
