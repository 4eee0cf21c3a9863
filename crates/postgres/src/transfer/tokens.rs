//! One short statement, taken apart.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Word,
    Name,
    Text,
}

/// A word, a quoted name or a string. Punctuation makes none.
#[derive(Debug)]
pub(super) struct Token {
    kind: Kind,
    /// A word in lower case, or else what is between the quotes.
    pub value: String,
    pub span: Range<usize>,
}

impl Token {
    /// Whether it is this keyword, which is in lower case.
    pub fn is(&self, word: &str) -> bool {
        self.kind == Kind::Word && self.value == word
    }

    pub fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }
}

pub(super) fn split(sql: &[u8]) -> Vec<Token> {
    let is_letter = |byte: &u8| byte.is_ascii_alphanumeric() || b"_$.".contains(byte) || *byte >= 0x80;
    let mut tokens = Vec::new();
    let mut at = 0;
    while let remaining @ [first, ..] = &sql[at..] {
        let (kind, value, length) = match remaining {
            [b'-', b'-', ..] => {
                at += remaining.iter().take_while(|byte| **byte != b'\n').count();
                continue;
            }
            [b'e' | b'E', b'\'', ..] => quoted(Kind::Text, remaining, 1, true),
            [b'\'', ..] => quoted(Kind::Text, remaining, 0, false),
            [b'"', ..] => quoted(Kind::Name, remaining, 0, false),
            _ if is_letter(first) => {
                let length = remaining.iter().take_while(|byte| is_letter(byte)).count();
                (Kind::Word, remaining[..length].to_ascii_lowercase(), length)
            }
            _ => {
                at += 1;
                continue;
            }
        };
        tokens.push(Token {
            kind,
            value: String::from_utf8_lossy(&value).into_owned(),
            span: at..at + length,
        });
        at += length;
    }
    tokens
}

/// Reads from the quote at `start` to its partner.
fn quoted(kind: Kind, text: &[u8], start: usize, has_escapes: bool) -> (Kind, Vec<u8>, usize) {
    let quote = text[start];
    let mut value = Vec::new();
    let mut at = start + 1;
    loop {
        match text[at..] {
            [b'\\', escaped, ..] if has_escapes => value.push(escaped),
            [first, second, ..] if first == quote && second == quote => value.push(quote),
            [first, ..] if first != quote => {
                value.push(first);
                at += 1;
                continue;
            }
            _ => return (kind, value, text.len().min(at + 1)),
        }
        at += 2;
    }
}

/// `sql` without its semicolon, and with blanks in these spans.
pub(super) fn without(sql: &[u8], spans: impl IntoIterator<Item = Range<usize>>) -> Vec<u8> {
    let mut sql = sql.strip_suffix(b";").unwrap_or(sql).to_vec();
    for span in spans {
        sql[span].fill(b' ');
    }
    sql
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_word_is_a_keyword() {
        let sql = b"ALTER ROLE \"Super\"\"User\" -- login\n SUPERUSER PASSWORD = E'a\\' superuser' 'it''s';";
        let tokens = split(sql);
        let values: Vec<_> = tokens.iter().map(|token| token.value.as_str()).collect();
        assert_eq!(values, ["alter", "role", "Super\"User", "superuser", "password", "a' superuser", "it's"]);
        let keywords = tokens.iter().filter(|token| token.is("superuser")).map(|token| token.span.clone());
        assert!(without(sql, keywords).ends_with(b"\n           PASSWORD = E'a\\' superuser' 'it''s'"));
    }
}
