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
/// ends in CRLF, every CRLF becomes LF, in strings too; otherwise they are data, and are kept.
#[derive(Debug, Default)]
pub struct ScriptDecoder {
    encoding: Option<Encoding>,
    /// The start of a character whose end has not come.
    undecoded: Vec<u8>,
    /// Whether the first line ended in CRLF, once it has ended.
    is_crlf: Option<bool>,
    /// The last piece ended in a CR, which has not been given out.
    holds_cr: bool,
    lines: usize,
}

#[derive(Clone, Copy, Debug)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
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
        text.extend(self.holds_cr.then_some('\r'));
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
        self.is_crlf = self.is_crlf.or_else(|| piece.find('\n').map(|end| piece[..end].ends_with('\r')));
        if self.is_crlf == Some(true) {
            text.push_str(&piece.replace("\r\n", "\n"));
        } else {
            text.push_str(piece);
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
