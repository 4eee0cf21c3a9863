//! Says what a text file is, when it is not the SQL dump that it was given as.

use dormouse_core::sql::text::{Kind, Words};
use dormouse_core::{Error, Result};

/// How many lines may come before a table's first row with several columns.
const TITLE_LINES: usize = 10;

/// Refuses the file `name` unless its `start` is that of a SQLite script.
pub(super) fn check(name: &str, start: &[u8]) -> Result<()> {
    let mut words = Words::new(start);
    while words.accept(&[";"]) {}
    // SQLite has the last word on one that may be a statement.
    let Some(first) = words.next() else { return Ok(()) };
    let is_verb = Kind::of(first) != Kind::Other || Words::new(first).accept(&["attach", "detach"]);
    if is_verb && !words.accept(&[","]) {
        return Ok(());
    }
    let text = String::from_utf8_lossy(start);
    let message = if text.contains("-- PostgreSQL database") {
        "it is a dump of a PostgreSQL database; choose the engine postgres".to_owned()
    } else if first == b"." {
        "it starts with a command of the sqlite3 shell, which is not SQL; run it with sqlite3, and import the \
         file that makes"
            .to_owned()
    } else if first == b"{" || first.starts_with(b"[") {
        "it looks like JSON, and is not a SQLite database or a SQL dump; give one of those".to_owned()
    } else if is_table(name, &text) {
        "it looks like a CSV file, and is not a SQLite database or a SQL dump; make a database of it with \
         `sqlite3 new.db '.import --csv FILE TABLE'`, and import that"
            .to_owned()
    } else {
        let first = format!("{:.40}", String::from_utf8_lossy(first));
        format!(
            "it is not a SQLite database or a SQL dump, since it starts with {first:?}; give one of those"
        )
    };
    Err(Error::invalid(message))
}

fn is_table(name: &str, text: &str) -> bool {
    let is_row = |line: &str| line.contains([',', ';', '\t']) && !line.trim_end().ends_with([';', ',', '(']);
    let name = name.to_ascii_lowercase();
    name.contains(".csv") || name.contains(".tsv") || text.lines().take(TITLE_LINES).any(is_row)
}
