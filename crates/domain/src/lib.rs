//! The rules of Hookwright: ids, checked settings, retries, breakers, stream health, lanes, filters
//! and signatures.
//!
//! Everything here is a function of its arguments. The crate does no I/O, and rules take `now`.

mod coded;
pub mod error;
pub mod outcome;
pub mod time;

pub use error::{At, Invalid};
