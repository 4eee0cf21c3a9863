//! An answer, written a piece at a time as its client takes it.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use dormouse_core::Error;
use dormouse_core::budget::Reservation;
use dormouse_core::sql::{Outcome, Rows, RowsExt, Stats, Value};
use serde::{Serialize, Serializer};

use super::long_row::{LongRow, is_long};
use super::{Answer, Reply};

/// A chunk ends with the row or the piece that takes it past this.
pub(crate) const CHUNK_BYTES: usize = 64 << 10;
/// Marks the place in a frame where a statement's rows go, or in a row where a long value does. JSON has no such byte.
pub(super) const PLACEHOLDER: u8 = 0;

/// How one route writes a statement's rows.
#[derive(Clone, Copy)]
pub(super) struct RowFormat {
    /// Writes one row, given whether it is its statement's first.
    pub row: fn(&mut Vec<u8>, &[Value], bool),
    /// Writes what follows the last row, given whether there was none. Only then are a long read's stats known.
    pub end: fn(&mut Vec<u8>, &Stats, bool),
    /// Rewrites the end of a lone read's frame, which says that the read succeeded, to say that it failed.
    pub mark_failed: fn(&[u8], &Error) -> Vec<u8>,
}

/// What is left to write of one statement's result.
struct PendingRows {
    rows: std::vec::IntoIter<Vec<Value>>,
    stats: Stats,
    _memory: Option<Arc<Reservation>>,
}

impl From<Rows> for PendingRows {
    fn from(mut rows: Rows) -> Self {
        Self { _memory: rows.memory_mut().take(), rows: rows.rows.into_iter(), stats: rows.stats }
    }
}

/// Serializes as a [`PLACEHOLDER`].
pub(super) struct Placeholder;

impl Serialize for Placeholder {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&[])
    }
}

struct WithPlaceholders;

impl serde_json::ser::Formatter for WithPlaceholders {
    fn write_byte_array<W: io::Write + ?Sized>(&mut self, writer: &mut W, _: &[u8]) -> io::Result<()> {
        writer.write_all(&[PLACEHOLDER])
    }
}

pub(super) fn write(body: &mut Vec<u8>, value: impl Serialize) {
    let mut serializer = serde_json::Serializer::with_formatter(body, WithPlaceholders);
    value.serialize(&mut serializer).expect("these types always serialize");
}

/// The pieces of one response body. Each row is freed once it is written.
pub(crate) struct Chunks {
    /// All but the rows, with a placeholder for each statement that succeeded.
    frame: Vec<u8>,
    frame_memory: Option<Reservation>,
    written: usize,
    results: VecDeque<PendingRows>,
    is_first_row: bool,
    long_row: Option<LongRow>,
    format: RowFormat,
    /// The one statement has rows still to come.
    is_open: bool,
}

impl Chunks {
    pub(super) fn new(frame: Vec<u8>, answers: Vec<Answer>, format: RowFormat) -> Self {
        let mut results = VecDeque::new();
        for answer in answers {
            match answer {
                Ok(Reply::Ran(Outcome::Rows(rows))) => results.push_back(rows.into()),
                Ok(Reply::Ran(Outcome::Batch(steps))) => {
                    results.extend(steps.into_iter().flatten().flatten().map(PendingRows::from));
                }
                _ => {}
            }
        }
        Self {
            frame,
            frame_memory: None,
            written: 0,
            results,
            is_first_row: true,
            long_row: None,
            format,
            is_open: false,
        }
    }

    /// Holds `memory` until the answer has been written.
    pub fn keep(&mut self, memory: Reservation) {
        self.frame_memory = Some(memory);
    }

    /// The chunks are to pause after the rows of the answer's one statement, until it is [fed](Self::feed).
    pub fn expect_more(&mut self) {
        self.is_open = true;
    }

    /// Gives chunks that have paused the next rows, their end, or why there will be no more.
    pub fn feed(&mut self, rows: Result<Option<Rows>, Error>) {
        self.is_open = matches!(rows, Ok(Some(_)));
        match rows {
            Ok(Some(rows)) => self.results = [rows.into()].into(),
            Ok(None) => {}
            Err(error) => {
                let ending = self.frame.split_off(self.written + 1);
                self.frame.extend((self.format.mark_failed)(&ending, &error));
            }
        }
    }

    pub fn is_finished(&self) -> bool {
        self.written == self.frame.len()
    }
}

impl Iterator for Chunks {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let mut chunk = Vec::new();
        while chunk.len() < CHUNK_BYTES && !self.is_finished() {
            if let Some(row) = &mut self.long_row {
                row.write_piece(&mut chunk);
                self.long_row.take_if(|row| row.is_finished());
                continue;
            }
            let remaining = &self.frame[self.written..];
            let text = remaining.iter().position(|byte| *byte == PLACEHOLDER).unwrap_or(remaining.len());
            if text > 0 {
                chunk.extend_from_slice(&remaining[..text]);
                self.written += text;
            } else if let Some(row) = self.results.front_mut().and_then(|result| result.rows.next()) {
                let start = chunk.len();
                (self.format.row)(&mut chunk, &row, std::mem::take(&mut self.is_first_row));
                if row.iter().any(is_long) {
                    self.long_row = Some(LongRow::new(chunk.split_off(start), row));
                }
            } else if self.is_open {
                break;
            } else {
                let result = self.results.pop_front().expect("each placeholder has its rows");
                (self.format.end)(&mut chunk, &result.stats, self.is_first_row);
                self.written += 1;
                self.is_first_row = true;
            }
        }
        (!chunk.is_empty()).then_some(chunk)
    }
}
