//! The steps of a wake, and the clearing up after a writer or a launch.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode, Result, format_duration};
use dormouse_store::{BranchExt, LeaseConflict, StoreExt};
use dormouse_writer::Progress;
use futures::FutureExt;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{Instrument, Span};

use super::Runner;
use super::tasks::Lane;
use crate::admission::{Evict, Priority, WarmPermit};
use crate::handoff::autoscaler;
use crate::instance::actor::Outcome;
use crate::instance::context::Context;
use crate::instance::machine::Event;
use crate::launcher::{LaunchError, WriterHandle};

/// How long a stop waits for the store to take a smaller profile.
const SHRINK_TIMEOUT: Duration = Duration::from_secs(1);
/// While the store throttles, a wake's deadline starts afresh at each of this many checks.
const THROTTLE_CHECKS: u32 = 50;
const THROTTLE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// One try at a wake, from the queue to the end of its launch.
pub(super) struct Attempt {
    span: Span,
    /// None until it is admitted.
    slot: Option<Arc<WarmPermit>>,
}

impl Runner {
    pub(super) fn enqueue(&mut self, priority: Priority, is_promotion: bool) {
        self.attempt.get_or_insert_with(|| {
            let span = self.callers.first_waiter().map_or_else(Span::none, |first| {
                tracing::info_span!(parent: &first.span, "wake", branch = %self.target, cause = ?first.cause)
            });
            Attempt { span, slot: None }
        });
        let evict = (!is_promotion).then(|| self.evictor());
        let mut admitted = Box::pin(admit(self.context.clone(), self.target.clone(), priority, evict));
        // Polled once here, so that it joins its queue in the order of the starts, and not in that of the tasks.
        let at_once = (&mut admitted).now_or_never();
        let context = self.context.clone();
        self.tasks.start(Lane::Step, |_| async move {
            let admitted = async {
                match at_once {
                    Some(outcome) => outcome,
                    None => admitted.await,
                }
            };
            context
                .unless_closing(admitted)
                .await
                .unwrap_or_else(|cause| Outcome::Event(Event::WarmFailed(cause)))
        });
    }

    pub(super) fn launch(&mut self, slot: WarmPermit, is_preemptible: bool) {
        self.callers.note_launch();
        let attempt = self.attempt.as_mut().expect("it was queued");
        let slot = attempt.slot.insert(Arc::new(slot)).clone();
        let span = attempt.span.clone();
        let preempted = is_preemptible.then(|| slot.allow_preemption());
        let launcher = self.context.options.launcher.clone();
        let turn = self.launcher_turn.clone();
        let target = self.target.clone();
        let candidate = self.offer.candidate.take();
        let context = self.context.clone();
        self.tasks.start(Lane::Step, |reporter| async move {
            // A launch that is cancelled ends a moment later, and keeps its slot and its turn until then.
            let _slot = slot;
            let _turn = turn.lock().await;
            let progressed = reporter.clone();
            let progress = Progress::new(move || progressed.send(Outcome::Event(Event::Progressed)));
            let launch = match candidate {
                Some(candidate) => launcher.promote(&target, candidate, progress),
                None => launcher.launch(&target, progress),
            };
            let report_preemption = async {
                if let Some(preempted) = preempted
                    && preempted.await
                {
                    reporter.send(Outcome::Event(Event::Preempted));
                }
                std::future::pending().await
            };
            // To give such a wake up would waste the requests that it has made, and its client would begin again.
            let allow_for_throttling = async {
                for _ in 0..THROTTLE_CHECKS {
                    sleep(THROTTLE_CHECK_INTERVAL).await;
                    if context.options.store.is_throttled() {
                        reporter.send(Outcome::Event(Event::Progressed));
                    }
                }
                std::future::pending().await
            };
            let launched = tokio::select! {
                biased;
                launched = launch.instrument(span) => launched,
                never = report_preemption => never,
                never = allow_for_throttling => never,
            };
            match launched {
                Ok(writer) => Outcome::Launched(writer),
                Err(LaunchError::Held(conflict)) => Outcome::Held(conflict),
                Err(LaunchError::Failed(cause)) => Outcome::Event(Event::WarmFailed(cause)),
            }
        });
    }

    pub(super) fn forbid_preemption(&self) {
        let slot = self.attempt.as_ref().and_then(|attempt| attempt.slot.as_ref());
        slot.expect("it is launching").forbid_preemption();
    }

    pub(super) fn set_warm_deadline(&mut self) {
        let deadline = self.context.options.warm_deadline;
        let target = &self.target;
        let limit = format_duration(deadline);
        let message = format!(
            "{target} did not warm in {limit}; check the store and any wake hook, or raise warm_deadline"
        );
        let failed = Event::WarmFailed(Error::new(ErrorCode::WarmTimeout, message));
        self.tasks.after(Lane::Timer, sleep(deadline), failed);
    }

    pub(super) fn await_lease(&mut self, conflict: LeaseConflict) {
        let context = self.context.clone();
        self.tasks.start(Lane::Step, |_| async move {
            match context.find_holder(conflict).await {
                Ok(Some(writer)) => Outcome::Found(writer),
                Ok(None) => Outcome::Event(Event::LeaseFree),
                Err(cause) => Outcome::Event(Event::WarmFailed(cause)),
            }
        });
    }

    /// `to_shrink` is the writer that has ended, if its branch is to get its smallest profile.
    pub(super) fn reclaim(&mut self, to_shrink: Option<Arc<dyn WriterHandle>>) {
        let context = self.context.clone();
        let target = self.target.clone();
        let turn = self.launcher_turn.clone();
        self.tasks.start(Lane::Step, |_| async move {
            let _turn = turn.lock().await;
            let shrink = async {
                if let Some(writer) = to_shrink {
                    // If this fails, the autoscaler sees to it after the next wake.
                    let _ = timeout(SHRINK_TIMEOUT, Box::pin(autoscaler::shrink(&context.options, &*writer)))
                        .await;
                }
            };
            futures::join!(context.options.launcher.reclaim(&target), shrink);
            Outcome::Event(Event::Reclaimed)
        });
    }
}

/// Waits for the branch's turn. `evict` is none for a promotion, which has its room and stays on this host.
async fn admit(
    context: Arc<Context>,
    target: BranchRef,
    priority: Priority,
    evict: Option<Evict>,
) -> Result<Outcome> {
    if let Some(not_before) = context.crash_backoff.not_before(&target).filter(|at| *at > Instant::now()) {
        sleep_until(not_before).await;
    }
    let Some(evict) = evict else {
        return Ok(Outcome::Admitted(context.admission.enter_as(priority).await?, None));
    };
    // A host that drains launches only what no other will.
    if let Some(replica) = context.drain_target_for(&target)
        && let Ok(writer) = Box::pin(context.wake_at(&replica, &target)).await
    {
        return Ok(Outcome::Found(writer));
    }
    // Nobody is stopped for a branch that is blocked, or does not exist.
    let store = context.options.store.clone();
    let check = async move {
        let branch = Box::pin(store.find(&target)).await?;
        branch.record().settings.tuning.access.admit(&target)?;
        store.records().cache(branch);
        Ok(())
    };
    let (slot, room) = context.admission.enter_to_wake(priority, evict, check).await?;
    Ok(Outcome::Admitted(slot, room))
}
