//! Reads payloads into values and writes values as JSON.

use std::{fmt, io};

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::SecondsFormat;
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::ser::{Error, Serialize, Serializer};

use super::value::{Text, Value};
use super::{Fault, MAX_OUTPUT_BYTES};

pub(super) fn read(payload: &[u8]) -> Result<Value<'_>, Fault> {
    serde_json::from_slice(payload).map_err(|error| {
        // JSON that is too deep, or has a number out of range, must not pass as a silent "no
        // match". Skipping over a document checks its syntax alone and does not recurse.
        match serde_json::from_slice::<IgnoredAny>(payload) {
            Ok(_) => Fault::Failed(format!("the payload cannot be read: {error}")),
            Err(_) => Fault::NotJson,
        }
    })
}

pub(super) fn write(value: &Value<'_>) -> Result<Vec<u8>, Fault> {
    let mut output = Capped(Vec::with_capacity(256));
    match serde_json::to_writer(&mut output, value) {
        Ok(()) => Ok(output.0),
        Err(error) if error.is_io() => Err(Fault::TooLarge),
        Err(error) => Err(Fault::Failed(error.to_string())),
    }
}

/// Values share their parts, so a small one can stand for more JSON than fits in memory.
struct Capped(Vec<u8>);

impl io::Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_OUTPUT_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => out.serialize_unit(),
            Self::Bool(value) => out.serialize_bool(*value),
            Self::Int(n) => out.serialize_i64(*n),
            Self::UInt(n) => out.serialize_u64(*n),
            Self::Double(n) if n.is_finite() => out.serialize_f64(*n),
            Self::Double(n) => Err(Error::custom(format!("JSON cannot hold the number {n}"))),
            Self::Text(text) => out.serialize_str(text),
            Self::Type(name) => out.serialize_str(name),
            Self::Bytes(bytes) => out.serialize_str(&BASE64_STANDARD.encode(bytes)),
            Self::Time(time) => {
                out.serialize_str(&time.to_utc().to_rfc3339_opts(SecondsFormat::AutoSi, true))
            }
            Self::Span(span) => out.collect_str(&format_args!("{}s", span.as_seconds_f64())),
            Self::List(items) => out.collect_seq(items.iter()),
            Self::Map(entries) if entries.iter().all(|(key, _)| matches!(key, Self::Text(_))) => {
                out.collect_map(entries.iter().map(|(key, value)| (key, value)))
            }
            Self::Map(_) => Err(Error::custom("JSON keys must be strings; use string(key)")),
        }
    }
}

impl<'de> Deserialize<'de> for Value<'de> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Reader)
    }
}

struct Reader;

impl<'de> Visitor<'de> for Reader {
    type Value = Value<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value<'de>, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value<'de>, E> {
        Ok(Value::Bool(value))
    }

    fn visit_i64<E>(self, n: i64) -> Result<Value<'de>, E> {
        Ok(Value::Int(n))
    }

    fn visit_u64<E>(self, n: u64) -> Result<Value<'de>, E> {
        Ok(i64::try_from(n).map_or(Value::UInt(n), Value::Int))
    }

    fn visit_f64<E>(self, n: f64) -> Result<Value<'de>, E> {
        Ok(Value::Double(n))
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Value<'de>, E> {
        Ok(text.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Value<'de>, E> {
        Ok(Value::Text(Text::Shared(text.into())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Value<'de>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = input.next_element()? {
            items.push(item);
        }
        Ok(Value::List(items.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Value<'de>, A::Error> {
        let mut entries = Vec::new();
        while let Some(entry) = input.next_entry()? {
            entries.push(entry);
        }
        Ok(Value::map(entries))
    }
}
