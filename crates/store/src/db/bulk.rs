//! Inserts many rows with prepared statements of a few shapes.

use std::borrow::Cow;

use sqlx::{
    Arguments, AssertSqlSafe, Executor, PgConnection, SqliteConnection, postgres::PgArguments,
    sqlite::SqliteArguments,
};

const SQLITE_MAX_ROWS: usize = 128;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Number,
    Text,
    Bytes,
}

/// The columns that a bulk insert fills. The first is never null.
pub(crate) struct Table {
    pub name: &'static str,
    pub columns: &'static [(&'static str, Kind)],
    /// Empty, or an `ON CONFLICT` clause.
    pub on_conflict: &'static str,
}

pub(crate) enum Cell<'a> {
    Null,
    Number(i64),
    Text(Cow<'a, str>),
    Bytes(&'a [u8]),
}

macro_rules! cells {
    ($($type:ty => $make:expr),+) => {$(
        impl<'a> From<$type> for Cell<'a> {
            fn from(value: $type) -> Self {
                $make(value.into())
            }
        }
    )+};
}

cells!(i64 => Self::Number, i32 => Self::Number, u32 => Self::Number, u16 => Self::Number, bool => Self::Number);
cells!(&'a str => Self::Text, String => Self::Text, &'a [u8] => Self::Bytes);

impl<'a, T: Into<Cell<'a>>> From<Option<T>> for Cell<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub(crate) struct Rows<'a> {
    table: &'static Table,
    cells: Vec<Cell<'a>>,
}

impl<'a> Rows<'a> {
    pub fn of<const N: usize>(
        table: &'static Table,
        rows: impl IntoIterator<Item = [Cell<'a>; N]>,
    ) -> Self {
        debug_assert_eq!(N, table.columns.len());
        Self { table, cells: rows.into_iter().collect::<Vec<_>>().into_flattened() }
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    pub(super) fn cells(&self) -> &[Cell<'a>] {
        &self.cells
    }

    pub(super) fn width(&self) -> usize {
        self.table.columns.len()
    }

    fn head(&self) -> String {
        let names: Vec<_> = self.table.columns.iter().map(|(name, _)| *name).collect();
        format!("INTO {} ({})", self.table.name, names.join(", "))
    }

    fn values(&self, rows: usize) -> String {
        let row = format!("({}?)", "?,".repeat(self.width() - 1));
        format!("VALUES {row}{}", format!(",{row}").repeat(rows - 1))
    }

    /// A statement for just that many rows. `OR FAIL` spares a statement journal: after a failure
    /// the whole transaction is dropped.
    pub(super) fn sqlite_values(&self, rows: usize) -> String {
        format!("INSERT OR FAIL {} {} {}", self.head(), self.values(rows), self.table.on_conflict)
    }

    pub(super) async fn insert_sqlite(
        &self,
        connection: &mut SqliteConnection,
    ) -> sqlx::Result<()> {
        for chunk in self.cells.chunks(self.width() * SQLITE_MAX_ROWS) {
            let mut arguments = SqliteArguments::default();
            let sql = self.sqlite_statement(chunk, &mut arguments)?;
            connection.execute(sqlx::query_with(AssertSqlSafe(sql), arguments)).await?;
        }
        Ok(())
    }

    /// The statement has room for a power of two of rows, and skips those that are null.
    fn sqlite_statement(
        &self,
        cells: &[Cell<'_>],
        arguments: &mut SqliteArguments,
    ) -> sqlx::Result<String> {
        let (width, rows) = (self.width(), (cells.len() / self.width()).next_power_of_two());
        arguments.reserve(rows * width, 0);
        for cell in cells.iter().chain(std::iter::repeat(&Cell::Null)).take(rows * width) {
            let added = match cell {
                Cell::Null => arguments.add(None::<i64>),
                Cell::Number(number) => arguments.add(number),
                Cell::Text(text) => arguments.add(&**text),
                Cell::Bytes(bytes) => arguments.add(*bytes),
            };
            added.map_err(sqlx::Error::Encode)?;
        }
        let (head, values, tail) = (self.head(), self.values(rows), self.table.on_conflict);
        Ok(format!("INSERT OR FAIL {head} SELECT * FROM ({values}) WHERE column1 NOT NULL {tail}"))
    }

    pub(super) async fn insert_postgres(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let mut arguments = PgArguments::default();
        let sql =
            format!("{} {}", self.postgres_statement(&mut arguments)?, self.table.on_conflict);
        connection.execute(sqlx::query_with(AssertSqlSafe(sql), arguments)).await.map(drop)
    }

    /// One array for each column.
    fn postgres_statement(&self, arguments: &mut PgArguments) -> sqlx::Result<String> {
        let mut arrays = Vec::with_capacity(self.width());
        for (index, (_, kind)) in self.table.columns.iter().enumerate() {
            let cells = self.cells.iter().skip(index).step_by(self.width());
            macro_rules! array {
                ($pattern:pat => $value:expr) => {{
                    let values = cells.map(|cell| match cell {
                        $pattern => Some($value),
                        _ => None,
                    });
                    arguments.add(values.collect::<Vec<_>>())
                }};
            }
            let added = match kind {
                Kind::Number => array!(Cell::Number(number) => *number),
                Kind::Text => array!(Cell::Text(text) => &**text),
                Kind::Bytes => array!(Cell::Bytes(bytes) => *bytes),
            };
            added.map_err(sqlx::Error::Encode)?;
            arrays.push(format!("unnest(${})", arguments.len()));
        }
        Ok(format!("INSERT {} SELECT * FROM (SELECT {}) new", self.head(), arrays.join(", ")))
    }
}

/// Two inserts that commit together in one round trip to PostgreSQL. Neither may be empty.
pub(crate) struct Pair<'a> {
    pub rows: [Rows<'a>; 2],
    /// Nothing is inserted if the configuration is past this revision.
    pub revision: i64,
}

impl Pair<'_> {
    /// Returns whether the rows went in.
    pub(super) async fn insert(&self, connection: &mut PgConnection) -> sqlx::Result<bool> {
        let ([first, second], mut arguments) = (&self.rows, PgArguments::default());
        arguments.add(self.revision).map_err(sqlx::Error::Encode)?;
        let (first, second) =
            (first.postgres_statement(&mut arguments)?, second.postgres_statement(&mut arguments)?);
        let guard = "WHERE (SELECT revision FROM counters WHERE id = 1) <= $1";
        let sql = format!("WITH first AS ({first} {guard}) {second} {guard}");
        let result = connection.execute(sqlx::query_with(AssertSqlSafe(sql), arguments)).await?;
        Ok(result.rows_affected() > 0)
    }
}
