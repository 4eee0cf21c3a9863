//! Runs the [`handoff`] machine beside the instance's own.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Error, ErrorCode, Result, format_duration};
use dormouse_link::ControlRequest;
use dormouse_store::StoreExt;
use dormouse_writer::{Exit, Intent, Phase, Report};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use super::actor::{InstanceMsg, InstanceState, Internal, Tagged};
use super::context::Context;
use super::machine;
use super::waiter::WaiterId;
use crate::admission::Priority;
use crate::handoff::{self, Effect, Event, State, autoscaler};
use crate::launcher::{Candidate, WriterHandle};
use crate::status::LifecycleState;

/// How long a request to move lasts. A host that drains repeats it, and one that has ceased to does not.
const MOVE_REQUEST_TTL: Duration = Duration::from_secs(5);
/// How long a stop waits for the store to take a smaller profile.
const SHRINK_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct HandoffDriver {
    /// None is Steady, which nearly all branches are.
    machine: Option<Box<State>>,
    /// The one step or timer under way.
    step: Tagged,
    candidate: Option<Candidate>,
    /// What the writer knows this controller's intent by.
    intent_number: Option<u64>,
    /// Until when the writer has been asked to move.
    moves_until: Option<Instant>,
    autoscaler: Option<AbortHandle>,
    /// The writer that has just ended.
    ended_writer: Option<Arc<dyn WriterHandle>>,
}

impl HandoffDriver {
    /// The profile of the candidate that is being promoted.
    pub fn successor(&self) -> Option<&str> {
        match self.machine.as_deref() {
            Some(State::Promoting(attempt)) => Some(&attempt.profile),
            _ => None,
        }
    }

    pub fn is_switching(&self) -> bool {
        matches!(self.machine.as_deref(), Some(State::Switching(_)))
    }

    pub fn take_candidate(&mut self) -> Option<Candidate> {
        self.candidate.take()
    }

    pub fn writer_ended(&mut self, writer: Option<Arc<dyn WriterHandle>>) {
        self.stop_autoscaler();
        self.ended_writer = self.ended_writer.take().or(writer);
        self.moves_until = None;
    }

    fn stop_autoscaler(&mut self) {
        if let Some(task) = self.autoscaler.take() {
            task.abort();
        }
    }
}

impl InstanceState {
    /// Tells the machine what the writer's report means for it.
    pub(super) fn update_handoff(&mut self, report: &Report) {
        let state = &report.state;
        let tuning = &state.settings.tuning;
        if tuning.is_autoscaled() {
            self.start_autoscaler();
        } else {
            self.handoff.stop_autoscaler();
        }
        let handoff = &self.handoff;
        let profiles = &self.context.options.profiles;
        let resized =
            tuning.profile.as_ref().filter(|name| **name != state.profile && profiles.get(name).is_ok());
        let moves = handoff.moves_until.is_some_and(|until| Instant::now() < until);
        if handoff.machine.is_none() && resized.is_none() && !moves {
            return;
        }
        let need = match resized {
            _ if moves => Event::Need(profiles.of(tuning).name.clone()),
            Some(profile) if self.own_since.is_some() => Event::Need(profile.clone()),
            Some(profile) => Event::OthersNeed(profile.clone()),
            None => Event::NoNeed,
        };
        let is_ours = state.intent.as_ref().is_some_and(|(number, _)| Some(*number) == handoff.intent_number);
        let is_offered = matches!(handoff.machine.as_deref(), Some(State::Offered(_) | State::Frozen(_)));
        let events = match report.phase {
            Phase::Open | Phase::Frozen if is_offered && !is_ours => vec![Event::Failed, need],
            Phase::Open => vec![Event::Thawed, need],
            Phase::Frozen if is_ours => vec![Event::Frozen],
            Phase::Frozen => vec![],
            // A stop of the branch ends the handoff, and the next wake has the new profile.
            _ if !(state.handed_over && is_ours && self.stoppers.is_empty()) => vec![Event::Ended],
            Phase::Ended(_) => vec![Event::HandedOver],
            _ => vec![Event::Closing],
        };
        for event in events {
            self.feed_handoff(event);
        }
    }

