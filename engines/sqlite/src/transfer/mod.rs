//! Files in and out.
//!
//! | module | job |
//! |---|---|
//! | `local` | reads a user's file, with the log or journal beside it |
//! | `import`, `load` | make blocks of a SQLite file, and a SQLite file of a dump |
//! | `check`, `features`, `foreign` | refuse a file that is damaged, needs what we lack, or is something else |
//! | `export`, `dump` | make a SQLite file of blocks, and a dump of a SQLite file |

mod check;
mod dump;
mod export;
mod features;
mod foreign;
mod import;
mod load;
mod local;

use dormouse_files::spool_failed;
pub use dump::to_sql;
pub(crate) use export::export;
pub(crate) use import::import;
pub use local::open_import;

/// What every SQLite file starts with.
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
/// How much of a file is moved at a time. It is a whole number of blocks.
const CHUNK_BYTES: usize = 256 << 10;

/// Whether a file that starts with these bytes, 16 or more, is a SQLite database.
pub fn is_database(start: &[u8]) -> bool {
    start.starts_with(MAGIC)
}
