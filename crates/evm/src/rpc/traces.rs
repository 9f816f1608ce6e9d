//! The calls inside transactions that moved coins, from either family of tracing methods.
//!
//! `DELEGATECALL` and `CALLCODE` show a value but move none, so they are left out.

use alloy_primitives::{Address, B256};
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};

use super::{Budget, Client, Node, Result, hex, wrong};
use crate::block::{Header, InternalCall, Quantity, lenient};

#[derive(Clone, Copy)]
enum Way {
    TracerByHash,
    TracerByNumber,
    Flat,
}

/// What `callTracer` says of one transaction.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Traced {
    #[serde(default, deserialize_with = "lenient")]
    tx_hash: Option<B256>,
    result: Option<Box<RawValue>>,
}

/// Calls nest 1024 deep, which is more than the JSON parser allows, so each level is read alone.
#[derive(Deserialize)]
struct Frame<'a> {
    #[serde(default, rename = "type")]
    kind: String,
    #[serde(default, deserialize_with = "lenient")]
    from: Option<Address>,
    #[serde(default, deserialize_with = "lenient")]
    to: Option<Address>,
    #[serde(default)]
    value: Quantity,
    #[serde(default)]
    gas: Quantity,
    error: Option<String>,
    #[serde(borrow)]
    calls: Option<Vec<&'a RawValue>>,
}

/// An entry of `trace_block`. Parents come before their children.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Flat {
    #[serde(default, rename = "type")]
    kind: String,
    #[serde(default)]
    action: Value,
    #[serde(default)]
    result: Value,
    error: Option<String>,
    trace_address: Option<Vec<u64>>,
    transaction_hash: Option<B256>,
    block_hash: Option<B256>,
}

impl Client {
    pub async fn calls(&self, header: &Header) -> Result<Vec<InternalCall>> {
        const WAYS: [Way; 3] = [Way::TracerByHash, Way::TracerByNumber, Way::Flat];
        self.ask(|node| node.traces.try_each(&WAYS, move |way| node.calls(header, way))).await
    }
}

impl Node {
    async fn calls(&self, header: &Header, way: Way) -> Result<Vec<InternalCall>> {
        let (number, tracer) = (hex(header.number), json!({ "tracer": "callTracer" }));
        match way {
            Way::TracerByHash => {
                let params = json!([header.hash, tracer]);
                nested(header, self.request("debug_traceBlockByHash", params, Budget::TRACE).await?)
            }
            Way::TracerByNumber => {
                let params = json!([number, tracer]);
                let traces =
                    self.request("debug_traceBlockByNumber", params, Budget::TRACE).await?;
                self.has(header).await?;
                nested(header, traces)
            }
            Way::Flat => {
                flat(header, self.request("trace_block", json!([number]), Budget::TRACE).await?)
            }
        }
    }
}

/// Some chains put transactions of the zero address in blocks, and do not trace them.
fn check_count(header: &Header, traced: usize) -> Result<()> {
    let sent = header.transactions.iter().filter(|tx| tx.from != Some(Address::ZERO));
    if traced < sent.count() { Err(wrong(header, "traces are missing")) } else { Ok(()) }
}

fn moved(
    transaction_hash: B256,
    from: Option<Address>,
    to: Option<Address>,
    value: Quantity,
    gas: Quantity,
) -> Option<InternalCall> {
    let value = value.0.filter(|value| !value.is_zero())?;
    Some(InternalCall { transaction_hash, from: from?, to: to?, value, gas })
}

fn nested(header: &Header, traces: Vec<Traced>) -> Result<Vec<InternalCall>> {
    const MOVING: [&str; 5] = ["CALL", "CREATE", "CREATE2", "SELFDESTRUCT", "SUICIDE"];
    check_count(header, traces.len())?;
    let mut calls = Vec::new();
    for (i, traced) in traces.iter().enumerate() {
        let hash = traced.tx_hash.or(header.transactions.get(i).map(|tx| tx.hash));
        let Some(hash) = hash else { continue };
        let root = traced.result.as_deref().ok_or_else(|| wrong(header, "the tracer failed"))?;
        let mut stack = vec![(root, false)];
        while let Some((json, internal)) = stack.pop() {
            let frame: Frame = serde_json::from_str(json.get())
                .map_err(|_| wrong(header, "a trace is unreadable"))?;
            if frame.error.is_some_and(|error| !error.is_empty()) {
                continue;
            }
            if internal && MOVING.iter().any(|kind| frame.kind.eq_ignore_ascii_case(kind)) {
                calls.extend(moved(hash, frame.from, frame.to, frame.value, frame.gas));
            }
            stack.extend(frame.calls.into_iter().flatten().rev().map(|child| (child, true)));
        }
    }
    Ok(calls)
}

fn flat(header: &Header, traces: Vec<Flat>) -> Result<Vec<InternalCall>> {
    let (mut calls, mut roots, mut failed) = (Vec::new(), 0, None::<(B256, Vec<u64>)>);
    for trace in traces {
        if trace.block_hash.is_some_and(|hash| hash != header.hash) {
            return Err(wrong(header, "a trace is from another fork"));
        }
        // Rewards belong to no transaction.
        let Some(hash) = trace.transaction_hash else { continue };
        let path = trace.trace_address.unwrap_or_default();
        roots += usize::from(path.is_empty());
        if failed.as_ref().is_some_and(|(tx, parent)| *tx == hash && path.starts_with(parent)) {
            continue;
        }
        if trace.error.is_some_and(|error| !error.is_empty()) {
            failed = Some((hash, path));
            continue;
        }
        let action = &trace.action;
        let (from, to, value) = match trace.kind.as_str() {
            _ if path.is_empty() => continue,
            "call" if action["callType"] == "call" => ("from", &action["to"], "value"),
            "create" => ("from", &trace.result["address"], "value"),
            "suicide" | "selfdestruct" => ("address", &action["refundAddress"], "balance"),
            _ => continue,
        };
        let address = |json: &Value| Address::deserialize(json).ok();
        let number = |key: &str| Quantity::deserialize(&action[key]).unwrap_or_default();
        calls.extend(moved(
            hash,
            address(&action[from]),
            address(to),
            number(value),
            number("gas"),
        ));
    }
    check_count(header, roots).map(|()| calls)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header() -> Header {
        let (hash, number) = (B256::ZERO, "0x1");
        let json = json!({
            "number": number, "timestamp": number, "hash": hash, "parentHash": hash,
            "transactions": [hash],
        });
        serde_json::from_str(&json.to_string()).unwrap()
    }

    #[test]
    fn calls_as_deep_as_the_evm_allows_are_read() {
        let party = Address::repeat_byte(1);
        let open =
            format!(r#"{{"type":"CALL","from":"{party}","to":"{party}","value":"0x1","calls":["#);
        let text = format!(r#"[{{"result":{}{}}}]"#, open.repeat(1025), "]}".repeat(1025));
        assert_eq!(nested(&header(), serde_json::from_str(&text).unwrap()).unwrap().len(), 1024);
    }

    #[test]
    fn no_traces_for_a_block_with_transactions_is_a_wrong_answer() {
        assert!(nested(&header(), Vec::new()).is_err());
        assert!(flat(&header(), Vec::new()).is_err());
    }
}
