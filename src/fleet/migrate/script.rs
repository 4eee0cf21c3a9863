//! What one file becomes in a transaction of ours, or why it cannot be in one.

use dormouse_core::sql::text::Tokens;

use super::folder::Migration;
use crate::fleet::session::{Statement, split};
use crate::fleet::tenant::Dialect;
use crate::{Error, Result};

/// Comments by which other tools start the part of a file that undoes it. We would run that too.
const DOWN_MARKS: [&str; 3] = ["migrate:down", "+goose down", "+migrate down"];
/// The same, if they are the whole comment.
const DOWN_HEADINGS: [&str; 5] = ["down", "down migration", "downs", "undo", "create above / drop below"];
/// Comments by which they say that a file must not run in a transaction.
const NO_TRANSACTION_MARKS: [&str; 3] =
    ["no-transaction", "+goose no transaction", "migrate:up transaction:false"];

/// A file's statements, without those that begin or end a transaction.
pub(super) struct Script {
    /// What must come before the transaction begins.
    pub preamble: Vec<Statement>,
    pub statements: Vec<Statement>,
    /// It could leave rows whose foreign keys refer to nothing, and SQLite would not stop it.
    pub may_break_keys: bool,
}

impl Script {
    pub async fn of(file: &Migration, dialect: Dialect) -> Result<Self> {
        let refuse = |line: usize, why: &str| Error::invalid(format!("{}, line {line}: {why}", file.file));
        for (line, text) in (1..).zip(file.text.lines()) {
            let comment = text.trim().strip_prefix("--").unwrap_or_default().trim().to_ascii_lowercase();
            let heading = comment.trim_matches(|letter: char| !letter.is_alphabetic());
            if DOWN_MARKS.iter().any(|mark| comment.starts_with(mark)) || DOWN_HEADINGS.contains(&heading) {
                return Err(refuse(
                    line,
                    "what follows would undo the migration; move it to a .down.sql file",
                ));
            }
            if NO_TRANSACTION_MARKS.contains(&comment.as_str()) {
                return Err(refuse(line, &outside("this file")));
            }
        }
        if dialect == Dialect::Sqlite && ends_unclosed(&file.text) {
            return Err(Error::invalid(format!(
                "{} ends inside a comment or a quote; close that",
                file.file
            )));
        }
        let mut script = Self { preamble: Vec::new(), statements: Vec::new(), may_break_keys: false };
        let mut needs_foreign_keys = false;
        for statement in split(&file.text, dialect).await.map_err(|error| error.context(&file.file))? {
            let line = statement.line.unwrap_or_default();
            if let Some(what) = needs_no_transaction(&statement, dialect) {
                return Err(refuse(line, &outside(what)));
            }
            if statement.starts_with(&["ABORT"])
                || (statement.starts_with(&["ROLLBACK"]) && !statement.has("TO"))
            {
                return Err(refuse(
                    line,
                    "ROLLBACK would undo the file's transaction, and its record; take it out",
                ));
            }
            script.may_break_keys |= dialect == Dialect::Sqlite
                && [["DROP", "TABLE"], ["PRAGMA", "FOREIGN_KEYS"]]
                    .iter()
                    .any(|words| statement.starts_with(words));
            if statement.controls_transaction() {
                continue;
            }
            // In a transaction SQLite ignores this, and would then cascade where the file relies on it not doing so.
            if dialect == Dialect::Sqlite && statement.starts_with(&["PRAGMA", "FOREIGN_KEYS"]) {
                let is_off = statement
                    .words
                    .iter()
                    .any(|it| ["OFF", "0", "FALSE", "NO"].contains(&it.trim_matches(['\'', '"'])));
                needs_foreign_keys = !is_off;
                if is_off && script.preamble.is_empty() {
                    if script.statements.iter().any(changes_rows) {
                        return Err(refuse(line, MIXED_FOREIGN_KEYS));
                    }
                    script.preamble.push(Statement::own("PRAGMA foreign_keys = OFF"));
                }
                continue;
            }
            if needs_foreign_keys && !script.preamble.is_empty() && changes_rows(&statement) {
                return Err(refuse(line, MIXED_FOREIGN_KEYS));
            }
            script.statements.push(statement);
        }
        Ok(script)
    }
}

const MIXED_FOREIGN_KEYS: &str = "the file changes rows with foreign keys on, and also turns them off, which one transaction \
                                  cannot do; split it into two files";

/// SQLite takes the rest of a text for the comment, with no error.
fn ends_unclosed(text: &str) -> bool {
    let longer = format!("{text}\n;");
    Tokens::new(longer.as_bytes(), 0).last().is_none_or(|last| last.start <= text.len())
}

/// Whether it may fire a foreign key's action.
fn changes_rows(statement: &Statement) -> bool {
    ["DELETE", "UPDATE", "REPLACE"].iter().any(|word| statement.starts_with(&[word]))
}

fn outside(what: &str) -> String {
    format!(
        "{what} cannot run in a transaction, so it could be left half done; run it by itself, with `sql_all` and `write`, and \
         then take it out of the file or mark the file with `baseline`"
    )
}

fn needs_no_transaction(statement: &Statement, dialect: Dialect) -> Option<&'static str> {
    let starts = |words: &[&str]| statement.starts_with(words);
    let of_both = [(starts(&["VACUUM"]), "VACUUM")];
    let of_engine = match dialect {
        Dialect::Sqlite => vec![
            (starts(&["ATTACH"]) || starts(&["DETACH"]), "ATTACH"),
            (starts(&["PRAGMA", "JOURNAL_MODE", "="]), "PRAGMA journal_mode"),
            (starts(&["PRAGMA", "SYNCHRONOUS", "="]), "PRAGMA synchronous"),
        ],
        Dialect::Postgres => {
            let makes_or_drops = |kind| starts(&["CREATE", kind]) || starts(&["DROP", kind]);
            let is_about_index =
                makes_or_drops("INDEX") || starts(&["CREATE", "UNIQUE"]) || starts(&["REINDEX"]);
            let is_detach = starts(&["ALTER", "TABLE"]) && statement.has("DETACH");
            let is_wide = ["DATABASE", "SYSTEM", "SCHEMA"].iter().any(|scope| starts(&["REINDEX", scope]));
            vec![
                ((is_about_index || is_detach) && statement.has("CONCURRENTLY"), "CONCURRENTLY"),
                (is_wide, "a REINDEX of many tables"),
                (statement.words == ["CLUSTER"], "a CLUSTER of many tables"),
                (makes_or_drops("DATABASE"), "CREATE or DROP DATABASE"),
                (makes_or_drops("TABLESPACE"), "CREATE or DROP TABLESPACE"),
                (makes_or_drops("SUBSCRIPTION"), "CREATE or DROP SUBSCRIPTION"),
                (starts(&["ALTER", "SYSTEM"]), "ALTER SYSTEM"),
                (starts(&["DISCARD", "ALL"]), "DISCARD ALL"),
                (
                    starts(&["PREPARE", "TRANSACTION"]) || starts(&["COMMIT", "PREPARED"]),
                    "a prepared transaction",
                ),
            ]
        }
    };
    of_both.into_iter().chain(of_engine).find(|(applies, _)| *applies).map(|(_, what)| what)
}
