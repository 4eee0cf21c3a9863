//! Memory that a function keeps outside SQLite's allocator, counted against its connection all the same.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use rusqlite::ffi;

use crate::connection::guard::Guard;

/// Dropping it gives the memory back.
pub(super) struct Counted {
    /// Its counters stay right whatever panics.
    guard: AssertUnwindSafe<Arc<Guard>>,
    bytes: u64,
}

impl Counted {
    pub fn new(guard: &Arc<Guard>) -> Self {
        Self { guard: AssertUnwindSafe(guard.clone()), bytes: 0 }
    }

    pub fn grow(&mut self, bytes: usize) -> rusqlite::Result<()> {
        if !self.guard.allocate(bytes as u64) {
            return Err(super::failure(ffi::SQLITE_NOMEM));
        }
        self.bytes += bytes as u64;
        Ok(())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.guard.meter.free_memory(self.bytes);
    }
}
