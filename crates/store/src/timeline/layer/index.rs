//! A layer's two indexes: the top's, at the start of part 0, and the history's, at its end.

use std::cmp::Reverse;
use std::ops::{Range, RangeInclusive};

use bytes::{BufMut, Bytes};
use dormouse_core::{Id, Lsn, Timestamp};

use super::Place;
use crate::io::codec::{self, Decoded, Decoder, ensure, put_varint};
use crate::record::Point;

const MAGIC: &[u8; 4] = b"DMLY";
/// The magic, the format, and the index's length and checksum.
const HEADER_SIZE: u64 = 4 + 2 + 4 + 4;
/// What makes a [hole](Index::holes). Where gaps are closer or wider, a scan is noticed in the layer below too.
const MIN_KEYS_BEFORE_HOLE: u64 = 32;
const MAX_KEYS_IN_HOLE: u64 = 16;

/// Where some bytes are. In part 0, offsets count from the end of the top's index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub part: u32,
    pub offset: u32,
    pub len: u32,
    pub crc32: u32,
}

impl Span {
    pub fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }

    pub fn is_followed_by(&self, next: &Self) -> bool {
        self.part == next.part && self.end() == u64::from(next.offset)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.part, self.offset, self.len] {
            put_varint(out, number.into());
        }
        out.put_u32_le(self.crc32);
    }

    fn decode(input: &mut Decoder) -> Decoded<Self> {
        let span = Self {
            part: input.varint_u32()?,
            offset: input.varint_u32()?,
            len: input.varint_u32()?,
            crc32: input.u32()?,
        };
        ensure(span.len > 0, "a chunk is empty").map(|()| span)
    }
}

/// A chunk, as an index lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ChunkRef {
    pub first: Place,
    pub span: Span,
}

/// The top section's index.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Index {
    pub id: Id,
    /// The last commit in the layer, which a reference may hide.
    pub last: Lsn,
    /// Exactly the keys that the layer has, so that a miss costs no read.
    pub keys: Vec<RangeInclusive<u64>>,
    pub chunks: Vec<ChunkRef>,
    /// Where the history's index is.
    pub history: Span,
    /// Where this index ends in part 0.
    pub data_start: u64,
}

impl Index {
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u64_le(self.id.to_bits());
        put_varint(&mut body, self.last.get());
        self.history.encode(&mut body);
        put_varint(&mut body, self.keys.len() as u64);
        let mut previous = 0;
        for run in &self.keys {
            put_varint(&mut body, run.start() - previous);
            put_varint(&mut body, run.end() - run.start());
            previous = *run.end();
        }
        encode_chunks(&mut body, &self.chunks);

