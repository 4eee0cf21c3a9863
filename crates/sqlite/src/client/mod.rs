//! A host's typed client. It speaks only through a session, so the writer may be anywhere.

mod batch;
mod decode;
mod handle;
mod params;
mod transaction;

pub use batch::Batch;
use dormouse_core::sql::{Operation, Outcome, Rows};
use dormouse_core::{Error, ErrorCode, Result};
pub use handle::{Sqlite, SqliteExt};
pub use params::{Named, Params, ToValue};
pub use transaction::Transaction;

/// What a statement changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// The rows that it inserted, updated or deleted.
    pub rows_affected: u64,
    /// The rowid of the last row that this call or its transaction inserted, or 0 if there is none.
    pub last_insert_rowid: i64,
}

impl Executed {
    fn of(rows: &Rows) -> Self {
        Self {
            rows_affected: rows.rows_affected,
            last_insert_rowid: rows.last_insert_rowid.unwrap_or_default(),
        }
    }
}

fn operation(sql: &str, params: impl Params, want_rows: bool) -> Result<Operation> {
    params::statement(sql, params, want_rows).map(Operation::Execute)
}

fn only(mut results: Vec<Result<Outcome>>) -> Result<Outcome> {
    results.pop().ok_or_else(unexpected)?
}

fn rows(outcome: Outcome) -> Result<Rows> {
    if let Outcome::Rows(rows) = outcome { Ok(rows) } else { Err(unexpected()) }
}

fn unexpected() -> Error {
    Error::new(
        ErrorCode::Unknown,
        "the writer's answer does not fit the request; run one release on all hosts",
    )
}
