//! The gateway's bounds.

use std::time::Duration;

/// What a [`Gateway`](crate::Gateway) will take. Start from the default, and set fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The size of a request's body; past it, 413. The default is 32 MiB.
    pub max_request_bytes: usize,
    /// How long a request's body may stall; past it, 400. It waits as long for memory; past that, 429. The default is 30 s.
    pub body_timeout: Duration,
    /// The streams that are kept. At the limit a new one takes the place of the longest idle that is
    /// outside a transaction; if there is none, 429. The default is 32,768.
    pub max_streams: usize,
    /// How long a transaction may pause between requests before it is rolled back, and the client of a large
    /// read before that is ended. The default is 15 s.
    pub transaction_timeout: Duration,
    /// The statements in one request, over all its batches; past it, 413. The default is 100,000.
    pub max_statements: usize,
    /// How deeply a step's condition may nest; past it, 413. The default is 32.
    pub max_condition_depth: usize,
    /// The SQL texts that one stream may store. The default is 1,024.
    pub max_stored_sql: usize,
    /// Their total size. The default is 8 MiB.
    pub max_stored_sql_bytes: usize,
    /// The stored SQL of all the streams that are idle outside a transaction. Past it, the longest idle
    /// are evicted. The default is 256 MiB. It is held to a sixteenth of the memory budget.
    pub max_idle_sql_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_request_bytes: 32 << 20,
            body_timeout: Duration::from_secs(30),
            max_streams: 32_768,
            transaction_timeout: Duration::from_secs(15),
            max_statements: 100_000,
            max_condition_depth: 32,
            max_stored_sql: 1024,
            max_stored_sql_bytes: 8 << 20,
            max_idle_sql_bytes: 256 << 20,
        }
    }
}
