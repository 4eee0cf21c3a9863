//! Walks through the operations of one request.

use dormouse_core::sql::text::{only_statement, statements};
use dormouse_core::sql::{
    Condition, Description, Operation, Outcome, Rows, Statement, Step, description_weight,
};
use dormouse_core::{Error, ErrorCode, Result, format_size};

use super::cursor::RowSender;
use super::executor::Executor;
use super::messages::Messages;
use super::reply_gate::{PendingResults, ResultDependencies};
use super::rows::Query;
use crate::error::after_commits;

/// How deeply the conditions of a step may nest.
const MAX_CONDITION_DEPTH: usize = 100;
/// The size of all the descriptions that answer one request.
const MAX_DESCRIBED_BYTES: usize = 4 << 20;

pub(super) async fn run(
    executor: &mut Executor,
    operations: &[Operation],
    row_sender: Option<&RowSender>,
) -> PendingResults {
    let mut pending = PendingResults::default();
    let mut messages = Messages::default();
    let mut described_bytes = 0;
    for (index, operation) in operations.iter().enumerate() {
        let result = match operation {
            Operation::Execute(statement) => {
                execute(executor, statement, row_sender).await.map(Outcome::Rows)
            }
            Operation::Batch(steps) => {
                batch(executor, steps, row_sender, index, &mut pending, &mut messages).await
            }
            Operation::Sequence(script) => sequence(executor, script).await.map(|()| Outcome::Done),
            Operation::Describe(sql) => {
                describe(executor, sql, &mut described_bytes).map(Outcome::Description)
            }
            Operation::GetAutocommit => Ok(Outcome::Autocommit(executor.is_autocommit())),
            Operation::More => Err(Error::invalid("more rows are asked for in a request of its own")),
        };
        pending.results.push(result.map_err(|error| messages.shorten(error)));
        let commits = std::mem::take(&mut executor.dependencies);
        pending.dependencies.push(ResultDependencies { operation: index, step: None, commits });
    }
    pending
}

async fn execute(
    executor: &mut Executor,
    statement: &Statement,
    row_sender: Option<&RowSender>,
) -> Result<Rows> {
    let Statement { sql, args, named_args, want_rows } = statement;
    executor
        .execute(Query {
            args,
            named_args,
            want_rows: *want_rows,
            row_sender,
            ..Query::bare(only_statement(sql)?)
        })
        .await
}

fn describe(executor: &mut Executor, sql: &str, described_bytes: &mut usize) -> Result<Description> {
    if *described_bytes <= MAX_DESCRIBED_BYTES {
        let description = executor.describe(Query::bare(only_statement(sql)?))?;
        *described_bytes += description_weight(&description);
        if *described_bytes <= MAX_DESCRIBED_BYTES {
            return Ok(description);
        }
    }
    let limit = format_size(MAX_DESCRIBED_BYTES as u64);
    Err(Error::new(
        ErrorCode::TooLarge,
        format!("the descriptions are over {limit}; ask for fewer at a time"),
    ))
}

async fn sequence(executor: &mut Executor, script: &str) -> Result<()> {
    for statement in statements(script) {
        if let Err(error) = executor.execute(Query::bare(statement.sql)).await {
            return Err(if executor.dependencies.committed.is_some() { after_commits(error) } else { error });
        }
    }
    Ok(())
}

async fn batch(
    executor: &mut Executor,
    steps: &[Step],
    row_sender: Option<&RowSender>,
    operation: usize,
    pending: &mut PendingResults,
    messages: &mut Messages,
) -> Result<Outcome> {
    for (index, step) in steps.iter().enumerate() {
        if let Some(condition) = &step.condition {
            check(condition, index, 0)?;
        }
    }
    let mut results = Vec::with_capacity(steps.len());
    for (index, step) in steps.iter().enumerate() {
        if step.condition.as_ref().is_none_or(|condition| condition.holds(&results, executor.is_autocommit()))
        {
            let result = execute(executor, &step.statement, row_sender).await;
            results.push(Some(result.map_err(|error| messages.shorten(error))));
            let commits = std::mem::take(&mut executor.dependencies);
            pending.dependencies.push(ResultDependencies { operation, step: Some(index), commits });
        } else {
            results.push(None);
        }
    }
    Ok(Outcome::Batch(results))
}

fn check(condition: &Condition, step: usize, depth: usize) -> Result<()> {
    let invalid = |problem: String| Err(Error::invalid(format!("the condition of step {step} {problem}")));
    match condition {
        _ if depth > MAX_CONDITION_DEPTH => invalid(format!("nests more than {MAX_CONDITION_DEPTH} deep")),
        Condition::Ok(other) | Condition::Error(other) if *other >= step => {
            invalid(format!("names step {other}; it can name only an earlier step"))
        }
        Condition::Ok(_) | Condition::Error(_) | Condition::IsAutocommit => Ok(()),
        Condition::Not(inner) => check(inner, step, depth + 1),
        Condition::And(all) | Condition::Or(all) => {
            all.iter().try_for_each(|inner| check(inner, step, depth + 1))
        }
    }
}
