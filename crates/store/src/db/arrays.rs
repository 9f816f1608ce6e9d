//! PostgreSQL statements that take rows as one array for each column.

use sqlx::{
    Arguments, AssertSqlSafe, Encode, Postgres, Type,
    error::BoxDynError,
    postgres::{PgArguments, PgBindIterExt},
    query::Query,
};

use super::{Cell, Kind, Rows};

/// Gathers parameters. Each method returns the SQL that stands for what it took.
#[derive(Default)]
pub(crate) struct Arrays {
    arguments: PgArguments,
    error: Option<BoxDynError>,
}

/// One statement with its parameters.
#[derive(Clone)]
pub(crate) struct Compound {
    sql: String,
    arguments: PgArguments,
}

impl Arrays {
    pub fn bind<'q>(&mut self, value: impl Encode<'q, Postgres> + Type<Postgres>) -> String {
        self.error = self.error.take().or(self.arguments.add(value).err());
        format!("${}", self.arguments.len())
    }

    /// An `INSERT`, which a `WHERE` may follow.
    pub fn insert(&mut self, rows: &Rows<'_>) -> String {
        self.insert_with(rows, |_| "")
    }

    /// The same, with `tail` of each column's name after its value.
    pub fn insert_with(&mut self, rows: &Rows<'_>, tail: impl Fn(&str) -> &'static str) -> String {
        let columns = rows.columns();
        self.arguments.reserve(columns.len(), rows.cells().iter().map(Cell::size).sum());
        let mut values = Vec::with_capacity(columns.len());
        for column in &columns {
            let cells = rows.cells().iter().skip(column.index).step_by(rows.width());
            macro_rules! array {
                ($pattern:pat => $value:expr) => {{
                    let values = cells.map(|cell| match cell {
                        $pattern => Some($value),
                        _ => None,
                    });
                    self.bind(values.bind_iter())
                }};
            }
            let array = match column.kind {
                Kind::Number => array!(Cell::Number(number) => *number),
                Kind::Text => array!(Cell::Text(text) => &**text),
                Kind::Bytes => array!(Cell::Bytes(bytes) => *bytes),
            };
            values.push(format!("unnest({array}){} AS {}", tail(column.name), column.name));
        }
        format!("INSERT {} SELECT * FROM (SELECT {}) new", rows.head(&columns), values.join(", "))
    }

    pub fn finish(self, sql: String) -> sqlx::Result<Compound> {
        match self.error {
            Some(error) => Err(sqlx::Error::Encode(error)),
            None => Ok(Compound { sql, arguments: self.arguments }),
        }
    }
}

impl Compound {
    pub(super) fn inserting(rows: &Rows<'_>) -> sqlx::Result<Self> {
        let mut arrays = Arrays::default();
        let sql = format!("{} {}", arrays.insert(rows), rows.on_conflict());
        arrays.finish(sql)
    }

    pub(super) fn query(self) -> Query<'static, Postgres, PgArguments> {
        sqlx::query_with(AssertSqlSafe(self.sql), self.arguments)
    }
}

impl Cell<'_> {
    /// Its bytes in an array, with room to spare for the array's head.
    fn size(&self) -> usize {
        16 + match self {
            Self::Null | Self::Number(_) => 0,
            Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
        }
    }
}
