//! `randomblob`. SQLite's own holds a lock of the whole process while it fills the blob, and every write needs that lock.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::ptr::null_mut;

use rusqlite::{Connection, ffi};

/// Through SQLite's own interface, so that the argument is read as usual, and the blob is counted and never copied.
pub(crate) fn install(db: &Connection) -> rusqlite::Result<()> {
    // SAFETY: the handle is that of an open connection, the name ends in a NUL, and the function keeps no data.
    let code = unsafe {
        ffi::sqlite3_create_function_v2(
            db.handle(),
            c"randomblob".as_ptr(),
            1,
            ffi::SQLITE_UTF8 | ffi::SQLITE_INNOCUOUS,
            null_mut(),
            Some(random_blob),
            None,
            None,
            None,
        )
    };
    if code == ffi::SQLITE_OK {
        Ok(())
    } else {
        Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), None))
    }
}

unsafe extern "C" fn random_blob(
    context: *mut ffi::sqlite3_context,
    _: c_int,
    args: *mut *mut ffi::sqlite3_value,
) {
    // SAFETY: SQLite passes a live context and the one argument. The blob has `length` bytes, which are set before they
    // become a slice, and SQLite frees it.
    unsafe {
        let length = ffi::sqlite3_value_int64(*args).max(1);
        let longest =
            ffi::sqlite3_limit(ffi::sqlite3_context_db_handle(context), ffi::SQLITE_LIMIT_LENGTH, -1);
        if length > longest.into() {
            return ffi::sqlite3_result_error_toobig(context);
        }
        let blob = ffi::sqlite3_malloc(length as c_int).cast::<u8>();
        if blob.is_null() {
            return ffi::sqlite3_result_error_nomem(context);
        }
        blob.write_bytes(0, length as usize);
        rand::fill(std::slice::from_raw_parts_mut(blob, length as usize));
        ffi::sqlite3_result_blob(context, blob.cast(), length as c_int, Some(ffi::sqlite3_free));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn answers_are_like_those_of_stock_sqlite() {
        let stock = rusqlite::Connection::open_in_memory().unwrap();
        let ours = rusqlite::Connection::open_in_memory().unwrap();
        super::install(&ours).unwrap();
        for size in ["16", "0", "-3", "NULL", "2.9", "'12 bytes'", "1e10"] {
            let sql = format!("SELECT typeof(randomblob({size})) || length(randomblob({size}))");
            let answer = |db: &rusqlite::Connection| db.query_one(&sql, [], |row| row.get::<_, String>(0));
            assert_eq!(answer(&ours), answer(&stock), "{size}");
        }
        let distinct = "SELECT count(DISTINCT randomblob(16)) FROM json_each('[0, 0, 0]')";
        assert_eq!(ours.query_one(distinct, [], |row| row.get(0)), Ok(3));
    }
}
