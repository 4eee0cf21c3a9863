//! sqlite-vec: the table module `vec0`, and the `vec_` functions.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null, null_mut};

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
