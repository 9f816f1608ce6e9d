//! The values of expressions. A clone shares its contents, so reading a field copies nothing.

use std::cmp::Ordering;
use std::ops::Deref;
use std::sync::Arc;

use chrono::{DateTime, FixedOffset, TimeDelta};

#[derive(Clone, Debug)]
pub(super) enum Value<'a> {
    Null,
    Bool(bool),
    Int(i64),
    UInt(u64),
    Double(f64),
    Text(Text<'a>),
    Bytes(Arc<[u8]>),
    Time(DateTime<FixedOffset>),
    Span(TimeDelta),
    Type(&'static str),
    List(Arc<[Value<'a>]>),
    /// Sorted by [`Value::key_order`], with no key twice.
    Map(Arc<[(Value<'a>, Value<'a>)]>),
}

#[derive(Clone, Debug)]
pub(super) enum Text<'a> {
    Borrowed(&'a str),
    Shared(Arc<str>),
}

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        match self {
            Self::Borrowed(text) => text,
            Self::Shared(text) => text,
        }
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Text::Borrowed(text))
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Text(Text::Shared(text.into()))
    }
}

impl<'a> Value<'a> {
    /// Of entries with the same key the last one stays, as in most JSON readers.
    pub(super) fn map(mut entries: Vec<(Self, Self)>) -> Self {
        entries.reverse();
        entries.sort_by(|a, b| a.0.key_order(&b.0));
        entries.dedup_by(|a, b| a.0.key_order(&b.0).is_eq());
        Self::Map(entries.into())
    }

    pub(super) fn type_named(name: &str) -> Option<Self> {
        ["null_type", "bool", "int", "uint", "double", "string", "bytes", "type", "list", "map"]
            .into_iter()
            .find(|known| *known == name)
            .map(Self::Type)
    }

    pub(super) fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null_type",
            Self::Bool(_) => "bool",
            Self::Int(_) => "int",
            Self::UInt(_) => "uint",
            Self::Double(_) => "double",
            Self::Text(_) => "string",
            Self::Bytes(_) => "bytes",
            Self::Time(_) => "timestamp",
            Self::Span(_) => "duration",
            Self::Type(_) => "type",
            Self::List(_) => "list",
            Self::Map(_) => "map",
        }
    }

    /// The steps that it takes to read this value once, not counting what it contains.
    pub(super) fn weight(&self) -> usize {
        1 + match self {
            Self::Text(text) => text.len() / 16,
            Self::Bytes(bytes) => bytes.len() / 16,
            _ => 0,
        }
    }

    /// The item of a list or the entry of a map.
    pub(super) fn get(&self, key: &Self) -> Option<&Self> {
        match self {
            Self::List(items) => items.get(usize::try_from(key.integer()?).ok()?),
            Self::Map(entries) => {
                let index = entries.binary_search_by(|entry| entry.0.key_order(key)).ok()?;
                entries.get(index).map(|entry| &entry.1)
            }
            _ => None,
        }
    }

    /// The order of two values of one kind. All numbers are one kind, compared exactly.
    pub(super) fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => Some(a.cmp(b)),
            (Self::Text(a), Self::Text(b)) => Some(str::cmp(a, b)),
            (Self::Bytes(a), Self::Bytes(b)) => Some(a.cmp(b)),
            (Self::Time(a), Self::Time(b)) => Some(a.cmp(b)),
            (Self::Span(a), Self::Span(b)) => Some(a.cmp(b)),
            _ => match (self.integer(), other.integer()) {
                (Some(a), Some(b)) => Some(a.cmp(&b)),
                _ => self.double()?.partial_cmp(&other.double()?),
            },
        }
    }

    pub(super) fn is_key(&self) -> bool {
        matches!(self, Self::Bool(_) | Self::Int(_) | Self::UInt(_) | Self::Text(_))
    }

    fn key_order(&self, other: &Self) -> Ordering {
        let rank = |value: &Self| match value {
            Self::Bool(_) => 0,
            Self::Text(_) => 1,
            _ if value.integer().is_some() => 2,
            _ => 3,
        };
        let ranks = rank(self).cmp(&rank(other));
        ranks.then_with(|| self.compare(other).unwrap_or(Ordering::Equal))
    }

    pub(super) fn integer(&self) -> Option<i128> {
        match *self {
            Self::Int(n) => Some(n.into()),
            Self::UInt(n) => Some(n.into()),
            Self::Double(n) if n.fract() == 0.0 && n.abs() < 1e38 => Some(n as i128),
            _ => None,
        }
    }

    pub(super) fn double(&self) -> Option<f64> {
        match *self {
            Self::Int(n) => Some(n as f64),
            Self::UInt(n) => Some(n as f64),
            Self::Double(n) => Some(n),
            _ => None,
        }
    }
}
