//! Walks through the operations of one request.

use dormouse_wire::sql::text::{only_statement, statements};
use dormouse_wire::sql::{Condition, Operation, Outcome, Rows, Statement, Step};
use dormouse_wire::{Error, Result};

use super::cursor::Tap;
use super::gate::Answers;
use super::rows::Query;
use super::seat::Seat;
use crate::error::after_commits;

/// How deeply the conditions of a step may nest.
const MAX_CONDITION_DEPTH: usize = 100;

pub(super) async fn run(seat: &mut Seat, operations: &[Operation], tap: Option<&Tap>) -> Answers {
    let mut answers = Answers::default();
    for (index, operation) in operations.iter().enumerate() {
        let result = match operation {
            Operation::Execute(statement) => execute(seat, statement, tap).await.map(Outcome::Rows),
            Operation::Batch(steps) => batch(seat, (steps, tap), index, &mut answers).await,
            Operation::Sequence(script) => sequence(seat, script).await.map(|()| Outcome::Done),
            Operation::Describe(sql) => {
                only_statement(sql).and_then(|sql| seat.describe(Query::bare(sql))).map(Outcome::Description)
            }
            Operation::GetAutocommit => Ok(Outcome::Autocommit(seat.is_autocommit())),
            Operation::More => Err(Error::invalid("more rows are asked for in a request of its own")),
        };
        answers.results.push(result);
        answers.exposures.push((index, None, std::mem::take(&mut seat.exposure)));
    }
    answers
}

async fn execute(seat: &mut Seat, statement: &Statement, tap: Option<&Tap>) -> Result<Rows> {
    let Statement { sql, args, named_args, want_rows } = statement;
    seat.execute(Query { args, named_args, want_rows: *want_rows, tap, ..Query::bare(only_statement(sql)?) })
        .await
}

async fn sequence(seat: &mut Seat, script: &str) -> Result<()> {
    for statement in statements(script) {
        if let Err(error) = seat.execute(Query::bare(statement.sql)).await {
            return Err(if seat.exposure.committed.is_some() { after_commits(error) } else { error });
        }
    }
    Ok(())
}

async fn batch(
    seat: &mut Seat,
    (steps, tap): (&[Step], Option<&Tap>),
    operation: usize,
    answers: &mut Answers,
) -> Result<Outcome> {
    for (index, step) in steps.iter().enumerate() {
        step.condition.iter().try_for_each(|condition| check(condition, index, 0))?;
    }
    let mut results = Vec::with_capacity(steps.len());
    for (index, step) in steps.iter().enumerate() {
        if step.condition.as_ref().is_none_or(|condition| condition.holds(&results, seat.is_autocommit())) {
            results.push(Some(execute(seat, &step.statement, tap).await));
            answers.exposures.push((operation, Some(index), std::mem::take(&mut seat.exposure)));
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
