//! A project's catalogue of event types, and the patterns by which a connection picks among them.

mod schema;

use std::sync::Arc;

pub use schema::Schema;

use crate::{
    At, Invalid, check,
    event::MAX_NAME_BYTES,
    name::{EventTypeId, ProjectKey},
    time::Timestamp,
};

/// Every node holds all types in memory.
pub const MAX_PER_PROJECT: usize = 2000;
const MAX_PATTERNS: usize = 256;

#[derive(Clone, Debug)]
pub struct EventType {
    pub project: ProjectKey,
    pub id: EventTypeId,
    /// `None` once it is deleted.
    pub definition: Option<Arc<Definition>>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

#[derive(Debug)]
pub struct Definition {
    pub description: String,
    pub schema: Option<Schema>,
    /// JSON that fits the schema, or empty.
    pub example: String,
}

impl Definition {
    pub fn new(description: String, schema: &str, example: String) -> Result<Self, Invalid> {
        check::line(&description.replace(['\n', '\r', '\t'], " "), 4096).at("description")?;
        let schema =
            (!schema.is_empty()).then(|| Schema::compile(schema)).transpose().at("schema")?;
        if !example.is_empty() {
            schema::parse(&example).at("example")?;
            schema.as_ref().map_or(Ok(()), |it| it.check(example.as_bytes())).at("example")?;
        }
        Ok(Self { description, schema, example })
    }
}

/// Names such as `order.paid`, and patterns such as `order.*` and `*`. An empty list takes all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TypePatterns(Box<[String]>);

impl TypePatterns {
    pub fn parse(patterns: Vec<String>) -> Result<Self, Invalid> {
        check::count(patterns.len(), MAX_PATTERNS)?;
        for (index, pattern) in patterns.iter().enumerate() {
            check::line(pattern, MAX_NAME_BYTES).at(format_args!("[{index}]"))?;
            let name = pattern.strip_suffix(".*").unwrap_or(pattern);
            if pattern != "*" && (name.is_empty() || name.contains('*')) {
                let problem = "is not a type or a pattern; write `order.paid`, `order.*` or `*`";
                return Err(Invalid::new(problem).at(format_args!("[{index}]")));
            }
        }
        Ok(Self(patterns.into()))
    }

    pub fn matches(&self, event_type: &str) -> bool {
        let fits = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => event_type.starts_with(prefix),
            None => event_type == pattern,
        };
        self.0.is_empty() || self.0.iter().any(fits)
    }

    pub fn as_slice(&self) -> &[String] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patterns(list: &[&str]) -> Result<TypePatterns, Invalid> {
        TypePatterns::parse(list.iter().map(ToString::to_string).collect())
    }

    #[test]
    fn a_pattern_takes_whole_parts_of_a_name_only() {
        let own = patterns(&["order.*", "user.created"]).unwrap();
        let names =
            ["order.paid", "order.item.added", "user.created", "order", "orders.x", "user", ""];
        assert_eq!(
            names.map(|name| own.matches(name)),
            [true, true, true, false, false, false, false]
        );
        assert!(patterns(&["*"]).unwrap().matches("") && patterns(&[]).unwrap().matches("x"));
        for bad in ["", "order*", "*.paid", ".*", "a.*.*", "a\n"] {
            assert_eq!(patterns(&["ok", bad]).unwrap_err().field(), "[1]", "{bad}");
        }
    }
}
