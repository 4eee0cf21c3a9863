//! Requests to a SQL engine, and its answers.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::text;
use crate::Error;
use crate::budget::Reservation;

/// One SQL value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Value {
    /// `NULL`.
    Null,
    /// A 64-bit integer.
    Integer(i64),
    /// A 64-bit float.
    Real(f64),
    /// Text.
    Text(String),
    /// Bytes.
    Blob(#[serde(with = "serde_bytes")] Vec<u8>),
}

/// One statement and its arguments.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statement {
    /// Exactly one statement.
    pub sql: String,
    /// Arguments by position.
    pub args: Vec<Value>,
    /// Arguments by name. The prefix (`:`, `@` or `$`) may be left off.
    pub named_args: Vec<(String, Value)>,
    /// False runs the statement to its end and drops its rows.
    pub want_rows: bool,
}

impl Statement {
    /// A statement with no arguments, whose rows are wanted.
    pub fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), args: Vec::new(), named_args: Vec::new(), want_rows: true }
    }
}

/// When a step of a batch runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Condition {
    /// The step with this index ran and succeeded.
    Ok(usize),
    /// The step with this index ran and failed.
    Error(usize),
    /// The condition is false.
    Not(Box<Condition>),
    /// All are true.
    And(Vec<Condition>),
    /// One is true.
    Or(Vec<Condition>),
    /// The session is outside a transaction.
    IsAutocommit,
}

impl Condition {
    /// Whether it is true, given the results of the earlier steps, which are all that it may name.
    pub fn holds(&self, results: &[Option<Result<Rows, Error>>], is_autocommit: bool) -> bool {
        let inner = |condition: &Self| condition.holds(results, is_autocommit);
        match self {
            Self::Ok(step) => matches!(results[*step], Some(Ok(_))),
            Self::Error(step) => matches!(results[*step], Some(Err(_))),
            Self::Not(condition) => !inner(condition),
            Self::And(all) => all.iter().all(inner),
            Self::Or(any) => any.iter().any(inner),
            Self::IsAutocommit => is_autocommit,
        }
    }
}

/// One step of a batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// With none, the step always runs.
    pub condition: Option<Condition>,
    /// What it runs.
    pub statement: Statement,
}

/// One thing to do in a session.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    /// Runs one statement. Gives [`Outcome::Rows`].
    Execute(Statement),
    /// Runs each step whose condition holds. Gives [`Outcome::Batch`].
    Batch(Vec<Step>),
    /// Runs a script up to its first error, and drops its rows. Gives [`Outcome::Done`].
    Sequence(String),
    /// Prepares one statement without running it. Gives [`Outcome::Description`].
    Describe(String),
    /// Asks whether the session is outside a transaction. Gives [`Outcome::Autocommit`].
    GetAutocommit,
    /// Alone in a request, asks for the next rows of a response that [has more](Response::has_more). Gives
    /// [`Outcome::Rows`].
    More,
}

impl Operation {
    /// The text of each statement that it may run.
    pub fn statements(&self) -> Vec<&str> {
        match self {
            Self::Execute(statement) => vec![&statement.sql],
            Self::Batch(steps) => steps.iter().map(|step| step.statement.sql.as_str()).collect(),
            Self::Sequence(script) => text::statements(script).map(|statement| statement.sql).collect(),
            Self::Describe(_) | Self::GetAutocommit | Self::More => Vec::new(),
        }
    }
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Column {
    /// Its name, or the text of its expression.
    pub name: String,
    /// Its declared type, if it comes straight from a table.
    pub decltype: Option<String>,
}

impl Column {
    /// A column with this name and declared type.
    pub fn new(name: &str, decltype: Option<&str>) -> Self {
        Self { name: name.to_owned(), decltype: decltype.map(str::to_owned) }
    }
}

/// What a statement returned. Two that differ only in their [`stats`](Self::stats) are equal.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rows {
    /// The columns, even when there is no row.
    pub columns: Vec<Column>,
    /// Each row has one value for each column.
    pub rows: Vec<Vec<Value>>,
    /// The rows that this statement inserted, updated or deleted.
    pub rows_affected: u64,
    /// The session's last inserted rowid, if this statement could write.
    pub last_insert_rowid: Option<i64>,
    /// What it took to run.
    #[serde(default)]
    pub stats: Stats,
    /// See [`RowsExt`].
    #[serde(skip)]
    memory: Option<Arc<Reservation>>,
}

