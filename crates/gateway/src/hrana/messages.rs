//! The messages of Hrana over WebSocket, whatever their encoding.

use dormouse_core::sql::{Column, Outcome, Value};
use dormouse_core::{Error, Result};

use super::{Answer, Reply, Request};

pub(crate) enum ClientMessage {
    /// With a token, if any.
    Hello(Option<String>),
    /// With its id. One that is well formed may still be wrong, and then gets an error of its own.
    Request(i32, Result<SocketRequest>),
}

pub(crate) enum SocketRequest {
    OpenStream(i32),
    /// For the stream with this id. [`Request::Close`] closes it.
    OnStream(i32, Request),
    StoreSql(i32, String),
    CloseSql(i32),
    OpenCursor {
        stream: i32,
        cursor: i32,
        batch: Request,
    },
    FetchCursor {
        cursor: i32,
        max_count: u32,
    },
    CloseCursor(i32),
}

pub(crate) enum ServerMessage {
    Hello(Result<()>),
    /// With its request's id.
    Response(i32, Result<SocketReply>),
}

pub(crate) enum SocketReply {
    OpenedStream,
    /// As in a pipeline.
    Plain(Reply),
    OpenedCursor,
    Fetched {
        entries: Vec<CursorEntry>,
        done: bool,
    },
    ClosedCursor,
}

pub(crate) enum CursorEntry {
    StepBegin { step: usize, columns: Vec<Column> },
    Row(Vec<Value>),
    StepEnd { rows_affected: u64, last_insert_rowid: Option<i64> },
    StepError { step: usize, error: Error },
    Error(Error),
}

/// A cursor's entries. They keep the memory of their rows counted until those have been taken.
pub(crate) type CursorEntries = Box<dyn Iterator<Item = CursorEntry> + Send>;

/// The entries for the answer to a batch.
pub(crate) fn cursor_entries(answer: Answer) -> CursorEntries {
    let steps = match answer {
        Ok(Reply::Ran(Outcome::Batch(steps))) => steps,
        Ok(_) => unreachable!("a cursor is one batch"),
        Err(error) => return Box::new([CursorEntry::Error(error)].into_iter()),
    };
    Box::new(steps.into_iter().enumerate().flat_map(|(step, result)| -> CursorEntries {
        match result {
            None => Box::new(std::iter::empty()),
            Some(Err(error)) => Box::new([CursorEntry::StepError { step, error }].into_iter()),
            Some(Ok(mut result)) => {
                let begin = CursorEntry::StepBegin { step, columns: std::mem::take(&mut result.columns) };
                let rows = std::mem::take(&mut result.rows).into_iter().map(CursorEntry::Row);
                let end = std::iter::once(result).map(|result| CursorEntry::StepEnd {
                    rows_affected: result.rows_affected,
                    last_insert_rowid: result.last_insert_rowid,
                });
                Box::new(std::iter::once(begin).chain(rows).chain(end))
            }
        }
    }))
}
