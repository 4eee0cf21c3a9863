//! Making messages, and reading errors.

use crate::{Error, ErrorCode};

/// One message: its type, its length, and `parts` one after another.
pub fn frame(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let length = 4 + parts.iter().map(|part| part.len()).sum::<usize>();
    let length = u32::try_from(length).expect("no message is made that is over 4 GiB").to_be_bytes();
    [&[&[tag][..], &length], parts].concat().concat()
}

/// An error with this SQLSTATE, which ends the connection.
pub fn fatal(state: &str, message: &str) -> Vec<u8> {
    let message = message.replace('\0', " ");
    frame(b'E', &[format!("SFATAL\0VFATAL\0C{state}\0M{message}\0\0").as_bytes()])
}

/// The error that ends a connection at its branch's `idle_connection_timeout`.
pub fn idle_too_long() -> Vec<u8> {
    fatal("57P05", "the connection was idle for longer than idle_connection_timeout")
}

/// The error for a connection that could not be made.
pub fn refusal(error: &Error) -> Vec<u8> {
    let state = match error.code() {
        ErrorCode::Sql => error.sql_code().unwrap_or("XX000"),
        ErrorCode::InvalidArgument | ErrorCode::NotFound => "3D000",
        ErrorCode::Unauthorized => "28P01",
        ErrorCode::Forbidden => "42501",
        ErrorCode::Unsupported | ErrorCode::NewerFormat => "0A000",
        ErrorCode::Overloaded => "53300",
        ErrorCode::Corrupt => "XX001",
        code if code.retryable() => "57P03",
        _ => "XX000",
    };
    fatal(state, error.message())
}

/// One field of an error or a notice, such as `C` for its SQLSTATE.
pub fn field(body: &[u8], code: u8) -> Option<&[u8]> {
    body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[code]))
}
