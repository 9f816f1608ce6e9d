//! Chains, EVM streams and their address lists.

use super::*;
use crate::evm::anvil::{Anvil, payment};

const TREASURY: &str = "0xabcdefabcdefabcdefabcdefabcdefabcdefabcd";

fn numbered(numbers: std::ops::Range<u32>) -> String {
    numbers.map(|n| format!("0x{n:040x}\n")).collect()
}

/// A server whose stream `wallets` follows the transactions of a new chain.
async fn wallets(flags: &[&str]) -> (Server, Receiver, Anvil, Cli) {
    let anvil = Anvil::start().await;
    let (server, receiver) =
        (Server::with_flags(&Database::sqlite().await, flags).await, Receiver::start().await);
    let cli = Cli::at(&server.url());
    server.create_destination(destination("shop", &receiver.url())).await;
    cli.text(&format!("chains create 0x7a69 --rpc-url {} --poll-interval 50ms", anvil.url())).await;
    cli.text(
        "streams create wallets --to shop --chain 31337 --include-native-txs --skip-test-webhook",
    )
    .await;
    (server, receiver, anvil, cli)
}

#[tokio::test]
#[ignore = "needs anvil"]
async fn a_spreadsheet_is_imported_whole_or_not_at_all() {
    let (_server, _receiver, _anvil, cli) = wallets(&[]).await;
    let export = format!(
        "Wallets;\n\nName;Address\n\"Zoë; Ltd\";{}\nBob;{}",
        TREASURY.to_uppercase(),
        numbered(1..2)
    );
    let broken = Saved::new(".csv", from_windows(&format!("{export}Eve;0x1234\n")));
    cli.fails(&format!("addresses import wallets --file {broken}"), 2, "line 6: \"0x1234\"").await;
    assert_eq!(cli.text("addresses list wallets").await, "");

    let file = Saved::new(".csv", from_windows(&export));
    assert_eq!(
        cli.text(&format!("addresses import wallets --file {file}")).await,
        "2 addresses given: 2 added, 0 removed.\n"
    );
    assert_eq!(cli.text("addresses list wallets").await, format!("{}{TREASURY}\n", numbered(1..2)));
    cli.fails("addresses replace wallets --file -", 2, "no address").await;
    assert_eq!(
        cli.json(&format!("addresses remove wallets {TREASURY}")).await["removedCount"],
        "1"
    );
    assert_eq!(cli.json("addresses clear wallets").await["removedCount"], "1");

    cli.text(&format!("spam-contracts import --file {file}")).await;
    cli.text(&format!("spam-contracts remove {}", numbered(1..2))).await;
    assert_eq!(cli.json("spam-contracts list").await["address"], TREASURY);
}

#[tokio::test]
#[ignore = "needs anvil"]
async fn a_list_too_long_for_one_call_goes_in_several() {
    let (_server, _receiver, _anvil, cli) = wallets(&["--address-rate-limit", "2/3s"]).await;
    cli.text(&format!("addresses add wallets {TREASURY} {}", numbered(0..1))).await;
    let list = numbered(0..50_003);
    let (code, summary, notes) =
        cli.piped("addresses replace wallets --file -", list.as_bytes()).await;
    assert_eq!(
        (code, summary.as_str()),
        (0, "50003 addresses given: 50002 added, 1 removed.\n"),
        "{notes}"
    );
    assert!(cli.text("addresses list wallets").await == list);
}

#[tokio::test]
#[ignore = "needs anvil"]
async fn chains_and_evm_streams_are_edited_previewed_and_replayed() {
    let (_server, receiver, anvil, cli) = wallets(&[]).await;
    let chain = cli.json("chains edit 31337 --use-finalized-tag").await;
    assert!(chain["useFinalizedTag"] == true && chain["confirmations"].is_null(), "{chain}");
    let flags = "--use-safe-tag --max-calls-per-second 500 --stall-alert-after 1h --rpc-header 'X-Key: a b'";
    let chain = cli.json(&format!("chains edit 31337 {flags}")).await;
    assert!(chain["useSafeTag"] == true && chain["useFinalizedTag"] == false, "{chain}");
    assert!(chain["maxCallsPerSecond"] == 500 && chain["stallAlertAfter"] == "3600s", "{chain}");
    assert_eq!(chain["rpcHeaders"][0]["value"], "***");
    cli.fails("chains edit 31337 --rpc-header 'https://other.test X-Key: a'", 2, "origin").await;
    cli.fails("chains skip-block 31337 1 --reason lost", 4, "does not hold up").await;
    let chain = cli.json("chains edit 31337 --confirmations 0").await;
    assert!(chain["useFinalizedTag"] == false && chain["confirmations"] == 0, "{chain}");

    let artifact =
        r#"{"abi": [{"type": "event", "name": "Ping", "inputs": [], "anonymous": false}]}"#;
    let abi = Saved::new(".json", from_windows(artifact));
    let edit = format!(
        "streams edit wallets --abi {abi} --include-contract-logs --confirmed-only --skip-test-webhook"
    );
    assert!(cli.json(&edit).await["evm"]["abi"].as_str().unwrap().contains("Ping"));
    let evm = cli
        .json("streams edit wallets --include-contract-logs=false --skip-test-webhook")
        .await["evm"]
        .take();
    assert!(evm["includeContractLogs"] == false && evm["includeNativeTxs"] == true, "{evm}");

    cli.text(&format!("addresses add wallets {TREASURY}")).await;
    anvil.block(&[payment(TREASURY, 1)]).await;
    assert_eq!(receiver.wait_for(1).await[0].json()["txs"][0]["toAddress"], TREASURY);
    assert_eq!(cli.text("streams preview wallets 0").await, "");
    assert_eq!(
        json_lines(&cli.text("streams preview wallets 1").await)[0]["txs"][0]["toAddress"],
        TREASURY
    );
    cli.text("replay block wallets 1").await;
    assert_eq!(cli.text("replay blocks wallets 0 1").await, "Queued 1 delivery.\n");
    receiver.wait_for(3).await;
    assert_eq!(cli.json_lines("events list --chain 31337 --block 1").await.len(), 3);

    cli.fails("chains delete 31337", 4, "").await;
    cli.text("streams delete wallets").await;
    cli.text("chains delete 31337").await;
    assert_eq!(cli.text("chains list").await, "");
}
