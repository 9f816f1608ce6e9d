//! What a source needs of the system that it reads.

use std::fmt::Display;

use hookwright_domain::{
    At, Invalid,
    event::{Content, check_payload},
    outcome::Failure,
    time::Timestamp,
};
use hookwright_net::detail;

/// About how many bytes of payloads are read at once.
pub(crate) const BATCH_BYTES: usize = 4 << 20;

/// Why a source is stuck, in words that hold no secret.
pub(crate) struct Fault(pub String);

impl Fault {
    pub(crate) fn new(summary: &str, error: impl Display) -> Self {
        Self(format!("{summary}: {}", detail(error)))
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self(failure.message)
    }
}

/// A row or a message.
pub(crate) struct Input<R> {
    /// What the origin knows it by.
    pub receipt: R,
    /// Such as `row 17`.
    pub name: String,
    pub content: Result<Content, Invalid>,
}

/// An input that is done with, and why it was set aside if it was.
pub(crate) type Settled<R> = (R, Option<String>);

pub(crate) trait Origin {
    type Session: Session;

    async fn open(&mut self) -> Result<Self::Session, Fault>;
}

/// After a [`Fault`] it is dropped, and the origin opened again.
pub(crate) trait Session {
    type Receipt;

    /// The next inputs, in order. With none, it returns after a few seconds at most.
    async fn read(&mut self) -> Result<Vec<Input<Self::Receipt>>, Fault>;

    async fn settle(&mut self, inputs: Vec<Settled<Self::Receipt>>) -> Result<(), Fault>;

    /// How many inputs are not settled yet.
    async fn lag(&mut self) -> Result<u64, Fault>;
}

pub(crate) fn checked(content: Content) -> Result<Content, Invalid> {
    check_payload(&content.payload).at("payload")?;
    content.checked(Timestamp::now())
}
