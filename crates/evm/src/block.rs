//! Blocks as nodes give them. Only what every EVM chain has is required, because a field that
//! cannot be read would stop the whole chain.

use alloy_primitives::{Address, B256, Bytes, U256};
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

/// The parts of a block that streams need, beyond its header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parts {
    pub logs: bool,
    pub transactions: bool,
    pub calls: bool,
}

impl Parts {
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self {
            logs: self.logs || other.logs,
            transactions: self.transactions || other.transactions,
            calls: self.calls || other.calls,
        }
    }
}

#[derive(Debug)]
pub struct Block {
    pub header: Header,
    /// In order of `log_index`.
    pub logs: Vec<Log>,
    /// The calls inside transactions that moved coins.
    pub calls: Vec<InternalCall>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    #[serde(deserialize_with = "number")]
    pub number: u64,
    pub hash: B256,
    pub parent_hash: B256,
    #[serde(deserialize_with = "number")]
    pub timestamp: u64,
    #[serde(default, deserialize_with = "lenient")]
    pub logs_bloom: Option<Bytes>,
    #[serde(default, deserialize_with = "transactions")]
    pub transactions: Vec<Transaction>,
}

impl Header {
    /// A zero bloom promises nothing: some chains leave it empty.
    pub fn promises_logs(&self) -> bool {
        self.logs_bloom.iter().flat_map(|bloom| bloom.iter()).any(|&byte| byte != 0)
    }
}

/// Only the hash is set unless whole transactions were asked for.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transaction {
    pub hash: B256,
    #[serde(default, deserialize_with = "lenient")]
    pub from: Option<Address>,
    #[serde(default, deserialize_with = "lenient")]
    pub to: Option<Address>,
    #[serde(default, deserialize_with = "lenient")]
    pub input: Option<Bytes>,
    #[serde(default)]
    pub gas: Quantity,
    #[serde(default)]
    pub gas_price: Quantity,
    #[serde(default)]
    pub nonce: Quantity,
    #[serde(default)]
    pub transaction_index: Quantity,
    #[serde(default)]
    pub value: Quantity,
    #[serde(default, rename = "type")]
    pub kind: Quantity,
    #[serde(default)]
    pub v: Quantity,
    #[serde(default)]
    pub r: Quantity,
    #[serde(default)]
    pub s: Quantity,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    pub transaction_hash: B256,
    #[serde(default)]
    pub block_hash: Option<B256>,
    #[serde(default)]
    pub logs: Option<Vec<Log>>,
    #[serde(default)]
    pub cumulative_gas_used: Quantity,
    #[serde(default)]
    pub gas_used: Quantity,
    #[serde(default)]
    pub effective_gas_price: Quantity,
    #[serde(default)]
    pub status: Quantity,
    #[serde(default, deserialize_with = "lenient")]
    pub contract_address: Option<Address>,
    #[serde(default, deserialize_with = "lenient")]
    pub root: Option<B256>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Log {
    pub address: Address,
    pub topics: Vec<B256>,
    pub data: Bytes,
    #[serde(deserialize_with = "number")]
    pub log_index: u64,
    #[serde(default)]
    pub transaction_hash: Option<B256>,
    #[serde(default)]
    pub block_hash: Option<B256>,
    #[serde(default)]
    pub removed: Option<bool>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct InternalCall {
    pub transaction_hash: B256,
    pub from: Address,
    pub to: Address,
    pub value: U256,
    pub gas: Quantity,
}

/// A number that a node may leave out, or write in a way that is not understood.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct Quantity(#[serde(deserialize_with = "lenient")] pub Option<U256>);

impl Quantity {
    pub fn decimal(self) -> Option<String> {
        self.0.map(|number| number.to_string())
    }

    pub fn to_u64(self) -> Option<u64> {
        self.0?.try_into().ok()
    }
}

pub fn lenient<'a, D: Deserializer<'a>, T: Deserialize<'a>>(
    json: D,
) -> Result<Option<T>, D::Error> {
    Ok(T::deserialize(serde_json::Value::deserialize(json)?).ok())
}

/// It must fit a signed column.
fn number<'a, D: Deserializer<'a>>(json: D) -> Result<u64, D::Error> {
    let number = Quantity::deserialize(json)?.to_u64().filter(|&n| i64::try_from(n).is_ok());
    number.ok_or_else(|| de::Error::custom("a number is missing or too large"))
}

fn transactions<'a, D: Deserializer<'a>>(json: D) -> Result<Vec<Transaction>, D::Error> {
    let read = |entry: &RawValue| match entry.get() {
        hash if hash.starts_with('"') => {
            serde_json::from_str(hash).map(|hash| Transaction { hash, ..Transaction::default() })
        }
        whole => serde_json::from_str(whole),
    };
    let entries = Option::<Vec<Box<RawValue>>>::deserialize(json)?.unwrap_or_default();
    entries.iter().map(|entry| read(entry).map_err(de::Error::custom)).collect()
}
