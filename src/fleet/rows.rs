//! What a statement gives, in one form for both engines.

use dormouse_core::sql::Value;

/// The OIDs of some of PostgreSQL's types.
const BOOLEAN: u32 = 16;
const INTEGERS: [u32; 4] = [20, 21, 23, 26];
const FLOATS: [u32; 2] = [700, 701];
const NUMERIC: u32 = 1700;

/// What a statement gave.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Rows {
    /// The names of its columns. None for a statement that gives no rows.
    pub columns: Vec<String>,
    /// Its rows.
    pub rows: Vec<Vec<Cell>>,
    /// How many rows it inserted, changed or deleted.
    pub affected: u64,
}

/// One value.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// `NULL`.
    Null,
    /// PostgreSQL's `boolean`.
    Boolean(bool),
    /// An integer.
    Integer(i64),
    /// SQLite's `REAL`.
    Real(f64),
    /// PostgreSQL's `real` or `double precision`, as it wrote that.
    Float(String),
    /// Its `numeric`, as it wrote that.
    Decimal(String),
    /// Text, or a value of another of PostgreSQL's types as it wrote that.
    Text(String),
    /// SQLite's `BLOB`.
    Blob(Vec<u8>),
}

impl Cell {
    pub(super) fn as_text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(super) fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(integer) => Some(*integer),
            Self::Boolean(boolean) => Some((*boolean).into()),
            Self::Decimal(text) | Self::Text(text) => text.parse().ok(),
            Self::Null | Self::Real(_) | Self::Float(_) | Self::Blob(_) => None,
        }
    }
}

impl From<crate::sqlite::Rows> for Rows {
    fn from(rows: crate::sqlite::Rows) -> Self {
        let cell = |value| match value {
            Value::Null => Cell::Null,
            Value::Integer(integer) => Cell::Integer(integer),
            Value::Real(real) => Cell::Real(real),
            Value::Text(text) => Cell::Text(text),
            Value::Blob(bytes) => Cell::Blob(bytes),
        };
        Self {
            columns: rows.columns.iter().map(|column| column.name.clone()).collect(),
            affected: rows.rows_affected,
            rows: rows.rows.into_iter().map(|row| row.into_iter().map(cell).collect()).collect(),
        }
    }
}

#[doc(hidden)]
impl From<dormouse_postgres::Rows> for Rows {
    fn from(rows: dormouse_postgres::Rows) -> Self {
        let cell = |(value, (_, oid)): (Option<String>, &(String, u32))| match value {
            None => Cell::Null,
            Some(text) if *oid == BOOLEAN => Cell::Boolean(text == "t"),
            Some(text) if INTEGERS.contains(oid) => text.parse().map_or(Cell::Text(text), Cell::Integer),
            Some(text) if FLOATS.contains(oid) => Cell::Float(text),
            Some(text) if *oid == NUMERIC => Cell::Decimal(text),
            Some(text) => Cell::Text(text),
        };
        let count = rows.tag.rsplit(' ').next().and_then(|count| count.parse().ok());
        Self {
            affected: count.filter(|_| !rows.tag.starts_with("SELECT")).unwrap_or(0),
            rows: rows
                .rows
                .into_iter()
                .map(|row| row.into_iter().zip(&rows.columns).map(cell).collect())
                .collect(),
            columns: rows.columns.into_iter().map(|(name, _)| name).collect(),
        }
    }
}
