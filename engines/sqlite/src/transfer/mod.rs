//! Files in and out.

mod check;
mod dump;
mod export;
mod import;
mod local;

use std::io;

use dormouse_wire::{Error, ErrorCode};
pub(crate) use export::export;
pub(crate) use import::import;
pub use local::open_import;

/// What every SQLite file starts with.
const MAGIC: &[u8; 16] = b"SQLite format 3\0";
/// How much of a file is moved at a time. It is a whole number of blocks.
const CHUNK_BYTES: usize = 256 << 10;

fn spool_failed(cause: io::Error) -> Error {
    let folder = std::env::temp_dir();
    let message =
        format!("cannot use a file in {}: {cause}; free some space, or set TMPDIR", folder.display());
    Error::new(ErrorCode::Unavailable, message).with_source(cause)
}
