//! Just enough of SQLite's tokenizer to tell words and semicolons from strings and comments.

use std::ops::Range;

/// The position of each token. Space and comments are skipped, and an unclosed quote runs to the end.
pub(super) struct Tokens<'a> {
    text: &'a str,
    position: usize,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str, position: usize) -> Self {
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
            let (start, rest) = (self.position, &self.text[self.position..]);
            let through =
                |skip: usize, end: char| rest[skip..].find(end).map_or(rest.len(), |at| skip + at + 1);
            let (length, is_token) = match rest.as_bytes() {
                [] => return None,
                [byte, ..] if byte.is_ascii_whitespace() => (1, false),
                // A byte order mark.
                [0xef, 0xbb, 0xbf, ..] => (3, false),
                [b'-', b'-', ..] => (through(2, '\n'), false),
                [b'/', b'*', ..] => (rest[2..].find("*/").map_or(rest.len(), |at| at + 4), false),
                // A doubled quote reads as two strings side by side, which ends in the same place.
                [quote @ (b'\'' | b'"' | b'`'), ..] => (through(1, char::from(*quote)), true),
                [b'[', ..] => (through(1, ']'), true),
                bytes => (bytes.iter().take_while(|byte| is_word(**byte)).count().max(1), true),
            };
            self.position += length;
            if is_token {
                return Some(start..self.position);
            }
        }
    }
}

/// The tokens at the start of a statement, to be matched against keywords.
pub(super) struct Words<'a> {
    text: &'a str,
    tokens: std::iter::Peekable<Tokens<'a>>,
}

impl<'a> Words<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, tokens: Tokens::new(text, 0).peekable() }
    }

    /// Passes the next token if it is one of `words`.
    pub fn take(&mut self, words: &[&str]) -> bool {
        let matches = |token: &Range<usize>| {
            words.iter().any(|word| word.eq_ignore_ascii_case(&self.text[token.clone()]))
        };
        self.tokens.next_if(matches).is_some()
    }

    /// Whether one of the remaining tokens is `word`.
    pub fn contains(mut self, word: &str) -> bool {
        self.tokens.any(|token| word.eq_ignore_ascii_case(&self.text[token]))
    }

    pub fn is_at_end(&mut self) -> bool {
        self.take(&[";"]) || self.tokens.peek().is_none()
    }
}
