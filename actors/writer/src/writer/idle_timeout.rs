//! When an idle writer may sleep.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Env;
use tokio::time::{Instant, timeout};

use super::adaptive_timeout;
use crate::activity::{Activity, ActivityExt, Report};
use crate::commit::Blocks;
use crate::engine::BranchSettings;
use crate::watch;

/// Waits until a writer that has been idle `since` then is past its idle timeout, and nothing keeps it warm. The
/// timeout is `default` unless its branch has one. Changes to its settings count, but its use is the caller's to notice.
pub async fn until_idle_timeout(
    mut reports: watch::Receiver<Report>,
    since: Instant,
    default: Duration,
    env: &Env,
) {
    loop {
        let state = reports.borrow_and_update().state.clone();
        let limit = state.idle_timeout(default);
        let mut left = limit.saturating_sub(since.elapsed());
        if left.is_zero() {
            let Some(kept_warm) = state.settings.kept_warm_for(env.now()) else { return };
            left = kept_warm;
        }
        let changed = reports.wait_for(|report| !Arc::ptr_eq(&report.state, &state));
        if let Ok(Err(_)) = timeout(left, changed).await {
            return;
        }
    }
}

/// Keeps the settings in the writer's state current, and its adapted timeout. It never returns.
pub(crate) async fn track_settings(mut settings: BranchSettings, activity: &Activity, blocks: &Blocks) {
    let mut reports = activity.reports();
    let mut was_busy = false;
    let mut uses = 0;
    loop {
        let current = settings.get();
        let report = reports.borrow_and_update().clone();
        let bounds = current
            .tuning
            .adaptive_idle_timeout_ms
            .map(|(least, most)| [least, most].map(Duration::from_millis));
        let adapted_timeout = {
            let timeline = &mut blocks.0.state.lock().timeline;
            timeline.retention_ms = current.tuning.history_retention_ms;
            let history = &mut timeline.idle_history;
            let now = blocks.0.env.now();
            match bounds {
                None => {
                    *history = None;
                    None
                }
                Some([least, most]) => {
                    let history = history.get_or_insert_default();
                    if was_busy {
                        history.last_used = Some(now);
                    } else if report.uses != uses {
                        adaptive_timeout::begin_use(history, now, least);
                    }
                    adaptive_timeout::choose(history, least, most)
                }
            }
        };
        was_busy = report.is_busy();
        uses = report.uses;
        if report.state.settings != current || report.state.adapted_timeout != adapted_timeout {
            activity.apply_settings(current, |state| state.adapted_timeout = adapted_timeout);
        }
        tokio::select! {
            biased;
            () = settings.changed() => {}
            _ = reports.changed(), if bounds.is_some() => {}
        }
    }
}