    fn start_autoscaler(&mut self) {
        if self.handoff.autoscaler.is_none()
            && let Some(writer) = self.writer.clone()
        {
            let context = self.context.clone();
            self.handoff.autoscaler = Some(self.tasks.spawn(async move {
                autoscaler::run(&context.options, &*writer).await;
                None
            }));
        }
    }

    pub(super) fn request_move(&mut self) {
        if self.writer.is_some() {
            self.handoff.moves_until = Some(Instant::now() + MOVE_REQUEST_TTL);
            // To look again when the request lapses.
            self.tasks.after(MOVE_REQUEST_TTL, Internal::Reported.into());
            self.reported();
        } else if self.waiters.is_empty() && self.machine == machine::State::Cold {
            self.feed([machine::Event::Abandoned]);
        }
    }

    pub(super) fn handoff_stepped(&mut self, tag: u64, event: Event, candidate: Option<Candidate>) {
        if tag != self.handoff.step.tag {
            return;
        }
        if let Some(candidate) = candidate {
            self.handoff.candidate = Some(candidate);
        }
        self.feed_handoff(event);
        self.reported();
    }

    pub(super) fn feed_handoff(&mut self, event: Event) {
        let before = self.handoff.machine.take().map_or(State::Steady, |state| *state);
        let (next, effects) = handoff::step(before, event);
        self.handoff.machine = (next != State::Steady).then(|| Box::new(next));
        for effect in effects {
            self.run_handoff(effect);
        }
    }

    fn run_handoff(&mut self, effect: Effect) {
        let context = self.context.clone();
        match effect {
            Effect::Prepare(profile) => {
                let (writer, number) = self.new_intent();
                self.start_handoff_step(async move {
                    let cause = match prepare(&context, &*writer, number, &profile).await {
                        Ok(candidate) => return (Event::Prepared, Some(candidate)),
                        Err(cause) => cause,
                    };
                    // Stopped means that another replica is at it, and Overloaded that a client pre-empted it.
                    if !matches!(cause.code(), ErrorCode::Stopped | ErrorCode::Overloaded) {
                        let message = format!(
                            "no {profile} writer could be prepared, so the present one goes on: {cause}"
                        );
                        context
                            .crash_backoff
                            .failed(&writer.info().target, &Error::new(ErrorCode::Unavailable, message));
                    }
                    (Event::Failed, None)
                });
            }
            Effect::Offer(profile) => {
                let writer = self.writer().clone();
                let number = self.handoff.intent_number.expect("it has prepared");
                self.start_handoff_step(async move {
                    let taken = writer.perform(ControlRequest::Intend(number, Intent::Take(profile))).await;
                    let event = if taken.is_ok() { Event::Accepted } else { Event::Failed };
                    (event, None)
                });
            }
            Effect::Withdraw => {
                self.handoff.step.cancel();
                self.handoff.candidate = None;
                if let Some(number) = self.handoff.intent_number.take()
                    && let Some(writer) = &self.writer
                {
                    writer.withdraw(number);
                }
            }
            Effect::Wait(time) => {
                self.start_handoff_step(async move {
                    sleep(time).await;
                    (Event::Timer, None)
                });
            }
            Effect::Promote => {
                self.handoff.step.cancel();
                self.priority = Priority::Handoff;
                // Its clients are frozen, so one that comes from another host does not wait for a permit.
                if self.instance_permit.is_none() {
                    self.instance_permit = self.force_permit();
                }
            }
            Effect::Cool => {
                let (writer, number) = self.new_intent();
                self.announce(LifecycleState::Active, None);
                self.start_handoff_step(async move {
                    // If it is refused, the next handoff has begun.
                    let _ = writer.perform(ControlRequest::Intend(number, Intent::Cool)).await;
                    sleep(context.options.scale_cooldown).await;
                    (Event::Timer, None)
                });
            }
        }
    }

