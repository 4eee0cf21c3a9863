//! Where a branch is in its life, and the event that says so.

use std::fmt;

use dormouse_core::{BranchRef, Epoch, Error, Timestamp};
use serde::{Deserialize, Serialize};

use super::wake::{WakeCause, WakeTiming};

/// Where a branch is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum LifecycleState {
    /// Only bytes in the store.
    Cold,
    /// On its way up.
    Warming,
    /// Serving, with work or holds.
    Active,
    /// Serving, with neither.
    Idle,
    /// On its way down.
    Stopping,
}

impl fmt::Display for LifecycleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A branch changed state on this host. A handoff shows as Active, with a new epoch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LifecycleEvent {
    /// The branch.
    #[serde(flatten)]
    pub target: BranchRef,
    /// Its new state.
    pub state: LifecycleState,
    /// Its writer's epoch, while it has one.
    pub epoch: Option<Epoch>,
    /// Why it went Cold, if it failed.
    pub error: Option<Error>,
    /// What woke it, if this controller did.
    pub woken_by: Option<WakeCause>,
    /// Where the time went, on the event that ends a wake.
    pub timing: Option<WakeTiming>,
    /// When.
    #[serde(with = "dormouse_core::rfc3339")]
    #[cfg_attr(feature = "schema", schemars(with = "String"))]
    pub at: Timestamp,
}
