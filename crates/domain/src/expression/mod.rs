//! Connection filters and transforms, written in CEL.
//!
//! The `cel` crate parses expressions. Its interpreter cannot be stopped and visits maps in random
//! order, so they run in `eval` and `library`, which charge each step to a budget.

mod budget;
mod compare;
mod compile;
mod eval;
mod json;
mod library;
mod parse;
mod pattern;
#[cfg(test)]
mod tests;
mod tree;
mod value;

use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use self::budget::Exhausted;
use self::eval::Evaluator;
use self::json::Document;
use self::tree::Node;
use self::value::Value;
use crate::error::Invalid;

/// The longest expression, in bytes.
pub const MAX_SOURCE_BYTES: usize = 4096;
/// The largest body that a transform may make.
pub const MAX_OUTPUT_BYTES: usize = 1024 * 1024;
/// The budget of one evaluation. A step is one operation, one element or 16 bytes of text.
pub const MAX_STEPS: usize = 1_000_000;
/// The budget of all the filters that one call to publish runs.
pub const MAX_CALL_STEPS: usize = 100_000_000;

/// Decides which events a connection delivers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter(Program);

impl Filter {
    pub fn compile(source: &str) -> Result<Self, Invalid> {
        let program = Program::compile(source)?;
        if program.root.is_never_bool() {
            return Err(Invalid::new(
                "a filter must give true or false; write a test such as event_type == 'order.paid'",
            ));
        }
        Ok(Self(program))
    }

    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// A missing field, or a `payload` that is not JSON, is no match rather than an error.
    pub fn matches(&self, input: &Input<'_>) -> Result<bool, EvalError> {
        match Evaluator::new(input).test(&self.0.root) {
            Err(Fault::Missing(_) | Fault::NotJson) => Ok(false),
            result => result.map_err(EvalError),
        }
    }
}

/// Makes the body that a connection sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transform(Program);

impl Transform {
    pub fn compile(source: &str) -> Result<Self, Invalid> {
        Program::compile(source).map(Self)
    }

    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// Compact JSON with sorted keys: the same bytes for the same input, on any node.
    pub fn apply(&self, input: &Input<'_>) -> Result<Vec<u8>, EvalError> {
        let value = Evaluator::new(input).eval(&self.0.root);
        value.and_then(|value| json::write(&value)).map_err(EvalError)
    }
}

#[derive(Clone)]
struct Program {
    source: Arc<str>,
    root: Arc<Node>,
}

impl Program {
    fn compile(source: &str) -> Result<Self, Invalid> {
        Ok(Self { root: Arc::new(parse::parse(source)?), source: source.into() })
    }
}

impl PartialEq for Program {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Eq for Program {}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(f)
    }
}

/// One event as expressions see it. The payload is parsed on first use, once.
pub struct Input<'a> {
    event_type: &'a str,
    attributes: &'a BTreeMap<String, String>,
    payload: &'a [u8],
    attribute_map: OnceCell<Value<'a>>,
    document: OnceCell<Result<Document<'a>, Fault>>,
    steps: Cell<usize>,
}

impl<'a> Input<'a> {
    pub fn new(
        event_type: &'a str,
        attributes: &'a BTreeMap<String, String>,
        payload: &'a [u8],
    ) -> Self {
        Self {
            event_type,
            attributes,
            payload,
            attribute_map: OnceCell::new(),
            document: OnceCell::new(),
            steps: Cell::new(0),
        }
    }

    /// The steps that all evaluations on this input have taken.
    pub fn steps(&self) -> usize {
        self.steps.get()
    }

    fn attributes(&self) -> Value<'a> {
        let entries = self.attributes.iter().map(|(k, v)| (Value::from(&**k), Value::from(&**v)));
        self.attribute_map.get_or_init(|| Value::Map(entries.collect())).clone()
    }

    fn payload(&self) -> Result<Value<'a>, Fault> {
        let document = self.document.get_or_init(|| Document::read(self.payload));
        document.as_ref().map(Document::root).map_err(Fault::clone)
    }
}

/// Why an expression failed on one event.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct EvalError(Fault);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Fault {
    #[error("no such field: {0}; test for it with has()")]
    Missing(String),
    #[error("the payload is not JSON")]
    NotJson,
    #[error("the expression takes more than {MAX_STEPS} steps on this event; simplify it")]
    TooCostly,
    #[error("the result is larger than {MAX_OUTPUT_BYTES} bytes")]
    TooLarge,
    #[error("{0}")]
    Failed(String),
}

impl From<Exhausted> for Fault {
    fn from(_: Exhausted) -> Self {
        Self::TooCostly
    }
}

/// The start of `text`, on one line, for quoting in an error.
fn excerpt(text: &str, max_chars: usize) -> String {
    let mut chars = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    let mut start: String = chars.by_ref().take(max_chars).collect();
    if chars.next().is_some() {
        start.push('…');
    }
    start
}
