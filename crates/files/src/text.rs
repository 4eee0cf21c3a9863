//! Text files.

use std::io::Read;

use dormouse_core::sql::text::count_lines;
use dormouse_core::{Error, Result};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// `file` without its byte order mark, and in UTF-8 if that says UTF-16. Any other bytes pass as they are.
pub fn decoded(file: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file)
}

/// Refuses a piece of a [decoded](decoded) file that no text has in it, and says what the file is instead.
/// `lines_before` is how many lines ended before the piece.
pub fn check_text(piece: &[u8], lines_before: usize) -> Result<()> {
    let Some(at) = piece.iter().position(|byte| *byte == 0) else { return Ok(()) };
    let line = lines_before + count_lines(&piece[..at]) + 1;
    let is_start = lines_before == 0;
    let kind = if is_start { infer::get(piece) } else { None };
    let message = match (kind, piece) {
        _ if is_start && is_postgres_archive(piece) => {
            "it is a dump of a PostgreSQL database; choose the engine postgres".to_owned()
        }
        (Some(kind), _) if kind.matcher_type() == infer::MatcherType::Archive => {
            format!(
                "it is a .{} file, and not text; if the data is inside, unpack it first",
                kind.extension()
            )
        }
        (Some(kind), _) => format!("it is a .{} file, and not text", kind.extension()),
        (None, [1..=255, 0, 1..=255, 0, ..] | [0, 1..=255, 0, 1..=255, ..]) if is_start => {
            "it is UTF-16 with no byte order mark; save it as UTF-8, or as UTF-16 with a mark".to_owned()
        }
        (None, _) => format!("line {line} has a NUL byte, so it is not text; it may be damaged or encrypted"),
    };
    Err(Error::invalid(message))
}

/// Whether a file starts as `pg_dump`'s custom format or its tar format does.
fn is_postgres_archive(start: &[u8]) -> bool {
    start.starts_with(b"PGDMP") || (crate::is_tar(start) && start.windows(7).any(|it| it == b"toc.dat"))
}

/// A whole [decoded](decoded) file, for a use that takes only UTF-8.
pub fn into_utf8(text: Vec<u8>) -> Result<String> {
    check_text(&text, 0)?;
    String::from_utf8(text).map_err(|error| {
        let line = count_lines(&error.as_bytes()[..error.utf8_error().valid_up_to()]) + 1;
        Error::invalid(format!("line {line} is not UTF-8; save the file as UTF-8"))
    })
}
