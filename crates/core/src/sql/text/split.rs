//! Cuts a script into statements.
//!
//! The rule is that of `sqlite3_complete`. That function starts from the beginning at each call, which
//! is quadratic for a statement with many semicolons in it, and it cannot say where a statement starts.

use std::ops::Range;

use super::lexer::{Tokens, Words};
use crate::{Error, Result};

/// One statement of a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScriptStatement<'a> {
    /// Its text, from its first word through its semicolon.
    pub sql: &'a str,
    /// The line of its first word, counted from 1.
    pub line: usize,
    /// False if the script ends before its semicolon.
    pub is_complete: bool,
}

/// Cuts a script into its statements. Comments between them, and empty statements, are left out.
///
/// A semicolon in a string, a quoted name, a comment or the body of a trigger ends nothing.
///
/// ```
/// let statements = dormouse_core::sql::text::split_script("-- seed\nINSERT INTO t VALUES ('a;b');\nSELECT 1");
/// assert_eq!((statements[0].line, statements[0].sql), (2, "INSERT INTO t VALUES ('a;b');"));
/// assert!(!statements[1].is_complete);
/// ```
pub fn split_script(script: &str) -> Vec<ScriptStatement<'_>> {
    statements(script).collect()
}

/// As [`split_script`], one at a time.
pub fn statements(script: &str) -> impl Iterator<Item = ScriptStatement<'_>> {
    let statement =
        |Span { range, line, is_complete }| ScriptStatement { sql: &script[range], line, is_complete };
    Spans::new(script.as_bytes()).map(statement)
}

/// The statement in `sql`, which must have exactly one.
pub fn only_statement(sql: &str) -> Result<&str> {
    let mut statements = statements(sql);
    match (statements.next(), statements.next()) {
        (Some(only), None) => Ok(only.sql),
        (Some(_), Some(_)) => Err(many_statements()),
        (None, _) => Err(Error::sql("SQL_NO_STATEMENT", "the SQL has no statement in it")),
    }
}

/// The error for several statements where one is taken.
pub fn many_statements() -> Error {
    Error::sql("SQL_MANY_STATEMENTS", "the SQL has more than one statement; send them as a batch or a script")
}

/// How many lines end in `text`.
pub fn count_lines(text: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', text).count()
}

/// Where one statement lies in a script.
#[derive(Clone, Debug)]
pub struct Span {
    /// From its first word through its semicolon.
    pub range: Range<usize>,
    /// The line of its first word, counted from 1.
    pub line: usize,
    /// False if the script ends before its semicolon.
    pub is_complete: bool,
}

/// The statements of a script that need not be UTF-8.
pub struct Spans<'a> {
    script: &'a [u8],
    /// Where the last statement ended.
    position: usize,
    /// The line at `position`.
    line: usize,
}

impl<'a> Spans<'a> {
    /// At the start of `script`.
    pub fn new(script: &'a [u8]) -> Self {
        Self { script, position: 0, line: 1 }
    }
}

impl Iterator for Spans<'_> {
    type Item = Span;

    fn next(&mut self) -> Option<Span> {
        let script = self.script;
        let mut tokens = Tokens::new(script, self.position);
        let start = tokens.find(|token| &script[token.clone()] != b";")?.start;
        let is_trigger = is_trigger(&script[start..]);
        let mut before: [&[u8]; 2] = [b"", b""];
        let last = tokens.find(|token| {
            let text = &script[token.clone()];
            let may_end = !is_trigger || (before[0] == b";" && before[1].eq_ignore_ascii_case(b"end"));
            before = [before[1], text];
            may_end && text == b";"
        });
        let end = last.as_ref().map_or(script.len(), |token| token.end);
        let line = self.line + count_lines(&script[self.position..start]);
        self.position = end;
        self.line = line + count_lines(&script[start..end]);
        Some(Span { range: start..end, line, is_complete: last.is_some() })
    }
}

fn is_trigger(sql: &[u8]) -> bool {
    let mut words = Words::new(sql);
    while words.accept(&["explain", "query", "plan"]) {}
    words.accept(&["create"]) && {
        words.accept(&["temp", "temporary"]);
        words.accept(&["trigger"])
    }
}
