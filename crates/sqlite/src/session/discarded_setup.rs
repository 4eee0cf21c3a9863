//! Refuses a pragma, a temporary table or a transaction that ends before any statement can use it.
//!
//! libSQL's JavaScript and Python clients close their stream after each call outside a transaction. A program that
//! was written for one connection would hear of success, and go on without what it had set up. It would then drop a
//! table whose only copy was a temporary one, or commit statements that it means to roll back.

use dormouse_core::sql::text::{Kind, Words};
use dormouse_core::sql::{Operation, Outcome, Request, SessionState, TransactionState};
use dormouse_core::{Error, Result};

use crate::connection::pragmas::{self, Handling};

/// What a request has set up, and its session would lose by ending.
enum Setup<'a> {
    Pragma(&'a str),
    Temporary,
    Transaction,
}

/// Fails the statements of such a request that did the setting up. It has committed nothing. `after` is the state
/// that it left.
pub(super) fn refuse(request: &Request, after: &SessionState, results: &mut [Result<Outcome>]) {
    if !request.close {
        return;
    }
    let Some(setup) = Setup::between(&request.state, after) else { return };
    if !request.operations.iter().flat_map(Operation::statements).all(only_sets_up) {
        return;
    }
    for (operation, result) in request.operations.iter().zip(results) {
        let Some(index) = operation.statements().into_iter().position(|sql| setup.comes_from(sql)) else {
            continue;
        };
        match result {
            // As after any failed step. `@libsql/client` leaves a second error unhandled, which ends its process.
            Ok(Outcome::Batch(steps)) => {
                steps[index..].fill(None);
                steps[index] = Some(Err(setup.error()));
            }
            Ok(_) => *result = Err(setup.error()),
            Err(_) => {}
        }
    }
}

impl<'a> Setup<'a> {
    fn between(before: &SessionState, after: &'a SessionState) -> Option<Self> {
        let mut changed =
            after.pragmas.iter().filter(|(name, value)| before.pragmas.get(*name) != Some(value));
        if let Some((name, _)) = changed.find(|(name, value)| pragmas::changes_results(name, value)) {
            return Some(Self::Pragma(name));
        }
        if after.pinned && !before.pinned {
            return Some(Self::Temporary);
        }
        let has_begun =
            before.transaction == TransactionState::None && after.transaction == TransactionState::Open;
        has_begun.then_some(Self::Transaction)
    }

    fn comes_from(&self, sql: &str) -> bool {
        match self {
            Self::Pragma(name) => pragma_set_by(sql).is_some_and(|set| set == *name),
            Self::Temporary => Kind::of(sql) == Kind::CreateTemporary,
            Self::Transaction => matches!(
                Kind::of(sql),
                Kind::Begin | Kind::BeginWrite | Kind::BeginReadOnly | Kind::Savepoint
            ),
        }
    }

    fn error(&self) -> Error {
        const TOGETHER: &str = "send it in one script, batch or transaction with the statements that need it";
        let (what, cure) = match self {
            Self::Pragma(name) => (format!("PRAGMA {name}"), TOGETHER),
            Self::Temporary => ("the temporary table, view or trigger".to_owned(), TOGETHER),
            Self::Transaction => {
                ("the transaction".to_owned(), "begin it with the client's own call, such as transaction()")
            }
        };
        Error::invalid(format!(
            "{what} would end with this call, because the client closes its stream after it; {cure}"
        ))
    }
}

fn only_sets_up(sql: &str) -> bool {
    match Kind::of(sql) {
        Kind::Savepoint | Kind::Release | Kind::CreateTemporary => true,
        Kind::Pragma => {
            pragma_set_by(sql).is_some_and(|name| !matches!(pragmas::handling(&name), Handling::Stateless))
        }
        kind => kind.is_boundary(),
    }
}

/// The name in `PRAGMA [schema.]name = value`, or in the same with parentheses.
fn pragma_set_by(sql: &str) -> Option<String> {
    let mut words = Words::new(sql);
    if !words.accept(&["pragma"]) {
        return None;
    }
    let first = words.name();
    let name = if words.accept(&["."]) { words.name() } else { first };
    let has_value = words.accept(&["=", "("]);
    if has_value { name } else { None }
}
