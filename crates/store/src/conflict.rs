//! Someone else's lease, as the error that it causes.

use std::time::Duration;

use dormouse_core::{BranchRef, Id};
use serde::{Deserialize, Serialize};

/// What a lease is held for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Purpose {
    /// Running an engine.
    Serve,
    /// Compacting a Cold branch. Anyone else may take the lease at once.
    Compact,
    /// Filling a new database.
    Import,
    /// Deleting or resetting the branch, which takes a few round trips.
    #[serde(other)]
    Manage,
}

/// A lease that stands in the way.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeaseConflict {
    /// The branch.
    pub target: BranchRef,
    /// Who holds it.
    pub holder: String,
    /// Where the holder serves, if it says.
    pub endpoint: Option<String>,
    /// What it holds the lease for.
    pub purpose: Purpose,
    /// How long until the lease can be taken, if it is not renewed.
    pub free_in: Duration,
    /// Tells this acquisition of the lease from any other.
    pub nonce: Id,
    /// How often it has been renewed. A rise shows that its holder is alive.
    pub renewals: u64,
}
