//! Files as people save them, for the engines' imports and for the command line.
//!
//! | module | job |
//! |---|---|
//! | `compression` | unpacks a compressed import, and packs an export |
//! | `text` | takes a byte order mark off a text file, and says what a file is that is no text |
//! | `streams` | streams of bytes: a look at the start, a temporary copy, and one that a thread writes |

mod compression;
mod streams;
mod text;

pub use compression::{Compression, Packer, unpack};
pub use streams::{ByteStream, peek, spool, spool_failed, written_by};
pub use text::{check_text, decoded, into_utf8};
