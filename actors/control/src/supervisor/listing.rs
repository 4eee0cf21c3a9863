//! What is awake under one supervisor, why, and how busy it is.

use std::time::Duration;

use dormouse_core::BranchRef;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::status::{STATUS_TIMEOUT, awake_reasons};
use crate::instance::Context;
use crate::launcher::WriterHandle;
use crate::status::{InstanceInfo, LifecycleState, LoadSample};

/// A load is measured from the oldest sample that is at most this old.
const WINDOW: Duration = Duration::from_secs(30);
const SAMPLE_EVERY: Duration = Duration::from_secs(5);
/// With no such sample, a writer is watched for this long.
const PROBE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Load {
    cores: f64,
    /// This orders branches whose work is too brief to be timed.
    uses_per_second: f64,
}

pub(super) fn by_name(context: &Context) -> Vec<InstanceInfo> {
    let mut awake = Vec::new();
    for (target, state) in context.instances.states() {
        if state == LifecycleState::Cold {
            continue;
        }
        let Some(view) = context.instances.view(&target) else { continue };
        let awake_for = match &view.writer {
            Some(writer) if view.is_serving() => {
                let state = writer.reports().borrow().state.clone();
                awake_reasons(context, &state, &writer.observe(), &view)
            }
            _ => Vec::new(),
        };
        let BranchRef { db, branch } = target;
        awake.push(InstanceInfo { db, branch, state, woken_by: view.woken_by, awake_for, load: None });
    }
    awake
}

pub(super) async fn by_load(context: &Context) -> Vec<InstanceInfo> {
    let measure = |info: InstanceInfo| async move {
        let target = BranchRef { db: info.db.clone(), branch: info.branch.clone() };
        let load = measure_load(context, &target).await.unwrap_or_default();
        (InstanceInfo { load: Some(load.cores), ..info }, load)
    };
    let mut all = join_all(by_name(context).into_iter().map(measure)).await;
    all.sort_by(|(_, a), (_, b)| {
        b.cores.total_cmp(&a.cores).then(b.uses_per_second.total_cmp(&a.uses_per_second))
    });
    all.into_iter().map(|(info, _)| info).collect()
}

pub(super) async fn refresh_writers(context: &Context) {
    let writers: Vec<_> =
        context.instances.states().iter().filter_map(|(target, _)| context.writer(target)).collect();
    let _ = timeout(STATUS_TIMEOUT, join_all(writers.iter().map(|writer| writer.refresh()))).await;
}

async fn measure_load(context: &Context, target: &BranchRef) -> Option<Load> {
    let entry = context.instances.get(target)?;
    let view = entry.view.borrow().clone();
    let writer = view.writer?;
    let mut now = sample(&*writer).await;
    let is_recent = |old: &LoadSample| old.epoch == now.epoch && old.at.elapsed() <= WINDOW;
    let launch = view.own_since.filter(|_| view.woken_by.is_some());
    let at_launch =
        launch.map(|at| LoadSample { at, busy: Duration::ZERO, uses: 0, ..now }).filter(is_recent);
    let oldest = {
        let mut samples = entry.samples.lock();
        samples.retain(is_recent);
        let oldest = samples.front().copied();
        if samples.back().is_none_or(|last| last.at.elapsed() >= SAMPLE_EVERY) {
            samples.push_back(now);
        }
        oldest
    };
    let before = match at_launch.or(oldest) {
        Some(before) => before,
        None => {
            sleep(PROBE).await;
            std::mem::replace(&mut now, sample(&*writer).await)
        }
    };
    let seconds = (now.at - before.at).max(PROBE).as_secs_f64();
    let cores = now.busy.saturating_sub(before.busy).as_secs_f64() / seconds;
    let uses_per_second = now.uses.saturating_sub(before.uses) as f64 / seconds;
    Some(Load { cores: (cores * 1e4).round() / 1e4, uses_per_second })
}

async fn sample(writer: &dyn WriterHandle) -> LoadSample {
    let busy = timeout(PROBE, writer.busy_time()).await.ok().flatten().unwrap_or_default();
    LoadSample { epoch: writer.info().epoch, at: Instant::now(), busy, uses: writer.reports().borrow().uses }
}
