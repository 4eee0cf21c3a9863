//! Working out a branch's status from its instance's view, its writer's report and the store.

use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_link::Role;
use dormouse_store::{Branch, BranchExt, Found, Settings, Store, StoreExt};
use dormouse_writer::{Intent, Report, WriterState};
use tokio::time::timeout;

use crate::instance::{Context, View, is_crash};
use crate::launcher::{Observed, observe_remote};
use crate::status::{AwakeReason, InstanceStatus, LeaseInfo, LifecycleState, Phase, ScaleState};

/// How long a status waits for a writer, or for the store while the branch is changing state.
pub(super) const STATUS_TIMEOUT: Duration = Duration::from_millis(250);

/// Asks no actor and wakes nothing. For a branch that serves here it makes no store request.
pub(super) async fn status(context: &Context, target: &BranchRef) -> Result<InstanceStatus> {
    let view = context.instances.view(target).unwrap_or_default();
    if let Some(writer) = &view.writer {
        let _ = timeout(STATUS_TIMEOUT, writer.refresh()).await;
        // The actor may not have heard the latest, such as a start on the fast path.
        let report = writer.reports().borrow().clone();
        return Ok(describe_writer(context, target, &report, writer.observe()));
    }
    if let Some(profile) = view.successor {
        return Ok(InstanceStatus {
            current_scale: 0,
            target_profile: Some(profile.clone()),
            candidate_profile: Some(profile),
            scale_state: ScaleState::Promoting,
            freeze_new_checkouts: true,
            ..describe(context, target, LifecycleState::Active, None)
        });
    }
    match view.state {
        None | Some(LifecycleState::Cold) => stored_status(context, target).await,
        Some(state) => {
            let stored = timeout(STATUS_TIMEOUT, stored_status(context, target)).await;
            let local = describe(context, target, state, None);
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

async fn stored_status(context: &Context, target: &BranchRef) -> Result<InstanceStatus> {
    let store = &context.options.store;
    let (branch, phase) = match store.catalog().lookup(target).await? {
        Found::Ready(branch) => (branch, None),
        Found::Creating(branch) => (branch, Some(Phase::Creating)),
        Found::Deleting(branch) => (branch, Some(Phase::Deleting)),
    };
    let lease = lease_of(store, &branch).await?;
    if let Some(status) = reported_status(context, target, lease.as_ref().filter(|_| phase.is_none())).await {
        return Ok(status);
    }
    let state = if lease.is_some() { LifecycleState::Active } else { LifecycleState::Cold };
    let target_profile = Some(target_profile(context, &branch.record().settings));
    let mut status = InstanceStatus { lease, target_profile, ..describe(context, target, state, None) };
    status.engine_version = branch.record().settings.engine_version;
    match store.catalog().summarize(branch).await {
        Ok(summary) => status.head_lsn = Some(summary.head_lsn),
        Err(error) if error.retryable() || error.code() == ErrorCode::NotFound => {
            return Err(error.into());
        }
        Err(error) => {
            status.phase = Phase::Error;
            status.last_error = Some(error.to_string());
        }
    }
    Ok(InstanceStatus { phase: phase.unwrap_or(status.phase), ..status })
}

/// What the holder of `lease` says of itself, if it answers in time.
async fn reported_status(
    context: &Context,
    target: &BranchRef,
    lease: Option<&LeaseInfo>,
) -> Option<InstanceStatus> {
    let connecting = context.peers.as_ref()?.connect(target, lease?.endpoint.as_ref()?, Role::Client);
    let remote = timeout(STATUS_TIMEOUT, connecting).await.ok()?.ok()?;
    let report = remote.reports().borrow().clone();
    Some(describe_writer(context, target, &report, observe_remote(&remote)))
}

fn target_profile(context: &Context, settings: &Settings) -> String {
    let tuning = &settings.tuning;
    tuning.profile.clone().unwrap_or_else(|| context.options.profiles.of(tuning).name.clone())
}

fn describe_writer(
    context: &Context,
    target: &BranchRef,
    report: &Report,
    observed: Observed,
) -> InstanceStatus {
    use dormouse_writer::Phase::{Frozen, Open};
    let writer = &report.state;
    let wanted = writer.settings.tuning.profile.as_ref().unwrap_or(&writer.profile);
    let intent = writer.intent.as_ref().map(|(_, intent)| intent);
    let scale_state = match (&report.phase, intent) {
        _ if writer.handed_over => ScaleState::Switching,
        (Frozen, _) => ScaleState::Draining,
        (Open, Some(Intent::Take(_))) if writer.blocker.is_some() => ScaleState::Postponed,
        (Open, Some(Intent::Prepare(_) | Intent::Take(_))) => ScaleState::Preparing,
        (Open, _) if *wanted != writer.profile && writer.blocker.is_some() => ScaleState::Postponed,
        (Open, _) if *wanted != writer.profile => ScaleState::Pending,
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
    let awake_for = if state == LifecycleState::Stopping {
        Vec::new()
    } else {
        awake_reasons(context, writer, &observed, &context.instances.view(target).unwrap_or_default())
    };
    InstanceStatus {
        engine_version: writer.settings.engine_version,
        awake_for,
        notice: writer.notice.clone(),
        current_profile: Some(writer.profile.clone()),
        target_profile: Some(wanted.clone()),
        candidate_profile,
        scale_state,
        postponed_by: writer.blocker.filter(|_| scale_state == ScaleState::Postponed),
        freeze_new_checkouts,
        ..describe(context, target, state, Some(observed))
    }
}

fn describe(
    context: &Context,
    target: &BranchRef,
    state: LifecycleState,
    observed: Option<Observed>,
) -> InstanceStatus {
    let last_error = context.crash_backoff.last_error(target);
    let has_crashed = state == LifecycleState::Cold && last_error.as_ref().is_some_and(is_crash);
    let plain = InstanceStatus::new(state);
    InstanceStatus {
        phase: if has_crashed { Phase::Error } else { plain.phase },
        woken_by: context
            .instances
            .view(target)
            .and_then(|view| view.woken_by)
            .filter(|_| state != LifecycleState::Cold),
        head_lsn: observed.as_ref().map(|observed| observed.head_lsn),
        cache_warm_pct: observed.as_ref().map_or(0, |observed| observed.cache_warm_pct),
        lease: observed.and_then(|observed| observed.lease),
        warm_queue_depth: context.admission.queue_depth(),
        last_error: last_error.as_ref().map(Error::to_string),
        ..plain
    }
}

/// Why a branch that serves is still awake. If the view has no `idle_since`, all of the idle timeout is taken to be left.
pub(super) fn awake_reasons(
    context: &Context,
    state: &WriterState,
    observed: &Observed,
    view: &View,
) -> Vec<AwakeReason> {
    let mut reasons = Vec::new();
    if observed.work > 0 {
        reasons.push(AwakeReason::Work { count: observed.work });
    }
    if observed.holds > 0 {
        reasons.push(AwakeReason::Holds { count: observed.holds });
        reasons.extend(state.pins.iter().map(|&(by, count)| AwakeReason::Pinned { by, count }));
    }
    if let Some(left) = state.settings.kept_warm_for(context.options.store.env().now()) {
        reasons.push(match state.settings.tuning.keep_warm_ping_ms {
            Some(_) => AwakeReason::KeepWarmPing,
            None => AwakeReason::Prewarm { left_ms: left.as_millis() as u64 },
        });
    }
    if reasons.is_empty() {
        let idle = view.idle_since.map_or(Duration::ZERO, |since| since.elapsed());
        let left_ms =
            state.idle_timeout(context.options.idle_timeout).saturating_sub(idle).as_millis() as u64;
        let is_pooled = view.is_pooled && left_ms == 0;
        reasons.push(if is_pooled { AwakeReason::WarmPool } else { AwakeReason::IdleTimeout { left_ms } });
    }
    reasons
}

async fn lease_of(store: &Store, branch: &Branch) -> Result<Option<LeaseInfo>> {
    let Some(lease) = store.leases().live_writer(branch).await? else { return Ok(None) };
    let remaining = lease.expires_at.since(store.env().now()).min(lease.ttl());
    Ok(Some(LeaseInfo::new(&lease.holder, branch.record().epoch, remaining, lease.endpoint.clone())))
}
