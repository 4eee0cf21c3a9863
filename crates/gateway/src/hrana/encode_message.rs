//! Encodes a WebSocket message as JSON.

use serde::Serialize;

use super::chunks::write;
use super::encode_response::{Effect, Entry, JsonError, Response, Row, with_rows};
use super::long_row::LongRow;
use super::messages::{CursorEntry, ServerMessage, SocketReply};
use super::{Pieces, Reply};

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum JsonMessage<'a> {
    HelloOk,
    HelloError { error: JsonError<'a> },
    ResponseOk { request_id: i32, response: JsonResponse<'a> },
    ResponseError { request_id: i32, error: JsonError<'a> },
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum JsonResponse<'a> {
    OpenStream,
    CloseStream,
    OpenCursor,
    CloseCursor,
    FetchCursor {
        entries: Vec<Entry<'a>>,
        done: bool,
    },
    #[serde(untagged)]
    Plain(Response<'a>),
}

pub(crate) fn encode_message(message: ServerMessage) -> Pieces {
    let json = match &message {
        ServerMessage::Hello(Ok(())) => JsonMessage::HelloOk,
        ServerMessage::Hello(Err(error)) => JsonMessage::HelloError { error: error.into() },
        ServerMessage::Response(id, Ok(reply)) => {
            JsonMessage::ResponseOk { request_id: *id, response: reply.into() }
        }
        ServerMessage::Response(id, Err(error)) => {
            JsonMessage::ResponseError { request_id: *id, error: error.into() }
        }
    };
    let mut frame = Vec::new();
    write(&mut frame, json);
    match message {
        ServerMessage::Response(_, Ok(SocketReply::Plain(reply))) => {
            Box::new(with_rows(frame, vec![Ok(reply)]))
        }
        ServerMessage::Response(_, Ok(SocketReply::Fetched { entries, .. })) => {
            let values = entries.into_iter().flat_map(|entry| match entry {
                CursorEntry::Row(row) => row,
                _ => Vec::new(),
            });
            let mut rest = LongRow::new(frame, values.collect());
            Box::new(std::iter::from_fn(move || {
                let mut piece = Vec::new();
                while piece.len() < super::chunks::CHUNK_BYTES && !rest.is_finished() {
                    rest.write_piece(&mut piece);
                }
                (!piece.is_empty()).then_some(piece)
            }))
        }
        _ => Box::new(std::iter::once(frame)),
    }
}

impl<'a> From<&'a SocketReply> for JsonResponse<'a> {
    fn from(reply: &'a SocketReply) -> Self {
        match reply {
            SocketReply::OpenedStream => Self::OpenStream,
            SocketReply::Plain(Reply::Closed) => Self::CloseStream,
            SocketReply::Plain(reply) => Self::Plain(reply.into()),
            SocketReply::OpenedCursor => Self::OpenCursor,
            SocketReply::ClosedCursor => Self::CloseCursor,
            SocketReply::Fetched { entries, done } => {
                Self::FetchCursor { entries: entries.iter().map(Into::into).collect(), done: *done }
            }
        }
    }
}

impl<'a> From<&'a CursorEntry> for Entry<'a> {
    fn from(entry: &'a CursorEntry) -> Self {
        match entry {
            CursorEntry::StepBegin { step, columns } => Self::StepBegin { step: *step, cols: columns },
            CursorEntry::Row(row) => Self::Row { row: Row(row) },
            CursorEntry::StepEnd { rows_affected, last_insert_rowid } => Self::StepEnd(Effect {
                affected_row_count: *rows_affected,
                last_insert_rowid: last_insert_rowid.map(|rowid| rowid.to_string()),
            }),
            CursorEntry::StepError { step, error } => Self::StepError { step: *step, error: error.into() },
            CursorEntry::Error(error) => Self::Error { error: error.into() },
        }
    }
}