/// How Dormouse counts rows against its memory budget, until they have left it. The `dormouse` crate does not export it.
pub trait RowsExt {
    /// What the rows are counted under, if they are.
    fn memory_mut(&mut self) -> &mut Option<Arc<Reservation>>;

    /// About how much memory the rows take.
    fn weight(&self) -> usize;
}

impl RowsExt for Rows {
    fn memory_mut(&mut self) -> &mut Option<Arc<Reservation>> {
        &mut self.memory
    }

    fn weight(&self) -> usize {
        let content = |value: &Value| match value {
            Value::Text(text) => text.len(),
            Value::Blob(blob) => blob.len(),
            Value::Null | Value::Integer(_) | Value::Real(_) => 0,
        };
        let values = self.rows.iter().flatten().map(|value| size_of::<Value>() + content(value));
        let columns = self.columns.iter().map(column_weight);
        self.rows.len() * ROW_OVERHEAD_BYTES + values.chain(columns).sum::<usize>()
    }
}

/// About how much memory a result's column takes, with the copy that an answer has of it.
pub fn column_weight(column: &Column) -> usize {
    2 * (size_of::<Column>() + column.name.len() + column.decltype.as_ref().map_or(0, String::len))
}

/// The same for a description.
pub fn description_weight(description: &Description) -> usize {
    let param = |name: &Option<String>| 2 * (size_of_val(name) + name.as_ref().map_or(0, String::len));
    description.params.iter().map(param).chain(description.columns.iter().map(column_weight)).sum()
}

/// What a row takes beside its values: its place in a list that grows by doubling, and the allocator's headers.
pub const ROW_OVERHEAD_BYTES: usize = 64;

impl PartialEq for Rows {
    fn eq(&self, other: &Self) -> bool {
        self.columns == other.columns
            && self.rows == other.rows
            && self.rows_affected == other.rows_affected
            && self.last_insert_rowid == other.last_insert_rowid
    }
}

/// What a statement took to run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// At least how many rows it read: those that it returned, updated or deleted, or those that its full scans
    /// passed if they are more. SQLite does not count the rest.
    pub rows_read: u64,
    /// The rows that it inserted, updated or deleted, with those of its triggers and foreign key actions.
    pub rows_written: u64,
    /// How long it ran, without its waits for the write lock and for its commit to be durable.
    pub duration: Duration,
}

impl Rows {
    /// What a statement that wrote nothing returned.
    pub fn new(columns: Vec<Column>, rows: Vec<Vec<Value>>) -> Self {
        Self { columns, rows, ..Self::default() }
    }

    /// Adds what a statement that could write has changed.
    #[must_use]
    pub fn with_changes(self, rows_affected: u64, last_insert_rowid: Option<i64>) -> Self {
        Self { rows_affected, last_insert_rowid, ..self }
    }
}

/// What a statement takes and gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// The name of each parameter, with its prefix; none for a plain `?`.
    pub params: Vec<Option<String>>,
    /// The columns of its result.
    pub columns: Vec<Column>,
    /// Whether it is an `EXPLAIN`.
    pub is_explain: bool,
    /// Whether it leaves the database as it is.
    pub is_readonly: bool,
}

/// The result of an [`Operation`] that succeeded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    /// Of [`Operation::Execute`].
    Rows(Rows),
    /// Of [`Operation::Batch`]: an entry for each step, and none for a step that was skipped.
    Batch(Vec<Option<Result<Rows, Error>>>),
    /// Of [`Operation::Sequence`].
    Done,
    /// Of [`Operation::Describe`].
    Description(Description),
    /// Of [`Operation::GetAutocommit`].
    Autocommit(bool),
}

