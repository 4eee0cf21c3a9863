//! From answers to Protobuf. A message begins with its length, so it is written whole.

use dormouse_core::Error;
use dormouse_core::sql::{Column, Description, Outcome, Rows, Value};

use super::wire::Writer;
use crate::hrana::messages::{CursorEntry, ServerMessage, SocketReply, cursor_entries};
use crate::hrana::{Answer, Reply, error_code};

pub(crate) fn encode_pipeline(baton: Option<&str>, answers: Vec<Answer>) -> Vec<u8> {
    let mut out = Writer::default();
    baton.inspect(|baton| out.bytes(1, baton));
    for answer in answers {
        out.message(3, |out| match &answer {
            Ok(reply) => out.message(1, |out| out.message(numbers(reply).0, |out| write_reply(out, reply))),
            Err(error) => write_error(out, 2, error),
        });
    }
    out.0
}

pub(crate) fn encode_cursor(baton: Option<&str>, answers: Vec<Answer>) -> Vec<u8> {
    let mut out = Writer::default();
    out.with_length(|out| {
        baton.inspect(|baton| out.bytes(1, baton));
    });
    for entry in answers.into_iter().flat_map(cursor_entries) {
        out.with_length(|out| write_entry(out, &entry));
    }
    out.0
}

pub(crate) fn encode_message(message: ServerMessage) -> Vec<u8> {
    let mut out = Writer::default();
    match &message {
        ServerMessage::Hello(Ok(())) => out.bytes(1, []),
        ServerMessage::Hello(Err(error)) => out.message(2, |out| write_error(out, 1, error)),
        ServerMessage::Response(id, Ok(reply)) => out.message(3, |out| {
            out.int32(1, *id);
            write_socket_reply(out, reply);
        }),
        ServerMessage::Response(id, Err(error)) => out.message(4, |out| {
            out.int32(1, *id);
            write_error(out, 2, error);
        }),
    }
    out.0
}

fn write_socket_reply(out: &mut Writer, reply: &SocketReply) {
    match reply {
        SocketReply::OpenedStream => out.bytes(2, []),
        SocketReply::Plain(reply) => out.message(numbers(reply).1, |out| write_reply(out, reply)),
        SocketReply::OpenedCursor => out.bytes(6, []),
        SocketReply::ClosedCursor => out.bytes(7, []),
        SocketReply::Fetched { entries, done } => out.message(8, |out| {
            for entry in entries {
                out.message(1, |out| write_entry(out, entry));
            }
            out.uint(2, u64::from(*done));
        }),
    }
}

/// The number of a reply's field over HTTP, and over WebSocket.
fn numbers(reply: &Reply) -> (u32, u32) {
    match reply {
        Reply::Closed => (1, 3),
        Reply::Ran(Outcome::Rows(_)) => (2, 4),
        Reply::Ran(Outcome::Batch(_)) => (3, 5),
        Reply::Ran(Outcome::Done) => (4, 9),
        Reply::Ran(Outcome::Description(_)) => (5, 10),
        Reply::StoredSql => (6, 11),
        Reply::ClosedSql => (7, 12),
        Reply::Ran(Outcome::Autocommit(_)) => (8, 13),
    }
}

fn write_reply(out: &mut Writer, reply: &Reply) {
    match reply {
        Reply::Ran(Outcome::Rows(rows)) => write_result(out, 1, rows),
        Reply::Ran(Outcome::Batch(steps)) => out.message(1, |out| {
            for (step, result) in steps.iter().enumerate() {
                let Some(result) = result else { continue };
                // An entry of the map of results, or of the map of errors.
                out.message(if result.is_ok() { 1 } else { 2 }, |out| {
                    out.uint(1, step as u64);
                    match result {
                        Ok(rows) => write_result(out, 2, rows),
                        Err(error) => write_error(out, 2, error),
                    }
                });
            }
        }),
        Reply::Ran(Outcome::Description(description)) => {
            out.message(1, |out| write_description(out, description))
        }
        Reply::Ran(Outcome::Autocommit(is)) => out.uint(1, u64::from(*is)),
        Reply::Ran(Outcome::Done) | Reply::StoredSql | Reply::ClosedSql | Reply::Closed => {}
    }
}

fn write_result(out: &mut Writer, number: u32, rows: &Rows) {
    out.message(number, |out| {
        write_columns(out, 1, &rows.columns);
        for row in &rows.rows {
            write_row(out, 2, row);
        }
        out.uint(3, rows.rows_affected);
        rows.last_insert_rowid.inspect(|rowid| out.sint64(4, *rowid));
    });
}

fn write_description(out: &mut Writer, description: &Description) {
    for name in &description.params {
        out.message(1, |out| {
            name.as_ref().inspect(|name| out.bytes(1, name));
        });
    }
    write_columns(out, 2, &description.columns);
    out.uint(3, u64::from(description.is_explain));
    out.uint(4, u64::from(description.is_readonly));
}

fn write_entry(out: &mut Writer, entry: &CursorEntry) {
    match entry {
        CursorEntry::StepBegin { step, columns } => out.message(1, |out| {
            out.uint(1, *step as u64);
            write_columns(out, 2, columns);
        }),
        CursorEntry::StepEnd { rows_affected, last_insert_rowid } => out.message(2, |out| {
            out.uint(1, *rows_affected);
            last_insert_rowid.inspect(|rowid| out.sint64(2, *rowid));
        }),
        CursorEntry::StepError { step, error } => out.message(3, |out| {
            out.uint(1, *step as u64);
            write_error(out, 2, error);
        }),
        CursorEntry::Row(row) => write_row(out, 4, row),
        CursorEntry::Error(error) => write_error(out, 5, error),
    }
}

fn write_columns(out: &mut Writer, number: u32, columns: &[Column]) {
    for column in columns {
        out.message(number, |out| {
            out.bytes(1, &column.name);
            column.decltype.as_ref().inspect(|decltype| out.bytes(2, decltype));
        });
    }
}

fn write_row(out: &mut Writer, number: u32, row: &[Value]) {
    out.message(number, |out| {
        for value in row {
            out.message(1, |out| match value {
                Value::Null => out.bytes(1, []),
                Value::Integer(integer) => out.sint64(2, *integer),
                Value::Real(real) => out.double(3, *real),
                Value::Text(text) => out.bytes(4, text),
                Value::Blob(blob) => out.bytes(5, blob),
            });
        }
    });
}

fn write_error(out: &mut Writer, number: u32, error: &Error) {
    out.message(number, |out| {
        out.bytes(1, error.message());
        out.bytes(2, error_code(error));
    });
}
