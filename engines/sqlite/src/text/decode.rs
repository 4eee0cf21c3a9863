//! Turns the bytes of a script into text, however an editor or a shell saved them.

use dormouse_wire::{Error, Result};

use super::count_lines;

/// Decodes a whole script, as [`ScriptDecoder`] does.
pub fn decode_script(bytes: &[u8]) -> Result<String> {
    let (mut decoder, mut text) = (ScriptDecoder::new(), String::new());
    decoder.push(bytes, &mut text)?;
    decoder.finish(&mut text).map(|()| text)
}

/// Decodes a script a piece at a time.
///
/// It reads UTF-8, and UTF-16 in either byte order, with or without a byte order mark. If the first line
/// ends in CRLF, every CRLF becomes LF, in strings too; otherwise they are data, and are kept. The same
/// goes for a CR alone, which SQLite does not take for the end of a comment.
#[derive(Debug, Default)]
pub struct ScriptDecoder {
    encoding: Option<Encoding>,
    /// The start of a character whose end has not come.
    undecoded: Vec<u8>,
    first_line: FirstLine,
    /// The last piece ended in a CR, which has not been given out.
    holds_cr: bool,
    lines: usize,
}

#[derive(Clone, Copy, Debug)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

/// Reads the first line, to see how it ends.
#[derive(Debug, Default)]
struct FirstLine {
    ending: Option<&'static str>,
    /// A CR in quotes is data, and ends nothing.
    open_quote: Option<char>,
    in_comment: bool,
    last: char,
}

impl FirstLine {
    /// `piece` does not end between a CR and its LF.
    fn ending(&mut self, piece: &str) -> Option<&'static str> {
        let mut characters = piece.chars();
        while self.ending.is_none() {
            let character = characters.next()?;
            match (character, self.open_quote) {
                ('\n', _) => self.ending = Some("\n"),
                ('\r', _) if characters.as_str().starts_with('\n') => self.ending = Some("\r\n"),
                ('\r', None) => self.ending = Some("\r"),
                ('-', None) if self.last == '-' => self.in_comment = true,
                ('*', None) if self.last == '/' => self.in_comment = true,
                ('\'' | '"' | '`', None) if !self.in_comment => self.open_quote = Some(character),
                (_, Some(quote)) if character == quote => self.open_quote = None,
                ('/', None) if self.last == '*' => self.in_comment = false,
                _ => {}
            }
            self.last = character;
        }
        self.ending
    }
}

impl ScriptDecoder {
    /// A decoder at the start of a script.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the text of the next bytes to `text`. The error for bytes that are not text gives their line.
    pub fn push(&mut self, bytes: &[u8], text: &mut String) -> Result<()> {
        self.undecoded.extend_from_slice(bytes);
        if self.encoding.is_none() && self.undecoded.len() < 3 { Ok(()) } else { self.decode(text) }
    }

    /// Adds what was held back. Fails if the script ends inside a character.
    pub fn finish(mut self, text: &mut String) -> Result<()> {
        self.decode(text)?;
        let last = if self.first_line.ending == Some("\r") { '\n' } else { '\r' };
        text.extend(self.holds_cr.then_some(last));
        if self.undecoded.is_empty() { Ok(()) } else { Err(self.not_text()) }
    }

    fn detect(&mut self) -> Encoding {
        let (little, big) = (Encoding::Utf16(u16::from_le_bytes), Encoding::Utf16(u16::from_be_bytes));
        // SQL starts with an ASCII character, so in UTF-16 one of its first two bytes is zero.
        let (encoding, mark) = match self.undecoded[..] {
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
            [0xff, 0xfe, ..] => (little, 2),
            [0xfe, 0xff, ..] => (big, 2),
            [_, 0, ..] => (little, 0),
            [0, _, ..] => (big, 0),
            _ => (Encoding::Utf8, 0),
        };
        self.undecoded.drain(..mark);
        *self.encoding.insert(encoding)
    }

    fn decode(&mut self, text: &mut String) -> Result<()> {
        let mut piece = String::from(if self.holds_cr { "\r" } else { "" });
        let (used, is_valid) = match self.encoding.unwrap_or_else(|| self.detect()) {
            Encoding::Utf8 => decode_utf8(&self.undecoded, &mut piece),
            Encoding::Utf16(unit) => decode_utf16(&self.undecoded, unit, &mut piece),
        };
        self.undecoded.drain(..used);
        let nul = piece.find('\0');
        self.lines += count_lines(&piece[..nul.unwrap_or(piece.len())]);
        if !is_valid || nul.is_some() {
            return Err(self.not_text());
        }
        self.holds_cr = piece.ends_with('\r');
        let piece = &piece[..piece.len() - usize::from(self.holds_cr)];
        match self.first_line.ending(piece) {
            None | Some("\n") => text.push_str(piece),
            Some("\r") => text.push_str(&piece.replace("\r\n", "\n").replace('\r', "\n")),
            Some(ending) => text.push_str(&piece.replace(ending, "\n")),
        }
        Ok(())
    }

    fn not_text(&self) -> Error {
        Error::invalid(format!(
            "line {} is not text in UTF-8 or UTF-16; save the SQL as UTF-8",
            self.lines + 1
        ))
    }
}

/// Returns how many bytes it used, and whether the rest may be the start of a character.
fn decode_utf8(bytes: &[u8], text: &mut String) -> (usize, bool) {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    text.push_str(valid);
    (valid.len(), !str::from_utf8(&bytes[valid.len()..]).is_err_and(|error| error.error_len().is_some()))
}

/// As [`decode_utf8`].
fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16, text: &mut String) -> (usize, bool) {
    let mut used = 0;
    for character in char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit)) {
        let Ok(character) = character else { return (used, bytes.len() - used < 4) };
        text.push(character);
        used += 2 * character.len_utf16();
    }
    (used, true)
}