impl Outcome {
    /// The result of each statement that succeeded.
    pub fn rows_mut(&mut self) -> impl Iterator<Item = &mut Rows> {
        let (one, steps) = match self {
            Self::Rows(rows) => (Some(rows), &mut [][..]),
            Self::Batch(steps) => (None, &mut steps[..]),
            Self::Done | Self::Description(_) | Self::Autocommit(_) => (None, &mut [][..]),
        };
        one.into_iter().chain(steps.iter_mut().flatten().flatten())
    }
}

/// Names a session to the writer that keeps its transaction or its temporary tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(u64, u64);

impl SessionId {
    /// An id that no other session has, in this process or another.
    pub fn unique() -> Self {
        use std::hash::{BuildHasher, RandomState};
        use std::sync::LazyLock;
        use std::sync::atomic::{AtomicU64, Ordering};

        static PROCESS: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(std::process::id()));
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(*PROCESS, NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Where a session stands with its transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum TransactionState {
    /// Each statement commits by itself.
    #[default]
    None,
    /// The writer keeps a transaction for this session. A writer that has none treats this as `Lost`.
    Open,
    /// The client believes that it is in a transaction, but that was rolled back. So that the rest of it
    /// cannot commit piecemeal, every statement fails up to a `ROLLBACK`, which succeeds, or a `COMMIT`,
    /// which does not.
    Lost,
}

/// All that a session remembers between requests. The writer returns it, and the client sends it back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SessionState {
    /// Whether a transaction is open.
    pub transaction: TransactionState,
    /// The writer keeps state for this session that cannot travel, such as a temporary table.
    pub pinned: bool,
    /// The connection's pragmas that were set, by name.
    pub pragmas: std::collections::BTreeMap<String, String>,
    /// What `last_insert_rowid()` returns.
    pub last_insert_rowid: i64,
    /// What `changes()` returns.
    pub changes: u64,
    /// What `total_changes()` returns.
    pub total_changes: u64,
}

/// What a writer must know of who sends a request. It is no part of the state, which a client can forge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Client {
    /// See [`Request::read_only`].
    pub read_only: bool,
    /// See [`Request::cannot_see_rollbacks`].
    pub cannot_see_rollbacks: bool,
}

/// Operations to run in order. One that fails does not stop the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// The session that the operations belong to.
    pub session: SessionId,
    /// The state that the session's last response gave.
    pub state: SessionState,
    /// What to run. Shared, so that sending it to the next writer copies nothing.
    pub operations: Arc<[Operation]>,
    /// Ends the session after the last operation, and rolls back what it left open.
    pub close: bool,
    /// The writer may answer a lone read with only its first rows. See [`Response::has_more`].
    #[serde(default)]
    pub in_parts: bool,
    /// The engine must refuse every write. It is no part of the state, which a client can forge.
    #[serde(default)]
    pub read_only: bool,
    /// The client has no way to ask whether it is in a transaction. So one that `OR ROLLBACK` ends is
    /// [lost](TransactionState::Lost), lest the rest of it commit piecemeal.
    #[serde(default)]
    pub cannot_see_rollbacks: bool,
}

impl Request {
    /// A request that is a whole session of its own.
    pub fn alone(operations: impl Into<Arc<[Operation]>>) -> Self {
        let session = SessionId::unique();
        let state = SessionState::default();
        Self {
            session,
            state,
            operations: operations.into(),
            close: true,
            in_parts: false,
            read_only: false,
            cannot_see_rollbacks: false,
        }
    }

    /// Who sends it.
    pub fn client(&self) -> Client {
        Client { read_only: self.read_only, cannot_see_rollbacks: self.cannot_see_rollbacks }
    }
}

/// The answer to a [`Request`]. All that it shows is durable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Response {
    /// To send with the session's next request.
    pub state: SessionState,
    /// One for each operation.
    pub results: Vec<Result<Outcome, Error>>,
    /// The request's one statement is a read that is paused, and has more rows. The session's id now stands for
    /// that read alone: [`Operation::More`] goes on with it, and a close ends it.
    #[serde(default)]
    pub has_more: bool,
}

impl Response {
    /// A whole answer.
    pub fn new(state: SessionState, results: Vec<Result<Outcome, Error>>) -> Self {
        Self { state, results, has_more: false }
    }
}
