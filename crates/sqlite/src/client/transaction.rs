//! The client's calls inside a transaction.

use std::fmt;

use dormouse_core::sql::text::{Kind, only_statement};
use dormouse_core::sql::{Rows, Session, TransactionState};
use dormouse_core::{Error, ErrorCode, Result};
use serde::de::DeserializeOwned;

use super::{Executed, Params, Sqlite, decode, only, operation, rows};

/// An open transaction, which keeps its branch awake. Dropping it rolls it back.
///
/// A statement that fails leaves the transaction open, unless SQLite or the writer rolled it back. Then
/// every later call fails with [`ErrorCode::TransactionLost`].
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    client: Sqlite,
    session: Session,
}

impl Transaction {
    pub(super) async fn begin(client: Sqlite, sql: &str) -> Result<Self> {
        let mut transaction = Self { session: client.session(), client };
        transaction.send(sql, (), false).await?;
        Ok(transaction)
    }

    /// As [`Sqlite::execute`]. Nothing is durable before the commit.
    pub async fn execute(&mut self, sql: &str, params: impl Params) -> Result<Executed> {
        self.statement(sql, params, false).await.map(|rows| Executed::of(&rows))
    }

    /// As [`Sqlite::query`].
    pub async fn query<T: DeserializeOwned>(&mut self, sql: &str, params: impl Params) -> Result<Vec<T>> {
        decode::all(self.query_rows(sql, params).await?)
    }

    /// As [`Sqlite::query_one`].
    pub async fn query_one<T: DeserializeOwned>(&mut self, sql: &str, params: impl Params) -> Result<T> {
        decode::one(self.query_rows(sql, params).await?)
    }

    /// As [`Sqlite::query_optional`].
    pub async fn query_optional<T: DeserializeOwned>(
        &mut self,
        sql: &str,
        params: impl Params,
    ) -> Result<Option<T>> {
        decode::optional(self.query_rows(sql, params).await?)
    }

    /// As [`Sqlite::query_rows`].
    pub async fn query_rows(&mut self, sql: &str, params: impl Params) -> Result<Rows> {
        self.statement(sql, params, true).await
    }

    /// Commits, and returns once that is durable. After any error but [`ErrorCode::OutcomeUnknown`],
    /// nothing was committed.
    pub async fn commit(mut self) -> Result<()> {
        self.check_open()?;
        self.send("COMMIT", (), false).await.map(drop)
    }

    /// Rolls back, and returns once the write lock is free.
    pub async fn rollback(mut self) -> Result<()> {
        if self.check_open().is_err() {
            return Ok(());
        }
        self.send("ROLLBACK", (), false).await.map(drop)
    }

    async fn statement(&mut self, sql: &str, params: impl Params, want_rows: bool) -> Result<Rows> {
        self.check_open()?;
        if Kind::of(only_statement(sql)?).is_boundary() {
            return Err(Error::invalid(
                "a transaction ends with commit() or rollback(); to nest one, use SAVEPOINT",
            ));
        }
        self.send(sql, params, want_rows).await
    }

    /// After `OR ROLLBACK` the session is in autocommit, where the rest would commit piecemeal.
    fn check_open(&self) -> Result<()> {
        if self.session.state().transaction == TransactionState::Open {
            return Ok(());
        }
        let message = "the transaction was rolled back by an earlier failure; run it again";
        Err(Error::new(ErrorCode::TransactionLost, message))
    }

    async fn send(&mut self, sql: &str, params: impl Params, want_rows: bool) -> Result<Rows> {
        let operation = operation(sql, params, want_rows)?;
        rows(only(self.client.run(&mut self.session, operation).await?)?)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("target", self.session.target()).finish_non_exhaustive()
    }
}
