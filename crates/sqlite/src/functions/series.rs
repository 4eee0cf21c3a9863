//! `generate_series(START, STOP, STEP)`.
//!
//! rusqlite's own gives other rows than SQLite's shell for a negative step, refuses floats, and overflows. This uses
//! SQLite's interface directly, because rusqlite's for table modules differs between the releases that Dormouse accepts.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use rusqlite::{Connection, ffi};

/// The columns after `value`, in the order of the arguments.
const ARGUMENTS: usize = 3;

/// With no `xCreate`, it is a function alone.
static MODULE: ffi::sqlite3_module = ffi::sqlite3_module {
    xConnect: Some(connect),
    xBestIndex: Some(best_index),
    xDisconnect: Some(disconnect),
    xOpen: Some(open),
    xClose: Some(close),
    xFilter: Some(filter),
    xNext: Some(next),
    xEof: Some(is_at_end),
    xColumn: Some(column),
    xRowid: Some(rowid),
    // SAFETY: the rest is a version and optional functions, for which zeros are valid.
    ..unsafe { std::mem::zeroed() }
};

#[repr(C)]
struct Cursor {
    base: ffi::sqlite3_vtab_cursor,
    /// The start, the stop and the step.
    arguments: [i64; ARGUMENTS],
    /// None after the last.
    value: Option<i64>,
}

impl Cursor {
    fn go_to(&mut self, value: Option<i64>) {
        let [_, stop, step] = self.arguments;
        self.value = value.filter(|value| if step < 0 { *value >= stop } else { *value <= stop });
    }
}

pub(super) fn install(db: &Connection) -> rusqlite::Result<()> {
    // SAFETY: the handle is that of an open connection, and the name and the module are static.
    let code = unsafe {
        ffi::sqlite3_create_module_v2(db.handle(), c"generate_series".as_ptr(), &MODULE, null_mut(), None)
    };
    if code == ffi::SQLITE_OK { Ok(()) } else { Err(super::failure(code)) }
}

unsafe extern "C" fn connect(
    db: *mut ffi::sqlite3,
    _: *mut c_void,
    _: c_int,
    _: *const *const c_char,
    table: *mut *mut ffi::sqlite3_vtab,
    _: *mut *mut c_char,
) -> c_int {
    // SAFETY: SQLite passes its connection and a place for the table, which starts as zeros and is freed by `disconnect`.
    unsafe {
        let code = ffi::sqlite3_declare_vtab(
            db,
            c"CREATE TABLE x(value, start HIDDEN, stop HIDDEN, step HIDDEN)".as_ptr(),
        );
        if code == ffi::SQLITE_OK {
            ffi::sqlite3_vtab_config(db, ffi::SQLITE_VTAB_INNOCUOUS);
            *table = Box::into_raw(Box::new(std::mem::zeroed()));
        }
        code
    }
}

unsafe extern "C" fn disconnect(table: *mut ffi::sqlite3_vtab) -> c_int {
    // SAFETY: `connect` made it, and SQLite is done with it.
    drop(unsafe { Box::from_raw(table) });
    ffi::SQLITE_OK
}

