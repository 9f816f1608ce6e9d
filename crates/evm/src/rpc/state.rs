//! Questions about the state at a block: contract calls and balances.

use alloy_primitives::{Address, Bytes};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Budget, Client, Error, Fault, Node, Result, hex};
use crate::block::{Header, Quantity};

const MAX_TIMEOUTS: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Call {
    pub to: Address,
    pub from: Option<Address>,
    pub data: Bytes,
}

/// How a call ended. None of these holds a block up.
#[derive(Debug)]
pub enum Outcome {
    Returned(Bytes),
    /// The contract failed, and would again.
    Reverted(String),
    /// No node would run it, most often because the state is no longer kept.
    Refused,
}

impl Outcome {
    pub fn data(&self) -> std::result::Result<&[u8], &str> {
        match self {
            Self::Returned(data) => Ok(data),
            Self::Reverted(cause) => Err(cause),
            Self::Refused => Err("no node would run the call at this block"),
        }
    }
}

impl Client {
    /// At `header`, or at the latest block.
    pub async fn call(&self, call: &Call, header: Option<&Header>) -> Result<Outcome> {
        let mut object = json!({ "to": call.to, "data": call.data });
        if let Some(from) = call.from {
            object["from"] = json!(from);
        }
        let object = &object;
        let answer = self.ask(|node| async move {
            match node.state("eth_call", object, header).await {
                Err(error) if error.fault == Fault::Reverted => {
                    Ok(Outcome::Reverted(error.message))
                }
                answer => answer.map(Outcome::Returned),
            }
        });
        or_refused(answer.await, Outcome::Refused)
    }

    /// Unset if no node keeps the state of that block.
    pub async fn balance(&self, holder: Address, header: &Header) -> Result<Quantity> {
        let holder = json!(holder);
        let answer = self.ask(|node| node.state("eth_getBalance", &holder, Some(header)));
        or_refused(answer.await, Quantity::default())
    }
}

fn or_refused<T>(answer: Result<T>, refused: T) -> Result<T> {
    match answer {
        Err(error) if error.fault >= Fault::Refused => {
            tracing::debug!(%error, "no node answers a question about the state");
            Ok(refused)
        }
        answer => answer,
    }
}

impl Node {
    async fn state<T: DeserializeOwned>(
        &self,
        method: &str,
        subject: &Value,
        header: Option<&Header>,
    ) -> Result<T> {
        let at = |block: Value| self.ask_state(method, json!([subject, block]));
        let Some(header) = header else { return at(json!("latest")).await };
        match at(json!({ "blockHash": header.hash })).await {
            // The node is behind, or takes no hash here (EIP-1898), or has dropped the state.
            Err(error) if error.fault == Fault::Refused && !error.timed_out => {
                self.has(header).await?;
                at(json!(hex(header.number))).await
            }
            answer => answer,
        }
    }

    /// Anyone can deploy a contract whose answer is useless or never comes. That counts as a
    /// refusal, for as long as the node is otherwise well, so that it cannot stop the chain.
    async fn ask_state<T: DeserializeOwned>(&self, method: &str, params: Value) -> Result<T> {
        let mut timeouts = 0;
        loop {
            match self.request(method, params.clone(), Budget::CALL).await {
                Err(error) if error.timed_out => {
                    self.chain_id().await?;
                    timeouts += 1;
                    if timeouts == MAX_TIMEOUTS {
                        return Err(Error { fault: Fault::Refused, ..error });
                    }
                }
                Err(error) if error.fault != Fault::Down => {
                    return Err(Error { fault: error.fault.max(Fault::Refused), ..error });
                }
                answer => return answer,
            }
        }
    }
}
