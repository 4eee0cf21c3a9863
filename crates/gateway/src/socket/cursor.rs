//! The results of a batch that a client has yet to fetch.

use std::iter::Peekable;

use dormouse_core::budget::Reservation;
use dormouse_core::sql::Value;

use crate::hrana::Answer;
use crate::hrana::messages::{CursorEntries, CursorEntry, SocketReply, cursor_entries};

/// A fetch ends with the entry that takes it past this, however many were asked for.
const FETCH_BYTES: usize = 256 << 10;

pub(super) struct Cursor {
    entries: Peekable<CursorEntries>,
    _memory: Option<Reservation>,
}

impl Cursor {
    pub fn new(answer: Answer, memory: Option<Reservation>) -> Self {
        Self { entries: cursor_entries(answer).peekable(), _memory: memory }
    }

    /// The next entries, and about how many bytes they have.
    pub fn fetch(&mut self, max_count: u32) -> (SocketReply, usize) {
        let mut entries = Vec::new();
        let mut size = 0;
        while entries.len() < max_count as usize
            && size < FETCH_BYTES
            && let Some(entry) = self.entries.next()
        {
            size += size_of::<CursorEntry>();
            if let CursorEntry::Row(row) = &entry {
                size += row.iter().map(size_of_value).sum::<usize>();
            }
            entries.push(entry);
        }
        (SocketReply::Fetched { entries, done: self.entries.peek().is_none() }, size)
    }
}

fn size_of_value(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::Text(text) => text.len(),
            Value::Blob(blob) => blob.len(),
            Value::Null | Value::Integer(_) | Value::Real(_) => 0,
        }
}