/// Asks for the arguments in their order. A plan that lacks one that was given cannot be used.
unsafe extern "C" fn best_index(table: *mut ffi::sqlite3_vtab, plan: *mut ffi::sqlite3_index_info) -> c_int {
    // SAFETY: SQLite passes a live table and plan, whose two arrays have `nConstraint` items. It frees the message.
    unsafe {
        let constraint = |index: usize| &*(*plan).aConstraint.add(index);
        for argument in 1..=ARGUMENTS as c_int {
            let given: Vec<_> = (0..(*plan).nConstraint as usize)
                .filter(|index| constraint(*index).iColumn == argument)
                .filter(|index| c_int::from(constraint(*index).op) == ffi::SQLITE_INDEX_CONSTRAINT_EQ)
                .collect();
            match given.iter().find(|index| constraint(**index).usable != 0) {
                Some(index) => {
                    let usage = &mut *(*plan).aConstraintUsage.add(*index);
                    (usage.argvIndex, usage.omit) = (argument, 1);
                }
                None if !given.is_empty() => return ffi::SQLITE_CONSTRAINT,
                None if argument == ARGUMENTS as c_int => {}
                None => {
                    ffi::sqlite3_free((*table).zErrMsg.cast());
                    (*table).zErrMsg =
                        ffi::sqlite3_mprintf(c"generate_series needs a start and a stop".as_ptr());
                    return ffi::SQLITE_ERROR;
                }
            }
        }
        ((*plan).estimatedCost, (*plan).estimatedRows) = (1000.0, 1000);
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn open(_: *mut ffi::sqlite3_vtab, cursor: *mut *mut ffi::sqlite3_vtab_cursor) -> c_int {
    let new = Cursor {
        base: ffi::sqlite3_vtab_cursor { pVtab: null_mut() },
        arguments: [0; ARGUMENTS],
        value: None,
    };
    // SAFETY: SQLite passes a place for the cursor, which begins with SQLite's part and is freed by `close`.
    unsafe { *cursor = Box::into_raw(Box::new(new)).cast() };
    ffi::SQLITE_OK
}

unsafe extern "C" fn close(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: `open` made it, and SQLite is done with it.
    drop(unsafe { Box::from_raw(cursor.cast::<Cursor>()) });
    ffi::SQLITE_OK
}

/// A NULL among the arguments gives no rows, and a step of 0 is 1.
unsafe extern "C" fn filter(
    cursor: *mut ffi::sqlite3_vtab_cursor,
    _: c_int,
    _: *const c_char,
    count: c_int,
    values: *mut *mut ffi::sqlite3_value,
) -> c_int {
    // SAFETY: `open` made the cursor, and SQLite passes the two or three values that `best_index` asked for.
    unsafe {
        let cursor = &mut *cursor.cast::<Cursor>();
        let values = std::slice::from_raw_parts(values, count as usize);
        let integer = |index: usize| values.get(index).map_or(0, |value| ffi::sqlite3_value_int64(*value));
        cursor.arguments = [integer(0), integer(1), if integer(2) == 0 { 1 } else { integer(2) }];
        let has_null = values.iter().any(|value| ffi::sqlite3_value_type(*value) == ffi::SQLITE_NULL);
        cursor.go_to((!has_null).then_some(integer(0)));
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn next(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: `open` made it.
    let cursor = unsafe { &mut *cursor.cast::<Cursor>() };
    cursor.go_to(cursor.value.and_then(|value| value.checked_add(cursor.arguments[2])));
    ffi::SQLITE_OK
}

unsafe extern "C" fn is_at_end(cursor: *mut ffi::sqlite3_vtab_cursor) -> c_int {
    // SAFETY: `open` made it.
    unsafe { (*cursor.cast::<Cursor>()).value.is_none().into() }
}

unsafe extern "C" fn column(
    cursor: *mut ffi::sqlite3_vtab_cursor,
    context: *mut ffi::sqlite3_context,
    index: c_int,
) -> c_int {
    // SAFETY: `open` made the cursor, and SQLite passes a live context.
    unsafe {
        let Cursor { arguments: [start, stop, step], value, .. } = *cursor.cast::<Cursor>();
        ffi::sqlite3_result_int64(context, [value.unwrap_or_default(), start, stop, step][index as usize]);
    }
    ffi::SQLITE_OK
}

unsafe extern "C" fn rowid(cursor: *mut ffi::sqlite3_vtab_cursor, rowid: *mut i64) -> c_int {
    // SAFETY: `open` made the cursor, and SQLite passes a place for the rowid.
    unsafe { *rowid = (*cursor.cast::<Cursor>()).value.unwrap_or_default() };
    ffi::SQLITE_OK
}
