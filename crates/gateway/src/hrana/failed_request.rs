//! The results of a request that no writer answered.
//!
//! Each statement fails. A transaction is lost, and then ends as it would at a writer: at a `ROLLBACK`, which
//! succeeds, or at a `COMMIT`, which does not. Otherwise a pool would take back a connection that is still in it.

use dormouse_core::sql::text::Kind;
use dormouse_core::sql::{Operation, Outcome, Rows, TransactionState};
use dormouse_core::{Error, ErrorCode, Result};

/// A result for each of `operations`, which failed for `cause`. It brings `transaction` up to date.
pub(crate) fn fail_operations(
    operations: &[Operation],
    transaction: &mut TransactionState,
    cause: &Error,
) -> Vec<Result<Outcome>> {
    let mut run = FailedRun { in_transaction: *transaction != TransactionState::None, error: cause.clone() };
    if run.in_transaction {
        run.error = explain(cause, operations);
    }
    let results = operations.iter().map(|operation| run.operation(operation)).collect();
    *transaction = if run.in_transaction { TransactionState::Lost } else { TransactionState::None };
    results
}

fn explain(cause: &Error, operations: &[Operation]) -> Error {
    let is_unknown = cause.code() == ErrorCode::OutcomeUnknown;
    if is_unknown && may_commit(operations) {
        return cause.clone();
    }
    // Sending the same request again cannot help, since the statements before it are gone too.
    let code = if is_unknown || cause.retryable() { ErrorCode::TransactionLost } else { cause.code() };
    let why = if is_unknown { "its writer or its stream was lost" } else { cause.message() };
    let message = format!("the transaction was rolled back, so send ROLLBACK and start it again: {why}");
    Error::new(code, message).with_source(cause.clone())
}

/// Whether `operations`, which begin inside a transaction, could have committed anything.
fn may_commit(operations: &[Operation]) -> bool {
    let mut kinds = operations.iter().flat_map(Operation::statements).map(Kind::of);
    // Any statement may end the transaction, with `OR ROLLBACK`, and then the next commits by itself.
    matches!(kinds.next(), Some(Kind::Commit | Kind::Release))
        || kinds.any(|kind| !matches!(kind, Kind::Query | Kind::Rollback))
}

/// Follows the transaction's state through a request whose statements all fail.
struct FailedRun {
    in_transaction: bool,
    error: Error,
}

impl FailedRun {
    fn operation(&mut self, operation: &Operation) -> Result<Outcome> {
        match operation {
            Operation::Execute(statement) => self.statement(&statement.sql).map(Outcome::Rows),
            Operation::Batch(steps) => {
                let mut results = Vec::with_capacity(steps.len());
                for step in steps {
                    let runs =
                        step.condition.as_ref().is_none_or(|it| it.holds(&results, !self.in_transaction));
                    let result = if runs { Some(self.statement(&step.statement.sql)) } else { None };
                    results.push(result);
                }
                Ok(Outcome::Batch(results))
            }
            Operation::Sequence(_) => {
                for sql in operation.statements() {
                    self.statement(sql)?;
                }
                Ok(Outcome::Done)
            }
            Operation::GetAutocommit => Ok(Outcome::Autocommit(!self.in_transaction)),
            Operation::Describe(_) | Operation::More => Err(self.error.clone()),
        }
    }

    fn statement(&mut self, sql: &str) -> Result<Rows> {
        let kind = Kind::of(sql);
        let rolls_back = self.in_transaction && kind == Kind::Rollback;
        self.in_transaction &= !matches!(kind, Kind::Commit | Kind::Rollback);
        if rolls_back { Ok(Rows::default()) } else { Err(self.error.clone()) }
    }
}
