//! Real transfers on anvil, checked by the Moralis SDK.

use hookwright_harness::{v1::evm_source::*, v1::*, *};
use serde_json::{Value, json};
use tokio::process::Command;

use super::{
    anvil::*,
    rig::*,
    stub::{ALICE, BOB},
};
use crate::support::*;

on_both_databases!(
    ignore = "needs anvil, solc and the Moralis SDK",
    transfers_arrive_unconfirmed_then_confirmed_and_the_moralis_sdk_accepts_them,
);
on_sqlite!(
    ignore = "needs anvil and solc",
    approvals_triggers_and_balances_are_those_of_the_block,
    only_internal_calls_that_moved_coins_are_reported,
);

const PAY: &str = "transfer(address,uint256)";

/// What `parsedLogs` makes of each webhook, once `verifySignature` has passed it.
async fn moralis_sdk(database: &Database, webhooks: &[Webhook]) -> Vec<Value> {
    let entry =
        |hook: &Webhook| json!({ "body": hook.text(), "signature": hook.header("x-signature") });
    let file = database.folder().join("webhooks.json");
    std::fs::write(&file, webhooks.iter().map(entry).collect::<Value>().to_string()).unwrap();
    let printed =
        stdout_of(Command::new("node").arg(tool("moralis.cjs")).arg(SECRET).arg(file)).await;
    serde_json::from_str(&printed).unwrap()
}

fn keys(object: &Value) -> String {
    object.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
}

