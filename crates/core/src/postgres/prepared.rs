//! A prepared statement that moves to another server.
//!
//! Its client knows its columns, and decodes rows by them. The schema may change before it is prepared again, so
//! the columns are compared. If they differ, a stand-in gets its name, and fails as PostgreSQL's own would have.

use serde::{Deserialize, Serialize};

use super::{field, frame};

/// The stand-in fails when it is planned, with an error that quotes this.
const STALE_MARK: &str = "dormouse: stale statement";
/// Drivers know this error by its code and its routine, and prepare the statement again.
const STALE_ERROR: &[u8] =
    b"SERROR\0VERROR\0C0A000\0Mcached plan must not change result type\0RRevalidateCachedQuery\0\0";

/// A statement of one session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreparedStatement {
    #[serde(with = "serde_bytes")]
    name: Vec<u8>,
    /// Messages that end in one ReadyForQuery.
    #[serde(with = "serde_bytes")]
    messages: Vec<u8>,
    parameter_types: Vec<u32>,
    /// As [`columns_in`] gave them on its last server. None if it was stale there already.
    #[serde(with = "serde_bytes")]
    pub columns: Option<Vec<u8>>,
}

impl PreparedStatement {
    /// One that came in a Parse message.
    pub fn parsed(name: &[u8], sql: &[u8], parameter_types: Vec<u32>) -> Self {
        let count = (parameter_types.len() as u16).to_be_bytes();
        let types: Vec<u8> = parameter_types.iter().copied().flat_map(u32::to_be_bytes).collect();
        let messages = [frame(b'P', &[name, b"\0", sql, b"\0", &count, &types]), frame(b'S', &[])].concat();
        Self { name: name.to_vec(), messages, parameter_types, columns: None }
    }

    /// One that `sql`, a `PREPARE`, has made.
    pub fn declared(name: &[u8], sql: &[u8], parameter_types: Vec<u32>) -> Self {
        Self { name: name.to_vec(), messages: frame(b'Q', &[sql, b"\0"]), parameter_types, columns: None }
    }

    /// The messages that prepare it. They end in one ReadyForQuery.
    pub fn prepare(&self) -> &[u8] {
        &self.messages
    }

    /// The messages that ask for its columns. They end in one ReadyForQuery.
    pub fn describe(&self) -> Vec<u8> {
        [frame(b'D', &[b"S", &self.name, b"\0"]), frame(b'S', &[])].concat()
    }

    /// The messages that put the stand-in in its place. They end in one ReadyForQuery.
    pub fn replace_with_stand_in(&self) -> Vec<u8> {
        let sql = format!("SELECT '{STALE_MARK}'::pg_catalog.text::pg_catalog.int4");
        let stand_in = Self::parsed(&self.name, sql.as_bytes(), self.parameter_types.clone());
        [frame(b'C', &[b"S", &self.name, b"\0"]), stand_in.messages].concat()
    }

    /// The message to give a client in place of `error`, if that is a stand-in's.
    pub fn explain_stand_in(error: &[u8]) -> Option<Vec<u8>> {
        let is_marked = field(error, b'M')?.strip_suffix(b"\"")?.ends_with(STALE_MARK.as_bytes());
        is_marked.then(|| frame(b'E', &[STALE_ERROR]))
    }
}

/// The names and types of the columns, if this message is the answer to a Describe.
pub fn columns_in(tag: u8, body: &[u8]) -> Option<Vec<u8>> {
    /// After its name, a column has its table and its number there, and then its type, size, modifier and format.
    const SOURCE_BYTES: usize = 6;
    const TYPE_BYTES: usize = 12;
    let mut remaining = match tag {
        b'T' => body.get(2..)?,
        b'n' => &[],
        _ => return None,
    };
    let mut columns = Vec::new();
    while let Some(end) = memchr::memchr(0, remaining) {
        let (name, after) = remaining.split_at(end + 1);
        let (details, after) = after.split_at_checked(SOURCE_BYTES + TYPE_BYTES)?;
        columns.extend([name, &details[SOURCE_BYTES..]].concat());
        remaining = after;
    }
    Some(columns)
}
