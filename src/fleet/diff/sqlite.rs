//! A SQLite schema as objects. SQLite keeps only the text that made each, so a table is cut into its parts here.

use std::collections::BTreeSet;
use std::ops::Range;

use dormouse_core::sql::text::Tokens;

use super::Object;
use crate::fleet::Rows;

pub(super) fn query() -> String {
    format!(
        "SELECT type, lower(name), lower(tbl_name), sql FROM ({}) \
         UNION ALL SELECT 'pragma', 'user_version', '', user_version || '' FROM pragma_user_version",
        dormouse_sqlite::DECLARED_OBJECTS
    )
}

const CONSTRAINTS: [&str; 5] = ["constraint", "primary", "unique", "check", "foreign"];

pub(super) fn objects(rows: &Rows) -> Vec<Object> {
    let names = BTreeSet::from_iter(rows.rows.iter().flat_map(|row| {
        let text = Text::new(row[3].as_text().unwrap_or_default());
        let columns = text.parts().into_iter().flat_map(|(parts, _)| parts);
        let columns = Vec::from_iter(columns.map(|part| text.words[part.start].clone()));
        columns.into_iter().chain(row[1].as_text().map(str::to_owned))
    }));
    let mut objects = Vec::new();
    for row in &rows.rows {
        let [kind, name, table, sql] = [0, 1, 2, 3].map(|at| row[at].as_text().unwrap_or_default());
        let mut text = Text::new(sql);
        text.keep_case_of_strings(&names);
        let object = |name: String, part: Range<usize>| Object {
            group: table.to_owned(),
            name,
            definition: text.shown(part.clone()),
            meaning: text.words[part].join(" "),
        };
        let is_plain_table = kind == "table" && text.words.get(1).is_some_and(|word| word == "table");
        let Some((parts, options)) = text.parts().filter(|_| is_plain_table) else {
            objects.push(object(format!("{kind} {name}"), 0..text.words.len()));
            continue;
        };
        objects.push(object(format!("table {name}"), options));
        for part in parts {
            let first = &text.words[part.start];
            let is_quoted = text.spans[part.start].len() != first.len();
            objects.push(match CONSTRAINTS.contains(&first.as_str()) && !is_quoted {
                // It need have no name, so it goes by what it says.
                true => {
                    let meaning = text.words[part.clone()].join(" ");
                    Object {
                        definition: String::new(),
                        ..object(format!("constraint of {name}: {meaning}"), part)
                    }
                }
                // Its case shows in results.
                false => {
                    let column = text.unquoted(part.start);
                    object(format!("column {name}.{column}"), part.start + 1..part.end)
                }
            });
        }
    }
    objects
}

/// Any other bare word after `DEFAULT` is a string, but for those that may follow `SET DEFAULT`.
fn is_keyword(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    word.starts_with("current_")
        || ["null", "true", "false", "x", "on", "not", "deferrable", "values"].contains(&word.as_str())
}

/// A statement's tokens.
struct Text<'a> {
    sql: &'a str,
    spans: Vec<Range<usize>>,
    /// Each in lower case and with no quotes, unless it is a string.
    words: Vec<String>,
}

impl<'a> Text<'a> {
    fn new(sql: &'a str) -> Self {
        let mut spans: Vec<Range<usize>> = Vec::new();
        for span in Tokens::new(sql.as_bytes(), 0) {
            let quote = sql.as_bytes()[span.start];
            match spans.last_mut() {
                // A doubled quote reads as two tokens.
                Some(last)
                    if last.end == span.start
                        && b"'\"`".contains(&quote)
                        && sql.as_bytes()[last.start] == quote =>
                {
                    last.end = span.end;
                }
                _ => spans.push(span),
            }
        }
        let mut words: Vec<String> = Vec::new();
        for span in &spans {
            let token = &sql[span.clone()];
            let is_default = words.last().is_some_and(|word| word == "default");
            let inner = token.get(1..token.len().saturating_sub(1)).unwrap_or_default();
            words.push(match token.as_bytes()[0] {
                b'\'' => token.to_owned(),
                b'"' if is_default => format!("'{inner}'"),
                letter if is_default && letter.is_ascii_alphabetic() && !is_keyword(token) => {
                    format!("'{token}'")
                }
                // What would otherwise pass for punctuation keeps its quotes.
                b'"' | b'`' | b'[' if inner.contains(char::is_alphanumeric) => inner.to_ascii_lowercase(),
                _ => token.to_ascii_lowercase(),
            });
        }
        Self { sql, spans, words }
    }

    fn unquoted(&self, at: usize) -> &str {
        self.sql[self.spans[at].clone()].trim_matches(['"', '`', '[', ']', '\''])
    }

    /// SQLite takes what is in double quotes for a string, if it is none of these `names`.
    fn keep_case_of_strings(&mut self, names: &BTreeSet<String>) {
        for at in 0..self.words.len() {
            if self.sql[self.spans[at].clone()].starts_with('"') && !names.contains(&self.words[at]) {
                self.words[at] = self.unquoted(at).to_owned();
            }
        }
    }

    /// The columns and constraints of a `CREATE TABLE`, and what follows them.
    fn parts(&self) -> Option<(Vec<Range<usize>>, Range<usize>)> {
        let mut start = self.words.iter().position(|word| word == "(")? + 1;
        let mut parts = Vec::new();
        let mut depth = 0;
        for (at, word) in self.words.iter().enumerate().skip(start) {
            match (word.as_str(), depth) {
                ("(", _) => depth += 1,
                (")" | ",", 0) => {
                    parts.extend(Some(start..at).filter(|part| !part.is_empty()));
                    start = at + 1;
                    if word == ")" {
                        return Some((parts, start..self.words.len()));
                    }
                }
                (")", _) => depth -= 1,
                _ => {}
            }
        }
        None
    }

    /// These tokens as they were written, with no comments, and with one space for any gap.
    fn shown(&self, part: Range<usize>) -> String {
        let mut shown = String::new();
        let mut end = None;
        for span in &self.spans[part] {
            shown.extend(end.is_some_and(|end| end < span.start).then_some(' '));
            shown.push_str(&self.sql[span.clone()]);
            end = Some(span.end);
        }
        shown
    }
}
