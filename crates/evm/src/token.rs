//! Token names, symbols and decimals, asked of the contracts and cached.

use std::{collections::HashMap, time::Duration};

use alloy_primitives::{Address, B256, Bytes, U256, hex};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    payload::decode,
    rpc::{self, Call, Client, Outcome},
};

const CAPACITY: usize = 20_000;
const MAX_TEXT_CHARS: usize = 256;
const KEEP: Duration = Duration::from_secs(24 * 60 * 60);
/// A node that lags behind a new contract answers with nothing.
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

#[derive(Debug, Default)]
pub struct Cache(Mutex<HashMap<(Address, Kind), (Token, Instant)>>);

impl Cache {
    pub async fn get(&self, client: &Client, to: Address, kind: Kind) -> rpc::Result<Token> {
        let now = Instant::now();
        if let Some((token, _)) = self.0.lock().get(&(to, kind)).filter(|(_, until)| *until > now) {
            return Ok(token.clone());
        }
        let is_erc721 = [&hex!("01ffc9a7")[..], &B256::right_padding_from(&hex!("80ac58cd"))[..]];
        let questions = [
            Some(hex!("06fdde03").to_vec()),
            Some(hex!("95d89b41").to_vec()),
            kind.fungible.then(|| hex!("313ce567").to_vec()),
            kind.ambiguous.then(|| is_erc721.concat()),
        ];
        let answers = try_join_all(questions.map(|data| async move {
            match data {
                Some(data) => client.call(&Call { to, from: None, data: data.into() }, None).await,
                None => Ok(Outcome::Returned(Bytes::new())),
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
        if !answers.iter().any(|answer| matches!(answer, Outcome::Refused)) {
            let keep = if token == Token::default() { KEEP_EMPTY } else { KEEP };
            let mut entries = self.0.lock();
            if entries.len() >= CAPACITY {
                entries.retain(|_, _| fastrand::bool());
            }
            entries.insert((to, kind), (token.clone(), now + keep));
        }
        Ok(token)
    }

    /// After a reorg, another contract may live at the same address.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// A `string` or a `bytes32`, without padding, control characters and broken UTF-8.
fn text(data: &[u8]) -> String {
    let bytes =
        if data.len() == 32 { data } else { decode::dynamic(data, 0, 1).unwrap_or_default() };
    let chars = bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    chars.filter(|c| !c.is_control()).take(MAX_TEXT_CHARS).collect::<String>().trim().to_owned()
}
