//! Cuts a script into statements.
//!
//! The rule is that of `sqlite3_complete`. That function starts from the beginning at each call, which
//! is quadratic for a statement with many semicolons in it, and it cannot say where a statement starts.

use dormouse_wire::{Error, Result};

use super::lexer::{Tokens, Words};
use crate::error::many_statements;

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
/// let statements = dormouse_sqlite::split_script("-- seed\nINSERT INTO t VALUES ('a;b');\nSELECT 1");
/// assert_eq!((statements[0].line, statements[0].sql), (2, "INSERT INTO t VALUES ('a;b');"));
/// assert!(!statements[1].is_complete);
/// ```
pub fn split_script(script: &str) -> Vec<ScriptStatement<'_>> {
    Statements::new(script).collect()
}

/// The statement in `sql`, which must have exactly one.
pub(crate) fn only_statement(sql: &str) -> Result<&str> {
    let mut statements = Statements::new(sql);
    match (statements.next(), statements.next()) {
        (Some(only), None) => Ok(only.sql),
        (Some(_), Some(_)) => Err(many_statements()),
        (None, _) => Err(Error::sql("SQL_NO_STATEMENT", "the SQL has no statement in it")),
    }
}

pub(crate) fn count_lines(text: &str) -> usize {
    text.bytes().filter(|byte| *byte == b'\n').count()
}

pub(crate) struct Statements<'a> {
    script: &'a str,
    /// Where the last statement ended.
    position: usize,
    /// The line at `position`.
    line: usize,
}

impl<'a> Statements<'a> {
    pub fn new(script: &'a str) -> Self {
        Self { script, position: 0, line: 1 }
    }

    /// How much of the script has been given out.
    pub fn position(&self) -> usize {
        self.position
    }
}

impl<'a> Iterator for Statements<'a> {
    type Item = ScriptStatement<'a>;

    fn next(&mut self) -> Option<ScriptStatement<'a>> {
        let script = self.script;
        let mut tokens = Tokens::new(script, self.position);
        let start = tokens.find(|token| &script[token.clone()] != ";")?.start;
        let is_trigger = is_trigger(&script[start..]);
        let mut before = ["", ""];
        let last = tokens.find(|token| {
            let text = &script[token.clone()];
            let may_end = !is_trigger || (before[0] == ";" && before[1].eq_ignore_ascii_case("end"));
            before = [before[1], text];
            may_end && text == ";"
        });
        let end = last.as_ref().map_or(script.len(), |token| token.end);
        let (sql, line) = (&script[start..end], self.line + count_lines(&script[self.position..start]));
        (self.position, self.line) = (end, line + count_lines(sql));
        Some(ScriptStatement { sql, line, is_complete: last.is_some() })
    }
}

fn is_trigger(sql: &str) -> bool {
    let mut words = Words::new(sql);
    while words.take(&["explain", "query", "plan"]) {}
    words.take(&["create"]) && {
        words.take(&["temp", "temporary"]);
        words.take(&["trigger"])
    }
}
