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

    fn head(&self) -> String {
        let names: Vec<_> = self.table.columns.iter().map(|(name, _)| *name).collect();
        format!("INTO {} ({}) SELECT * FROM", self.table.name, names.join(", "))
    }

    /// Each statement has room for a power of two of rows. Those left unbound are null, and skipped.
    /// `OR FAIL` spares a statement journal: after a failure the whole transaction is dropped.
    pub(super) async fn insert_sqlite(
        &self,
        connection: &mut SqliteConnection,
    ) -> sqlx::Result<()> {
        let width = self.table.columns.len();
        let (head, row) = (self.head(), format!("({}?)", "?,".repeat(width - 1)));
        let (mut sql, mut arguments) = (String::new(), SqliteArguments::default());
        for chunk in self.cells.chunks(width * SQLITE_MAX_ROWS) {
            let more = format!(",{row}").repeat((chunk.len() / width).next_power_of_two() - 1);
            let tail = self.table.on_conflict;
            sql.extend([
                "INSERT OR FAIL ",
                &head,
                " (VALUES ",
                &row,
                &more,
                ") WHERE column1 NOT NULL ",
                tail,
            ]);
            arguments.reserve(chunk.len(), 0);
            for cell in chunk {
                let added = match cell {
                    Cell::Null => arguments.add(None::<i64>),
                    Cell::Number(number) => arguments.add(number),
                    Cell::Text(text) => arguments.add(&**text),
                    Cell::Bytes(bytes) => arguments.add(*bytes),
                };
                added.map_err(sqlx::Error::Encode)?;
            }
            let (sql, arguments) = (std::mem::take(&mut sql), std::mem::take(&mut arguments));
            connection.execute(sqlx::query_with(AssertSqlSafe(sql), arguments)).await?;
        }
        Ok(())
    }

    /// One array for each column.
    pub(super) async fn insert_postgres(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let (width, mut arguments) = (self.table.columns.len(), PgArguments::default());
        for (index, (_, kind)) in self.table.columns.iter().enumerate() {
            let cells = self.cells.iter().skip(index).step_by(width);
            macro_rules! array {
                ($pattern:pat => $value:expr) => {
                    arguments.add(
                        cells
                            .map(|cell| if let $pattern = cell { Some($value) } else { None })
                            .collect::<Vec<_>>(),
                    )
                };
            }
            let added = match kind {
                Kind::Number => array!(Cell::Number(number) => *number),
                Kind::Text => array!(Cell::Text(text) => &**text),
                Kind::Bytes => array!(Cell::Bytes(bytes) => *bytes),
            };
            added.map_err(sqlx::Error::Encode)?;
        }
        let arrays: Vec<_> = (1..=width).map(|number| format!("unnest(${number})")).collect();
        let sql = format!(
            "INSERT {} (SELECT {}) new {}",
            self.head(),
            arrays.join(", "),
            self.table.on_conflict
        );
        connection.execute(sqlx::query_with(AssertSqlSafe(sql), arguments)).await.map(drop)
    }
}
