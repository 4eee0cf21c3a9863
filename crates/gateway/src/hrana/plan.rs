//! Splits a pipeline into what the gateway answers and one request for the writer.

use std::collections::HashMap;
use std::sync::Arc;

use dormouse_core::budget::Reservation;
use dormouse_core::sql::text::Kind;
use dormouse_core::sql::{Operation, Outcome, Rows, Statement, Step, TransactionState};
use dormouse_core::{Error, ErrorCode, Result};

use super::parse_request::{Request, Sql};
use crate::Limits;

/// A short request can name a long stored text many times. All the copies may take this many times
/// [`Limits::max_request_bytes`].
const MAX_EXPANSION: usize = 4;

/// The texts that a stream has stored. A clone is cheap.
#[derive(Clone, Debug, Default)]
pub(crate) struct StoredSql {
    texts: Arc<HashMap<i32, Arc<str>>>,
    bytes: usize,
}

impl StoredSql {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn store(&mut self, id: i32, sql: String, limits: &Limits) -> Result<()> {
        if self.texts.contains_key(&id) {
            return Err(Error::invalid(format!(
                "sql_id {id} is in use; send close_sql first, or use another"
            )));
        }
        let max_texts = limits.max_stored_sql;
        let max_bytes = limits.max_stored_sql_bytes;
        if self.texts.len() >= max_texts || self.bytes + sql.len() > max_bytes {
            let message = format!(
                "a stream may store {max_texts} SQL texts, of {max_bytes} bytes in all; free some with close_sql"
            );
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        self.bytes += sql.len();
        Arc::make_mut(&mut self.texts).insert(id, sql.into());
        Ok(())
    }

    /// Puts copies of the stored texts in `request`, and counts them against `memory`.
    pub fn fill_in(&self, request: &mut Request, limits: &Limits, memory: &mut Reservation) -> Result<()> {
        let mut copied_bytes = 0;
        for sql in request.texts_mut() {
            let Sql::Stored(id) = *sql else { continue };
            let text = self.texts.get(&id).ok_or_else(|| not_stored(id))?;
            copied_bytes += text.len();
            if copied_bytes > limits.max_request_bytes.saturating_mul(MAX_EXPANSION) {
                return Err(expands_too_far());
            }
            memory.try_resize(memory.bytes() + text.len() as u64)?;
            *sql = Sql::Text(text.to_string());
        }
        Ok(())
    }

    pub fn close(&mut self, id: i32) {
        self.bytes -= Arc::make_mut(&mut self.texts).remove(&id).map_or(0, |sql| sql.len());
    }
}

fn not_stored(id: i32) -> Error {
    Error::invalid(format!("sql_id {id} is not stored on this stream; send store_sql first"))
}

fn expands_too_far() -> Error {
    Error::new(ErrorCode::TooLarge, "with its stored SQL the request is too large; send it in parts")
}

/// What one request of a pipeline gave.
pub(crate) type Answer = Result<Reply>;

#[derive(Debug)]
pub(crate) enum Reply {
    Ran(Outcome),
    StoredSql,
    ClosedSql,
    Closed,
}

/// A pipeline, ready to run.
#[derive(Debug)]
pub(crate) struct Plan {
    /// For the writer. With none, nothing need wake.
    pub operations: Vec<Operation>,
    /// Whether the stream ends after them.
    pub close: bool,
    /// What the stream has stored, once they have run.
    pub stored: StoredSql,
    /// The size of the copies of stored texts that its operations have.
    pub copied_bytes: usize,
    /// One for each request; none where the writer will answer.
    answers: Vec<Option<Answer>>,
    transaction: TransactionState,
    max_copied_bytes: usize,
}

impl Plan {
    pub fn new(
        requests: Vec<Request>,
        stored: StoredSql,
        transaction: TransactionState,
        limits: &Limits,
    ) -> Self {
        let mut plan = Self {
            operations: Vec::new(),
            close: false,
            stored,
            answers: Vec::with_capacity(requests.len()),
            transaction,
            copied_bytes: 0,
            max_copied_bytes: limits.max_request_bytes.saturating_mul(MAX_EXPANSION),
        };
        for request in requests {
            let answer = plan.add(request, limits).transpose();
            plan.answers.push(answer);
        }
        plan
    }

