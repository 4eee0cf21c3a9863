//! The client's calls outside a transaction.

use std::fmt;
use std::sync::Arc;

use dormouse_core::sql::{Operation, Outcome, Rows, Session, TransactionState, Waker};
use dormouse_core::{BranchRef, Error, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::{Batch, Executed, Params, Transaction, batch, decode, only, operation, rows};
use crate::connection::pragmas::Pragmas;

/// A client of one SQLite branch. Clones are cheap, and their calls run side by side.
///
/// Each call wakes the branch if it must, and returns once all that it wrote or read is durable. If its
/// future is dropped, its statement is interrupted, but may have committed already. Between calls a
/// client keeps nothing awake.
///
/// A pragma that a call sets, such as `foreign_keys`, applies to the later calls of this client and its
/// clones, also after a sleep. A temporary table lasts for one batch, script or transaction.
///
/// ```no_run
/// # async fn example(db: dormouse_sqlite::Sqlite) -> dormouse_core::Result<()> {
/// #[derive(serde::Deserialize)]
/// struct Note {
///     id: i64,
///     text: String,
/// }
///
/// db.batch("CREATE TABLE notes(id INTEGER PRIMARY KEY, text TEXT NOT NULL)").await?;
/// db.execute("INSERT INTO notes(text) VALUES (?)", ["hello"]).await?;
/// let notes: Vec<Note> = db.query("SELECT * FROM notes WHERE id > ?", [0]).await?;
/// let count: u64 = db.query_one("SELECT count(*) FROM notes", ()).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Sqlite(Arc<Inner>);

struct Inner {
    waker: Arc<dyn Waker>,
    target: BranchRef,
    pragmas: Mutex<Pragmas>,
}

/// What an operation in a session of its own gave.
struct Called {
    outcome: Outcome,
    /// The operation made temporary objects, which have ended with its session.
    left_temporaries: bool,
}

impl Sqlite {
    /// Its branch.
    pub fn target(&self) -> &BranchRef {
        &self.0.target
    }

    /// Runs one statement, and drops any rows that it returns.
    pub async fn execute(&self, sql: &str, params: impl Params) -> Result<Executed> {
        self.statement(operation(sql, params, false)?).await.map(|rows| Executed::of(&rows))
    }

    /// Runs one statement, and reads each row as a `T`: a struct or a map by column name, a tuple by
    /// position, or a single value from a single column.
    pub async fn query<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Vec<T>> {
        decode::all(self.query_rows(sql, params).await?)
    }

    /// As [`query`](Self::query), for a statement that must return exactly one row.
    pub async fn query_one<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<T> {
        decode::one(self.query_rows(sql, params).await?)
    }

    /// As [`query`](Self::query), for a statement that returns one row or none.
    pub async fn query_optional<T: DeserializeOwned>(
        &self,
        sql: &str,
        params: impl Params,
    ) -> Result<Option<T>> {
        decode::optional(self.query_rows(sql, params).await?)
    }

    /// Runs one statement, and returns its columns and values as they are.
    pub async fn query_rows(&self, sql: &str, params: impl Params) -> Result<Rows> {
        self.statement(operation(sql, params, true)?).await
    }

    /// Runs a script, or a [`Batch`] of statements, as one transaction: all of it commits, or none.
    pub async fn batch(&self, batch: impl Into<Batch>) -> Result<Vec<Executed>> {
        let (steps, positions) = batch.into().atomic()?;
        let called = self.call(Operation::Batch(steps)).await?;
        batch::results(called.outcome, &positions)
    }

    /// Runs a script as it is written, up to its first error. A statement that is outside a transaction of
    /// the script's own commits by itself.
    pub async fn script(&self, script: &str) -> Result<()> {
        self.call(Operation::Sequence(script.to_owned())).await.map(drop)
    }

    /// Begins a transaction that has the write lock, so that none of its writes can meet a conflict.
    pub async fn transaction(&self) -> Result<Transaction> {
        Transaction::begin(self.clone(), "BEGIN IMMEDIATE").await
    }

    /// Begins a transaction that reads one state of the branch, blocks no writer, and cannot write.
    pub async fn read_transaction(&self) -> Result<Transaction> {
        Transaction::begin(self.clone(), "BEGIN READONLY").await
    }

    async fn statement(&self, operation: Operation) -> Result<Rows> {
        let Called { outcome, left_temporaries } = self.call(operation).await?;
        if left_temporaries {
            return Err(Error::invalid(
                "a temporary table would end with this call; use it in a batch or a transaction",
            ));
        }
        rows(outcome)
    }

    /// Runs an operation in a session of its own.
    async fn call(&self, operation: Operation) -> Result<Called> {
        let mut session = self.session();
        let outcome = only(self.run(&mut session, operation).await?)?;
        if session.state().transaction == TransactionState::Open {
            return Err(Error::invalid(
                "the SQL left a transaction open, which was rolled back; use transaction()",
            ));
        }
        Ok(Called { outcome, left_temporaries: session.state().pinned })
    }

    pub(super) fn session(&self) -> Session {
        Session::new(self.0.waker.clone(), self.0.target.clone()).with_pragmas(self.0.pragmas.lock().clone())
    }

    /// Keeps only the pragmas that `operation` changed, so that calls which overlap undo nothing of each other's.
    pub(super) async fn run(
        &self,
        session: &mut Session,
        operation: Operation,
    ) -> Result<Vec<Result<Outcome>>> {
        let before = session.state().pragmas.clone();
        let results = session.run(vec![operation]).await?;
        let after = &session.state().pragmas;
        if before != *after {
            let mut shared = self.0.pragmas.lock();
            shared.retain(|name, _| after.contains_key(name) || !before.contains_key(name));
            // `defer_foreign_keys` belongs to one transaction.
            let changed = after
                .iter()
                .filter(|(name, value)| before.get(*name) != Some(value) && *name != "defer_foreign_keys");
            shared.extend(changed.map(|(name, value)| (name.clone(), value.clone())));
        }
        Ok(results)
    }
}

impl fmt::Debug for Sqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sqlite").field("target", &self.0.target).finish_non_exhaustive()
    }
}

/// How the `dormouse` crate makes a [`Sqlite`] client. It does not export this.
pub trait SqliteExt {
    /// A client of `target`. Nothing wakes until its first call.
    fn new(waker: Arc<dyn Waker>, target: BranchRef) -> Self;
}

impl SqliteExt for Sqlite {
    fn new(waker: Arc<dyn Waker>, target: BranchRef) -> Self {
        Self(Arc::new(Inner { waker, target, pragmas: Mutex::default() }))
    }
}
