//! Scans a body in Protobuf for its baton and its requests. Both are fields of the outermost message, with a length.

use crate::hrana::RequestScan;
use crate::streams::baton;

const BATON_KEY: u8 = 1 << 3 | 2;
const REQUEST_KEY: u8 = 2 << 3 | 2;

#[derive(Default)]
pub(crate) struct Scanner {
    /// That of the field which is being read.
    key: Option<u8>,
    /// How much is left of that field, as far as its length has been read.
    left: u64,
    /// Where the next bits of that length go. None once it is whole.
    shift: Option<u32>,
    baton: Vec<u8>,
}

impl Scanner {
    pub fn feed(&mut self, mut bytes: &[u8], found: &mut RequestScan) {
        while let Some(&byte) = bytes.first() {
            let mut taken = 1;
            match (self.key, self.shift) {
                (None, _) => {
                    found.requests += usize::from(byte == REQUEST_KEY);
                    *self = Self { key: Some(byte), shift: Some(0), ..Self::default() };
                }
                (Some(_), Some(shift)) => {
                    self.left |= u64::from(byte & 0x7f).checked_shl(shift).unwrap_or(0);
                    self.shift = (byte >= 0x80).then_some(shift.saturating_add(7));
                }
                (Some(key), None) => {
                    taken = self.left.min(bytes.len() as u64) as usize;
                    if key == BATON_KEY && self.left <= baton::MAX_BYTES as u64 {
                        self.baton.extend_from_slice(&bytes[..taken]);
                    }
                    self.left -= taken as u64;
                }
            }
            bytes = &bytes[taken..];
            if self.shift.is_none() && self.left == 0 && self.key.take() == Some(BATON_KEY) {
                found.baton = String::from_utf8(std::mem::take(&mut self.baton)).ok();
            }
        }
    }
}
