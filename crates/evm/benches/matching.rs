//! Measures one real block against few and against many streams and addresses.
//!
//! `cargo bench --workspace --bench matching -- FOLDER`, where the folder's absolute path holds the
//! results of `eth_getBlockByNumber` and `eth_getBlockReceipts` as `block.json` and `receipts.json`.

use std::{
    collections::HashMap, error::Error, fs, hint::black_box, path::Path, sync::Arc, time::Instant,
};

use alloy_primitives::Address;
use hookwright_domain::name::StreamKey;
use hookwright_evm::{
    block::{Block, Header, Log, Receipt},
    matcher::{Lists, Matcher, Watcher, candidates},
    payload::{self, Items},
    source::{Settings, Source},
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// In both set-ups this many streams each watch this many of the block's addresses.
const MATCHING: usize = 10;
const ROUNDS: usize = 301;
/// More than the processor's caches hold.
const FLUSH_BYTES: usize = 256 << 20;

struct Setup {
    matcher: Matcher,
    lists: Lists,
}

impl Setup {
    fn new(block: Block, streams: usize, addresses_each: usize) -> Result<Self> {
        let (mut rng, mut lists) = (fastrand::Rng::with_seed(4), Lists::default());
        let mut real: Vec<_> = candidates(block).into_iter().collect();
        rng.shuffle(&mut real);
        let mut watchers = Vec::new();
        for i in 0..streams {
            let settings =
                Settings { chain_ids: vec![1], include_contract_logs: true, ..Settings::default() };
            let (key, source) = (StreamKey(i as i64), Arc::new(Source::new(settings)?));
            watchers.push(Watcher {
                key,
                id: format!("s{i}").parse()?,
                tag: String::new(),
                source,
            });
            let own = real.chunks(MATCHING).take(MATCHING).nth(i).unwrap_or_default();
            let others =
                std::iter::repeat_with(|| Address::new(std::array::from_fn(|_| rng.u8(..))));
            for address in own.iter().copied().chain(others).take(addresses_each) {
                lists.watched.insert(key, address);
            }
        }
        Ok(Self { matcher: Matcher::new(1, watchers), lists })
    }

    fn bodies(&self, block: Block) -> Vec<Vec<u8>> {
        let (receipts, tokens) = (HashMap::new(), HashMap::new());
        let matches = self.matcher.matches(block, &self.lists);
        let items =
            matches.iter().map(|found| (found.watcher, Items::new(found, &receipts, &tokens)));
        items.map(|(watcher, items)| payload::render(1, block.header, watcher, items)).collect()
    }
}

fn parse(header: &str, receipts: &str) -> Result<(Header, Vec<Log>)> {
    let receipts: Vec<Receipt> = serde_json::from_str(receipts)?;
    let logs = receipts.into_iter().flat_map(|receipt| receipt.logs.unwrap_or_default()).collect();
    Ok((serde_json::from_str(header)?, logs))
}

fn view((header, logs): &(Header, Vec<Log>)) -> Block<'_> {
    Block { header, logs, calls: &[] }
}

/// A figure of `/proc/self/status`, in MB.
fn memory(name: &str) -> Result<f64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix(name)).ok_or("no such figure")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0 / 1e6)
}

/// Prints the median times. The set-ups take turns, so that both meet the same noise.
fn compare(name: &str, setups: &[Setup; 2], flush: &mut [u8], work: impl Fn(&Setup)) {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (setup, times) in setups.iter().zip(&mut times) {
            flush.iter_mut().step_by(64).for_each(|byte| *byte = byte.wrapping_add(1));
            black_box(&mut *flush);
            let start = Instant::now();
            work(setup);
            times.push(start.elapsed());
        }
    }
    let [few, many] =
        times.map(|mut times| times.select_nth_unstable(ROUNDS / 2).1.as_secs_f64() * 1e6);
    println!("| {name} | {few:.0} µs | {many:.0} µs | {:.2} |", many / few);
}

fn main() -> Result<()> {
    let Some(folder) = std::env::args().skip(1).find(|argument| !argument.starts_with('-')) else {
        println!("Give the folder of a recorded block to run this benchmark.");
        return Ok(());
    };
    let read = |name| fs::read_to_string(Path::new(&folder).join(name));
    let (header, receipts) = (read("block.json")?, read("receipts.json")?);
    let parsed = parse(&header, &receipts)?;
    let block = view(&parsed);

    let few = Setup::new(block, 10, 100)?;
    let before = memory("VmRSS:")?;
    let setups = [few, Setup::new(block, 1000, 1000)?];
    let (kept, peak) = (memory("VmRSS:")? - before, memory("VmHWM:")? - before);
    let bodies = setups[0].bodies(block);
    if bodies != setups[1].bodies(block) {
        return Err("the two set-ups do not have the same matches".into());
    }
    let matches = setups[0].matcher.matches(block, &setups[0].lists);
    let matched: usize = matches.iter().map(|found| found.logs.len()).sum();
    let (number, logs, webhooks) = (block.header.number, block.logs.len(), bodies.len());
    println!("Block {number}: {logs} logs give {webhooks} webhooks with {matched} logs.");
    println!("1,000,000 addresses take {kept:.0} MB, and {peak:.0} MB at the peak of loading.\n");

    println!("| Work | 10 streams, 1,000 addresses | 1,000 streams, 1,000,000 addresses | Ratio |");
    println!("|---|---|---|---|");
    let matching = |setup: &Setup| drop(black_box(setup.matcher.matches(block, &setup.lists)));
    let whole = |setup: &Setup| {
        drop(black_box(parse(&header, &receipts).map(|parsed| setup.bodies(view(&parsed)))))
    };
    let mut flush = vec![0; FLUSH_BYTES];
    compare("Matching, warm caches", &setups, &mut [], matching);
    compare("Matching, cold caches", &setups, &mut flush, matching);
    compare("Parsing, matching and payloads, cold caches", &setups, &mut flush, whole);
    Ok(())
}
