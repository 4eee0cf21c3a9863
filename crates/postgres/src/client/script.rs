//! Splitting a script into statements as it streams in, as `psql` would, but with none of its commands.

use std::io;

use dormouse_core::{Error, Result};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

/// The first comment of an export.
pub(crate) const EXPORT_TITLE: &str = "Dormouse export";
/// The longest line, and the longest statement.
const MAX_BYTES: usize = 512 << 20;
const COPY_BYTES: usize = 64 << 10;
const EXCERPT_BYTES: usize = 72;
/// How many of a statement's words are kept.
const MAX_WORDS: usize = 256;

/// SQL statements, some of which may be followed by the rows that they `COPY`.
pub struct Script<'a> {
    source: Box<dyn AsyncBufRead + Send + Unpin + 'a>,
    /// What is left of the last line that was read.
    line: Vec<u8>,
    at: usize,
    line_number: usize,
    rows_have_ended: bool,
    /// How many more dumps have begun than have ended, by their comments.
    open_dumps: i32,
    source_version: Option<u32>,
}

/// One statement, or one line that starts with a backslash.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Statement {
    /// The line where it starts.
    pub line: usize,
    /// Its text.
    pub sql: Vec<u8>,
    /// Its first words outside parentheses, in upper case. A quoted name is `"`.
    pub words: Vec<String>,
}

impl Statement {
    /// Its start, on one line. The SQL of an archive is in no file where a user could look its line up.
    pub(crate) fn excerpt(&self) -> String {
        let start = String::from_utf8_lossy(&self.sql[..self.sql.len().min(EXCERPT_BYTES)]);
        let more = if self.sql.len() > EXCERPT_BYTES { "…" } else { "" };
        let words = Vec::from_iter(start.trim_end_matches(';').split_whitespace()).join(" ");
        format!("line {} `{words}{more}`", self.line)
    }
}

#[derive(Default, PartialEq)]
enum LexerState {
    #[default]
    Sql,
    /// Up to this quote. With true, a backslash escapes the next byte.
    Quotes(u8, bool),
    Dollars(Vec<u8>),
    Comments(u32),
}

#[derive(Default)]
struct Lexer {
    statement: Statement,
    state: LexerState,
    parentheses: u32,
    /// How many `BEGIN`s and `CASE`s of a routine's body are open.
    blocks: u32,
}

impl<'a> Script<'a> {
    /// The script that `source` has.
    pub fn new(source: impl AsyncBufRead + Send + Unpin + 'a) -> Self {
        Self {
            source: Box::new(source),
            line: Vec::new(),
            at: 0,
            line_number: 0,
            rows_have_ended: false,
            open_dumps: 0,
            source_version: None,
        }
    }

    /// Whether a dump has begun, and the comment that ends it has not come.
    pub(crate) fn is_inside_dump(&self) -> bool {
        self.open_dumps > 0
    }

    /// The major version of the server that was dumped, if a comment has said it.
    pub(crate) fn source_version(&self) -> Option<u32> {
        self.source_version
    }

    fn read_comment(&mut self) {
        const TITLES: [&str; 3] =
            ["PostgreSQL database dump", "PostgreSQL database cluster dump", EXPORT_TITLE];
        let Some(Ok(text)) = self.line[self.at..].trim_ascii_end().strip_prefix(b"-- ").map(str::from_utf8)
        else {
            return;
        };
        if TITLES.contains(&text) {
            self.open_dumps += 1;
        } else if text.strip_suffix(" complete").is_some_and(|title| TITLES.contains(&title)) {
            self.open_dumps -= 1;
        } else if let Some(version) = text.strip_prefix("Dumped from database version ") {
            self.source_version = version.split('.').next().and_then(|major| major.parse().ok());
        }
    }

