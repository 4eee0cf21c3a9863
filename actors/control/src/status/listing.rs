//! An entry in the list of awake branches.

use std::time::Duration;

use dormouse_core::{BranchName, DatabaseName, Epoch};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::awake_reasons::AwakeReason;
use super::lifecycle::LifecycleState;
use super::wake::WakeCause;

/// A branch that is not Cold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct InstanceInfo {
    /// Its database.
    pub db: DatabaseName,
    /// Its name.
    pub branch: BranchName,
    /// Where it is in its life.
    pub state: LifecycleState,
    /// What woke it, if this controller did.
    #[serde(default)]
    pub woken_by: Option<WakeCause>,
    /// What keeps it awake, as far as is known without asking its writer.
    #[serde(default)]
    pub awake_for: Vec<AwakeReason>,
    /// How many cores its clients have kept busy, over up to the last 30 s. Only a list by load has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<f64>,
}

/// A writer's totals at one time. They are taken only when someone asks for loads.
#[derive(Clone, Copy)]
pub(crate) struct LoadSample {
    pub epoch: Epoch,
    pub at: Instant,
    pub busy: Duration,
    pub uses: u64,
}
