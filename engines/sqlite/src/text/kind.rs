//! What a statement is, by its first words.
//!
//! This decides when to queue for the write lock and how to track a transaction. It allows nothing: the
//! file refuses any write that comes without the lock.

use super::lexer::Words;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A deferred `BEGIN`.
    Begin,
    /// `BEGIN IMMEDIATE` or `BEGIN EXCLUSIVE`.
    BeginWrite,
    /// libSQL's `BEGIN READONLY`, which SQLite cannot parse.
    BeginReadOnly,
    Commit,
    /// Of the whole transaction.
    Rollback,
    /// `SAVEPOINT` or `ROLLBACK TO`.
    Savepoint,
    Release,
    /// `SELECT`, `VALUES`, or `WITH`, which may turn out to write.
    Query,
    /// `INSERT`, `UPDATE`, `DELETE` or `REPLACE`.
    Change,
    /// A change to the schema or to statistics, unless it says that it is temporary.
    Schema,
    Vacuum,
    Pragma,
    Explain,
    Other,
}

impl Kind {
    pub fn of(sql: &str) -> Self {
        let mut words = Words::new(sql);
        if words.take(&["select", "values", "with"]) {
            Self::Query
        } else if words.take(&["insert", "update", "delete", "replace"]) {
            Self::Change
        } else if words.take(&["begin"]) {
            Self::of_begin(words)
        } else if words.take(&["commit", "end"]) {
            Self::Commit
        } else if words.take(&["rollback"]) {
            if words.contains("to") { Self::Savepoint } else { Self::Rollback }
        } else if words.take(&["savepoint"]) {
            Self::Savepoint
        } else if words.take(&["release"]) {
            Self::Release
        } else if words.take(&["create", "drop", "alter", "analyze", "reindex"]) {
            if words.take(&["temp", "temporary"]) { Self::Other } else { Self::Schema }
        } else if words.take(&["vacuum"]) {
            Self::Vacuum
        } else if words.take(&["pragma"]) {
            Self::Pragma
        } else if words.take(&["explain"]) {
            Self::Explain
        } else {
            Self::Other
        }
    }

    fn of_begin(mut words: Words<'_>) -> Self {
        if words.take(&["immediate", "exclusive"]) {
            return Self::BeginWrite;
        }
        words.take(&["transaction"]);
        let is_read_only = words.take(&["readonly"]);
        words.take(&["transaction"]);
        if is_read_only && words.is_at_end() { Self::BeginReadOnly } else { Self::Begin }
    }

    /// Whether it is expected to write.
    pub fn writes(self) -> bool {
        matches!(self, Self::BeginWrite | Self::Change | Self::Schema | Self::Vacuum)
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
