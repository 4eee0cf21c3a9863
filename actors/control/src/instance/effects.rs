//! Stepping an instance's machine, and running the effects that it gives.

use std::collections::VecDeque;
use std::sync::Arc;

use dormouse_core::{Count, Error, ErrorCode};
use dormouse_store::StoreExt;
use dormouse_writer::{Drain, Phase};

use super::actor::{InstanceMsg, InstanceState, Internal, Outcome};
use super::crash_backoff::is_failure;
use super::handle::HeldInstance;
use super::machine::{self, Effect, Event, StopMode};
use super::waiter::Retired;
use crate::admission::Priority;
use crate::handoff;
use crate::launcher::WriterHandle;
use crate::status::LifecycleState;

impl InstanceState {
    /// Steps the machine through `events`, and through those that its effects cause.
    pub(super) fn feed(&mut self, events: impl IntoIterator<Item = Event>) {
        let mut events: VecDeque<Event> = events.into_iter().collect();
        while let Some(event) = events.pop_front() {
            if let Event::WarmFailed(cause) = &event {
                self.fail(cause.clone());
                // The next try is an ordinary wake.
                self.is_to_retry |= self.handoff.successor().is_some();
                self.feed_handoff(handoff::Event::Ended);
            }
            let (next, effects) = machine::step(self.machine.clone(), event);
            self.machine = next;
            // Before any reply, so that whoever is answered sees the same state in status.
            self.show();
            for effect in effects {
                self.run(effect, &mut events);
            }
        }
    }

    fn run(&mut self, effect: Effect, events: &mut VecDeque<Event>) {
        let context = self.context.clone();
        let target = self.target.clone();
        match effect {
            Effect::Enqueue => self.enqueue(),
            Effect::EndWarm => {
                self.step.cancel();
                self.warm_permit = None;
                self.span = tracing::Span::none();
            }
            Effect::Launch => self.launch(),
            Effect::SetWarmDeadline => self.set_warm_deadline(),
            Effect::AwaitLease => {
                let held = *self.lease_conflict.take().expect("a lease was found held");
                self.start_step(async move {
                    match context.find_holder(held).await {
                        Ok(Some(writer)) => Outcome::Found(writer),
                        Ok(None) => Outcome::Event(Event::LeaseFree),
                        Err(cause) => Outcome::Event(Event::WarmFailed(cause)),
                    }
                });
            }
            Effect::Watch => self.watch(),
            Effect::Serve => {
                if !self.serve() {
                    // The writer's report says how far its stop has gone, and whether a start can still cancel it.
                    let is_frozen = self.writer().reports().borrow().phase == Phase::Frozen;
                    events.push_back(if is_frozen { Event::Frozen } else { Event::Draining });
                    events.push_back(Event::Start);
                }
            }
            Effect::Fail(cause) => self.fail_waiters(&cause),
            Effect::SetIdleTimer => self.set_idle_timer(),
            Effect::CancelTimer => {
                self.timer.cancel();
            }
            Effect::StopIfIdle => self.writer().drain(Drain::IfIdle(self.uses)),
            Effect::Drain(StopMode::Gentle) => self.writer().drain(Drain::Gently),
            Effect::Drain(StopMode::Force) if *context.closing.borrow() => self.writer().leave(),
            Effect::Drain(StopMode::Force) => self.writer().drain(Drain::Force),
            Effect::Resume => self.writer().resume(),
            Effect::Reclaim => {
                if self.handoff.successor().is_none() {
                    self.feed_handoff(handoff::Event::Ended);
                }
                let shrunk = self.shrink();
                self.start_step(async move {
                    futures::join!(context.options.launcher.reclaim(&target), shrunk);
                    Outcome::Event(Event::Reclaimed)
                });
            }
            Effect::AnswerStops => {
                let state = if self.writer.is_some() { LifecycleState::Active } else { LifecycleState::Cold };
                for reply in self.stoppers.drain(..) {
                    let _ = reply.send(state);
                }
            }
            Effect::Retire => {
                // Out of the registry first, so that a start which is told to retry finds a fresh actor.
                context.instances.remove(&target);
                self.view.send_modify(|view| view.retired = true);
                let _ = self.tasks.actor().drain();
            }
        }
    }

    fn watch(&mut self) {
        let me = self.tasks.actor().clone();
        let mut reports = self.writer().reports();
        self.start_step(async move {
            loop {
                // Marked before the message is sent, so that a report which comes after the actor has looked is not missed.
                reports.mark_unchanged();
                let _ = me.cast(Internal::Reported.into());
                if reports.changed().await.is_err() {
                    return Outcome::Event(Event::Ended);
                }
            }
        });
    }

    /// Gives each waiter a hold. False if the writer has begun to stop, and some still wait.
    fn serve(&mut self) -> bool {
        let writer = self.writer().clone();
        let timing = self.wake_timing();
        self.warm = None;
        let mut coalesced = timing.is_none();
        while let Some(waiter) = self.waiters.first_entry() {
            let Some(handle) = HeldInstance::new(&writer, coalesced, timing.unwrap_or_default()) else {
                return false;
            };
            let _ = waiter.remove().send(Ok(Ok(handle)));
            coalesced = true;
        }
        self.priority = Priority::Background;
        self.first_start = None;
        true
    }

    fn fail_waiters(&mut self, cause: &Error) {
        let was_warming = self.warm.take().is_some();
        if was_warming && !self.is_to_retry && is_failure(cause) {
            self.context.options.store.env().metrics().count(Count::FailedWakes);
        }
        self.first_start = None;
        for (id, reply) in std::mem::take(&mut self.waiters) {
            // The branch may have been created between the launch's look and this start.
            let too_early = cause.code() == ErrorCode::NotFound && id > self.launched_after;
            let answer = if too_early || self.is_to_retry { Err(Retired) } else { Ok(Err(cause.clone())) };
            let _ = reply.send(answer);
        }
    }

    pub(super) fn writer(&self) -> &Arc<dyn WriterHandle> {
        self.writer.as_ref().expect("the machine asks for a writer only while there is one")
    }

    /// Runs `step` in place of the one under way.
    pub(super) fn start_step(&mut self, step: impl Future<Output = Outcome> + Send + 'static) {
        let tag = self.step.cancel();
        let task = self.tasks.spawn(async move { InstanceMsg::from(Internal::Stepped(tag, step.await)) });
        self.step.task = Some(task);
    }

    /// Feeds the machine `event` after `wait`, in place of the timer that is set.
    pub(super) fn set_timer(&mut self, wait: impl Future<Output = ()> + Send + 'static, event: Event) {
        let tag = self.timer.cancel();
        self.timer.task = Some(self.tasks.spawn(async move {
            wait.await;
            InstanceMsg::from(Internal::TimedOut(tag, event))
        }));
    }
}
