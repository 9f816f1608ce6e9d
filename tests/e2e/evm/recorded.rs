//! Recorded Ethereum mainnet data, served by a node on loopback.
//!
//! `HOOKWRIGHT_TEST_DATA` names a folder whose `ethereum` holds the test fixtures of
//! blockchain-etl/ethereum-etl, and block 21925176 from those of a16z/helios.

use std::{collections::HashMap, fs, path::PathBuf};

use hookwright_harness::{v1::*, *};
use serde_json::{Value, json};

use super::{matching::filtered, rig::*, stub::*};

on_sqlite!(
    ignore = "needs recorded chain data in HOOKWRIGHT_TEST_DATA",
    old_blocks_give_the_expected_transfers,
    a_full_block_gives_all_its_transfers,
    token_names_are_the_expected_ones,
    both_kinds_of_trace_give_the_expected_internal_transactions,
);

fn data(path: &str) -> PathBuf {
    let folder = std::env::var_os("HOOKWRIGHT_TEST_DATA").expect("HOOKWRIGHT_TEST_DATA is not set");
    PathBuf::from(folder).join("ethereum").join(path)
}

fn read(path: PathBuf) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// The results of the recorded replies whose file names hold `pattern`, by name.
fn replies(folder: &str, pattern: &str) -> Vec<Value> {
    let files = fs::read_dir(data(folder)).unwrap().map(|file| file.unwrap().path());
    let files = files.filter(|path| path.file_name().unwrap().to_str().unwrap().contains(pattern));
    crate::support::sorted(files).into_iter().map(|path| read(path)["result"].take()).collect()
}

fn csv(path: &str) -> Vec<HashMap<String, String>> {
    let text = fs::read_to_string(data(path)).unwrap();
    let mut lines =
        text.lines().filter(|line| !line.is_empty()).map(|line| line.split(',').map(str::to_owned));
    let names = lines.next().unwrap();
    lines.map(|cells| names.clone().zip(cells).collect()).collect()
}

/// A server whose chain stands just below the recorded `header`.
async fn before(database: &Database, header: &Value) -> (Rig, Ledger, StubNode) {
    let (ledger, number) = (Ledger::default(), quantity(&header["number"]) - 1);
    let (number, hash) = (format!("{number:#x}"), &header["parentHash"]);
    let header = json!({ "number": number, "hash": hash, "parentHash": hash, "timestamp": "0x1", "transactions": [] });
    ledger.insert(Block { header, receipts: Vec::new() });
    let node = ledger.node().await;
    (Rig::start(database, chain(&[&node.url()], 12)).await, ledger, node)
}

fn every_transfer() -> EvmSource {
    EvmSource { all_addresses: true, ..filtered("", true) }
}

async fn old_blocks_give_the_expected_transfers(database: Database) {
    let newer = read(data("blocks-1755634-1755635/expected_token_transfers.json"));
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let newer =
        newer.as_object().unwrap().iter().map(|(key, value)| (key.clone(), text(value))).collect();
    let cases = [
        ("block-483920", csv("block-483920/expected_token_transfers.csv"), database),
        ("blocks-1755634-1755635", vec![newer], Database::sqlite().await),
    ];
    for (folder, expected, database) in cases {
        let (headers, receipts) = (replies(folder, "_true.json"), replies(folder, "Receipt"));
        let (rig, ledger, _node) = before(&database, &headers[0]).await;
        rig.watch("all", every_transfer(), &[]).await;
        for header in headers {
            let own = receipts.iter().filter(|receipt| receipt["blockHash"] == header["hash"]);
            ledger.insert(Block { receipts: own.cloned().collect(), header });
        }
        let payload = rig.only("all", expected[0]["block_number"].parse().unwrap()).await;
        for (key, name) in [
            ("contract", "token_address"),
            ("from", "from_address"),
            ("to", "to_address"),
            ("value", "value"),
            ("transactionHash", "transaction_hash"),
            ("logIndex", "log_index"),
        ] {
            let expected: Vec<_> = expected.iter().map(|row| &row[name]).collect();
            assert_eq!(column(&payload["erc20Transfers"], key), expected, "{folder}");
        }
        assert_eq!(column(&payload["txs"], "hash"), column(&payload["logs"], "transactionHash"));
        // Receipts had a state root then, and no status.
        let tx = &payload["txs"][0];
        assert!(tx["receiptStatus"].is_null() && tx["receiptRoot"].is_string(), "{tx}");
    }
}