    /// Answers `request`, or else adds an operation for it.
    fn add(&mut self, request: Request, limits: &Limits) -> Result<Option<Reply>> {
        let operation = match request {
            Request::Close => {
                self.close = true;
                return Ok(Some(Reply::Closed));
            }
            _ if self.close => return Err(Error::invalid("the stream is closed; put close last")),
            Request::StoreSql(id, sql) => {
                return self.stored.store(id, sql, limits).map(|()| Some(Reply::StoredSql));
            }
            Request::CloseSql(id) => {
                self.stored.close(id);
                return Ok(Some(Reply::ClosedSql));
            }
            // A lost transaction still counts, so that the client goes on to end it.
            Request::GetAutocommit if self.operations.is_empty() => {
                return Ok(Some(Reply::Ran(Outcome::Autocommit(self.transaction == TransactionState::None))));
            }
            Request::GetAutocommit => Operation::GetAutocommit,
            Request::Execute(stmt) => Operation::Execute(stmt.resolve(|sql| self.text_of(sql))?),
            Request::Sequence(sql) => Operation::Sequence(self.text_of(sql)?),
            Request::Describe(sql) => Operation::Describe(self.text_of(sql)?),
            Request::Batch(steps) => {
                let steps = steps.into_iter().map(|(condition, stmt)| {
                    Ok(Step { condition, statement: stmt.resolve(|sql| self.text_of(sql))? })
                });
                Operation::Batch(steps.collect::<Result<_>>()?)
            }
        };
        self.operations.push(operation);
        Ok(None)
    }

    fn text_of(&mut self, sql: Sql) -> Result<String> {
        let id = match sql {
            Sql::Text(text) => return Ok(text),
            Sql::Stored(id) => id,
        };
        let text = self.stored.texts.get(&id).ok_or_else(|| match self.transaction {
            // The text was most likely lost with the transaction, which matters more to the client.
            TransactionState::Lost => Error::new(
                ErrorCode::TransactionLost,
                format!(
                    "the transaction was lost, and sql_id {id} is not stored; send ROLLBACK and start again"
                ),
            ),
            _ => not_stored(id),
        })?;
        if self.copied_bytes + text.len() > self.max_copied_bytes {
            return Err(expands_too_far());
        }
        self.copied_bytes += text.len();
        Ok(text.to_string())
    }

    /// An answer for each request, given the result of each of its `operations`.
    pub fn answers(self, operations: &[Operation], mut results: Vec<Result<Outcome>>) -> Vec<Answer> {
        for (operation, result) in operations.iter().zip(&mut results) {
            match (operation, result) {
                (Operation::Execute(statement), Ok(Outcome::Rows(rows))) => {
                    keep_rowid_of_insert(statement, rows)
                }
                (Operation::Batch(steps), Ok(Outcome::Batch(results))) => {
                    for (step, result) in steps.iter().zip(results) {
                        if let Some(Ok(rows)) = result {
                            keep_rowid_of_insert(&step.statement, rows);
                        }
                    }
                }
                _ => {}
            }
        }
        let mut results = results.into_iter();
        let mut next = || {
            let result = results.next().expect("a writer gives a result for each operation");
            result.map(Reply::Ran)
        };
        let mut answers: Vec<_> =
            self.answers.into_iter().map(|answer| answer.unwrap_or_else(&mut next)).collect();
        // This is how libSQL's Rust and Python clients end a transaction, and they take the second answer
        // for the state after the close. Were a failed COMMIT to leave that false, they would skip their
        // next BEGIN, and its statements would autocommit.
        if let [
            Ok(Reply::Ran(Outcome::Batch(steps))),
            Ok(Reply::Ran(Outcome::Autocommit(is))),
            Ok(Reply::Closed),
        ] = &mut answers[..]
        {
            *is |= steps.iter().flatten().any(Result::is_err);
        }
        answers
    }
}

/// libSQL's server gives a rowid only for an insert. Its clients remember the last that they were given, so the 0
/// of an update on a fresh stream would replace that of their insert.
fn keep_rowid_of_insert(statement: &Statement, rows: &mut Rows) {
    if rows.last_insert_rowid.is_some() && Kind::of(&statement.sql) != Kind::Insert {
        rows.last_insert_rowid = None;
    }
}
