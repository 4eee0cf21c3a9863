//! Shares a quarter of a process's limit on open files among its tenants' temporary files.

use std::sync::LazyLock;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::tally::Tally;
use crate::{DatabaseName, Error, ErrorCode, Result};

struct Table {
    free: u64,
    by_database: Tally<DatabaseName>,
}

/// Its size follows the file limit as it was at the first use.
static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(|| {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    Mutex::new(Table { free: files / 4, by_database: Tally::default() })
});

/// Leave to have one temporary file open. Dropping it gives that back.
#[derive(Debug)]
pub struct TempFilePermit(DatabaseName);

impl TempFilePermit {
    /// A permit for `db`, which gets no more of them than it leaves free.
    pub fn take(db: &DatabaseName) -> Result<Self> {
        let mut table = TABLE.lock();
        if table.by_database.get(db) as u64 >= table.free {
            let message = format!(
                "{db} has too many temporary files open; close the streams that have temporary tables, or raise the \
                 server's limit on open files"
            );
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        table.free -= 1;
        table.by_database.add(db.clone());
        Ok(Self(db.clone()))
    }
}

impl Drop for TempFilePermit {
    fn drop(&mut self) {
        let mut table = TABLE.lock();
        table.free += 1;
        table.by_database.remove(&self.0);
    }
}
