//! What each option takes from a block.

use hookwright_harness::{v1::evm_source::AdvancedOption, v1::*, *};
use serde_json::{Value, json};

use super::{rig::*, stub::*};

on_sqlite!(each_option_takes_its_own_items, transfer_logs_are_decoded_by_their_number_of_topics);
on_both_databases!(the_spam_list_marks_or_drops_logs);

pub fn erc20_abi() -> String {
    let input = |name, kind, indexed| json!({ "name": name, "type": kind, "indexed": indexed });
    let inputs = [
        input("from", "address", true),
        input("to", "address", true),
        input("value", "uint256", false),
    ];
    json!([{ "type": "event", "name": "Transfer", "inputs": inputs }]).to_string()
}

pub fn filtered(filter: &str, include_native_txs: bool) -> EvmSource {
    let option =
        AdvancedOption { topic0: TRANSFER.into(), filter: filter.into(), include_native_txs };
    EvmSource {
        abi: erc20_abi(),
        topic0: texts(&[TRANSFER]),
        advanced_options: vec![option],
        ..logs()
    }
}

/// A stream's id, source and address, and the places of the logs and transactions that it must get.
type Case<'a> = (&'a str, EvmSource, &'a str, &'a [&'a str], &'a [&'a str]);

async fn each_option_takes_its_own_items(database: Database) {
    let (rig, ledger, _node) = watching_bob(&database, 9, logs()).await;
    let (carol, other) = (address(0xdd), format!("0x{}", word("77")));
    let big = r#"{"gte":["value",100]}"#;
    let elsewhere = format!(r#"{{"and":[{{"eq":["moralis_streams_chain_id",1]}},{big}]}}"#);
    let cases: [Case; 9] = [
        ("emitter", logs(), TOKEN, &["0", "1", "3", "4"], &[]),
        ("topic", EvmSource { topic0: texts(&[TRANSFER_TOPIC]), ..logs() }, BOB, &["0", "3"], &[]),
        ("txs", EvmSource { topic0: texts(&[&other]), ..transactions() }, BOB, &[], &["1", "3"]),
        (
            "siblings",
            EvmSource { include_all_tx_logs: true, ..transactions() },
            BOB,
            &["2", "3"],
            &["1", "3"],
        ),
        ("filter", filtered(big, false), BOB, &["3"], &[]),
        ("parent", filtered(r#"{"lt":["value","100"]}"#, true), BOB, &["0"], &["0"]),
        (
            "family",
            EvmSource { include_all_tx_logs: true, ..filtered("", false) },
            &carol,
            &["0", "1"],
            &[],
        ),
        (
            "all",
            EvmSource { all_addresses: true, ..filtered("", false) },
            ALICE,
            &["0", "1", "3"],
            &[],
        ),
        ("none", filtered(&elsewhere, false), BOB, &[], &[]),
    ];
    for (id, source, watched, ..) in &cases {
        rig.watch(id, source.clone(), &[watched]).await;
    }
    let moves = |from, to, amount| transfer_log(TOKEN, &[from, to], &[amount]);
    let not_an_address = format!("0x01{}", &word(BOB)[2..]);
    let block = ledger.mine(&[
        with_logs(ALICE, &[moves(ALICE, BOB, "99"), moves(ALICE, &carol, "1")]),
        with_logs(
            BOB,
            &[json!({ "address": BOB, "topics": [], "data": "0x" }), moves(BOB, ALICE, "100")],
        ),
        with_logs(ALICE, &[transfer_log(TOKEN, &[ALICE, ALICE, &not_an_address], &[])]),
        json!({ "from": ALICE, "to": BOB, "value": "0x0" }),
    ]);

    let logs = &rig.only("bob", block).await["logs"];
    assert_eq!(column(logs, "logIndex"), ["0", "2", "3"]);
    assert_eq!((&logs[1]["topic0"], &logs[1]["triggered_by"]), (&Value::Null, &json!([BOB])));
    for (id, _, _, logs, txs) in cases {
        let sent = rig.sent(id, block).await.pop().unwrap_or_default();
        assert_eq!(sent, rig.preview(id, block).await, "{id}");
        if id == "none" {
            assert_eq!(sent, Value::Null);
        } else {
            assert_eq!(
                [column(&sent["logs"], "logIndex"), column(&sent["txs"], "transactionIndex")],
                [logs, txs],
                "{id}"
            );
        }
    }
}

async fn transfer_logs_are_decoded_by_their_number_of_topics(database: Database) {
    let (rig, ledger, _node) = watching_bob(&database, 9, logs()).await;
    let logs = [
        transfer_log(BOB, &[ALICE, TOKEN], &["5"]),
        transfer_log(BOB, &[ALICE, TOKEN, "6"], &[]),
        transfer_log(BOB, &[], &[ALICE, TOKEN, "7"]),
    ];
    let payload = rig.only("bob", ledger.mine(&[with_logs(ALICE, &logs)])).await;
    assert_eq!(column(&payload["logs"], "logIndex"), ["0", "1", "2"]);
    assert_eq!(column(&payload["erc20Transfers"], "value"), ["5"]);
    assert_eq!(column(&payload["nftTransfers"], "tokenId"), ["6"]);
}

async fn the_spam_list_marks_or_drops_logs(database: Database) {
    let (rig, ledger, _node) = watching_bob(&database, 9, logs()).await;
    rig.watch("clean", EvmSource { drop_spam: true, ..logs() }, &[BOB]).await;
    rig.watch(
        "filter",
        filtered(r#"{"eq":["moralis_streams_possibleSpam",false]}"#, false),
        &[BOB],
    )
    .await;
    rig.reach(ledger.pay()).await;

    let addresses = vec![TOKEN.to_uppercase(), address(1)];
    let added =
        rig.chains().add_spam_contracts(AddSpamContractsRequest { addresses }).await.answer();
    let listed =
        rig.chains().list_spam_contracts(ListSpamContractsRequest::default()).await.answer();
    assert_eq!(
        (added.added_count, listed.total_count, listed.addresses),
        (2, 2, vec![address(1), TOKEN.into()])
    );
    rig.reach(ledger.pay()).await;
    assert_eq!(rig.preview("bob", 1).await["erc20Transfers"][0]["possibleSpam"], true);

    let request = RemoveSpamContractsRequest { addresses: texts(&[TOKEN, BOB]) };
    assert_eq!(rig.chains().remove_spam_contracts(request).await.answer().removed_count, 1);
    let head = ledger.pay();
    let sent = rig.sent("bob", head).await;
    let marks: Vec<_> =
        sent.iter().map(|payload| &payload["erc20Transfers"][0]["possibleSpam"]).collect();
    assert_eq!(marks, [false, true, false]);
    for id in ["clean", "filter"] {
        assert_eq!(rig.stages(id, head).await, [(1, false), (3, false)], "{id}");
    }
}
