//! The steps of a wake: the queues, and the launch.

use std::time::Duration;

use dormouse_core::{Error, ErrorCode, format_duration};
use dormouse_store::{BranchExt, StoreExt};
use dormouse_writer::Progress;
use futures::FutureExt;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::Instrument;

use super::actor::{InstanceState, Internal, Outcome, WarmTimes, evictor};
use super::machine::{Event, State, Warm};
use super::waiter::WaiterId;
use crate::admission::{Priority, Usage};
use crate::launcher::LaunchError;
use crate::status::WakeTiming;

impl InstanceState {
    pub(super) fn enqueue(&mut self) {
        self.warm.get_or_insert(WarmTimes { began: Instant::now(), queued: Duration::ZERO });
        if self.span.is_none()
            && let Some(start) = &self.first_start
        {
            self.span =
                tracing::info_span!(parent: &start.span, "wake", branch = %self.target, cause = ?start.cause);
        }
        let context = self.context.clone();
        let target = self.target.clone();
        let priority = self.priority;
        let me = self.tasks.actor().clone();
        let backoff = context.crash_backoff.not_before(&target).filter(|at| *at > Instant::now());
        let capacity = context.capacity.clone().filter(|_| self.instance_permit.is_none());
        let elsewhere =
            if self.handoff.successor().is_none() { context.drain_target_for(&target) } else { None };
        let mut admitted = {
            let context = context.clone();
            Box::pin(async move {
                if let Some(not_before) = backoff {
                    sleep_until(not_before).await;
                }
                // A host that drains launches only what no other will.
                if let Some(replica) = elsewhere
                    && let Ok(writer) = Box::pin(context.wake_at(&replica, &target)).await
                {
                    return Ok(Outcome::Found(writer));
                }
                // Nobody is stopped for a branch that is blocked, or does not exist.
                if priority != Priority::Background && capacity.as_ref().is_some_and(|it| it.would_evict()) {
                    let branch = Box::pin(context.options.store.find(&target)).await?;
                    branch.record().settings.tuning.access.admit(&target)?;
                    context.options.store.records().cache(branch);
                }
                let instance_permit = match capacity {
                    Some(capacity) => Some(capacity.enter(priority, evictor(me)).await?),
                    None => None,
                };
                Ok(Outcome::Admitted(context.admission.enter_as(priority).await?, instance_permit))
            })
        };
        // Polled once here, so that it joins its queue in the order of the starts, and not in that of the tasks.
        let at_once = (&mut admitted).now_or_never();
        self.start_step(async move {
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

    /// Where the time went, once the warm under way has its writer.
    pub(super) fn wake_timing(&self) -> Option<WakeTiming> {
        let queued = self.warm.as_ref()?.queued;
        let info = self.writer.as_ref()?.info();
        Some(WakeTiming::new(queued, info.process_start, info.cache_warm))
    }

    /// Someone more urgent has come to wait for the warm under way.
    pub(super) fn raise_priority(&mut self) {
        match self.machine {
            State::Warming { step: Warm::Queued, .. } => self.enqueue(),
            State::Warming { step: Warm::Launching, .. } => {
                if let Some(permit) = &self.warm_permit {
                    permit.forbid_preemption();
                }
                if let Some(permit) = &self.instance_permit {
                    permit.set_usage(Usage::Busy);
                }
            }
            _ => {}
        }
    }

    /// Ends a pre-warm whose slot or permit a client waits for. It queues again.
    pub(super) fn preempt(&mut self) {
        let is_warming = matches!(self.machine, State::Warming { step: Warm::Queued | Warm::Launching, .. });
        if is_warming && self.priority == Priority::Background {
            self.is_to_retry = true;
            self.feed([Event::WarmFailed(Error::new(
                ErrorCode::Overloaded,
                "the pre-warm gave way to a client",
            ))]);
        }
    }

    pub(super) fn set_warm_deadline(&mut self) {
        let deadline = self.context.options.warm_deadline;
        let target = &self.target;
        let limit = format_duration(deadline);
        let message = format!("{target} did not warm in {limit}; check the store or raise warm_deadline");
        self.set_timer(sleep(deadline), Event::WarmFailed(Error::new(ErrorCode::WarmTimeout, message)));
    }

    pub(super) fn launch(&mut self) {
        self.launched_after = WaiterId::unique();
        if let Some(warm) = &mut self.warm {
            warm.queued = warm.began.elapsed();
        }
        // The tag that the step below will get, so that its progress and its pre-emption go stale with it.
        let tag = self.step.tag + 1;
        let me = self.tasks.actor().clone();
        let progress = Progress::new(move || {
            let _ = me.cast(Internal::Stepped(tag, Outcome::Event(Event::Progressed)).into());
        });
        let launcher = self.context.options.launcher.clone();
        let target = self.target.clone();
        let warm_permit = self.warm_permit.clone();
        let candidate = self.handoff.take_candidate();
        if self.priority == Priority::Background
            && let Some(permit) = &warm_permit
        {
            let preempted = permit.allow_preemption();
            self.tasks.spawn(async move {
                if preempted.await { Some(Internal::Stepped(tag, Outcome::Preempted).into()) } else { None }
            });
        }
        let span = self.span.clone();
        self.start_step(async move {
            // A launch that is cancelled ends a moment later, and keeps its slot until then.
            let _warm_permit = warm_permit;
            let launched = match candidate {
                Some(candidate) => launcher.promote(&target, candidate, progress).instrument(span).await,
                None => launcher.launch(&target, progress).instrument(span).await,
            };
            match launched {
                Ok(writer) => Outcome::Launched(writer),
                Err(LaunchError::Held(held)) => Outcome::Held(held),
                Err(LaunchError::Failed(cause)) => Outcome::Event(Event::WarmFailed(cause)),
            }
        });
    }
}
