//! How a SQLite file is kept in blocks.
//!
//! Block 0 is a header, and block `i + 1` is bytes `[4096 i, 4096 (i + 1))`. Every block inside the file's
//! length exists, so that one which is lost cannot pass for zeros. An empty block stands for zeros.

use bytes::Bytes;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_store::Snapshot;

pub(crate) const BLOCK: usize = 4096;
pub(crate) const HEADER_KEY: u64 = 0;
pub(crate) static ZEROS: [u8; BLOCK] = [0; BLOCK];

const MAGIC: &[u8; 4] = b"DMSQ";
const FORMAT: u32 = 1;

/// The key of the file's block with this index.
pub(crate) fn key(index: u64) -> u64 {
    index + 1
}

/// How many blocks a file of this length has.
pub(crate) fn count(length: u64) -> u64 {
    length.div_ceil(BLOCK as u64)
}

pub(crate) fn header(length: u64) -> Bytes {
    [&MAGIC[..], &FORMAT.to_be_bytes(), &length.to_be_bytes()].concat().into()
}

/// What is stored for a whole block.
pub(crate) fn encode(block: impl AsRef<[u8]> + Into<Bytes>) -> Bytes {
    assert_eq!(block.as_ref().len(), BLOCK);
    if block.as_ref() == ZEROS { Bytes::new() } else { block.into() }
}

/// The file's length. A database that was never written has no header, and is empty.
pub(crate) async fn read_length(snapshot: &Snapshot) -> Result<u64> {
    match snapshot.read(HEADER_KEY).await? {
        Some(header) => parse_header(&header),
        None if snapshot.read(key(0)).await?.is_none() => Ok(0),
        None => Err(damaged(HEADER_KEY, "is missing")),
    }
}

fn parse_header(header: &[u8]) -> Result<u64> {
    let malformed = || damaged(HEADER_KEY, "is not its header");
    let (format, length) =
        header.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(malformed)?;
    let format = u32::from_be_bytes(*format);
    if format > FORMAT {
        let message = format!(
            "the SQLite database has format {format}, which this release cannot read; upgrade Dormouse"
        );
        return Err(Error::new(ErrorCode::NewerFormat, message));
    }
    length.try_into().map(u64::from_be_bytes).map_err(|_| malformed())
}

/// All [`BLOCK`] bytes of a block that is inside the file's length.
pub(crate) async fn read_block(snapshot: &Snapshot, index: u64) -> Result<Bytes> {
    match snapshot.read(key(index)).await? {
        Some(block) if block.len() == BLOCK => Ok(block),
        Some(block) if block.is_empty() => Ok(Bytes::from_static(&ZEROS)),
        Some(_) => Err(damaged(key(index), "has the wrong size")),
        None => Err(damaged(key(index), "is missing")),
    }
}

fn damaged(key: u64, problem: &str) -> Error {
    let message =
        format!("block {key} of the SQLite database {problem}; restore the branch to an earlier point");
    Error::new(ErrorCode::Corrupt, message)
}
