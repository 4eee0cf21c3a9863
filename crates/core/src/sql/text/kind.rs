//! What a statement is, by its first words.
//!
//! This decides when to queue for the write lock and how to track a transaction. It allows nothing: the
//! file refuses any write that comes without the lock.

use super::lexer::Words;

/// The kind of one statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A deferred `BEGIN`.
    Begin,
    /// `BEGIN IMMEDIATE` or `BEGIN EXCLUSIVE`.
    BeginWrite,
    /// libSQL's `BEGIN READONLY`, which SQLite cannot parse.
    BeginReadOnly,
    /// `COMMIT` or `END`.
    Commit,
    /// Of the whole transaction.
    Rollback,
    /// `SAVEPOINT` or `ROLLBACK TO`.
    Savepoint,
    /// `RELEASE`, which commits if its savepoint began the transaction.
    Release,
    /// `SELECT` or `VALUES`.
    Query,
    /// `INSERT` or `REPLACE`.
    Insert,
    /// `UPDATE` or `DELETE`.
    Change,
    /// `CREATE TEMP`, or a table in the schema `temp`.
    CreateTemporary,
    /// `DROP TABLE`.
    DropTable,
    /// Any other change to the schema or to statistics.
    Schema,
    /// `VACUUM`.
    Vacuum,
    /// `PRAGMA`.
    Pragma,
    /// `EXPLAIN`.
    Explain,
    /// Anything else, which may not be SQL at all.
    Other,
}

impl Kind {
    /// The kind of the first statement in `sql`.
    pub fn of(sql: &(impl AsRef<[u8]> + ?Sized)) -> Self {
        let mut words = Words::new(sql);
        if let Some(kind) = Self::of_rows(&mut words) {
            kind
        } else if words.accept(&["with"]) {
            Self::after_with(words)
        } else if words.accept(&["begin"]) {
            Self::of_begin(words)
        } else if words.accept(&["commit", "end"]) {
            Self::Commit
        } else if words.accept(&["rollback"]) {
            if words.seek("to") { Self::Savepoint } else { Self::Rollback }
        } else if words.accept(&["savepoint"]) {
            Self::Savepoint
        } else if words.accept(&["release"]) {
            Self::Release
        } else if words.accept(&["create"]) {
            Self::of_create(words)
        } else if words.accept(&["drop"]) {
            if words.accept(&["table"]) { Self::DropTable } else { Self::Schema }
        } else if words.accept(&["alter", "analyze", "reindex"]) {
            Self::Schema
        } else if words.accept(&["vacuum"]) {
            Self::Vacuum
        } else if words.accept(&["pragma"]) {
            Self::Pragma
        } else if words.accept(&["explain"]) {
            Self::Explain
        } else {
            Self::Other
        }
    }

    fn of_rows(words: &mut Words<'_>) -> Option<Self> {
        if words.accept(&["select", "values"]) {
            Some(Self::Query)
        } else if words.accept(&["insert", "replace"]) {
            Some(Self::Insert)
        } else {
            words.accept(&["update", "delete"]).then_some(Self::Change)
        }
    }

    /// The statement proper follows the parenthesis that closes its last common table expression.
    fn after_with(mut words: Words<'_>) -> Self {
        let mut depth = 0_usize;
        while let Some(token) = words.next() {
            match token {
                b"(" => depth += 1,
                b")" if depth > 1 => depth -= 1,
                b")" => match Self::of_rows(&mut words) {
                    Some(kind) => return kind,
                    None => depth = 0,
                },
                _ => {}
            }
        }
        Self::Query
    }

    fn of_create(mut words: Words<'_>) -> Self {
        if words.accept(&["temp", "temporary"]) {
            return Self::CreateTemporary;
        }
        while words.accept(&["virtual", "table", "view", "if", "not", "exists"]) {}
        let is_in_temp = words.name().is_some_and(|name| name == "temp") && words.accept(&["."]);
        if is_in_temp { Self::CreateTemporary } else { Self::Schema }
    }

    fn of_begin(mut words: Words<'_>) -> Self {
        if words.accept(&["immediate", "exclusive"]) {
            return Self::BeginWrite;
        }
        words.accept(&["transaction"]);
        let is_read_only = words.accept(&["readonly"]);
        words.accept(&["transaction"]);
        if is_read_only && words.is_at_end() { Self::BeginReadOnly } else { Self::Begin }
    }

    /// Whether it is expected to write.
    pub fn writes(self) -> bool {
        self.changes_rows()
            || matches!(self, Self::BeginWrite | Self::DropTable | Self::Schema | Self::Vacuum)
    }

    /// Whether it inserts, updates or deletes rows.
    pub fn changes_rows(self) -> bool {
        matches!(self, Self::Insert | Self::Change)
    }

    /// Whether it begins or ends a whole transaction.
    pub fn is_boundary(self) -> bool {
        matches!(self, Self::Begin | Self::BeginWrite | Self::BeginReadOnly | Self::Commit | Self::Rollback)
    }

    /// Whether it may give a transaction its snapshot.
    pub fn may_read(self) -> bool {
        !self.is_boundary() && !matches!(self, Self::Savepoint | Self::Release | Self::Explain)
    }

    /// The text to give SQLite for the statement `sql` of this kind.
    pub fn for_sqlite(self, sql: &str) -> &str {
        if self == Self::BeginReadOnly { "BEGIN" } else { sql }
    }
}
