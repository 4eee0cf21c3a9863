//! The status of one branch.

use std::fmt;
use std::time::Duration;

use dormouse_core::{Epoch, Lsn};
use dormouse_writer::Blocker;
use serde::{Deserialize, Serialize};

use super::awake_reasons::AwakeReason;
use super::lifecycle::LifecycleState;
use super::wake::WakeCause;

/// The catalog's view of a branch. It is derived, and never stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// An import is filling it.
    Creating,
    /// It is Warming.
    Booting,
    /// It is Active or Idle.
    Ready,
    /// It is Stopping.
    Stopping,
    /// It is Cold.
    Stopped,
    /// A delete has begun.
    Deleting,
    /// It is Cold because it crashed or could not be read.
    Error,
    /// One that this release does not know.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Whether a branch is changing size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ScaleState {
    /// It is not.
    Steady,
    /// It needs a new writer, and no controller has begun on that yet, or the last try failed.
    Pending,
    /// A candidate starts and warms.
    Preparing,
    /// Something keeps the old writer from handing over.
    Postponed,
    /// New checkouts are queued, and the old writer finishes its work.
    Draining,
    /// The old writer stops and releases.
    Switching,
    /// The candidate takes the lease and starts its engine.
    Promoting,
    /// It has a new writer, which the autoscaler leaves be for now.
    Cooldown,
    /// One that this release does not know.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for ScaleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Who may write a branch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LeaseInfo {
    /// The id of the host that holds the lease.
    pub holder: String,
    /// Its epoch.
    pub epoch: Epoch,
    /// How long the lease lasts if it is not renewed.
    pub ttl_remaining_ms: u64,
    /// Where the holder serves, if others can reach it.
    pub endpoint: Option<String>,
}

impl LeaseInfo {
    /// A lease with this much time left.
    pub(crate) fn new(holder: &str, epoch: Epoch, remaining: Duration, endpoint: Option<String>) -> Self {
        Self { holder: holder.to_owned(), epoch, ttl_remaining_ms: remaining.as_millis() as u64, endpoint }
    }
}

/// What a branch is doing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct InstanceStatus {
    /// Where it is in its life. A branch whose holder cannot be reached is Active.
    pub state: LifecycleState,
    /// The catalog's view of the same.
    pub phase: Phase,
    /// The major version of its engine, if that has versions and the store could say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub engine_version: Option<u32>,
    /// What woke it, if this controller did.
    #[serde(default)]
    pub woken_by: Option<WakeCause>,
    /// What keeps it awake. Empty unless it serves, and its writer answers.
    #[serde(default)]
    pub awake_for: Vec<AwakeReason>,
    /// None while no writer has it.
    pub lease: Option<LeaseInfo>,
    /// Its last durable commit. None only if the store could not say.
    pub head_lsn: Option<Lsn>,
    /// How much of what it will need is on its writer's host, from 0 to 100.
    pub cache_warm_pct: u8,
    /// What its engine wants an operator to know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notice: Option<String>,
    /// How many branches wait for an admission slot on this host.
    pub warm_queue_depth: usize,
    /// Why its last wake or writer on this host failed, until it wakes again.
    pub last_error: Option<String>,
    /// How many writers serve it: 0 or 1.
    pub current_scale: u8,
    /// How many it is heading for: 0 or 1.
    pub target_scale: u8,
    /// The size that it runs at. None while it has no writer.
    pub current_profile: Option<String>,
    /// The size that it is heading for, or will wake at.
    pub target_profile: Option<String>,
    /// The size of a writer that is warming to take over.
    pub candidate_profile: Option<String>,
    /// Whether it is changing size.
    pub scale_state: ScaleState,
    /// What postpones that.
    #[serde(default)]
    pub postponed_by: Option<Blocker>,
    /// Whether new requests are being held back for a change of writer.
    pub freeze_new_checkouts: bool,
}

impl InstanceStatus {
    /// The status of a branch of which only its state is known. A mock sets the other fields as it needs.
    pub fn new(state: LifecycleState) -> Self {
        let (phase, current_scale, target_scale) = match state {
            LifecycleState::Cold => (Phase::Stopped, 0, 0),
            LifecycleState::Warming => (Phase::Booting, 0, 1),
            LifecycleState::Active | LifecycleState::Idle => (Phase::Ready, 1, 1),
            LifecycleState::Stopping => (Phase::Stopping, 1, 0),
        };
        Self {
            state,
            phase,
            engine_version: None,
            woken_by: None,
            awake_for: Vec::new(),
            lease: None,
            head_lsn: None,
            cache_warm_pct: 0,
            notice: None,
            warm_queue_depth: 0,
            last_error: None,
            current_scale,
            target_scale,
            current_profile: None,
            target_profile: None,
            candidate_profile: None,
            scale_state: ScaleState::Steady,
            postponed_by: None,
            freeze_new_checkouts: false,
        }
    }
}

/// `status` as it was when a stop ended, before the wake that has followed.
pub fn as_stopped(status: InstanceStatus) -> InstanceStatus {
    let InstanceStatus { engine_version, head_lsn, warm_queue_depth, last_error, target_profile, .. } =
        status;
    let cold = InstanceStatus::new(LifecycleState::Cold);
    InstanceStatus { engine_version, head_lsn, warm_queue_depth, last_error, target_profile, ..cold }
}
