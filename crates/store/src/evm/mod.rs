//! Chains, what their followers must remember, and address lists.
//!
//! Hashes and addresses are text here: `0x` and lower-case hex.

mod addresses;
mod blocks;
mod chains;
mod gaps;

pub use addresses::{AddressList, Change, Edit, ListInfo};
pub use blocks::{BlockReport, Dropped};
pub use gaps::Gap;
