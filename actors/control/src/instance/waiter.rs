//! A start that waits for its branch.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::time::Instant;

use crate::status::WakeCause;

/// Tells one waiting start from the others, so that it can give up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WaiterId(u64);

impl WaiterId {
    /// An id that no other waiter has, and that is above all earlier ones.
    pub(crate) fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// One start that waits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Waiter {
    /// What it gives up by.
    pub id: WaiterId,
    pub(super) cause: WakeCause,
    pub(super) span: tracing::Span,
    pub(crate) since: Instant,
    /// If it causes a wake, it puts that in the metrics itself, since only it knows when its wait ends.
    pub(crate) records_wake: bool,
}

impl Waiter {
    /// A wake that it causes is traced within the present span.
    pub fn new(cause: WakeCause) -> Self {
        let span = tracing::Span::current();
        Self { id: WaiterId::unique(), cause, span, since: Instant::now(), records_wake: false }
    }
}

/// The actor has no answer for this start, and retires. Ask the supervisor for a fresh one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retired;
