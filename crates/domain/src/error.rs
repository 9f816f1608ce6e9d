//! The error for input that is refused.

use std::fmt;

/// A bad value: which field holds it, what is wrong and how to fix it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Invalid {
    field: String,
    problem: String,
}

impl Invalid {
    /// `problem` says what is wrong and the fix. Callers add the field with [`Invalid::at`].
    pub fn new(problem: impl Into<String>) -> Self {
        Self { field: String::new(), problem: problem.into() }
    }

    /// Puts `parent` in front of the field path.
    #[must_use]
    pub fn at(mut self, parent: impl fmt::Display) -> Self {
        self.field = match self.field.as_str() {
            "" => parent.to_string(),
            index if index.starts_with('[') => format!("{parent}{index}"),
            field => format!("{parent}.{field}"),
        };
        self
    }

    pub fn field(&self) -> &str {
        &self.field
    }

    pub fn problem(&self) -> &str {
        &self.problem
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.field.is_empty() {
            write!(f, "{}: ", self.field)?;
        }
        f.write_str(&self.problem)
    }
}

/// Names the field of a failed check.
pub trait At {
    #[must_use]
    fn at(self, field: impl fmt::Display) -> Self;
}

impl<T> At for Result<T, Invalid> {
    fn at(self, field: impl fmt::Display) -> Self {
        self.map_err(|invalid| invalid.at(field))
    }
}
