//! Chains and EVM streams.

use hookwright_harness::*;

use super::{scene::HOSTILE, visitor::Visitor};
use crate::evm::{
    rig::{CHAIN, logs},
    stub::{Answer, watching_bob},
};

on_sqlite!(a_chain_shows_its_lag_and_what_holds_it_up, missed_blocks_are_caught_up_and_replayed);

async fn a_chain_shows_its_lag_and_what_holds_it_up(database: Database) {
    let (rig, ledger, node) = watching_bob(&database, 2, logs()).await;
    let visitor = Visitor::of(&rig.server);
    rig.reach(ledger.pad(5)).await;
    visitor.wait_for("/chains", "5 5 3 at depth 2").await.says("Following 0 blocks");

    node.script(|method, _| {
        let reads_logs = ["eth_getLogs", "Receipt"].iter().any(|name| method.contains(name));
        reads_logs.then_some(Answer::Error(-32000, HOSTILE))
    });
    ledger.pay();
    let page = visitor.wait_for("/chains", HOSTILE).await;
    page.says("Stalled").says("1 block").omits("<script>");

    node.heal();
    visitor.wait_for("/chains", "6 6 4 at depth 2").await.says("Following 0 blocks");

    node.script(|_, params| (params[0] == "0x7").then_some(Answer::Error(-32000, "broken")));
    let block_number = ledger.pay();
    rig.held_up_by("broken").await;
    let (stream_id, reason) = (String::new(), HOSTILE.into());
    let skip = v1::SkipBlockRequest { chain_id: CHAIN, block_number, stream_id, reason };
    rig.chains().skip_block(skip).await.answer();
    visitor.page("/chains").await.says(&format!("Skipped block 7: {HOSTILE}")).omits("<script>");
}

async fn missed_blocks_are_caught_up_and_replayed(database: Database) {
    let (rig, ledger, _node) = watching_bob(&database, 100, logs()).await;
    let visitor = Visitor::of(&rig.server);
    visitor.submit("/streams/bob/pause", &[]).await.says("Resume with missed blocks");
    let block = ledger.pay();
    rig.reach(block).await;
    visitor.submit("/streams/bob/resume", &[("catch_up", "true")]).await.says("bob Active");
    let event = rig.server.wait_for_attempts("bob", 1).await.remove(0).event_id;
    visitor.page(&format!("/events?chain_id={CHAIN}&block_number={block}")).await.says(&event);
    let page = visitor.page(&format!("/events/{event}")).await;
    page.says(&format!("Block {block} of chain {CHAIN}, not yet confirmed"));

    let [chain, block] = [CHAIN, block].map(|number| number.to_string());
    let range = [("chain_id", chain.as_str()), ("from_block", &block), ("to_block", &block)];
    let fields = [&[("source", "blocks"), ("stream_id", "bob")], range.as_slice()].concat();
    let job = visitor.post("/replays", &fields).await;
    visitor.wait_for(job.redirect(), "Finished").await.says("1 of 1 block");
    rig.server.wait_for_attempts("bob", 2).await;
}
