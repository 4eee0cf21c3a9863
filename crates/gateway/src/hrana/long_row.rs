//! A row with long values, written a piece at a time, so that its JSON is never in memory whole.

use std::collections::VecDeque;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use dormouse_core::sql::Value;

use super::chunks::PLACEHOLDER;

/// A longer text or blob is written in pieces of this size. Base64 needs a multiple of three.
const PIECE_BYTES: usize = 3 << 10;

/// Whether a row's JSON has a [`PLACEHOLDER`] for the content of `value`.
pub(super) fn is_long(value: &Value) -> bool {
    match value {
        Value::Text(text) => text.len() > PIECE_BYTES,
        Value::Blob(blob) => blob.len() > PIECE_BYTES,
        Value::Null | Value::Integer(_) | Value::Real(_) => false,
    }
}

pub(super) struct LongRow {
    json: Vec<u8>,
    written: usize,
    values: VecDeque<Value>,
    /// How much of the first value has been written.
    offset: usize,
}

impl LongRow {
    pub fn new(json: Vec<u8>, row: Vec<Value>) -> Self {
        Self { json, written: 0, values: row.into_iter().filter(is_long).collect(), offset: 0 }
    }

    pub fn is_finished(&self) -> bool {
        self.written == self.json.len()
    }

    pub fn write_piece(&mut self, body: &mut Vec<u8>) {
        let remaining = &self.json[self.written..];
        let plain = remaining.iter().position(|byte| *byte == PLACEHOLDER).unwrap_or(remaining.len());
        if plain > 0 {
            body.extend_from_slice(&remaining[..plain]);
            self.written += plain;
            return;
        }
        if self.offset == 0 {
            body.push(b'"');
        }
        let start = self.offset;
        let length = match &self.values[0] {
            Value::Text(text) => {
                self.offset = text.floor_char_boundary(start + PIECE_BYTES);
                let quoted = serde_json::to_vec(&text[start..self.offset]).expect("text always serializes");
                body.extend_from_slice(&quoted[1..quoted.len() - 1]);
                text.len()
            }
            Value::Blob(blob) => {
                self.offset = blob.len().min(start + PIECE_BYTES);
                body.extend_from_slice(STANDARD_NO_PAD.encode(&blob[start..self.offset]).as_bytes());
                blob.len()
            }
            Value::Null | Value::Integer(_) | Value::Real(_) => unreachable!("those are never long"),
        };
        if self.offset == length {
            body.push(b'"');
            self.values.pop_front();
            self.offset = 0;
            self.written += 1;
        }
    }
}
