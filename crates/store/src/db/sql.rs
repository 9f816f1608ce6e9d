//! Statements that are written by hand, once for both databases.

use std::fmt::Write;

use sea_orm::{
    ConnectionTrait, DbBackend, DbErr, FromQueryResult, Statement, TryGetableMany, Value,
};

/// One parameter that holds a whole list, so that a statement has one shape for every length.
#[derive(Clone)]
pub(crate) enum List {
    Numbers(Vec<i64>),
    Texts(Vec<String>),
}

impl FromIterator<i64> for List {
    fn from_iter<I: IntoIterator<Item = i64>>(items: I) -> Self {
        Self::Numbers(items.into_iter().collect())
    }
}

impl FromIterator<String> for List {
    fn from_iter<I: IntoIterator<Item = String>>(items: I) -> Self {
        Self::Texts(items.into_iter().collect())
    }
}

/// The spelling for the database of `db`.
pub(crate) fn pick<T>(db: &impl ConnectionTrait, sqlite: T, postgres: T) -> T {
    if db.get_database_backend() == DbBackend::Postgres { postgres } else { sqlite }
}

#[derive(Clone)]
enum Parameter {
    Value(Value),
    List(List),
}

/// SQL with `?` for each parameter. A [`List`] goes in `IN (?)` or `NOT IN (?)`.
#[derive(Clone, Default)]
pub(crate) struct Sql {
    text: String,
    parameters: Vec<Parameter>,
}

impl Sql {
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), parameters: Vec::new() }
    }

    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.parameters.push(Parameter::Value(value.into()));
        self
    }

    pub fn list<T>(mut self, items: impl IntoIterator<Item = T>) -> Self
    where
        List: FromIterator<T>,
    {
        self.parameters.push(Parameter::List(items.into_iter().collect()));
        self
    }

    /// Appends text, whose parameters are bound next.
    pub fn push(mut self, text: &str) -> Self {
        self.text.push(' ');
        self.text.push_str(text);
        self
    }

    pub fn append(mut self, other: &Self) -> Self {
        self.parameters.extend(other.parameters.iter().cloned());
        self.push(&other.text)
    }

    /// Appends `AND` and a test of one parameter, if there is a value for it.
    pub fn and(self, test: &str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.push("AND").push(test).bind(value),
            None => self,
        }
    }

    /// Appends a table called `pair`, with the columns `number` and `name`.
    pub fn pairs(self, db: &impl ConnectionTrait, pairs: Vec<(i64, String)>) -> Self {
        if pick(db, true, false) {
            let table =
                "(SELECT value ->> 0 AS number, value ->> 1 AS name FROM json_each(?)) pair";
            return self.push(table).bind(serde_json::json!(pairs).to_string());
        }
        let (numbers, names): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        self.push("unnest(?, ?) pair (number, name)").bind(numbers).bind(names)
    }

    pub async fn execute(self, db: &impl ConnectionTrait) -> Result<u64, DbErr> {
        Ok(db.execute_raw(self.build(db)).await?.rows_affected())
    }

    /// Rows as entities, by the names of their columns.
    pub async fn models<M: FromQueryResult>(
        self,
        db: &impl ConnectionTrait,
    ) -> Result<Vec<M>, DbErr> {
        let rows = db.query_all_raw(self.build(db)).await?;
        rows.iter().map(|row| M::from_query_result(row, "")).collect()
    }

    /// Rows as tuples or single values.
    pub async fn all<T: TryGetableMany>(self, db: &impl ConnectionTrait) -> Result<Vec<T>, DbErr> {
        let rows = db.query_all_raw(self.build(db)).await?;
        rows.iter().map(|row| row.try_get_many_by_index()).collect()
    }

    pub async fn first<T: TryGetableMany>(
        self,
        db: &impl ConnectionTrait,
    ) -> Result<Option<T>, DbErr> {
        Ok(self.all(db).await?.into_iter().next())
    }

    /// The row of a statement that always gives one.
    pub async fn one<T: TryGetableMany>(self, db: &impl ConnectionTrait) -> Result<T, DbErr> {
        self.first(db).await?.ok_or_else(|| DbErr::RecordNotFound("a row is missing".to_owned()))
    }

    fn build(self, db: &impl ConnectionTrait) -> Statement {
        let postgres = pick(db, false, true);
        let (mut sql, mut values) = (String::with_capacity(self.text.len() + 64), Vec::new());
        let mut pieces = self.text.split('?');
        for (parameter, piece) in self.parameters.into_iter().zip(pieces.by_ref()) {
            let number = values.len() + 1;
            let _ = match (&parameter, postgres) {
                (Parameter::Value(_), false) => write!(sql, "{piece}?"),
                (Parameter::Value(_), true) => write!(sql, "{piece}${number}"),
                (Parameter::List(_), false) => write!(sql, "{piece}SELECT value FROM json_each(?)"),
                // `NOT IN` of a subquery is a hash lookup, and `= ANY` an index scan.
                (Parameter::List(_), true) => match piece.strip_suffix("IN (") {
                    Some(start) if !start.ends_with("NOT ") => {
                        write!(sql, "{start}= ANY(${number}")
                    }
                    _ => write!(sql, "{piece}SELECT unnest(${number})"),
                },
            };
            values.push(match parameter {
                Parameter::Value(value) => value,
                Parameter::List(List::Numbers(items)) if postgres => items.into(),
                Parameter::List(List::Texts(items)) if postgres => items.into(),
                Parameter::List(List::Numbers(items)) => {
                    serde_json::json!(items).to_string().into()
                }
                Parameter::List(List::Texts(items)) => serde_json::json!(items).to_string().into(),
            });
        }
        sql.extend(pieces);
        Statement::from_sql_and_values(db.get_database_backend(), sql, values)
    }
}
