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
    pub place: Range<usize>,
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
    let (mut tokens, mut at) = (Vec::new(), 0);
    while let rest @ [first, ..] = &sql[at..] {
        let (kind, value, length) = match rest {
            [b'-', b'-', ..] => {
                at += rest.iter().take_while(|byte| **byte != b'\n').count();
                continue;
            }
            [b'e' | b'E', b'\'', ..] => quoted(Kind::Text, rest, 1, true),
            [b'\'', ..] => quoted(Kind::Text, rest, 0, false),
            [b'"', ..] => quoted(Kind::Name, rest, 0, false),
            _ if is_letter(first) => {
                let length = rest.iter().take_while(|byte| is_letter(byte)).count();
                (Kind::Word, rest[..length].to_ascii_lowercase(), length)
            }
            _ => {
                at += 1;
                continue;
            }
        };
        tokens.push(Token {
            kind,
            value: String::from_utf8_lossy(&value).into_owned(),
            place: at..at + length,
        });
        at += length;
    }
    tokens
}

/// Reads from the quote at `start` to its partner.
fn quoted(kind: Kind, text: &[u8], start: usize, has_escapes: bool) -> (Kind, Vec<u8>, usize) {
    let (quote, mut value, mut at) = (text[start], Vec::new(), start + 1);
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

/// `sql` without its semicolon, and with blanks in these places.
pub(super) fn without(sql: &[u8], places: impl IntoIterator<Item = Range<usize>>) -> Vec<u8> {
    let mut sql = sql.strip_suffix(b";").unwrap_or(sql).to_vec();
    places.into_iter().for_each(|place| sql[place].fill(b' '));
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
        let keywords = tokens.iter().filter(|token| token.is("superuser")).map(|token| token.place.clone());
        assert!(without(sql, keywords).ends_with(b"\n           PASSWORD = E'a\\' superuser' 'it''s'"));
    }
}
