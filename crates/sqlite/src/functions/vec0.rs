//! sqlite-vec: the table module `vec0`, and the `vec_` functions. And what keeps two faults of `vec0` from the data.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null, null_mut};

use dormouse_core::Error;
use dormouse_core::sql::text::Words;
use rusqlite::{Connection, ffi};

type EntryPoint = unsafe extern "C" fn(*mut ffi::sqlite3, *mut *mut c_char, *const c_void) -> c_int;

/// On this connection alone. As an automatic extension it would reach the host's own connections too.
pub(super) fn install(db: &Connection) -> rusqlite::Result<()> {
    let mut message = null_mut();
    // SAFETY: the crate declares the function with no parameters, and in C it is an extension's usual entry point. It is
    // built into the program, so it reads no table of routines. The handle is that of an open connection, and the message
    // is null or SQLite's to free.
    let code = unsafe {
        let start = std::mem::transmute::<unsafe extern "C" fn(), EntryPoint>(sqlite_vec::sqlite3_vec_init);
        let code = start(db.handle(), &raw mut message, null());
        ffi::sqlite3_free(message.cast());
        code
    };
    if code == ffi::SQLITE_OK { Ok(()) } else { Err(super::failure(code)) }
}

/// `vec0` lets its table be renamed, but leaves the tables that have its data, and then cannot find them.
pub(crate) fn check_rename(db: &Connection, sql: &str) -> Result<(), Error> {
    let mut words = Words::new(sql);
    if !(words.accept(&["alter"]) && words.accept(&["table"])) {
        return Ok(());
    }
    let first = words.name();
    let name = if words.accept(&["."]) { words.name() } else { first };
    if words.accept(&["rename"]) && name.is_some_and(|name| tables(db).contains(&name.to_ascii_lowercase())) {
        return Err(Error::sql(
            "SQLITE_ERROR",
            "a vec0 table cannot be renamed; create another, and copy the rows",
        ));
    }
    Ok(())
}

/// Whether `sql` may write to a `vec0` table. One that fails halfway through a row does not undo that half.
pub(crate) fn is_named_in(db: &Connection, sql: &str) -> bool {
    let sql = sql.to_ascii_lowercase();
    let is_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    tables(db).iter().any(|name| {
        sql.match_indices(name)
            .any(|(at, _)| !sql[..at].ends_with(is_word) && !sql[at + name.len()..].starts_with(is_word))
    })
}

/// Their names, in lower case.
fn tables(db: &Connection) -> Vec<String> {
    const QUERY: &str = "SELECT lower(name) FROM (SELECT * FROM sqlite_schema UNION ALL SELECT * FROM sqlite_temp_schema) \
                         WHERE type = 'table' AND rootpage = 0 AND sql LIKE '%using%vec0%'";
    // If this fails, so does the statement that it is asked for.
    db.prepare(QUERY)
        .and_then(|mut query| query.query_map([], |row| row.get(0))?.collect())
        .unwrap_or_default()
}
