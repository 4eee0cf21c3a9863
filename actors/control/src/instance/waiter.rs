//! A start that waits for its branch.

use std::sync::atomic::{AtomicU64, Ordering};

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
#[derive(Debug)]
#[non_exhaustive]
pub struct Waiter {
    /// What it gives up by.
    pub id: WaiterId,
    pub(super) cause: WakeCause,
    pub(super) span: tracing::Span,
}

impl Waiter {
    /// A wake that it causes is traced within the present span.
    pub fn new(cause: WakeCause) -> Self {
        Self::with_id(WaiterId::unique(), cause)
    }

    pub(crate) fn with_id(id: WaiterId, cause: WakeCause) -> Self {
        Self { id, cause, span: tracing::Span::current() }
    }
}

/// The actor has no answer for this start, and retires. Ask the supervisor for a fresh one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retired;