        let mut out = Vec::with_capacity(HEADER_SIZE as usize + body.len());
        codec::put_header(&mut out, MAGIC);
        out.put_u32_le(u32::try_from(body.len()).expect("an index is under 4 GiB"));
        out.put_u32_le(crc32fast::hash(&body));
        out.extend(body);
        out
    }

    /// Reads the index from the start of part 0 of the layer `expected`.
    pub fn decode(lead: Bytes, expected: Id) -> Decoded<Self> {
        let mut input = Decoder(lead);
        input.header(MAGIC)?;
        let len = u64::from(input.u32()?);
        let crc32 = input.u32()?;
        let mut body = Decoder(input.take(len)?);
        codec::verify(&body.0, crc32)?;

        let id = Id::from_bits(body.u64()?);
        let last = Lsn::new(body.varint()?);
        let history = Span::decode(&mut body)?;
        ensure(id == expected, "it is not the layer that its branch lists")?;
        let mut keys = Vec::new();
        let mut previous = 0;
        for _ in 0..body.varint()? {
            let start = body.varint_above(previous)?;
            previous = body.varint_above(start)?;
            keys.push(start..=previous);
        }
        let chunks = decode_chunks(&mut body)?;
        let first_keys = (keys.first().map(|run| *run.start()), chunks.first().map(|chunk| chunk.first.0));
        ensure(first_keys.0 == first_keys.1, "its keys and its chunks disagree")?;
        Ok(Self { id, last, keys, chunks, history, data_start: HEADER_SIZE + len })
    }

    /// The chunk that has `key`, if the layer has it.
    pub fn chunk_of(&self, key: u64) -> Option<usize> {
        let run = self.keys.get(self.keys.partition_point(|run| *run.end() < key))?;
        run.contains(&key).then(|| self.chunks.partition_point(|chunk| chunk.first.0 <= key) - 1)
    }

    /// The first key of each hole among these chunks: a few keys that the layer lacks, after many that it has.
    pub fn holes(&self, chunks: Range<usize>) -> impl Iterator<Item = u64> {
        let first_key = |number: usize| self.chunks.get(number).map_or(u64::MAX, |chunk| chunk.first.0);
        let start = first_key(chunks.start);
        let end = first_key(chunks.end);
        let runs = &self.keys[self.keys.partition_point(|run| *run.end() < start)..];
        runs.windows(2).take_while(move |pair| *pair[0].end() < end).filter_map(|pair| {
            let before = &pair[0];
            let is_hole = before.end() - before.start() >= MIN_KEYS_BEFORE_HOLE
                && pair[1].start() - before.end() <= MAX_KEYS_IN_HOLE;
            is_hole.then(|| before.end() + 1)
        })
    }

    /// The bytes of its part that run from the start of `first` to the end of `last`.
    pub fn range(&self, first: &Span, last: &Span) -> Range<u64> {
        let base = if first.part == 0 { self.data_start } else { 0 };
        base + u64::from(first.offset)..base + last.end()
    }

    pub fn top_bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| u64::from(chunk.span.len)).sum()
    }

    pub fn weight(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.keys[..]) + size_of_val(&self.chunks[..])
    }
}

/// The history section's index.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct HistoryIndex {
    pub chunks: Vec<ChunkRef>,
    /// The time of each commit that a branch can still be made at, oldest first.
    pub commits: Vec<Point>,
}

impl HistoryIndex {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        encode_chunks(&mut out, &self.chunks);
        let mut previous = Point::default();
        for point in &self.commits {
            put_varint(&mut out, point.lsn.get() - previous.lsn.get());
            put_varint(&mut out, point.time.as_millis().saturating_sub(previous.time.as_millis()));
            previous = Point { lsn: point.lsn, time: point.time.max(previous.time) };
        }
        out
    }

    pub fn decode(stored: Bytes, crc32: u32) -> Decoded<Self> {
        codec::verify(&stored, crc32)?;
        let mut input = Decoder(stored);
        let mut index = Self { chunks: decode_chunks(&mut input)?, commits: Vec::new() };
        let mut point = Point::default();
        while !input.is_empty() {
            point.lsn = Lsn::new(input.varint_above(point.lsn.get())?);
            point.time = Timestamp::from_millis(input.varint_above(point.time.as_millis())?);
            index.commits.push(point);
        }
        Ok(index)
    }

    pub fn weight(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.chunks[..]) + size_of_val(&self.commits[..])
    }
}

fn encode_chunks(out: &mut Vec<u8>, chunks: &[ChunkRef]) {
    put_varint(out, chunks.len() as u64);
    let mut previous = 0;
    for ChunkRef { first: (key, Reverse(lsn)), span } in chunks {
        put_varint(out, key - previous);
        put_varint(out, lsn.get());
        span.encode(out);
        previous = *key;
    }
}

fn decode_chunks(input: &mut Decoder) -> Decoded<Vec<ChunkRef>> {
    let mut chunks = Vec::new();
    let mut key = 0;
    for _ in 0..input.varint()? {
        key = input.varint_above(key)?;
        chunks
            .push(ChunkRef { first: (key, Reverse(Lsn::new(input.varint()?))), span: Span::decode(input)? });
    }
    Ok(chunks)
}
