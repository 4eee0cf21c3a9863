//! Where a lease stands.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Error;
use dormouse_store::Settings;

/// Where a lease stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LeaseStatus {
    /// It has not been acquired yet.
    Wanted,
    /// It is ours.
    #[non_exhaustive]
    Held {
        /// Until when, on [`Env::monotonic`](dormouse_core::Env::monotonic). The holder must look at its
        /// clock, because a paused actor cannot report that the time has passed.
        valid_until: Duration,
        /// Why the last renewal failed, if it did. Meanwhile no new write may start.
        last_error: Option<Error>,
        /// The branch's settings, as of that renewal.
        settings: Arc<Settings>,
    },
    /// It was given back.
    Released,
    /// It was taken over, or ran out, or was never acquired. This is final.
    Lost(Error),
}
