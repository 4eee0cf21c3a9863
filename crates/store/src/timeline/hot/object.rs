//! A hot set's content, and its stored form.

use bytes::{BufMut, Bytes};
use dormouse_core::{Id, Lsn};

use crate::io::codec::{self, CUT_SHORT, Decoded, Decoder, ensure};
use crate::timeline::layer::{Version, chunk};

const MAGIC: &[u8; 4] = b"DMHS";
const MAX_BLOCKS: usize = Capacity::CHOSEN.blocks;
const MAX_BYTES: usize = Capacity::CHOSEN.bytes;
/// A layer's id and three varints come with each block.
const MAX_BODY_BYTES: usize = MAX_BYTES + MAX_BLOCKS * 38;
pub(super) const MAX_STORED_BYTES: u64 = 2 * MAX_BODY_BYTES as u64;

/// How much a set may have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Capacity {
    pub blocks: usize,
    /// Of all the blocks together.
    pub bytes: usize,
}

impl Capacity {
    /// For the blocks that were seen to be read.
    pub const OBSERVED: Self = Self { blocks: 256, bytes: 1 << 20 };
    /// For the blocks that an engine has chosen.
    pub const CHOSEN: Self = Self { blocks: 1024, bytes: 4 << 20 };
}

/// Some blocks, each as the top of one layer has it. They are in order of layer and key.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct HotSet(Vec<(Id, Version)>);

fn place(block: &(Id, Version)) -> (Id, u64) {
    let (layer, version) = block;
    (*layer, version.key)
}

pub(super) fn size(version: &Version) -> usize {
    version.value.as_ref().map_or(0, Bytes::len)
}

impl HotSet {
    pub fn new(mut blocks: Vec<(Id, Version)>) -> Self {
        blocks.sort_by_key(place);
        Self(blocks)
    }

    pub fn get(&self, layer: Id, key: u64) -> Option<&Version> {
        self.0.binary_search_by_key(&(layer, key), place).ok().map(|found| &self.0[found].1)
    }

    pub fn places(&self) -> impl Iterator<Item = (Id, u64)> {
        self.0.iter().map(place)
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|(_, version)| size(version)).sum::<usize>() + size_of_val(&self.0[..])
    }

    pub fn encode(&self, id: Id) -> Bytes {
        let mut body = Vec::new();
        let mut out = Vec::new();
        for (layer, version) in &self.0 {
            body.put_u64_le(layer.to_bits());
            chunk::put_version(&mut body, version);
        }
        codec::put_header(&mut out, MAGIC);
        out.put_u64_le(id.to_bits());
        codec::put_compressed(&mut out, &body);
        out.put_u32_le(crc32fast::hash(&out));
        out.into()
    }

    pub fn decode(stored: Bytes, expected: Id) -> Decoded<Self> {
        let mut input = Decoder(stored.clone());
        input.header(MAGIC)?;
        let id = Id::from_bits(input.u64()?);
        let compressed = input.take((input.0.len() as u64).checked_sub(4).ok_or(CUT_SHORT)?)?;
        codec::verify(&stored[..stored.len() - 4], input.u32()?)?;
        ensure(id == expected, "it is not the hot set that its branch names")?;
        let mut body = Decoder(compressed).decompress(MAX_BODY_BYTES)?;
        let mut blocks = Vec::new();
        while !body.is_empty() {
            let layer = Id::from_bits(body.u64()?);
            let block =
                (layer, Version { key: body.varint()?, lsn: Lsn::new(body.varint()?), value: body.value()? });
            ensure(blocks.last().map(place) < Some(place(&block)), "its blocks are out of order")?;
            ensure(blocks.len() < MAX_BLOCKS, "it has too many blocks")?;
            blocks.push(block);
        }
        Ok(Self(blocks))
    }
}
