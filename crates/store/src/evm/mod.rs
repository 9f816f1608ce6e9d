//! Chains, what their followers must remember, and address lists.
//!
//! Hashes and addresses are text here: `0x` and lower-case hex.

mod addresses;
mod blocks;
mod chains;
mod gaps;
mod lists;
mod stalls;

use std::sync::Arc;

pub use addresses::{AddressList, Edit, ListChange, ListInfo};
pub use blocks::{BlockReport, Dropped};
pub use chains::ChainRevision;
pub use gaps::Gap;
pub use lists::ListCopy;

use crate::{Config, Writer, db::Database};

pub struct Chains {
    db: Arc<Database>,
    config: Arc<Config>,
    writer: Arc<Writer>,
}

impl Chains {
    pub(crate) fn new(db: Arc<Database>, config: Arc<Config>, writer: Arc<Writer>) -> Self {
        Self { db, config, writer }
    }
}
