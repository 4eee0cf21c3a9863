//! One object of the commit log.

use bytes::{BufMut, Bytes};
use dormouse_core::{Epoch, Lsn, Timestamp};

use crate::io::TimelineId;
use crate::io::codec::{self, CUT_SHORT, Decoded, Decoder, ensure};
use crate::record::Point;
use crate::timeline::{Changes, MAX_BLOCK_BYTES};

const MAGIC: &[u8; 4] = b"DMLG";
/// The magic, the format, and the timeline, position and epoch.
const HEADER_SIZE: usize = 4 + 2 + 3 * 8;
/// A fence is a header and a checksum. Any other entry is longer, so a listing tells them apart.
pub(crate) const FENCE_SIZE: u64 = HEADER_SIZE as u64 + 4;
/// The most that the commits of one entry may weigh together.
pub const MAX_ENTRY_BYTES: usize = 512 << 20;

/// One transaction's changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    /// Its LSN and time.
    pub point: Point,
    /// The blocks that it wrote or removed.
    pub changes: Changes,
}

/// Commits that were appended together. One with no commits is a fence.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub epoch: Epoch,
    pub commits: Vec<Commit>,
}

pub(crate) fn encode(timeline: TimelineId, position: u64, epoch: Epoch, commits: &[Commit]) -> Bytes {
    let mut out = Vec::with_capacity(FENCE_SIZE as usize);
    codec::put_header(&mut out, MAGIC);
    for number in [timeline.id.to_bits(), position, epoch.get()] {
        out.put_u64_le(number);
    }
    if !commits.is_empty() {
        let weight: usize = commits.iter().map(|commit| commit.changes.weight()).sum();
        assert!(weight <= MAX_ENTRY_BYTES, "an entry this large could not be read back");
        let mut body = Vec::with_capacity(weight);
        for Commit { point, changes } in commits {
            for number in [point.lsn.get(), point.time.as_millis(), changes.len() as u64] {
                codec::put_varint(&mut body, number);
            }
            for (key, value) in changes.iter() {
                codec::put_varint(&mut body, key);
                codec::put_value(&mut body, value);
            }
        }
        codec::put_compressed(&mut out, &body);
    }
    out.put_u32_le(crc32fast::hash(&out));
    out.into()
}

/// Reads the entry that should be at `position` of `timeline`.
pub(crate) fn decode(timeline: TimelineId, position: u64, bytes: Bytes) -> Decoded<Entry> {
    Decoder(bytes.clone()).header(MAGIC)?;
    let end = bytes.len().checked_sub(4).filter(|end| *end >= HEADER_SIZE).ok_or(CUT_SHORT)?;
    codec::verify(&bytes[..end], Decoder(bytes.slice(end..)).u32()?)?;

    let mut input = Decoder(bytes.slice(..end));
    input.header(MAGIC)?;
    ensure(
        (input.u64()?, input.u64()?) == (timeline.id.to_bits(), position),
        "it belongs under another name",
    )?;
    let mut entry = Entry { epoch: Epoch::new(input.u64()?), commits: Vec::new() };
    if input.is_empty() {
        return Ok(entry);
    }
    let mut body = input.decompress(MAX_ENTRY_BYTES)?;
    let mut weight = 0;
    while !body.is_empty() {
        let point = Point { lsn: Lsn::new(body.varint()?), time: Timestamp::from_millis(body.varint()?) };
        ensure(point.lsn.get() <= codec::MAX_COUNT, "a number is too large")?;
        let mut changes = Changes::new();
        for _ in 0..body.varint()? {
            let key = body.varint()?;
            let value = body.value()?;
            ensure(
                value.as_ref().is_none_or(|block| block.len() <= MAX_BLOCK_BYTES),
                "a block is too large",
            )?;
            changes.set(key, value);
            ensure(weight + changes.weight() <= MAX_ENTRY_BYTES, "it is too large")?;
        }
        weight += changes.weight();
        ensure(weight <= MAX_ENTRY_BYTES, "it is too large")?;
        entry.commits.push(Commit { point, changes });
    }
    Ok(entry)
}
