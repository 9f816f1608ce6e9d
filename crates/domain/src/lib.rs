//! The rules of Hookwright: ids, checked settings, retries, breakers, stream health, lanes, filters
//! and signatures.
//!
//! Everything here is a function of its arguments. The crate does no I/O, and rules take `now`.

mod coded;
pub mod cron;
pub mod error;
pub mod expression;
pub mod network;
pub mod outcome;
pub mod signing;
pub mod target;
pub mod time;

pub use error::{At, Invalid};
