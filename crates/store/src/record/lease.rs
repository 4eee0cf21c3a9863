//! A lease, as a record has it.

use std::time::Duration;

use dormouse_core::{Id, ProcessId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::conflict::Purpose;
use crate::record::{Membership, Unknown};

/// The right to write a branch, for a time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lease {
    /// Tells this acquisition from a rival's for the same epoch.
    pub nonce: Id,
    /// The id of the host that holds it.
    pub holder: String,
    /// What it is held for.
    pub purpose: Purpose,
    /// Where the holder serves, if others can reach it.
    pub endpoint: Option<String>,
    pub(crate) process: Option<ProcessId>,
    pub(crate) ttl_ms: u64,
    /// When it runs out unless renewed, by the holder's clock.
    pub expires_at: Timestamp,
    /// Counts its holder's writes, so it shows a renewal even if the holder's clock stands still.
    pub(crate) renewals: u64,
    /// If this is set, that record renews the lease, and `expires_at` says nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) host: Option<Membership>,
    #[serde(flatten)]
    pub(crate) unknown: Unknown,
}

impl Lease {
    /// How long each renewal lasts.
    pub fn ttl(&self) -> Duration {
        Duration::from_millis(self.ttl_ms)
    }
}
