//! Carries `last_insert_rowid()`, `changes()` and `total_changes()` from one connection to the next.
//!
//! SQLite has no way to set the last two, so both functions are replaced.
#![allow(unsafe_code)]

use std::sync::Arc;

use dormouse_core::sql::SessionState;
use parking_lot::Mutex;
use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, ffi};

#[derive(Default)]
pub(crate) struct Counters(Arc<Mutex<Carried>>);

#[derive(Default)]
struct Carried {
    /// The session's `changes()`, until it changes rows on this connection.
    changes: Option<u64>,
    /// The session's total when it came.
    total: u64,
    /// The connection's total at that time.
    base: u64,
}

impl Carried {
    fn changes(&self, db: &Connection) -> u64 {
        self.changes.filter(|_| db.total_changes() == self.base).unwrap_or_else(|| db.changes())
    }

    fn total(&self, db: &Connection) -> u64 {
        self.total.wrapping_add(db.total_changes().wrapping_sub(self.base))
    }
}

impl Counters {
    pub fn install(&self, db: &Connection) -> rusqlite::Result<()> {
        let replace = |name: &str, count: fn(&Carried, &Connection) -> u64| {
            let carried = self.0.clone();
            let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
            db.create_scalar_function(name, 0, flags, move |context| {
                // SAFETY: the connection is used only within this call, on this thread, to read two counts.
                let db = unsafe { context.get_connection() }?;
                Ok(count(&carried.lock(), &db) as i64)
            })
        };
        replace("changes", Carried::changes)?;
        replace("total_changes", Carried::total)
    }

    pub fn load(&self, db: &Connection, state: &SessionState) {
        *self.0.lock() =
            Carried { changes: Some(state.changes), total: state.total_changes, base: db.total_changes() };
        // SAFETY: the handle is that of an open connection, which only this thread uses.
        unsafe { ffi::sqlite3_set_last_insert_rowid(db.handle(), state.last_insert_rowid) };
    }

    /// An `INSERT`, `UPDATE` or `DELETE` has run, so the connection's own count is right even if it is 0.
    pub fn note_change(&self) {
        self.0.lock().changes = None;
    }

    pub fn save(&self, db: &Connection, state: &mut SessionState) {
        let carried = self.0.lock();
        state.changes = carried.changes(db);
        state.total_changes = carried.total(db);
        state.last_insert_rowid = db.last_insert_rowid();
    }
}
