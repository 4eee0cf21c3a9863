//! What a transaction does to blocks.

use std::collections::BTreeMap;

use bytes::Bytes;
use dormouse_core::{Error, ErrorCode};

use crate::Result;

/// The largest block.
pub const MAX_BLOCK_BYTES: usize = 4 << 20;
/// The most that one commit may [weigh](Changes::weight).
pub const MAX_COMMIT_BYTES: usize = 256 << 20;
/// What keeping a block or a commit costs beyond its content. It is more than their encoding takes.
pub(crate) const OVERHEAD: usize = 64;

/// Blocks to write and remove in one commit. The engine chooses what the keys mean.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    blocks: BTreeMap<u64, Option<Bytes>>,
    content_bytes: usize,
}

impl Changes {
    /// No changes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Writes a block.
    pub fn put(&mut self, key: u64, value: impl Into<Bytes>) -> &mut Self {
        self.set(key, Some(value.into()))
    }

    /// Removes a block.
    pub fn remove(&mut self, key: u64) -> &mut Self {
        self.set(key, None)
    }

    pub(crate) fn set(&mut self, key: u64, value: Option<Bytes>) -> &mut Self {
        self.content_bytes += value.as_ref().map_or(0, Bytes::len);
        self.content_bytes -= self.blocks.insert(key, value).flatten().map_or(0, |old| old.len());
        self
    }

    /// The change to one block, if there is one: its new content, or none for a removal.
    pub fn get(&self, key: u64) -> Option<Option<&Bytes>> {
        self.blocks.get(&key).map(Option::as_ref)
    }

    /// Each change, in key order.
    pub fn iter(&self) -> impl Iterator<Item = (u64, Option<&Bytes>)> {
        self.blocks.iter().map(|(key, value)| (*key, value.as_ref()))
    }

    /// How many blocks change.
    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    /// Whether no block changes.
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// About how much memory these take: their content, and 64 bytes for each block and for the commit.
    pub fn weight(&self) -> usize {
        self.content_bytes + (self.blocks.len() + 1) * OVERHEAD
    }

    /// Refuses changes that are over [`MAX_COMMIT_BYTES`] or [`MAX_BLOCK_BYTES`].
    pub fn check_size(&self) -> Result<(), Error> {
        if self.weight() > MAX_COMMIT_BYTES {
            let limit = MAX_COMMIT_BYTES >> 20;
            let message =
                format!("the transaction changes more than {limit} MiB; split it into smaller ones");
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        self.blocks.values().flatten().try_for_each(|block| check_block(block))
    }
}

pub(crate) fn check_block(block: &[u8]) -> Result<(), Error> {
    if block.len() <= MAX_BLOCK_BYTES {
        return Ok(());
    }
    let message = format!("a block has {} bytes, and the most is {MAX_BLOCK_BYTES}; split it", block.len());
    Err(Error::new(ErrorCode::TooLarge, message))
}
