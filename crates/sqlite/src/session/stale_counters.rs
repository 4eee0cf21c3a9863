//! Refuses a request that reads the counters of an earlier write, in a session that is made for that request alone.
//!
//! `last_insert_rowid()` would be 0 there, and be stored as a key. Its caller means a write of an earlier call.

use dormouse_core::Error;
use dormouse_core::sql::text::{Kind, Words};
use dormouse_core::sql::{Operation, Request, SessionState};

const COUNTERS: [&str; 2] = ["last_insert_rowid", "changes"];

/// The error for each operation of such a request.
pub(super) fn refusal(request: &Request) -> Option<Error> {
    if !request.close || request.state != SessionState::default() {
        return None;
    }
    for sql in request.operations.iter().flat_map(Operation::statements) {
        let kind = Kind::of(sql);
        if (kind == Kind::Query || kind.changes_rows())
            && let Some(counter) = counter_in(sql)
        {
            return Some(Error::invalid(format!(
                "{counter}() knows nothing of earlier calls, because the client opens a stream for each; take it \
                 from the result of the write, or send both in one script, batch or transaction"
            )));
        }
        if kind.writes() {
            break;
        }
    }
    None
}

/// What follows `RETURNING` comes after the statement's own write.
fn counter_in(sql: &str) -> Option<&'static str> {
    let mut words = Words::new(sql);
    while let Some(word) = words.next().filter(|word| !word.eq_ignore_ascii_case(b"returning")) {
        let counter = COUNTERS.into_iter().find(|name| word.eq_ignore_ascii_case(name.as_bytes()));
        if counter.is_some() && words.accept(&["("]) && words.accept(&[")"]) {
            return counter;
        }
    }
    None
}
