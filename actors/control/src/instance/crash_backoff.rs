//! A branch's last error, and how long it must wait after crashes. Both must outlast its actor.

use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode};
use tokio::time::Instant;

/// How many branches' failures are kept. The others are forgotten, which only shortens a backoff.
const CAPACITY: usize = 4096;
/// The wait after a second crash in a row, which doubles up to the most.
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// Crashes further apart than this are not in a row.
const RESET_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct CrashBackoff(quick_cache::sync::Cache<BranchRef, Failure>);

#[derive(Clone)]
struct Failure {
    /// None once the branch has woken again.
    error: Option<Error>,
    crashes: u32,
    at: Instant,
}

/// Some errors say nothing about a branch's health, and one that does not exist must leave nothing behind.
pub(crate) fn is_failure(error: &Error) -> bool {
    use ErrorCode::{Forbidden, HeldElsewhere, NotFound, Overloaded, Stopped};
    !matches!(error.code(), NotFound | Forbidden | Overloaded | HeldElsewhere | Stopped)
}

/// Whether the branch itself is at fault, so that it is likely to fail again.
pub(crate) fn is_crash(error: &Error) -> bool {
    matches!(
        error.code(),
        ErrorCode::Crashed | ErrorCode::Corrupt | ErrorCode::NewerFormat | ErrorCode::WarmTimeout
    )
}

impl CrashBackoff {
    pub fn new() -> Self {
        Self(quick_cache::sync::Cache::new(CAPACITY))
    }

    pub fn failed(&self, target: &BranchRef, error: &Error) {
        if !is_failure(error) {
            return;
        }
        // A delete or a reset fences on purpose, and the lease actor warns of any other fencing.
        if error.code() != ErrorCode::Fenced {
            tracing::warn!(%target, %error, "a branch failed");
        }
        let before = self
            .0
            .get(target)
            .filter(|failure| failure.at.elapsed() < RESET_AFTER)
            .map_or(0, |failure| failure.crashes);
        let crashes = if is_crash(error) { before + 1 } else { 0 };
        self.0.insert(target.clone(), Failure { error: Some(error.clone()), crashes, at: Instant::now() });
    }

    /// The count of crashes stays, since an engine may crash each time just after it starts.
    pub fn woke(&self, target: &BranchRef) {
        if let Some(failure) = self.0.get(target) {
            self.0.insert(target.clone(), Failure { error: None, ..failure });
        }
    }

    pub fn forget(&self, target: &BranchRef) {
        self.0.remove(target);
    }

    pub fn last_error(&self, target: &BranchRef) -> Option<Error> {
        self.0.peek(target)?.error
    }

    /// When the branch may warm again, if it has been crashing.
    pub fn not_before(&self, target: &BranchRef) -> Option<Instant> {
        let failure = self.0.peek(target)?;
        let doublings = failure.crashes.checked_sub(2)?;
        let wait = MIN_BACKOFF * (1 << doublings.min(16));
        Some(failure.at + wait.min(MAX_BACKOFF))
    }
}
