//! Chains as a source of webhooks: on anvil, on a scripted node, and on recorded mainnet data.

mod addresses;
pub mod anvil;
mod chains;
mod lifecycle;
mod matching;
mod nodes;
mod recorded;
mod reorgs;
mod replay;
pub mod rig;
mod streams;
pub mod stub;
mod transfers;
mod walk_through;
