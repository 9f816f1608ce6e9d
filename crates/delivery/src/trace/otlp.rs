//! The part of OTLP's protobuf schema that Hookwright's spans use. The end-to-end tests decode it
//! with the official schema.

use prost::{Enumeration, Message, Oneof};

/// An encoded `ExportTraceServiceRequest`.
pub(super) fn request(node: &str, spans: Vec<Span>) -> Vec<u8> {
    let version = env!("CARGO_PKG_VERSION");
    let attributes = vec![
        Attribute::text("service.name", "hookwright"),
        Attribute::text("service.version", version),
        Attribute::text("service.instance.id", node),
    ];
    let scope = Some(Scope { name: "hookwright".into(), version: version.into() });
    let (resource, scope_spans) =
        (Some(Resource { attributes }), vec![ScopeSpans { scope, spans }]);
    Request { resource_spans: vec![ResourceSpans { resource, scope_spans }] }.encode_to_vec()
}

#[derive(Message)]
struct Request {
    #[prost(message, repeated, tag = "1")]
    resource_spans: Vec<ResourceSpans>,
}

#[derive(Message)]
struct ResourceSpans {
    #[prost(message, tag = "1")]
    resource: Option<Resource>,
    #[prost(message, repeated, tag = "2")]
    scope_spans: Vec<ScopeSpans>,
}

#[derive(Message)]
struct Resource {
    #[prost(message, repeated, tag = "1")]
    attributes: Vec<Attribute>,
}

#[derive(Message)]
struct ScopeSpans {
    #[prost(message, tag = "1")]
    scope: Option<Scope>,
    #[prost(message, repeated, tag = "2")]
    spans: Vec<Span>,
}

#[derive(Message)]
struct Scope {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    version: String,
}

#[derive(Message)]
pub(super) struct Span {
    #[prost(bytes, tag = "1")]
    pub trace_id: Vec<u8>,
    #[prost(bytes, tag = "2")]
    pub span_id: Vec<u8>,
    #[prost(bytes, tag = "4")]
    pub parent_span_id: Vec<u8>,
    #[prost(string, tag = "5")]
    pub name: String,
    #[prost(enumeration = "Kind", tag = "6")]
    pub kind: i32,
    #[prost(fixed64, tag = "7")]
    pub start_time_unix_nano: u64,
    #[prost(fixed64, tag = "8")]
    pub end_time_unix_nano: u64,
    #[prost(message, repeated, tag = "9")]
    pub attributes: Vec<Attribute>,
    #[prost(message, tag = "15")]
    pub status: Option<Status>,
}

#[derive(Clone, Copy, Debug, Enumeration)]
pub(super) enum Kind {
    Unspecified = 0,
    Server = 2,
    Client = 3,
}

#[derive(Message)]
pub(super) struct Status {
    #[prost(string, tag = "2")]
    message: String,
    #[prost(int32, tag = "3")]
    code: i32,
}

impl Status {
    pub fn error(message: &str) -> Self {
        Self { message: message.into(), code: 2 }
    }
}

/// `KeyValue`.
#[derive(Message)]
pub(super) struct Attribute {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(message, tag = "2")]
    value: Option<AnyValue>,
}

impl Attribute {
    pub fn text(key: &str, value: impl ToString) -> Self {
        Self::new(key, Value::Text(value.to_string()))
    }

    pub fn number(key: &str, value: impl TryInto<i64>) -> Self {
        Self::new(key, Value::Number(value.try_into().unwrap_or(i64::MAX)))
    }

    pub fn flag(key: &str, value: bool) -> Self {
        Self::new(key, Value::Flag(value))
    }

    fn new(key: &str, value: Value) -> Self {
        Self { key: key.into(), value: Some(AnyValue { value: Some(value) }) }
    }
}

#[derive(Message)]
struct AnyValue {
    #[prost(oneof = "Value", tags = "1, 2, 3")]
    value: Option<Value>,
}

#[derive(Oneof)]
enum Value {
    #[prost(string, tag = "1")]
    Text(String),
    #[prost(bool, tag = "2")]
    Flag(bool),
    #[prost(int64, tag = "3")]
    Number(i64),
}
