//! Turns the matches of a block into webhook bodies. What they need from the nodes (receipts, token
//! metadata, balances, trigger calls) is asked for once, however many streams want it.

use std::collections::{HashMap, HashSet};

use alloy_primitives::{Address, B256};
use futures_util::future::try_join;
use hookwright_store::BlockReport;
use serde_json::{Value, json};

use crate::{
    block::Header,
    matcher::Match,
    payload::{self, Items, decode::TokenEvent},
    rpc::{self, Client, ask_each},
    source::Source,
    token,
};

/// Each with the body of the unconfirmed webhook.
pub async fn reports(
    client: &Client,
    header: &Header,
    matches: &[Match<'_>],
) -> rpc::Result<Vec<BlockReport>> {
    let transactions = matches.iter().flat_map(|found| &found.transactions);
    let hashes: HashSet<B256> = transactions.map(|(_, transaction, _)| transaction.hash).collect();
    let kinds = token_kinds(matches);
    let tokens = ask_each(kinds.keys().copied().collect(), |contract| {
        client.tokens.get(client, contract, kinds.get(&contract).copied().unwrap_or_default())
    });
    let (receipts, tokens) = try_join(client.receipts(header, &hashes), tokens).await?;
    let mut all: Vec<_> =
        matches.iter().map(|found| Items::new(found, &receipts, &tokens)).collect();

    let (mut calls, mut holders) = (HashSet::new(), HashSet::new());
    for (found, items) in matches.iter().zip(&mut all) {
        let source = &found.watcher.source;
        holders.extend(balance_holders(source, items));
        for trigger in &source.triggers {
            let items = items.of(trigger.item).iter().filter(|item| trigger.applies_to(item));
            calls.extend(items.filter_map(|item| trigger.call(item).ok()));
        }
    }
    let outcomes = ask_each(calls, |call| async move { client.call(&call, Some(header)).await });
    let balances = ask_each(holders, |holder| client.balance(holder, header));
    let (outcomes, balances) = try_join(outcomes, balances).await?;

    let finish = |(found, mut items): (&Match, Items)| {
        let source = &found.watcher.source;
        for holder in balance_holders(source, &mut items) {
            let balance = balances.get(&holder).and_then(|balance| balance.decimal());
            items.native_balances.push(json!({ "address": holder, "balance": balance }));
        }
        add_triggers(source, &mut items, &outcomes);
        BlockReport {
            number: header.number,
            stream: found.watcher.key,
            body: payload::render(client.chain_id(), header, found.watcher, items),
            transactions: transaction_hashes(found),
        }
    };
    Ok(matches.iter().zip(all).map(finish).collect())
}

fn token_kinds(matches: &[Match]) -> HashMap<Address, token::Kind> {
    let mut kinds = HashMap::<Address, token::Kind>::new();
    for log in matches.iter().flat_map(|found| &found.logs).map(|matched| matched.log) {
        let Some(event) = TokenEvent::of(log) else { continue };
        let kind = kinds.entry(log.address).or_default();
        match event {
            TokenEvent::Erc20Transfer { .. } | TokenEvent::Erc20Approval { .. } => {
                kind.fungible = true
            }
            TokenEvent::ApprovalForAll { .. } => kind.ambiguous = true,
            TokenEvent::NftTransfer { .. } | TokenEvent::NftApproval { .. } => {}
        }
    }
    kinds
}

/// Each once, in the order of the selectors and then of the items.
fn balance_holders(source: &Source, items: &mut Items) -> Vec<Address> {
    let (mut holders, mut seen) = (Vec::new(), HashSet::new());
    for (item, selector) in &source.balances {
        let addresses = items.of(*item).iter().filter_map(|item| selector.address(item).ok());
        holders.extend(addresses.filter(|&address| seen.insert(address)));
    }
    holders
}

fn add_triggers(source: &Source, items: &mut Items, outcomes: &HashMap<rpc::Call, rpc::Outcome>) {
    for trigger in &source.triggers {
        for item in items.of(trigger.item).iter_mut().filter(|item| trigger.applies_to(item)) {
            let entries = match trigger.call(item) {
                Ok(call) => {
                    trigger.entries(outcomes.get(&call).map_or(Err(""), rpc::Outcome::data))
                }
                Err(cause) => trigger.entries(Err(&cause)),
            };
            match &mut item["triggers"] {
                Value::Array(earlier) => earlier.extend(entries),
                none => *none = entries.into(),
            }
        }
    }
}

fn transaction_hashes(found: &Match) -> Vec<String> {
    let mut hashes: Vec<_> = (found.logs.iter().filter_map(|matched| matched.log.transaction_hash))
        .chain(found.transactions.iter().map(|(_, transaction, _)| transaction.hash))
        .chain(found.calls.iter().map(|call| call.transaction_hash))
        .collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes.iter().map(B256::to_string).collect()
}
