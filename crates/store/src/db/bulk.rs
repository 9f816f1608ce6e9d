//! Inserts many rows with prepared statements of a few shapes.

use std::borrow::Cow;

use sqlx::{Arguments, AssertSqlSafe, Executor, SqliteConnection, sqlite::SqliteArguments};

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

pub(super) struct Column {
    /// Its place in a row.
    pub index: usize,
    pub name: &'static str,
    pub kind: Kind,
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

    /// Without those that are null in every row, which cost as much to pass as any other.
    pub(super) fn columns(&self) -> Vec<Column> {
        let is_used = |column: &Column| {
            let mut cells = self.cells.iter().skip(column.index).step_by(self.width());
            column.index == 0 || cells.any(|cell| !matches!(cell, Cell::Null))
        };
        let columns = self.table.columns.iter().enumerate();
        columns.map(|(index, &(name, kind))| Column { index, name, kind }).filter(is_used).collect()
    }

    pub(super) fn head(&self, columns: &[Column]) -> String {
        let names: Vec<_> = columns.iter().map(|column| column.name).collect();
        format!("INTO {} ({})", self.table.name, names.join(", "))
    }

    pub(super) fn on_conflict(&self) -> &'static str {
        self.table.on_conflict
    }

    /// The cells of `columns` in some of the rows.
    pub(super) fn pick<'r>(
        &self,
        rows: &'r [Cell<'a>],
        columns: &'r [Column],
    ) -> impl Iterator<Item = &'r Cell<'a>> + use<'a, 'r> {
        let rows = rows.chunks(self.width());
        rows.flat_map(|row| columns.iter().filter_map(|column| row.get(column.index)))
    }

    /// `OR FAIL` spares a statement journal: after a failure the whole transaction is dropped.
    pub(super) fn sqlite_insert(&self, columns: &[Column], source: &str) -> String {
        format!("INSERT OR FAIL {} {source} {}", self.head(columns), self.on_conflict())
    }

    /// A statement has room for a power of two of rows, and skips those that are null.
    pub(super) async fn insert_sqlite(
        &self,
        connection: &mut SqliteConnection,
    ) -> sqlx::Result<()> {
        let columns = self.columns();
        for chunk in self.cells.chunks(self.width() * SQLITE_MAX_ROWS) {
            let rows = (chunk.len() / self.width()).next_power_of_two();
            let arguments = sqlite_arguments(self.pick(chunk, &columns), rows * columns.len())?;
            let source =
                format!("SELECT * FROM ({}) WHERE column1 NOT NULL", values(&columns, rows));
            let sql = self.sqlite_insert(&columns, &source);
            connection.execute(sqlx::query_with(AssertSqlSafe(sql), arguments)).await?;
        }
        Ok(())
    }
}

pub(super) fn values(columns: &[Column], rows: usize) -> String {
    let row = format!("({}?)", "?,".repeat(columns.len() - 1));
    format!("VALUES {row}{}", format!(",{row}").repeat(rows - 1))
}

fn sqlite_arguments<'a>(
    cells: impl Iterator<Item = &'a Cell<'a>>,
    count: usize,
) -> sqlx::Result<SqliteArguments> {
    let mut arguments = SqliteArguments::default();
    arguments.reserve(count, 0);
    for cell in cells.chain(std::iter::repeat(&Cell::Null)).take(count) {
        let added = match cell {
            Cell::Null => arguments.add(None::<i64>),
            Cell::Number(number) => arguments.add(number),
            Cell::Text(text) => arguments.add(&**text),
            Cell::Bytes(bytes) => arguments.add(*bytes),
        };
        added.map_err(sqlx::Error::Encode)?;
    }
    Ok(arguments)
}
