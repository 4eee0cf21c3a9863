//! Files as people save them, for the engines' imports and for the command line.
//!
//! | module | job |
//! |---|---|
//! | `compression` | unpacks a compressed import, and packs an export |
//! | `archive` | packs a folder as a tar archive, and unpacks one |
//! | `text` | takes a byte order mark off a text file, and says what a file is that is no text |
//! | `streams` | streams of bytes: a look at the start, a temporary copy, and one that a thread writes |

mod archive;
mod compression;
mod streams;
mod text;

pub use archive::{TAR_HEADER_BYTES, is_tar, tar_of, untar};
pub use compression::{Compression, Packer, unpack};
pub use streams::{ByteStream, Spooled, check_declared_size, peek, spool, spool_failed, written_by};
pub use text::{check_text, decoded, into_utf8};