async fn transfers_arrive_unconfirmed_then_confirmed_and_the_moralis_sdk_accepts_them(
    database: Database,
) {
    let anvil = Anvil::start().await;
    let (coin, art, items) =
        (anvil.deploy("Coin").await, anvil.deploy("Art").await, anvil.deploy("Items").await);
    let rig = Rig::start(&database, chain(&[&anvil.url()], 2)).await;
    let tagged =
        Stream { tag: "naïve \"tag\" 🧀".into(), ..evm_stream("coins", transactions()) };
    rig.create_stream(tagged).await;
    add_addresses(&rig, "coins", &[BOB.to_uppercase()]).await.answer();
    for (id, contract) in [("erc20", &coin), ("erc721", &art), ("erc1155", &items)] {
        rig.watch(id, EvmSource { abi: contract.artifact(), ..logs() }, &[&contract.address]).await;
    }
    rig.receiver.respond(|webhook| Reply::status(if webhook.attempt() < 3 { 500 } else { 200 }));

    let batch = [SENDER, BOB, "160", "256", "352", "2", "1", "2", "2", "10", "20", "0"];
    let calls = [
        payment(BOB, 1_000_000_007),
        coin.call(PAY, &[BOB, "100000000000000000001500000"]),
        items.call("safeBatchTransferFrom(address,address,uint256[],uint256[],bytes)", &batch),
    ];
    let (block, hashes) = anvil.block(&calls).await;
    let (next, nft) = anvil
        .block(&[art.call("transferFrom(address,address,uint256)", &[SENDER, BOB, "7"])])
        .await;
    assert_eq!(rig.stages("coins", next).await, [(block, false); 3]);
    let head = anvil.mine(2).await;

    let sent = rig.sent("coins", head).await;
    let retries: Vec<_> = sent
        .iter()
        .map(|payload| (stage(payload).1, payload["retries"].as_u64().unwrap()))
        .collect();
    assert_eq!(retries, [(false, 0), (false, 1), (false, 2), (true, 0), (true, 1), (true, 2)]);
    let payload = &sent[0];
    assert_eq!(
        keys(payload),
        "confirmed chainId abi streamId tag retries block logs txs txsInternal erc20Transfers \
         erc20Approvals nftTokenApprovals nftApprovals nftTransfers nativeBalances"
    );
    let mined = anvil.rpc("eth_getBlockByNumber", json!([format!("{block:#x}"), true])).await;
    let time = quantity(&mined["timestamp"]).to_string();
    assert_eq!(
        payload["block"],
        json!({ "number": block.to_string(), "hash": mined["hash"], "timestamp": time })
    );
    assert_eq!(
        (&payload["chainId"], &payload["tag"]),
        (&json!("0x7a69"), &json!("naïve \"tag\" 🧀"))
    );
    let (tx, price) = (&payload["txs"][0], quantity(&mined["transactions"][0]["gasPrice"]));
    let expected = json!([{
        "hash": hashes[0], "gas": "4194304", "gasPrice": price.to_string(), "nonce": "3", "input": "0x",
        "transactionIndex": "0", "fromAddress": SENDER, "toAddress": BOB, "value": "1000000007",
        "type": "2", "v": tx["v"], "r": tx["r"], "s": tx["s"], "receiptCumulativeGasUsed": "21000",
        "receiptGasUsed": "21000", "receiptContractAddress": null, "receiptRoot": null,
        "receiptStatus": "1", "transactionFee": format!("0.{:018}", price * 21_000), "triggered_by": [BOB],
    }]);
    assert_eq!(payload["txs"].to_string(), expected.to_string());
    assert!(tx["r"].as_str().unwrap().bytes().all(|digit| digit.is_ascii_digit()));

    let expected = json!([{
        "transactionHash": hashes[1], "logIndex": "0", "contract": coin.address,
        "triggered_by": [coin.address], "from": SENDER, "to": BOB,
        "value": "100000000000000000001500000", "tokenName": "Käse 🧀", "tokenSymbol": "KSE",
        "tokenDecimals": "6", "possibleSpam": false, "valueWithDecimals": "100000000000000000001.5",
    }]);
    let erc20 = rig.sent("erc20", head).await;
    assert_eq!(stage(&erc20[5]), (block, true));
    assert_eq!(erc20[5]["erc20Transfers"].to_string(), expected.to_string());
    assert_eq!(
        keys(&erc20[5]["logs"][0]),
        "logIndex transactionHash address data topic0 topic1 topic2 topic3 triggered_by"
    );

    let expected = json!([{
        "operator": null, "from": SENDER, "to": BOB, "tokenId": "7", "amount": "1",
        "transactionHash": nft[0], "logIndex": "0", "contract": art.address, "tokenName": "Art",
        "tokenSymbol": "ART", "tokenContractType": "ERC721", "possibleSpam": false,
    }]);
    let erc721 = rig.sent("erc721", head).await.pop().unwrap();
    assert_eq!(
        (stage(&erc721), erc721["nftTransfers"].to_string()),
        ((next, true), expected.to_string())
    );

    let erc1155 = rig.sent("erc1155", head).await.pop().unwrap();
    assert_eq!(stage(&erc1155), (block, true));
    let fields = ["operator", "tokenId", "amount", "tokenContractType", "tokenName"];
    let fields = fields.map(|key| column(&erc1155["nftTransfers"], key));
    assert_eq!(fields, [[SENDER; 2], ["1", "2"], ["10", "20"], ["ERC1155"; 2], [""; 2]]);

    let webhooks = rig.receiver.webhooks();
    assert!(webhooks.iter().all(
        |webhook| webhook.is_signed_with(SECRET) && !webhook.header("x-queue-size").is_empty()
    ));
    let decoded = moralis_sdk(&database, &webhooks).await;
    let last = |id: &str| {
        let own = |webhook: &Webhook| webhook.json()["streamId"] == id && webhook.attempt() == 3;
        &decoded[webhooks.iter().rposition(own).unwrap()][0]
    };
    assert_eq!(last("erc20")["value"], "100000000000000000001500000");
    assert_eq!(last("erc721")["tokenId"], "7");
    assert_eq!(last("erc1155")["ids"], json!(["1", "2"]));

    let search = ListEventsRequest {
        transaction_hash: hashes[2].to_uppercase().replace('X', "x"),
        ..Default::default()
    };
    let found = rig.history().list_events(search).await.answer().events;
    assert_eq!(
        sorted(found.iter().map(|event| &*event.event_type)),
        ["block.confirmed", "block.unconfirmed"]
    );
    let search =
        ListEventsRequest { chain_id: CHAIN, block_number: Some(next), ..Default::default() };
    let found = rig.history().list_events(search).await.answer().events;
    assert_eq!(found.iter().map(|event| &*event.stream_id).collect::<Vec<_>>(), ["erc721"; 2]);
}

