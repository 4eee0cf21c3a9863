//! Refuses a pragma, a temporary table or a transaction that ends before any statement can use it.
//!
//! libSQL's JavaScript and Python clients close their stream after each call outside a transaction. A program that
//! was written for one connection would hear of success, and go on without what it had set up. It would then drop a
//! table whose only copy was a temporary one, or commit statements that it means to roll back.

use dormouse_wire::sql::text::{Kind, Words};
use dormouse_wire::sql::{Operation, Outcome, Request, SessionState, TransactionState};
use dormouse_wire::{Error, Result};

use crate::pragmas::{self, Treatment};

/// Puts an error in place of the `results` of such a request, which has committed nothing. `after` is the state
/// that it left.
pub(super) fn refuse(request: &Request, after: &SessionState, results: &mut [Result<Outcome>]) {
    if !request.close {
        return;
    }
    let Some(error) = loss(&request.state, after) else { return };
    if !request.operations.iter().flat_map(Operation::statements).all(only_sets_up) {
        return;
    }
    for result in results {
        match result {
            Ok(Outcome::Rows(_) | Outcome::Done) => *result = Err(error.clone()),
            Ok(Outcome::Batch(steps)) => {
                steps.iter_mut().flatten().for_each(|step| *step = Err(error.clone()))
            }
            _ => {}
        }
    }
}

/// The error for what a session has gained, and would lose by ending.
fn loss(before: &SessionState, after: &SessionState) -> Option<Error> {
    const TOGETHER: &str = "send it in one script, batch or transaction with the statements that need it";
    let is_new = |(name, value): &(&String, &String)| before.pragmas.get(*name) != Some(value);
    let mut new_pragmas = after.pragmas.iter().filter(is_new);
    let (what, cure) = if let Some((name, _)) =
        new_pragmas.find(|(name, value)| pragmas::changes_results(name, value))
    {
        (format!("PRAGMA {name}"), TOGETHER)
    } else if after.pinned && !before.pinned {
        ("the temporary table, view or trigger".to_owned(), TOGETHER)
    } else if before.transaction == TransactionState::None && after.transaction == TransactionState::Open {
        ("the transaction".to_owned(), "begin it with the client's own call, such as transaction()")
    } else {
        return None;
    };
    let message =
        format!("{what} would end with this call, because the client closes its stream after it; {cure}");
    Some(Error::invalid(message))
}

fn only_sets_up(sql: &str) -> bool {
    match Kind::of(sql) {
        Kind::Savepoint | Kind::Release | Kind::CreateTemporary => true,
        Kind::Pragma => sets_pragma(sql),
        kind => kind.is_boundary(),
    }
}

/// Whether it is `PRAGMA [schema.]name = value`, or the same with parentheses, for a pragma of the session's own.
fn sets_pragma(sql: &str) -> bool {
    let mut words = Words::new(sql);
    words.accept(&["pragma"]);
    let first = words.name();
    let name = if words.accept(&["."]) { words.name() } else { first };
    words.accept(&["=", "("])
        && name.is_some_and(|name| !matches!(pragmas::treatment(&name), Treatment::Stateless))
}