    /// The next statement. The last needs no semicolon.
    pub async fn statement(&mut self) -> Result<Option<Statement>> {
        let mut lexer = Lexer::default();
        while self.at < self.line.len() || self.read_line().await? {
            if lexer.statement.line == 0 {
                self.read_comment();
            }
            let (used, has_ended) = lexer.take(&self.line[self.at..], self.line_number);
            if lexer.statement.line > 0 {
                lexer.statement.sql.extend_from_slice(&self.line[self.at..self.at + used]);
            }
            self.at += used;
            if lexer.statement.sql.len() > MAX_BYTES {
                return Err(Error::invalid(format!(
                    "line {}: a statement is over 512 MiB",
                    lexer.statement.line
                )));
            }
            if has_ended {
                break;
            }
        }
        Ok(Some(lexer.statement).filter(|statement| statement.line > 0))
    }

    /// Some of the lines up to `\.`, or none after that.
    pub async fn copied_rows(&mut self) -> Result<Option<Vec<u8>>> {
        let mut rows = Vec::new();
        while !self.rows_have_ended && rows.len() < COPY_BYTES {
            if !self.read_line().await? {
                return Err(Error::invalid("the rows of a COPY do not end with \\.; the file is cut short"));
            }
            self.at = self.line.len();
            self.rows_have_ended = matches!(&self.line[..], b"\\." | b"\\.\n" | b"\\.\r\n");
            if !self.rows_have_ended {
                rows.extend_from_slice(&self.line);
            }
        }
        self.rows_have_ended &= !rows.is_empty();
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }

    async fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.line_number += 1;
        let read = (&mut self.source).take(MAX_BYTES as u64).read_until(b'\n', &mut self.line).await;
        let unreadable =
            |cause: io::Error| cause.downcast().unwrap_or_else(|cause| Error::invalid(cause.to_string()));
        if read.map_err(unreadable)? == MAX_BYTES || self.line.contains(&0) {
            let message =
                format!("line {} is not text; give SQL in UTF-8, or a dump from pg_dump", self.line_number);
            return Err(Error::invalid(message));
        }
        self.at = if self.line_number == 1 && self.line.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        Ok(!self.line.is_empty())
    }
}

impl Lexer {
    /// Says how much of a line it took, and whether the statement ends there. What comes before a statement
    /// is taken by itself.
    fn take(&mut self, line: &[u8], number: usize) -> (usize, bool) {
        let mut at = 0;
        while let remaining @ [first, ..] = &line[at..] {
            let is_sql = self.state == LexerState::Sql;
            let is_blank =
                first.is_ascii_whitespace() || remaining.starts_with(b"--") || remaining.starts_with(b"/*");
            if self.statement.line == 0 && is_sql && !is_blank && *first != b';' {
                if at > 0 {
                    return (at, false);
                }
                self.statement.line = number;
                if *first == b'\\' {
                    return (line.len(), true);
                }
            }
            if is_sql && *first == b';' && self.statement.line > 0 && self.parentheses + self.blocks == 0 {
                return (at + 1, true);
            }
            at += self.step(remaining).min(remaining.len());
        }
        (at, false)
    }

