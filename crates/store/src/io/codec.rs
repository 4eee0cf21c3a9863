//! The pieces that log entries and layers are made of. Decoding trusts no length that it reads.

use bytes::{Buf, BufMut, Bytes};
use object_store::path::Path;

use crate::{Error, FORMAT, Result};

/// LZ4 cannot shrink data by more than this, which bounds what a damaged length can allocate.
const LZ4_BEST_RATIO: usize = 255;

/// The largest stored revision, epoch, LSN, log position or size that is believed. None can get here by
/// counting, and sums of such numbers do not overflow.
pub(crate) const MAX_COUNT: u64 = 1 << 60;

/// What is wrong with some bytes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Malformed {
    Damaged(&'static str),
    NewerFormat(u16),
}

pub(crate) type Decoded<T> = Result<T, Malformed>;

pub(crate) const CUT_SHORT: Malformed = Malformed::Damaged("it is cut short");

impl Malformed {
    pub fn of(self, key: &Path) -> Error {
        match self {
            Self::Damaged(why) => Error::corrupt(key, format!("is damaged ({why})")),
            Self::NewerFormat(format) => {
                Error::NewerFormat { key: key.to_string(), needs: format!("format {format}") }
            }
        }
    }
}

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Decoded<()> {
    if holds { Ok(()) } else { Err(Malformed::Damaged(otherwise)) }
}

pub(crate) fn put_header(out: &mut Vec<u8>, magic: &[u8; 4]) {
    out.put_slice(magic);
    out.put_u16_le(FORMAT as u16);
}

pub(crate) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// A block's content, or its removal.
pub(crate) fn put_value(out: &mut Vec<u8>, value: Option<&Bytes>) {
    put_varint(out, value.map_or(0, |bytes| bytes.len() as u64 + 1));
    out.extend_from_slice(value.map_or(&[][..], |bytes| bytes));
}

/// `raw`'s length, then `raw` as one LZ4 block.
pub(crate) fn put_compressed(out: &mut Vec<u8>, raw: &[u8]) {
    put_varint(out, raw.len() as u64);
    let start = out.len();
    out.resize(start + lz4_flex::block::get_maximum_output_size(raw.len()), 0);
    let written =
        lz4_flex::block::compress_into(raw, &mut out[start..]).expect("the buffer has the largest size");
    out.truncate(start + written);
}

pub(crate) fn verify(bytes: &[u8], crc32: u32) -> Decoded<()> {
    ensure(crc32fast::hash(bytes) == crc32, "its checksum is wrong")
}

/// Reads from the front of some bytes, without copying them.
pub(crate) struct Decoder(pub Bytes);

impl Decoder {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn header(&mut self, magic: &[u8; 4]) -> Decoded<()> {
        ensure(self.take(4)? == magic[..], "it does not start as it should")?;
        match self.0.try_get_u16_le().map_err(|_| CUT_SHORT)? {
            format if u32::from(format) > FORMAT => Err(Malformed::NewerFormat(format)),
            format => ensure(u32::from(format) == FORMAT, "its format is zero"),
        }
    }

    pub fn u32(&mut self) -> Decoded<u32> {
        self.0.try_get_u32_le().map_err(|_| CUT_SHORT)
    }

    pub fn u64(&mut self) -> Decoded<u64> {
        self.0.try_get_u64_le().map_err(|_| CUT_SHORT)
    }

    pub fn varint(&mut self) -> Decoded<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.0.try_get_u8().map_err(|_| CUT_SHORT)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Malformed::Damaged("a number is too long"))
    }

    pub fn varint_u32(&mut self) -> Decoded<u32> {
        u32::try_from(self.varint()?).map_err(|_| Malformed::Damaged("a number is too large"))
    }

    /// A number that was written as its distance above `base`.
    pub fn varint_above(&mut self, base: u64) -> Decoded<u64> {
        base.checked_add(self.varint()?).ok_or(Malformed::Damaged("a number is too large"))
    }

    pub fn take(&mut self, len: u64) -> Decoded<Bytes> {
        if len > self.0.len() as u64 {
            return Err(CUT_SHORT);
        }
        Ok(self.0.split_to(len as usize))
    }

    pub fn value(&mut self) -> Decoded<Option<Bytes>> {
        self.varint()?.checked_sub(1).map(|len| self.take(len)).transpose()
    }

    /// All the rest, as written by [`put_compressed`], if it is at most `limit` bytes long.
    pub fn decompress(mut self, limit: usize) -> Decoded<Self> {
        let len = self.varint()?;
        ensure(
            len <= limit.min(self.0.len().saturating_mul(LZ4_BEST_RATIO)) as u64,
            "a length is too large",
        )?;
        let mut raw = vec![0; len as usize];
        let written = lz4_flex::block::decompress_into(&self.0, &mut raw);
        ensure(written.is_ok_and(|written| written == raw.len()), "it does not decompress")?;
        Ok(Self(raw.into()))
    }
}
