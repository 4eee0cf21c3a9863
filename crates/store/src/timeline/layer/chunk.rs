//! A chunk: a sorted run of versions, compressed together.

use bytes::Bytes;
use dormouse_core::Lsn;

use super::{Place, Version};
use crate::io::codec::{self, Decoded, Decoder, ensure};
use crate::timeline::MAX_BLOCK_BYTES;

/// A chunk ends with the version that takes it to this size.
pub(crate) const TARGET_BYTES: usize = 64 << 10;
const MAX_BYTES: usize = TARGET_BYTES + MAX_BLOCK_BYTES + 30;
/// A version takes at least three bytes.
const MAX_VERSIONS: usize = TARGET_BYTES / 3 + 1;

/// A chunk, decoded. Its blocks are slices of one buffer.
#[derive(Debug)]
pub(crate) struct Chunk {
    pub versions: Vec<Version>,
    raw_bytes: usize,
}

pub(crate) fn put_version(raw: &mut Vec<u8>, version: &Version) {
    codec::put_varint(raw, version.key);
    codec::put_varint(raw, version.lsn.get());
    codec::put_value(raw, version.value.as_ref());
}

impl Chunk {
    /// Reads a chunk as it is stored.
    pub fn decode(stored: Bytes, crc32: u32) -> Decoded<Self> {
        codec::verify(&stored, crc32)?;
        Self::parse(Decoder(stored).decompress(MAX_BYTES)?.0)
    }

    /// Reads versions that [`put_version`] wrote.
    pub fn parse(raw: Bytes) -> Decoded<Self> {
        let raw_bytes = raw.len();
        let mut input = Decoder(raw);
        let mut versions = Vec::<Version>::new();
        while !input.is_empty() {
            let version =
                Version { key: input.varint()?, lsn: Lsn::new(input.varint()?), value: input.value()? };
            ensure(
                versions.last().is_none_or(|last| last.place() < version.place()),
                "its blocks are out of order",
            )?;
            ensure(versions.len() < MAX_VERSIONS, "a chunk has too many blocks")?;
            versions.push(version);
        }
        ensure(!versions.is_empty(), "a chunk is empty")?;
        Ok(Self { versions, raw_bytes })
    }

    /// The first version at or after `place`.
    pub fn seek(&self, place: Place) -> Option<&Version> {
        self.versions.get(self.versions.partition_point(|version| version.place() < place))
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.raw_bytes + self.versions.capacity() * size_of::<Version>()
    }
}
