//! What one statement, transaction or import may take.

use std::time::Duration;

/// The bounds of a [`SqliteEngine`](crate::SqliteEngine). Start from [`Limits::default`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// How long one statement may run, not counting its waits for the write lock and for durability.
    /// One that writes gets as long again for each 64 MiB that it reads or rewrites. The default is 30 s.
    pub statement_timeout: Duration,
    /// How long a statement waits for the write lock before it fails with `SQLITE_BUSY`, and for memory or a thread
    /// before it fails as `overloaded`. It should outlast a transaction that a client has abandoned. The default is 60 s.
    pub lock_wait: Duration,
    /// The size of all the rows that answer one request. The default is 64 MiB.
    pub max_result_bytes: usize,
    /// The size of one string, blob or row. The default is 32 MiB.
    pub max_value_bytes: usize,
    /// The size of the pages that one transaction changes. By default only the branch's `max_size` and its temporary
    /// space bound that.
    pub max_transaction_bytes: usize,
    /// SQLite connections on one branch. Each running statement, open transaction and session with
    /// temporary tables has one. The default is 2,048.
    pub max_connections: usize,
    /// The page cache of one connection. The default is 2 MiB.
    pub cache_bytes: usize,
    /// Blocking threads that all branches use at once. Half are kept for short statements. Keep it well
    /// below the size of tokio's blocking pool, which a store in a folder needs too. The default is 256.
    pub max_threads: usize,
    /// Blocking threads that one branch uses at once. Half are kept for short statements. The default is 32.
    pub max_threads_per_branch: usize,
    /// The size of an imported file, and of the database that a dump makes. The default is 64 GiB.
    pub max_import_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            statement_timeout: Duration::from_secs(30),
            lock_wait: Duration::from_secs(60),
            max_result_bytes: 64 << 20,
            max_value_bytes: 32 << 20,
            max_transaction_bytes: usize::MAX,
            max_connections: 2048,
            cache_bytes: 2 << 20,
            max_threads: 256,
            max_threads_per_branch: 32,
            max_import_bytes: 64 << 30,
        }
    }
}

impl Limits {
    /// The longest statement: the largest value in hexadecimal, and room for the rest.
    pub(crate) fn max_statement_bytes(&self) -> usize {
        self.max_value_bytes.saturating_mul(2).saturating_add(1 << 20)
    }
}
