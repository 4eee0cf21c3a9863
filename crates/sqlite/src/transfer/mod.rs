//! Files in and out.
//!
//! | module | job |
//! |---|---|
//! | `open_file` | reads a user's file, with the log or journal beside it |
//! | `import` | makes blocks of a SQLite file |
//! | `context` | what the steps of one import share |
//! | `load` | makes a SQLite file of a dump |
//! | `script` | reads a script in any encoding and with any line ends |
//! | `check` | refuses a SQLite file that is cut short or damaged |
//! | `features` | refuses a database that needs what stock SQLite lacks |
//! | `file_type` | says what a text file is, when it is no dump |
//! | `export` | makes a SQLite file of blocks |
//! | `dump` | makes a dump of a SQLite file |
//! | `schema` | makes a dump of a snapshot's schema alone |
//! | `snapshot_file` | lets SQLite read a snapshot, for both kinds of dump |

mod check;
mod context;
mod dump;
mod export;
mod features;
mod file_type;
mod import;
mod load;
mod open_file;
mod schema;
mod script;
mod snapshot_file;

pub(crate) use context::ImportContext;
use dormouse_files::spool_failed;
pub use dump::{dump_snapshot, to_sql};
pub(crate) use export::export;
pub(crate) use import::import;
pub use open_file::open_import;
pub use schema::DECLARED_OBJECTS;
pub(crate) use schema::export_schema;
pub use script::decode_script;

/// What every SQLite file starts with.
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
/// How much of a file is moved at a time. It is a whole number of blocks.
const CHUNK_BYTES: usize = 256 << 10;

/// Whether a file that starts with these bytes, 16 or more, is a SQLite database.
pub fn is_database(start: &[u8]) -> bool {
    start.starts_with(MAGIC)
}