    /// The writer, and a number for an intent towards it.
    fn new_intent(&mut self) -> (Arc<dyn WriterHandle>, u64) {
        let number = self.context.options.store.env().random();
        self.handoff.intent_number = Some(number);
        (self.writer().clone(), number)
    }

    fn start_handoff_step(
        &mut self,
        step: impl Future<Output = (Event, Option<Candidate>)> + Send + 'static,
    ) {
        let tag = self.handoff.step.cancel();
        self.handoff.step.task = Some(self.tasks.spawn(async move {
            let (event, candidate) = step.await;
            InstanceMsg::from(Internal::HandoffStepped(tag, event, candidate))
        }));
    }

    /// The writer has handed over. Asks for the next writer, if that is ours to promote or holds were taken here,
    /// and holds the next writer for as long as those holds last.
    pub(super) fn transfer_holds(&mut self) {
        let mut local_holds = self.writer().local_holds();
        let is_wanted = self.handoff.successor().is_some() || local_holds.borrow().holds > 0;
        if !is_wanted || !self.stoppers.is_empty() || *self.context.closing.borrow() {
            return self.feed_handoff(Event::Ended);
        }
        let (reply, answer) = oneshot::channel();
        self.add_waiter(Priority::Client, WaiterId::unique(), reply.into());
        self.tasks.spawn(async move {
            let _hold = match answer.await {
                Ok(Ok(Ok(started))) => started.into_hold(),
                _ => return None,
            };
            let _ = local_holds.wait_for(|report| report.holds == 0).await;
            None
        });
    }

    /// A branch that has gone to sleep has no load, so an autoscaled one wakes at its smallest.
    pub(super) fn shrink(&mut self) -> impl Future<Output = ()> + use<> {
        let context = self.context.clone();
        let ended_writer =
            self.handoff.ended_writer.take().filter(|_| self.waiters.is_empty() && self.stoppers.is_empty());
        async move {
            let Some(writer) = ended_writer else { return };
            let Report { phase, state, .. } = writer.reports().borrow().clone();
            let tuning = &state.settings.tuning;
            let profiles = &context.options.profiles;
            let has_slept = phase == Phase::Ended(Exit::Released) && !state.handed_over;
            if let Ok([least, ..]) = profiles.within(tuning)
                && has_slept
                && tuning.is_autoscaled()
                && profiles.of(tuning) != least
                && !*context.closing.borrow()
            {
                // If this fails, the autoscaler sees to it after the next wake.
                let _ = timeout(
                    SHRINK_TIMEOUT,
                    Box::pin(autoscaler::record(&context.options, &*writer, &least.name)),
                )
                .await;
            }
        }
    }
}

async fn prepare(
    context: &Context,
    writer: &dyn WriterHandle,
    number: u64,
    profile: &str,
) -> Result<Candidate> {
    let options = &context.options;
    let target = &writer.info().target;
    writer.perform(ControlRequest::Intend(number, Intent::Prepare(profile.to_owned()))).await?;
    writer.perform(ControlRequest::Pack).await?;
    let warm_permit = context.admission.enter_as(Priority::Background).await?;
    let prepared =
        timeout(options.warm_deadline, options.launcher.prepare(target, options.profiles.get(profile)?));
    tokio::select! {
        biased;
        prepared = prepared => prepared.map_err(|_| {
            let message = format!("it did not warm in {}; raise warm_deadline", format_duration(options.warm_deadline));
            Error::new(ErrorCode::WarmTimeout, message)
        })?,
        true = warm_permit.allow_preemption() => Err(Error::new(ErrorCode::Overloaded, "it gave way to a client")),
    }
}
