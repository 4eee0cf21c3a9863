//! SQLite's errors, as callers see them.

use std::ffi::c_int;

use dormouse_core::sql::text::many_statements;
use dormouse_core::{Access, BranchRef, Error, ErrorCode};
use dormouse_store::Tuning;
use rusqlite::ffi;

/// Keeps SQLite's own message, and its name for the extended result code.
pub(crate) fn from_sqlite(error: rusqlite::Error) -> Error {
    match error {
        rusqlite::Error::SqliteFailure(code, message) => {
            Error::sql(name_of(code.extended_code), message.unwrap_or_else(|| code.to_string()))
        }
        rusqlite::Error::SqlInputError { error, msg, .. } => Error::sql(name_of(error.extended_code), msg),
        rusqlite::Error::MultipleStatement => many_statements(),
        other => Error::sql("SQLITE_MISUSE", other.to_string()).with_source(other),
    }
}

/// Versions of rusqlite differ in the type of an extended code.
fn name_of(extended_code: impl Into<c_int>) -> &'static str {
    name(extended_code.into())
}

pub(crate) const READ_ONLY: &str = "SQLITE_READONLY";

/// The error for a write to a branch that is read-only. One that is blocked is stopping, and its transactions may end.
pub(crate) fn read_only(target: &BranchRef, tuning: &Tuning) -> Option<Error> {
    if tuning.access != Access::ReadOnly {
        return None;
    }
    let refusal = tuning.access.refusal(target)?;
    Some(Error::sql(READ_ONLY, refusal.message()))
}

/// An error after some of the work was committed. It must not invite a retry, which would do that twice.
pub(crate) fn after_commits(error: Error) -> Error {
    if !error.retryable() {
        return error;
    }
    let message = format!("earlier statements may be committed, so look before you repeat them: {error}");
    Error::new(ErrorCode::OutcomeUnknown, message).with_source(error)
}

fn name(code: c_int) -> &'static str {
    macro_rules! names {
        ($($name:ident)*) => { &[$((ffi::$name, stringify!($name))),*] };
    }
    const NAMES: &[(c_int, &str)] = names![
        SQLITE_INTERNAL SQLITE_PERM SQLITE_ABORT SQLITE_BUSY SQLITE_LOCKED SQLITE_NOMEM SQLITE_READONLY
        SQLITE_INTERRUPT SQLITE_IOERR SQLITE_CORRUPT SQLITE_NOTFOUND SQLITE_FULL SQLITE_CANTOPEN
        SQLITE_SCHEMA SQLITE_TOOBIG SQLITE_CONSTRAINT SQLITE_MISMATCH SQLITE_MISUSE SQLITE_AUTH SQLITE_RANGE
        SQLITE_NOTADB SQLITE_ABORT_ROLLBACK SQLITE_BUSY_SNAPSHOT SQLITE_CORRUPT_INDEX SQLITE_CORRUPT_VTAB
        SQLITE_CONSTRAINT_CHECK SQLITE_CONSTRAINT_COMMITHOOK SQLITE_CONSTRAINT_DATATYPE
        SQLITE_CONSTRAINT_FOREIGNKEY SQLITE_CONSTRAINT_FUNCTION SQLITE_CONSTRAINT_NOTNULL
        SQLITE_CONSTRAINT_PINNED SQLITE_CONSTRAINT_PRIMARYKEY SQLITE_CONSTRAINT_ROWID
        SQLITE_CONSTRAINT_TRIGGER SQLITE_CONSTRAINT_UNIQUE SQLITE_CONSTRAINT_VTAB
    ];
    let find = |code| NAMES.iter().find(|(known, _)| *known == code).map(|(_, name)| *name);
    find(code).or_else(|| find(code & 0xff)).unwrap_or("SQLITE_ERROR")
}
