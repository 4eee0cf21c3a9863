//! The errors that several modules give, and what background work does with its own.

use std::panic::AssertUnwindSafe;

use dormouse_core::{BranchRef, Error, ErrorCode};
use futures::FutureExt;

pub(crate) fn shutting_down() -> Error {
    Error::new(ErrorCode::Unavailable, "this controller is shutting down; try again, or use another")
}

pub(crate) fn evicted(target: &BranchRef) -> Error {
    Error::new(ErrorCode::Fenced, format!("{target} was deleted or reset; try again"))
}

/// Runs `work`, and logs its failure or its panic. A fault in an engine's hook or in the store's client must not be
/// the end of all maintenance.
pub(crate) async fn log_failure<T>(
    what: &str,
    work: impl Future<Output = dormouse_store::Result<T>>,
) -> Option<T> {
    match AssertUnwindSafe(work).catch_unwind().await {
        Ok(done) => done.inspect_err(|error| tracing::warn!(%error, "the {what} failed")).ok(),
        Err(_) => {
            tracing::error!("the {what} panicked");
            None
        }
    }
}
