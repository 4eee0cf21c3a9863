//! A writer's part in a handoff. It alone sees what blocks one, and it keeps the freeze's deadline itself, so no
//! client stays frozen behind a controller that has died.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::options::WriterOptions;
use crate::activity::{Activity, ActivityExt, Phase};
use crate::engine::RunningEngine;
use crate::profile::Profile;
use crate::writer_state::Blocker;

/// How often it looks for blockers.
const POLL_EVERY: Duration = Duration::from_millis(100);

/// Freezes, drains and passes the point of no return for a candidate that is ready. It returns once there is none,
/// or the writer is stopping.
pub(crate) async fn hand_over(activity: &Activity, engine: &dyn RunningEngine, options: &WriterOptions) {
    let mut reports = activity.reports();
    loop {
        let Some(name) = reports.borrow().waiting_candidate().map(str::to_owned) else { return };
        // Only the candidate must know its profile.
        let next = options.profiles.get(&name).cloned().unwrap_or_else(|_| Profile::new(name, 0, 0));
        let blocker = timeout(Blocker::LONG, engine.blocker(&next)).await;
        let blocker = blocker.unwrap_or(Some(Blocker::LongTransaction));
        if !activity.freeze_unless(blocker) {
            let _ =
                timeout(POLL_EVERY, reports.wait_for(|report| report.waiting_candidate().is_none())).await;
            continue;
        }
        engine.freeze();
        let deadline = Instant::now() + options.freeze_deadline;
        let blocker = timeout_at(deadline, drain(activity, engine, &next)).await;
        if reports.borrow().state.handed_over {
            return;
        }
        activity.thaw(blocker.unwrap_or(Some(Blocker::FreezeDeadline)));
        engine.thaw();
        // So that those who were queued get their turn.
        sleep(POLL_EVERY).await;
    }
}

/// Waits until the writer is frozen no more, or a blocker shows.
async fn drain(activity: &Activity, engine: &dyn RunningEngine, next: &Profile) -> Option<Blocker> {
    let mut reports = activity.reports();
    loop {
        let _ = timeout(POLL_EVERY, reports.wait_for(|it| it.work == 0 || it.phase != Phase::Frozen)).await;
        let before = reports.borrow().clone();
        if before.phase != Phase::Frozen {
            return None;
        }
        if let Some(blocker) = engine.blocker(next).await {
            return Some(blocker);
        }
        // Work that ran during the look may have left something that it missed.
        if before.work == 0 && activity.hand_over_unless_used(before.uses) {
            return None;
        }
    }
}