    /// Takes one token or byte, and gives its length.
    fn step(&mut self, remaining: &[u8]) -> usize {
        let is_letter = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || *byte >= 0x80;
        let (state, length) = match (std::mem::take(&mut self.state), remaining) {
            (state @ LexerState::Quotes(_, true), [b'\\', ..]) => (state, 2),
            (state @ LexerState::Quotes(quote, _), [first, second, ..])
                if [*first, *second] == [quote; 2] =>
            {
                (state, 2)
            }
            (LexerState::Quotes(quote, _), [first, ..]) if *first == quote => (LexerState::Sql, 1),
            (LexerState::Dollars(tag), _) if remaining.starts_with(&tag) => (LexerState::Sql, tag.len()),
            (LexerState::Comments(1), [b'*', b'/', ..]) => (LexerState::Sql, 2),
            (LexerState::Comments(depth), [b'*', b'/', ..]) => (LexerState::Comments(depth - 1), 2),
            (LexerState::Comments(depth), [b'/', b'*', ..]) => (LexerState::Comments(depth + 1), 2),
            (LexerState::Sql, [b'/', b'*', ..]) => (LexerState::Comments(1), 2),
            (LexerState::Sql, [b'-', b'-', ..]) => (LexerState::Sql, remaining.len()),
            (LexerState::Sql, [b'e' | b'E', b'\'', ..]) => (LexerState::Quotes(b'\'', true), 2),
            (LexerState::Sql, [b'\'', ..]) => (LexerState::Quotes(b'\'', false), 1),
            (LexerState::Sql, [b'"', ..]) => {
                self.word(b"\"");
                (LexerState::Quotes(b'"', false), 1)
            }
            (LexerState::Sql, [b'$', after @ ..]) => match after.iter().position(|byte| !is_letter(byte)) {
                Some(end) if after[end] == b'$' && !after[0].is_ascii_digit() => {
                    (LexerState::Dollars(remaining[..end + 2].to_vec()), end + 2)
                }
                _ => (LexerState::Sql, 1),
            },
            (LexerState::Sql, [first @ (b'(' | b')'), ..]) => {
                self.parentheses =
                    self.parentheses.saturating_add_signed(if *first == b'(' { 1 } else { -1 });
                (LexerState::Sql, 1)
            }
            (LexerState::Sql, [first, ..]) if is_letter(first) => {
                let length = remaining.iter().take_while(|byte| is_letter(byte) || **byte == b'$').count();
                self.word(&remaining[..length]);
                (LexerState::Sql, length)
            }
            (state, _) => (state, 1),
        };
        self.state = state;
        length
    }

    fn word(&mut self, word: &[u8]) {
        if self.parentheses > 0 {
            return;
        }
        let word = String::from_utf8_lossy(word).to_ascii_uppercase();
        let words = &mut self.statement.words;
        let is_routine = words.first().is_some_and(|first| first == "CREATE")
            && words.iter().take(4).any(|word| word == "FUNCTION" || word == "PROCEDURE");
        match word.as_str() {
            "BEGIN" if is_routine => self.blocks += 1,
            "CASE" if self.blocks > 0 => self.blocks += 1,
            "END" => self.blocks = self.blocks.saturating_sub(1),
            _ => {}
        }
        if words.len() < MAX_WORDS {
            words.push(word);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn split(text: &str) -> Vec<(usize, String)> {
        let mut script = Script::new(text.as_bytes());
        let mut all = Vec::new();
        while let Some(statement) = script.statement().await.unwrap() {
            all.push((statement.line, String::from_utf8(statement.sql).unwrap()));
        }
        all
    }

    #[tokio::test]
    async fn a_semicolon_ends_a_statement_only_where_the_server_would_take_it_so() {
        for sql in [
            "SELECT ';', 'it''s;', \"a;\"\"b\", 'a\\';",
            "SELECT E'\\';', e'a''\\';', type'\\';",
            "SELECT $1, a$b$c, $$;$$, $x$ $$ ; $y$\n$x$;",
            "SELECT 1 /* ; /* ; */ ; */ -- ;\n;",
            "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2);",
            "create or replace function f() returns int begin atomic select case when true then 1 end; end;",
            "BEGIN;",
            "\\restrict a;b\n",
        ] {
            let expected = [(3, sql.to_owned()), (4 + sql.matches('\n').count(), "SELECT 2".to_owned())];
            assert_eq!(split(&format!("\u{feff}-- x;\n/* y\n*/ ; {sql}\n SELECT 2")).await, expected);
        }
    }

    #[tokio::test]
    async fn the_rows_of_a_copy_are_not_sql_and_must_end() {
        let mut script =
            Script::new(&b"COPY t FROM stdin;\n';\n\\.x\n\\.\nCOPY u FROM stdin;\n\\.\nCOPY v;\n1\n"[..]);
        script.statement().await.unwrap();
        assert_eq!(script.copied_rows().await, Ok(Some(b"';\n\\.x\n".to_vec())));
        assert_eq!(script.copied_rows().await, Ok(None));
        assert_eq!(script.statement().await.unwrap().unwrap().words, ["COPY", "U", "FROM", "STDIN"]);
        assert_eq!(script.copied_rows().await, Ok(None));
        script.statement().await.unwrap();
        assert!(script.copied_rows().await.unwrap_err().message().contains("cut short"));
    }
}