async fn a_full_block_gives_all_its_transfers(database: Database) {
    let header = read(data("block-21925176/block.json"));
    let receipts: Vec<Value> =
        serde_json::from_value(read(data("block-21925176/receipts.json"))).unwrap();
    let emitters: Vec<_> =
        receipts.iter().flat_map(|receipt| column(&receipt["logs"], "address")).collect();
    let (rig, ledger, node) = before(&database, &header).await;
    rig.watch("emitters", logs(), &emitters).await;
    rig.watch("erc20", EvmSource { all_addresses: true, ..filtered("", false) }, &[]).await;
    ledger.insert(Block { header, receipts });

    let payload = rig.only("emitters", 21_925_176).await;
    let count = |payload: &Value, key| payload[key].as_array().unwrap().len();
    let kinds = column(&payload["nftTransfers"], "tokenContractType");
    let erc721 = kinds.into_iter().filter(|kind| *kind == "ERC721").count();
    assert_eq!((count(&payload, "logs"), count(&payload, "erc20Transfers"), erc721), (463, 225, 8));
    assert_eq!(count(&rig.only("erc20", 21_925_176).await, "logs"), 225);

    node.script(|method, _| (method == "eth_getLogs").then_some(NO_SUCH_METHOD));
    assert_eq!(rig.preview("emitters", 21_925_176).await, payload);
}

async fn token_names_are_the_expected_ones(database: Database) {
    let (rig, ledger, node) = watching_bob(&database, 9, logs()).await;
    let folders = ["tokens/token_with_alternative_return_type", "tokens/token_with_invalid_data"];
    node.script(move |method, params| {
        let [data, to] = ["data", "to"].map(|key| params[0][key].as_str().unwrap_or_default());
        let mut found =
            folders.iter().flat_map(|folder| replies(folder, &format!("{data}_to_{to}")));
        (method == "eth_call").then(|| Answer::Result(found.next().unwrap()))
    });
    let expected = folders.map(|folder| csv(&format!("{folder}/expected_tokens.csv")).remove(0));
    let logs =
        expected.each_ref().map(|token| transfer_log(&token["address"], &[ALICE, BOB], &["1"]));

    let payload = rig.only("bob", ledger.mine(&[with_logs(ALICE, &logs)])).await;
    for (key, name) in
        [("tokenName", "name"), ("tokenSymbol", "symbol"), ("tokenDecimals", "decimals")]
    {
        assert_eq!(
            column(&payload["erc20Transfers"], key),
            expected.each_ref().map(|token| &token[name])
        );
    }
}

async fn both_kinds_of_trace_give_the_expected_internal_transactions(database: Database) {
    let (rig, ledger, node) = watching_bob(&database, 9, internal()).await;
    let mut found = 0;
    for case in ["create", "error", "subtraces", "suicide"] {
        let (folder, rows) =
            (format!("traces/{case}"), csv(&format!("traces/{case}/expected_traces.csv")));
        let parties = rows.iter().flat_map(|row| [&row["from_address"], &row["to_address"]]);
        add_addresses(&rig, "bob", &parties.filter(|party| !party.is_empty()).collect::<Vec<_>>())
            .await
            .answer();
        let (inner, outer): (Vec<_>, Vec<_>) =
            rows.iter().partition(|row| !row["trace_address"].is_empty());
        // A `CALLCODE` has a value, but runs other code on the caller's own account.
        let moved =
            inner.iter().filter(|row| row["status"] == "1" && row["call_type"] != "callcode");
        let fields = ["from_address", "to_address", "value", "transaction_hash"];
        let expected: Vec<_> = moved.map(|row| fields.map(|name| row[name].clone())).collect();

        let (flat, nested) =
            (replies(&folder, "trace_block").remove(0), replies(&folder, "calltracer").remove(0));
        let hashes =
            outer.iter().map(|row| &row["transaction_hash"]).filter(|hash| !hash.is_empty());
        let number = flat[0]["blockNumber"].as_u64().unwrap();
        let header = json!({
            "number": format!("{number:#x}"), "hash": flat[0]["blockHash"], "parentHash": flat[0]["blockHash"],
            "timestamp": "0x1", "transactions": hashes.collect::<Vec<_>>(),
        });
        ledger.insert(Block { header, receipts: Vec::new() });
        for (served, traces) in [("trace_block", flat), ("debug_traceBlockByNumber", nested)] {
            node.script(move |method, _| {
                (method == served).then(|| Answer::Result(traces.clone()))
            });
            let payload = rig.preview("bob", number).await;
            let calls = payload["txsInternal"].as_array().into_iter().flatten();
            let calls = calls.map(|call| {
                ["from", "to", "value", "transactionHash"]
                    .map(|key| call[key].as_str().unwrap().to_owned())
            });
            // The `callTracer` of that time gave a self-destruct with neither parties nor value.
            let expected =
                if case == "suicide" && served != "trace_block" { &[] } else { &expected[..] };
            assert_eq!(calls.collect::<Vec<_>>(), expected, "{case} by {served}");
            found += expected.len();
        }
    }
    assert_eq!(found, 1);
}
