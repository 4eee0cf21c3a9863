//! Statements that commit together.

use dormouse_wire::sql::text::{Kind, only_statement, statements};
use dormouse_wire::sql::{Condition, Outcome, Statement, Step};
use dormouse_wire::{Error, ErrorCode, Result};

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
pub struct Batch(Vec<(Place, Result<Statement>)>);

/// What an error calls a statement.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place(&'static str, usize);

impl Place {
    fn blame(self, error: Error) -> Error {
        error.context(format_args!("{} {}", self.0, self.1))
    }
}

impl Batch {
    /// No statements.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds one statement.
    pub fn push(&mut self, sql: &str, params: impl Params) {
        self.0.push((Place("statement", self.0.len() + 1), statement(sql, params, false)));
    }

    /// As [`push`](Self::push), for a chain.
    #[must_use]
    pub fn with(mut self, sql: &str, params: impl Params) -> Self {
        self.push(sql, params);
        self
    }

    /// The steps of one transaction, and the place of each that is the caller's.
    pub(super) fn atomic(self) -> Result<(Vec<Step>, Vec<Place>)> {
        let (mut statements, mut places) = (vec![Statement::new("BEGIN IMMEDIATE")], Vec::new());
        for (place, statement) in self.0 {
            statements.push(statement.and_then(keep_atomic).map_err(|error| place.blame(error))?);
            places.push(place);
        }
        statements.push(Statement::new("COMMIT"));
        let after_the_last = |(index, statement): (usize, _)| Step {
            condition: index.checked_sub(1).map(Condition::Ok),
            statement,
        };
        let mut steps: Vec<Step> = statements.into_iter().enumerate().map(after_the_last).collect();
        let is_open = Condition::Not(Box::new(Condition::IsAutocommit));
        steps.push(Step { condition: Some(is_open), statement: Statement::new("ROLLBACK") });
        Ok((steps, places))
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
pub(super) fn results(outcome: Outcome, places: &[Place]) -> Result<Vec<Executed>> {
    let Outcome::Batch(steps) = outcome else { return Err(unexpected()) };
    let mut executed = Vec::with_capacity(places.len());
    // Through the COMMIT.
    for (index, step) in steps.into_iter().take(places.len() + 2).enumerate() {
        match (step.ok_or_else(unexpected)?, index.checked_sub(1).and_then(|index| places.get(index))) {
            (Ok(rows), Some(_)) => executed.push(Executed::of(&rows)),
            (Ok(_), None) => {}
            (Err(error), Some(place)) if error.code() == ErrorCode::Sql => return Err(place.blame(error)),
            (Err(error), _) => return Err(error),
        }
    }
    Ok(executed)
}

impl From<&str> for Batch {
    fn from(script: &str) -> Self {
        Self(
            statements(script)
                .map(|part| (Place("line", part.line), statement(part.sql, (), false)))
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
