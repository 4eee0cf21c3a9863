//! What a branch is doing, as users see it.

use std::fmt;
use std::time::Duration;

use dormouse_link::Role;
use dormouse_store::{Branch, Found, Settings, Store};
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode, Lsn, Result};
use dormouse_writer::{Blocker, Intent, Report};
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::troubles::is_crash;
use crate::{AwakeReason, Observed, WakeCause};

/// How long a status waits for a writer, or for the store while the branch is changing state.
pub(crate) const PATIENCE: Duration = Duration::from_millis(250);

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

macro_rules! display_in_lower_case {
    ($($name:ident),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&format!("{self:?}").to_lowercase())
            }
        }
    )*};
}
display_in_lower_case!(LifecycleState, Phase, ScaleState);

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
    #[doc(hidden)]
    pub fn new(holder: &str, epoch: Epoch, remaining: Duration, endpoint: Option<String>) -> Self {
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
    /// How much of what it will need is in its writer's memory, from 0 to 100.
    pub cache_warm_pct: u8,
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
    /// This status as it was when a stop ended, before the wake that has followed.
    #[must_use]
    #[doc(hidden)]
    pub fn as_stopped(&self) -> Self {
        let (state, phase) = (LifecycleState::Cold, Phase::Stopped);
        Self {
            state,
            phase,
            woken_by: None,
            awake_for: Vec::new(),
            lease: None,
            cache_warm_pct: 0,
            current_scale: 0,
            target_scale: 0,
            current_profile: None,
            candidate_profile: None,
            scale_state: ScaleState::Steady,
            postponed_by: None,
            freeze_new_checkouts: false,
            ..self.clone()
        }
    }
}

impl Context {
    /// Asks no actor and wakes nothing. For a branch that serves here it makes no store request.
    pub(crate) async fn status(&self, target: &BranchRef) -> Result<InstanceStatus> {
        let view = self.view(target).unwrap_or_default();
        if let Some(writer) = &view.writer {
            let _ = tokio::time::timeout(PATIENCE, writer.refresh()).await;
            // The actor may not have heard the latest, such as a start on the fast path.
            let report = writer.reports().borrow().clone();
            return Ok(self.describe_writer(target, &report, writer.observe()));
        }
        if let Some(profile) = view.successor {
            return Ok(InstanceStatus {
                current_scale: 0,
                target_profile: Some(profile.clone()),
                candidate_profile: Some(profile),
                scale_state: ScaleState::Promoting,
                freeze_new_checkouts: true,
                ..self.describe(target, LifecycleState::Active, None)
            });
        }
        match view.state {
            None | Some(LifecycleState::Cold) => self.stored_status(target).await,
            Some(state) => {
                let stored = tokio::time::timeout(PATIENCE, self.stored_status(target)).await;
                let local = self.describe(target, state, None);
                match stored {
                    Ok(Ok(stored)) => {
                        let InstanceStatus { lease, head_lsn, target_profile, engine_version, .. } = stored;
                        Ok(InstanceStatus { lease, head_lsn, target_profile, engine_version, ..local })
                    }
                    Ok(Err(error)) if !error.retryable() => Err(error),
                    Ok(Err(_)) | Err(_) => Ok(local),
                }
            }
        }
    }

    async fn stored_status(&self, target: &BranchRef) -> Result<InstanceStatus> {
        let store = &self.options.store;
        let (branch, phase) = match store.look(target).await? {
            Found::Ready(branch) => (branch, None),
            Found::Creating(branch) => (branch, Some(Phase::Creating)),
            Found::Deleting(branch) => (branch, Some(Phase::Deleting)),
        };
        let lease = lease_of(store, &branch);
        if let Some(status) = self.reported_status(target, lease.as_ref().filter(|_| phase.is_none())).await {
            return Ok(status);
        }
        let state = if lease.is_some() { LifecycleState::Active } else { LifecycleState::Cold };
        let target_profile = Some(self.target_profile(&branch.record().settings));
        let mut status = InstanceStatus { lease, target_profile, ..self.describe(target, state, None) };
        status.engine_version = branch.record().settings.engine_version;
        match store.summarize(branch).await {
            Ok(summary) => status.head_lsn = Some(summary.head_lsn),
            Err(error) if error.retryable() || error.code() == ErrorCode::NotFound => {
                return Err(error.into());
            }
            Err(error) => (status.phase, status.last_error) = (Phase::Error, Some(error.to_string())),
        }
        Ok(InstanceStatus { phase: phase.unwrap_or(status.phase), ..status })
    }

