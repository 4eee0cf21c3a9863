//! The errors that several modules give.

use std::any::Any;
use std::fmt;

use dormouse_core::{BranchRef, Error, ErrorCode};

pub(crate) fn stopped(target: &BranchRef) -> Error {
    Error::new(ErrorCode::Stopped, format!("the writer of {target} has stopped; start the branch again"))
}

pub(crate) fn lease_ran_out(target: &BranchRef, last_error: Option<Error>) -> Error {
    let cause = last_error.map_or_else(
        || "this host was paused for longer than lease_ttl; try again".to_owned(),
        |error| error.to_string(),
    );
    Error::new(ErrorCode::Fenced, format!("the lease on {target} ran out: {cause}")).with_source(RanOut)
}

/// Whether a writer ended because its branch was deleted, reset or taken over, and not because its lease ran out.
pub fn was_replaced(cause: &Error) -> bool {
    let has_run_out = std::error::Error::source(cause).is_some_and(|source| source.is::<RanOut>());
    cause.code() == ErrorCode::Fenced && !has_run_out
}

#[derive(Debug)]
struct RanOut;

impl fmt::Display for RanOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the lease was not renewed in time")
    }
}

impl std::error::Error for RanOut {}

pub(crate) fn lease_actor_ended(target: &BranchRef) -> Error {
    Error::new(ErrorCode::Crashed, format!("the lease actor of {target} ended; try again"))
}

pub(crate) fn writer_panicked(target: &BranchRef, panic: &(dyn Any + Send)) -> Error {
    let message = format!("the writer of {target} crashed, as {}; try again", panic_message(panic));
    Error::new(ErrorCode::Crashed, message)
}

pub(crate) fn panic_message(panic: &(dyn Any + Send)) -> String {
    let text =
        panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    format!("it panicked: {}", text.unwrap_or("no message"))
}
