//! Just enough of SQLite's tokenizer to tell words and semicolons from strings and comments.
//!
//! It reads bytes, as SQLite does, since a dump's strings need not be UTF-8.

use std::ops::Range;

use memchr::{memchr, memmem};

/// The position of each token. Space and comments are skipped, and an unclosed quote runs to the end.
pub struct Tokens<'a> {
    text: &'a [u8],
    position: usize,
}

impl<'a> Tokens<'a> {
    /// The tokens of `text` from `position` on.
    pub fn new(text: &'a [u8], position: usize) -> Self {
        Self { text, position }
    }
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'$' || !byte.is_ascii()
}

impl Iterator for Tokens<'_> {
    type Item = Range<usize>;

    fn next(&mut self) -> Option<Range<usize>> {
        loop {
            let start = self.position;
            let remaining = &self.text[self.position..];
            let through = |skip: usize, end: u8| {
                memchr(end, &remaining[skip..]).map_or(remaining.len(), |at| skip + at + 1)
            };
            let (length, is_token) = match remaining {
                [] => return None,
                [byte, ..] if byte.is_ascii_whitespace() => (1, false),
                // A byte order mark.
                [0xef, 0xbb, 0xbf, ..] => (3, false),
                [b'-', b'-', ..] => (through(2, b'\n'), false),
                [b'/', b'*', ..] => {
                    (memmem::find(&remaining[2..], b"*/").map_or(remaining.len(), |at| at + 4), false)
                }
                // A doubled quote reads as two strings side by side, which ends in the same place.
                [quote @ (b'\'' | b'"' | b'`'), ..] => (through(1, *quote), true),
                [b'[', ..] => (through(1, b']'), true),
                bytes => (bytes.iter().take_while(|byte| is_word(**byte)).count().max(1), true),
            };
            self.position += length;
            if is_token {
                return Some(start..self.position);
            }
        }
    }
}

/// The tokens of a statement, to be matched against keywords.
pub struct Words<'a> {
    text: &'a [u8],
    tokens: std::iter::Peekable<Tokens<'a>>,
}

impl<'a> Words<'a> {
    /// At the first token of `text`.
    pub fn new(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Self {
        let text = text.as_ref();
        Self { text, tokens: Tokens::new(text, 0).peekable() }
    }

    /// Passes the next token if it is one of `words`.
    pub fn accept(&mut self, words: &[&str]) -> bool {
        let matches = |token: &Range<usize>| {
            words.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(&self.text[token.clone()]))
        };
        self.tokens.next_if(matches).is_some()
    }

    /// Passes tokens through the first that is `word`, and says whether there was one.
    pub fn seek(&mut self, word: &str) -> bool {
        self.any(|token| word.as_bytes().eq_ignore_ascii_case(token))
    }

    /// Passes the next token, and gives it as a name: in lower case, and without its quotes.
    pub fn name(&mut self) -> Option<String> {
        let token = String::from_utf8_lossy(self.next()?);
        Some(token.trim_matches(['\'', '"', '`', '[', ']']).to_ascii_lowercase())
    }

    /// Whether the statement has no more tokens.
    pub fn is_at_end(&mut self) -> bool {
        self.accept(&[";"]) || self.tokens.peek().is_none()
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        self.tokens.next().map(|token| &self.text[token])
    }
}