    /// What the holder of `lease` says of itself, if it answers in time.
    async fn reported_status(&self, target: &BranchRef, lease: Option<&LeaseInfo>) -> Option<InstanceStatus> {
        let connecting =
            self.options.peers.as_ref()?.connect(target, lease?.endpoint.as_ref()?, Role::Client);
        let remote = tokio::time::timeout(PATIENCE, connecting).await.ok()?.ok()?;
        let report = remote.reports().borrow().clone();
        Some(self.describe_writer(target, &report, crate::remote::observed(&remote)))
    }

    fn target_profile(&self, settings: &Settings) -> String {
        let tuning = &settings.tuning;
        tuning.profile.clone().unwrap_or_else(|| self.options.profiles.of(tuning).name.clone())
    }

    fn describe_writer(&self, target: &BranchRef, report: &Report, observed: Observed) -> InstanceStatus {
        use dormouse_writer::Phase::{Frozen, Open};
        let standing = &report.standing;
        let wanted = standing.settings.tuning.profile.as_ref().unwrap_or(&standing.profile);
        let intent = standing.intent.as_ref().map(|(_, intent)| intent);
        let scale_state = match (&report.phase, intent) {
            _ if standing.handed_over => ScaleState::Switching,
            (Frozen, _) => ScaleState::Draining,
            (Open, Some(Intent::Take(_))) if standing.blocker.is_some() => ScaleState::Postponed,
            (Open, Some(Intent::Prepare(_) | Intent::Take(_))) => ScaleState::Preparing,
            (Open, _) if *wanted != standing.profile && standing.blocker.is_some() => ScaleState::Postponed,
            (Open, _) if *wanted != standing.profile => ScaleState::Pending,
            (Open, Some(_)) => ScaleState::Cooldown,
            _ => ScaleState::Steady,
        };
        let candidate_profile = match intent {
            Some(Intent::Prepare(profile) | Intent::Take(profile)) if scale_state != ScaleState::Steady => {
                Some(profile.clone())
            }
            _ => None,
        };
        let freeze_new_checkouts = matches!(scale_state, ScaleState::Draining | ScaleState::Switching);
        let state = match report.phase {
            Open if !report.is_busy() => LifecycleState::Idle,
            _ if report.phase == Open || freeze_new_checkouts => LifecycleState::Active,
            _ => LifecycleState::Stopping,
        };
        let rest = self.view(target).unwrap_or_default().rest();
        let reasons = (state != LifecycleState::Stopping).then(|| self.reasons(standing, &observed, rest));
        InstanceStatus {
            engine_version: standing.settings.engine_version,
            awake_for: reasons.unwrap_or_default(),
            current_profile: Some(standing.profile.clone()),
            target_profile: Some(wanted.clone()),
            candidate_profile,
            scale_state,
            postponed_by: standing.blocker.filter(|_| scale_state == ScaleState::Postponed),
            freeze_new_checkouts,
            ..self.describe(target, state, Some(observed))
        }
    }

    fn describe(
        &self,
        target: &BranchRef,
        state: LifecycleState,
        observed: Option<Observed>,
    ) -> InstanceStatus {
        let last_error = self.troubles.last_error(target);
        let (phase, current_scale, target_scale) = match state {
            LifecycleState::Cold if last_error.as_ref().is_some_and(is_crash) => (Phase::Error, 0, 0),
            LifecycleState::Cold => (Phase::Stopped, 0, 0),
            LifecycleState::Warming => (Phase::Booting, 0, 1),
            LifecycleState::Active | LifecycleState::Idle => (Phase::Ready, 1, 1),
            LifecycleState::Stopping => (Phase::Stopping, 1, 0),
        };
        InstanceStatus {
            state,
            phase,
            engine_version: None,
            woken_by: self
                .view(target)
                .and_then(|view| view.woken_by)
                .filter(|_| state != LifecycleState::Cold),
            awake_for: Vec::new(),
            head_lsn: observed.as_ref().map(|observed| observed.head_lsn),
            cache_warm_pct: observed.as_ref().map_or(0, |observed| observed.cache_warm_pct),
            lease: observed.and_then(|observed| observed.lease),
            warm_queue_depth: self.admission.queue_depth(),
            last_error: last_error.as_ref().map(Error::to_string),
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

fn lease_of(store: &Store, branch: &Branch) -> Option<LeaseInfo> {
    let lease = store.live_writer(branch)?;
    let remaining = lease.expires_at.since(store.env().now()).min(lease.ttl());
    Some(LeaseInfo::new(&lease.holder, branch.record().epoch, remaining, lease.endpoint.clone()))
}
