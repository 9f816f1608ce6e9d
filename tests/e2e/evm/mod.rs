//! Chains as a source of webhooks: on anvil, on a scripted node, and on recorded mainnet data.

mod addresses;
pub mod anvil;
mod backfill;
mod budget;
mod chains;
mod lifecycle;
mod matching;
mod nodes;
mod quirks;
mod recorded;
mod reorgs;
mod replay;
pub mod rig;
mod stalls;
mod streams;
pub mod stub;
mod transfers;
mod transports;
mod walk_through;
