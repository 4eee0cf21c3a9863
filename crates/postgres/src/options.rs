//! Which PostgreSQL runs, and how.

use std::collections::BTreeMap;
use std::path::PathBuf;

/// The settings of a [`PostgresEngine`](crate::PostgresEngine). Start from the default, and set fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The folders that have `postgres` and `initdb`, one for each major version. New databases get the
    /// first. With none, `PATH` is searched, and then the usual places, newest first.
    pub bin: Vec<PathBuf>,
    /// Who runs the servers if this process is root. The default is `postgres`, or else `nobody`.
    pub user: Option<String>,
    /// The extensions that an owner may create, beyond `vector`, `pg_stat_statements` and those that PostgreSQL
    /// itself marks as trusted.
    pub extensions: Vec<String>,
    /// Lines for `postgresql.conf`, such as `shared_buffers`. Those that durability depends on cannot be changed.
    pub settings: BTreeMap<String, String>,
    /// How many servers may be restored and started at once in this process. The default is 3 for each CPU.
    pub max_concurrent_starts: usize,
    /// Whether a wake fetches all of a database before it starts the server, so that no statement waits for a page.
    /// The default is false.
    pub download_first: bool,
    /// The size of an imported file. The default is 64 GiB.
    pub max_import_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            bin: Vec::new(),
            user: None,
            extensions: Vec::new(),
            settings: BTreeMap::new(),
            max_concurrent_starts: 3 * std::thread::available_parallelism().map_or(1, usize::from),
            download_first: false,
            max_import_bytes: 64 << 30,
        }
    }
}

/// The cure, if `message` is a server's refusal of an extension.
pub(crate) fn extension_advice(message: &[u8]) -> Option<&'static str> {
    let is_refusal =
        [&b"permission denied to create extension"[..], b"permission denied to update extension"]
            .iter()
            .any(|start| message.starts_with(start));
    is_refusal.then_some("one that is not trusted must be in the server's postgres_extensions")
}
