//! Reads a script with plain line ends, whichever system it was saved on.

use std::io::{self, BufRead, BufReader, Read};

use dormouse_core::sql::text::Tokens;
use dormouse_core::{Error, Result};

/// How much of a script is read at a time.
const PIECE_BYTES: u64 = 256 << 10;

/// The text of a whole script, which must be UTF-8, or UTF-16 with a byte order mark.
pub fn decode_script(bytes: &[u8]) -> Result<String> {
    let mut script = Script::new(bytes);
    let mut text = Vec::new();
    while let Some(piece) = script.next_piece().map_err(|cause| Error::invalid(cause.to_string()))? {
        text.extend(piece);
    }
    dormouse_files::into_utf8(text)
}

/// A script, a piece at a time.
///
/// If its first line ends in CRLF, every CRLF becomes LF, in strings too; otherwise they are data, and are kept.
/// The same goes for a CR alone, which SQLite does not take for the end of a comment.
pub(crate) struct Script<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    line_end: Option<LineEnd>,
}

#[derive(Clone, Copy)]
enum LineEnd {
    Lf,
    CrLf,
    Cr,
}

impl<'a> Script<'a> {
    pub fn new(file: impl Read + 'a) -> Self {
        Self { source: BufReader::new(Box::new(dormouse_files::decoded(file))), line_end: None }
    }

    pub fn next_piece(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut piece = Vec::new();
        if self.source.by_ref().take(PIECE_BYTES).read_to_end(&mut piece)? == 0 {
            return Ok(None);
        }
        // No piece ends between a CR and its LF.
        if piece.ends_with(b"\r") && self.source.fill_buf()?.starts_with(b"\n") {
            self.source.consume(1);
            piece.push(b'\n');
        }
        let line_end = *self.line_end.get_or_insert_with(|| first_line_end(&piece));
        let mut bytes = piece.iter().copied().peekable();
        let plain = std::iter::from_fn(|| match (bytes.next()?, line_end) {
            (b'\r', LineEnd::CrLf) => bytes.next_if_eq(&b'\n').or(Some(b'\r')),
            (b'\r', LineEnd::Cr) => bytes.next_if_eq(&b'\n').or(Some(b'\n')),
            (byte, _) => Some(byte),
        });
        Ok(Some(if matches!(line_end, LineEnd::Lf) { piece } else { plain.collect() }))
    }
}

/// One inside a string does not count.
fn first_line_end(start: &[u8]) -> LineEnd {
    let mut gap_start = 0;
    for token in Tokens::new(start, 0).chain(std::iter::once(start.len()..start.len())) {
        let gap = &start[gap_start..token.start];
        match memchr::memchr2(b'\r', b'\n', gap).map(|at| &gap[at..]) {
            Some([b'\n', ..]) => break,
            Some([b'\r', b'\n', ..]) => return LineEnd::CrLf,
            Some(_) => return LineEnd::Cr,
            None => gap_start = token.end,
        }
    }
    LineEnd::Lf
}
