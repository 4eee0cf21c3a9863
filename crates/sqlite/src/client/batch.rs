//! Statements that commit together.

use dormouse_core::sql::text::{Kind, only_statement, statements};
use dormouse_core::sql::{Condition, Outcome, Statement, Step};
use dormouse_core::{Error, ErrorCode, Result};

use super::params::statement;
use super::{Executed, Params, unexpected};

/// Statements for [`Sqlite::batch`](super::Sqlite::batch). A script converts into one.
///
/// ```
/// let transfer = dormouse_sqlite::Batch::new()
///     .with("UPDATE accounts SET cents = cents - ? WHERE name = ?", (500, "ann"))
///     .with("UPDATE accounts SET cents = cents + ? WHERE name = ?", (500, "bob"));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Batch(Vec<(Position, Result<Statement>)>);

/// What an error calls a statement.
#[derive(Clone, Copy, Debug)]
pub(super) struct Position {
    /// "line" in a script, and otherwise "statement".
    unit: &'static str,
    number: usize,
}

impl Position {
    fn annotate(self, error: Error) -> Error {
        error.context(format_args!("{} {}", self.unit, self.number))
    }
}

impl Batch {
    /// No statements.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one statement.
    pub fn push(&mut self, sql: &str, params: impl Params) {
        let position = Position { unit: "statement", number: self.0.len() + 1 };
        self.0.push((position, statement(sql, params, false)));
    }

    /// As [`push`](Self::push), for a chain.
    #[must_use]
    pub fn with(mut self, sql: &str, params: impl Params) -> Self {
        self.push(sql, params);
        self
    }

    /// The steps of one transaction, and the position of each of the caller's statements.
    pub(super) fn atomic(self) -> Result<(Vec<Step>, Vec<Position>)> {
        let mut statements = vec![Statement::new("BEGIN IMMEDIATE")];
        let mut positions = Vec::new();
        for (position, statement) in self.0 {
            statements.push(statement.and_then(keep_atomic).map_err(|error| position.annotate(error))?);
            positions.push(position);
        }
        statements.push(Statement::new("COMMIT"));
        let mut steps = Vec::new();
        for (index, statement) in statements.into_iter().enumerate() {
            let previous_succeeded = index.checked_sub(1).map(Condition::Ok);
            steps.push(Step { condition: previous_succeeded, statement });
        }
        let is_open = Condition::Not(Box::new(Condition::IsAutocommit));
        steps.push(Step { condition: Some(is_open), statement: Statement::new("ROLLBACK") });
        Ok((steps, positions))
    }
}

fn keep_atomic(statement: Statement) -> Result<Statement> {
    if Kind::of(only_statement(&statement.sql)?).is_boundary() {
        return Err(Error::invalid(
            "a batch is one transaction already; leave BEGIN and COMMIT out, or use script()",
        ));
    }
    Ok(statement)
}

/// Reads the answer to the steps of [`Batch::atomic`].
pub(super) fn results(outcome: Outcome, positions: &[Position]) -> Result<Vec<Executed>> {
    let Outcome::Batch(steps) = outcome else { return Err(unexpected()) };
    let mut executed = Vec::with_capacity(positions.len());
    // Through the COMMIT.
    for (index, step) in steps.into_iter().take(positions.len() + 2).enumerate() {
        // The BEGIN and the COMMIT have no position.
        let position = index.checked_sub(1).and_then(|index| positions.get(index));
        match (step.ok_or_else(unexpected)?, position) {
            (Ok(rows), Some(_)) => executed.push(Executed::of(&rows)),
            (Ok(_), None) => {}
            (Err(error), Some(position)) if error.code() == ErrorCode::Sql => {
                return Err(position.annotate(error));
            }
            (Err(error), _) => return Err(error),
        }
    }
    Ok(executed)
}

impl From<&str> for Batch {
    fn from(script: &str) -> Self {
        Self(
            statements(script)
                .map(|part| (Position { unit: "line", number: part.line }, statement(part.sql, (), false)))
                .collect(),
        )
    }
}

impl From<&String> for Batch {
    fn from(script: &String) -> Self {
        script.as_str().into()
    }
}

impl From<String> for Batch {
    fn from(script: String) -> Self {
        script.as_str().into()
    }
}

impl<S: AsRef<str>, P: Params> FromIterator<(S, P)> for Batch {
    fn from_iter<I: IntoIterator<Item = (S, P)>>(statements: I) -> Self {
        statements.into_iter().fold(Self::new(), |batch, (sql, params)| batch.with(sql.as_ref(), params))
    }
}
