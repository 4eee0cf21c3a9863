//! An answer, written a piece at a time as its client takes it.

use std::collections::VecDeque;
use std::io;

use dormouse_wire::Error;
use dormouse_wire::sql::{Outcome, Rows, Stats, Value};
use serde::{Serialize, Serializer};

use super::{Answer, Reply};

/// A chunk ends with the row that takes it past this.
const CHUNK_BYTES: usize = 64 << 10;
/// Stands in a frame where a statement's rows go. JSON has no such byte.
const GAP: u8 = 0;

/// How one route writes a statement's rows.
#[derive(Clone, Copy)]
pub(super) struct RowFormat {
    /// Writes one row, given whether it is its statement's first.
    pub row: fn(&mut Vec<u8>, &[Value], bool),
    /// Writes what follows the last row, given whether there was none. Only then are a long read's stats known.
    pub end: fn(&mut Vec<u8>, &Stats, bool),
    /// Turns what follows that, for a lone read, into the same for one that has failed.
    pub spoil: fn(&[u8], &Error) -> Vec<u8>,
}

/// What is left to write of one statement's result.
struct Table {
    rows: std::vec::IntoIter<Vec<Value>>,
    stats: Stats,
}

impl From<Rows> for Table {
    fn from(rows: Rows) -> Self {
        Self { rows: rows.rows.into_iter(), stats: rows.stats }
    }
}

/// Serializes as a [`GAP`].
pub(super) struct Gap;

impl Serialize for Gap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&[])
    }
}

struct WithGaps;

impl serde_json::ser::Formatter for WithGaps {
    fn write_byte_array<W: io::Write + ?Sized>(&mut self, writer: &mut W, _: &[u8]) -> io::Result<()> {
        writer.write_all(&[GAP])
    }
}

pub(super) fn write(body: &mut Vec<u8>, value: impl Serialize) {
    let mut serializer = serde_json::Serializer::with_formatter(body, WithGaps);
    value.serialize(&mut serializer).expect("these types always serialize");
}

/// The pieces of one response body. Each row is freed once it is written.
pub(crate) struct Chunks {
    /// All but the rows, with a gap for each statement that succeeded.
    frame: Vec<u8>,
    written: usize,
    tables: VecDeque<Table>,
    is_first_row: bool,
    format: RowFormat,
    /// The one statement has rows still to come.
    is_open: bool,
}

impl Chunks {
    pub(super) fn new(frame: Vec<u8>, answers: Vec<Answer>, format: RowFormat) -> Self {
        let mut tables = VecDeque::new();
        for answer in answers {
            match answer {
                Ok(Reply::Ran(Outcome::Rows(rows))) => tables.push_back(rows.into()),
                Ok(Reply::Ran(Outcome::Batch(steps))) => {
                    tables.extend(steps.into_iter().flatten().flatten().map(Table::from));
                }
                _ => {}
            }
        }
        Self { frame, written: 0, tables, is_first_row: true, format, is_open: false }
    }

    /// The chunks are to pause after the rows of the answer's one statement, until it is [fed](Self::feed).
    pub fn expect_more(&mut self) {
        self.is_open = true;
    }

    /// Gives chunks that have paused the next rows, their end, or why there will be no more.
    pub fn feed(&mut self, rows: Result<Option<Rows>, Error>) {
        self.is_open = matches!(rows, Ok(Some(_)));
        match rows {
            Ok(Some(rows)) => self.tables = [rows.into()].into(),
            Ok(None) => {}
            Err(error) => {
                let ending = self.frame.split_off(self.written + 1);
                self.frame.extend((self.format.spoil)(&ending, &error));
            }
        }
    }

    pub fn is_finished(&self) -> bool {
        self.written == self.frame.len()
    }

    /// Roughly how long the next chunk will be. One large row makes a large chunk.
    pub fn next_size(&self) -> usize {
        const OVERHEAD: usize = 32;
        let of_value = |value: &Value| match value {
            Value::Text(text) => OVERHEAD + text.len(),
            Value::Blob(blob) => OVERHEAD + blob.len(),
            Value::Null | Value::Integer(_) | Value::Real(_) => OVERHEAD,
        };
        let mut size = 0;
        for row in self.tables.iter().flat_map(|table| table.rows.as_slice()) {
            size += row.iter().map(of_value).sum::<usize>();
            // The overhead is a guess, so this looks well past where the chunk should end.
            if size > 2 * CHUNK_BYTES {
                break;
            }
        }
        size
    }
}

impl Iterator for Chunks {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let mut chunk = Vec::new();
        while chunk.len() < CHUNK_BYTES && !self.is_finished() {
            let rest = &self.frame[self.written..];
            let text = rest.iter().position(|byte| *byte == GAP).unwrap_or(rest.len());
            if text > 0 {
                chunk.extend_from_slice(&rest[..text]);
                self.written += text;
            } else if let Some(row) = self.tables.front_mut().and_then(|table| table.rows.next()) {
                (self.format.row)(&mut chunk, &row, std::mem::take(&mut self.is_first_row));
            } else if self.is_open {
                break;
            } else {
                let table = self.tables.pop_front().expect("each gap has its table");
                (self.format.end)(&mut chunk, &table.stats, self.is_first_row);
                (self.written, self.is_first_row) = (self.written + 1, true);
            }
        }
        (!chunk.is_empty()).then_some(chunk)
    }
}
