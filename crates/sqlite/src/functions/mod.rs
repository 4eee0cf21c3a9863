//! The SQL functions and table modules that applications expect beyond stock SQLite's.
//!
//! | module | job |
//! |---|---|
//! | `vec0` | sqlite-vec, and what keeps its faults from the data |
//! | `vector` | libSQL's vector functions |
//! | `vector_format` | its vectors, as blobs and as text |
//! | `regexp` | the `REGEXP` operator |
//! | `percentile` | `median` and the percentiles |
//! | `series` | `generate_series` |
//! | `counted` | memory that a function keeps outside SQLite's allocator |

mod counted;
mod percentile;
mod regexp;
mod series;
pub(crate) mod vec0;
mod vector;
mod vector_format;

use std::borrow::Cow;
use std::sync::Arc;

use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ffi};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::connection::guard::Guard;

/// A function that may be used in a schema, since it has no side effect.
const HARMLESS: FunctionFlags = FunctionFlags::SQLITE_UTF8.union(FunctionFlags::SQLITE_INNOCUOUS);
/// One that may also be indexed.
const PURE: FunctionFlags = HARMLESS.union(FunctionFlags::SQLITE_DETERMINISTIC);
/// To hash more than this is a long step.
const LONG_HASH_BYTES: usize = 64 << 10;

/// Call it before a host's set-up, so that the host's functions of the same names take their place.
pub(crate) fn install(db: &Connection, guard: &Arc<Guard>) -> rusqlite::Result<()> {
    install_modules(db)?;
    vector::install(db)?;
    regexp::install(db, guard.clone())?;
    percentile::install(db, guard)?;
    db.create_scalar_function("uuid4", 0, HARMLESS, |_| Ok(Uuid::new_v4().to_string()))?;
    db.create_scalar_function("uuid7", 0, HARMLESS, |_| Ok(Uuid::now_v7().to_string()))?;
    let guard = guard.clone();
    db.create_scalar_function("sha256", 1, PURE, move |context| {
        let Some(bytes) = bytes_of(context.get_raw(0)) else { return Ok(None) };
        if bytes.len() > LONG_HASH_BYTES {
            begin_long_step(&guard)?;
        }
        Ok(Some(Sha256::digest(bytes).to_vec()))
    })
}

/// The table modules alone. Only its module knows which tables are a virtual table's own.
pub(crate) fn install_modules(db: &Connection) -> rusqlite::Result<()> {
    vec0::install(db)?;
    series::install(db)
}

/// A value as `CAST(… AS BLOB)` gives it. None for NULL.
fn bytes_of(value: ValueRef<'_>) -> Option<Cow<'_, [u8]>> {
    match value {
        ValueRef::Null => None,
        ValueRef::Integer(integer) => Some(integer.to_string().into_bytes().into()),
        ValueRef::Real(real) => Some(format!("{real:?}").into_bytes().into()),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Some(bytes.into()),
    }
}

/// SQLite asks whether to go on only every so many steps, so a step that may be long asks first.
fn begin_long_step(guard: &Guard) -> rusqlite::Result<()> {
    if guard.allows_long_step() { Ok(()) } else { Err(failure(ffi::SQLITE_INTERRUPT)) }
}

fn failure(code: i32) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), None)
}

fn refusal(message: impl Into<String>) -> rusqlite::Error {
    rusqlite::Error::UserFunctionError(message.into().into())
}