async fn approvals_triggers_and_balances_are_those_of_the_block(database: Database) {
    let anvil = Anvil::start().await;
    let (coin, art, items) =
        (anvil.deploy("Coin").await, anvil.deploy("Art").await, anvil.deploy("Items").await);
    let for_all = "setApprovalForAll(address,bool)";
    let (block, _) = anvil
        .block(&[
            payment(BOB, 40),
            coin.call(PAY, &[BOB, "5"]),
            coin.call("approve(address,uint256)", &[BOB, "2500000"]),
            art.call("approve(address,uint256)", &[BOB, "8"]),
            art.call(for_all, &[BOB, "1"]),
            items.call(for_all, &[BOB, "0"]),
        ])
        .await;
    anvil.block(&[payment(BOB, 2), coin.call(PAY, &[BOB, "100"])]).await;

    let trigger = |item: ItemType, function: &str, input: &str| Trigger {
        r#type: item.into(),
        contract_address: "$contract".into(),
        function_abi: function.into(),
        inputs: vec![input.into()],
        ..Default::default()
    };
    let source = EvmSource {
        include_native_txs: true,
        native_balances: vec![NativeBalance {
            r#type: ItemType::Tx.into(),
            selectors: texts(&["$toAddress"]),
        }],
        triggers: vec![
            trigger(
                ItemType::Erc20Transfer,
                "balanceOf(address) view returns (uint256 held)",
                "$to",
            ),
            trigger(ItemType::Erc20Transfer, "balanceOf(address) view returns (uint256)", ALICE),
            trigger(ItemType::Erc20Approval, "missing(address) view returns (bool)", "$owner"),
        ],
        ..logs()
    };
    let rig = Rig::start(&database, chain(&[&anvil.url()], 2)).await;
    rig.watch("bob", source, &[BOB]).await;
    let payload = rig.preview("bob", block).await;

    assert_eq!(payload["nativeBalances"], json!([{ "address": BOB, "balance": "40" }]));
    let outputs = json!([{ "name": "held", "value": "5" }, { "name": "output1", "value": "0" }]);
    assert_eq!(payload["erc20Transfers"][0]["triggers"], outputs);
    let approval = &payload["erc20Approvals"][0];
    assert_eq!(
        ["owner", "spender", "valueWithDecimals"].map(|key| &approval[key]),
        [SENDER, BOB, "2.5"]
    );
    assert_eq!(column(&approval["triggers"], "name"), ["error"]);

    let approvals = payload["nftTokenApprovals"].as_array().unwrap().iter();
    let shown = |item: &Value| {
        json!([item["tokenContractType"], item["operator"], item["tokenId"], item["approvedAll"]])
    };
    let expected = json!([
        ["ERC721", BOB, "8", false],
        ["ERC721", BOB, null, true],
        ["ERC1155", BOB, null, false]
    ]);
    assert_eq!(approvals.map(shown).collect::<Value>(), expected);
    assert_eq!(column(&payload["nftApprovals"]["ERC721"], "approved"), [BOB]);
    assert_eq!(column(&payload["nftApprovals"]["ERC1155"], "account"), [SENDER; 2]);
}

async fn only_internal_calls_that_moved_coins_are_reported(database: Database) {
    let anvil = Anvil::start().await;
    let relay = anvil.deploy("Relay").await;
    let rig = Rig::start(&database, chain(&[&anvil.url()], 5)).await;
    rig.watch("bob", internal(), &[BOB]).await;
    rig.watch("relay", transactions(), &[&relay.address]).await;

    let mut pay = relay.call("pay(address)", &[BOB]);
    pay["value"] = "0x9".into();
    let reverting = relay.call("payAndUndo(address)", &[BOB]);
    let (block, hashes) = anvil.block(&[payment(BOB, 3), pay, reverting]).await;

    let calls = &rig.only("bob", block).await["txsInternal"];
    let gas = &calls[0]["gas"];
    let expected = json!([{ "from": relay.address, "to": BOB, "value": "5", "gas": gas, "transactionHash": hashes[1] }]);
    assert_eq!(calls.to_string(), expected.to_string());
    let txs = &rig.only("relay", block).await["txs"];
    assert_eq!([column(txs, "value"), column(txs, "receiptStatus")], [["9", "0"], ["1", "0"]]);
}
