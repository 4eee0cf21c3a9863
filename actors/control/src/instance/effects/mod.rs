//! Doing what an instance's machine says. Nothing here decides what happens next.
//!
//! | file | effects |
//! |---|---|
//! | `warm` | queueing, launching, and clearing up after a writer |
//! | `watch` | following a writer's reports |
//! | `idle` | the wait before an idle branch is stopped |
//! | `handoff` | the steps of a change of writer |
//! | `callers` | answering starts and stops |
//! | `tasks` | the tasks that all those run in |

mod callers;
mod handoff;
mod idle;
mod tasks;
mod warm;
mod watch;

use std::collections::VecDeque;
use std::sync::Arc;

use dormouse_core::{BranchRef, Count, Error};
use dormouse_store::{LeaseConflict, StoreExt};
use dormouse_writer::{Drain, Quiet};
use ractor::ActorRef;
use tokio::time::Instant;

use self::callers::Callers;
use self::handoff::Offer;
use self::tasks::{Lane, TaggedTasks};
use self::warm::Attempt;
use super::actor::{InstanceArgs, InstanceMsg, Internal};
use super::context::Context;
use super::machine::{Demand, Effect, Event, Halt, State};
use super::registry::LauncherTurn;
use super::view::View;
use crate::admission::{Evict, RoomPermit, Usage, WarmPermit};
use crate::launcher::{Candidate, WriterHandle};
use crate::status::{LifecycleEvent, LifecycleState, WakeTiming};

/// What an instance's effects work on.
pub(super) struct Runner {
    pub context: Arc<Context>,
    target: BranchRef,
    view: dormouse_writer::watch::Sender<View>,
    launcher_turn: LauncherTurn,
    pub tasks: TaggedTasks,
    pub callers: Callers,
    attempt: Option<Attempt>,
    room: Option<RoomPermit>,
    writer: Option<Arc<dyn WriterHandle>>,
    /// The pause in the writer's use that was last reported, if that was a pause.
    pub quiet: Option<Quiet>,
    offer: Offer,
}

/// What came with an event. Its effects take what they need, and the remainder is dropped.
#[derive(Default)]
pub(super) struct Payload {
    pub permits: Option<(WarmPermit, Option<RoomPermit>)>,
    /// The writer that has come, or the one that has just ended.
    pub writer: Option<Arc<dyn WriterHandle>>,
    pub conflict: Option<Box<LeaseConflict>>,
    pub candidate: Option<Candidate>,
}

impl Runner {
    pub fn new(me: ActorRef<InstanceMsg>, args: InstanceArgs) -> Self {
        Self {
            context: args.context,
            target: args.target,
            view: args.view,
            launcher_turn: args.launcher_turn,
            tasks: TaggedTasks::new(me),
            callers: Callers::new(),
            attempt: None,
            room: None,
            writer: None,
            quiet: None,
            offer: Offer::default(),
        }
    }

    pub fn has_retired(&self) -> bool {
        self.view.borrow().retired
    }

    /// Runs one effect of the step that led to `state`. What the machine must hear of at once goes in `events`.
    pub fn run(
        &mut self,
        effect: Effect,
        state: &State,
        payload: &mut Payload,
        events: &mut VecDeque<Event>,
    ) {
        match effect {
            Effect::AttachWriter { is_own } => {
                self.attach(payload.writer.take().expect("it came with the event"), is_own)
            }
            Effect::DetachWriter => payload.writer = Some(self.detach()),
            Effect::Show => self.view.send_modify(|view| view.show(state, self.writer.clone())),
            Effect::Announce { state: shown, ends_wake } => self.announce(shown, ends_wake, state),
            Effect::AnnounceCold(error) => self.announce_cold(error),

            Effect::Enqueue { priority, is_promotion } => self.enqueue(priority, is_promotion),
            Effect::Launch { is_preemptible } => {
                let (slot, room) = payload.permits.take().expect("they came with the event");
                self.room = self.room.take().or(room);
                self.launch(slot, is_preemptible);
            }
            Effect::ForbidPreemption => {
                self.forbid_preemption();
                self.set_usage(Usage::Busy);
            }
            Effect::EndWarm => {
                self.tasks.cancel(Lane::Step);
                self.attempt = None;
            }
            Effect::SetWarmDeadline => self.set_warm_deadline(),
            Effect::AwaitLease => self.await_lease(*payload.conflict.take().expect("it came with the event")),

            Effect::TakeRoom => {
                self.room = self.room.take().or_else(|| self.context.admission.take_room(self.evictor()))
            }
            Effect::SetUsage(usage) => self.set_usage(usage),
            Effect::LeaveRoom => self.room = None,

            Effect::Watch => self.watch(),
            Effect::Look => events.push_back(Event::Reported(self.observe())),
            Effect::SetIdleTimer => self.set_idle_timer(),
            Effect::CancelTimer => self.tasks.cancel(Lane::Timer),
            Effect::SetMoveTimer => self.set_move_timer(),
            Effect::Autoscale(true) => self.start_autoscaler(),
            Effect::Autoscale(false) => self.tasks.cancel(Lane::Autoscaler),
            Effect::Handoff(effect) => self.run_handoff(effect, state, payload),

            Effect::StopIfIdle { uses } => self.writer().drain(Drain::IfIdle(uses)),
            Effect::Drain(Halt::Gentle) => self.writer().drain(Drain::Gently),
            Effect::Drain(Halt::Force) => self.writer().drain(Drain::Force),
            Effect::Drain(Halt::Shutdown) => self.writer().leave(),
            Effect::Resume => self.writer().resume(),
            Effect::KeepHolds => {
                self.context.holds.keep(payload.writer.as_deref().expect("it has just ended"))
            }
            Effect::DropHolds => self.context.holds.forget(&self.target),
            Effect::Reclaim { shrink } => self.reclaim(payload.writer.take().filter(|_| shrink)),

            Effect::RecordFailure(cause) => self.context.crash_backoff.failed(&self.target, &cause),
            Effect::ForgetFailures => self.context.crash_backoff.forget(&self.target),
            Effect::CountFailedWake => self.context.options.store.env().metrics().count(Count::FailedWakes),

            Effect::Serve { ends_wake } => self.serve(ends_wake, events),
            Effect::Fail(cause) => self.callers.fail(&cause),
            Effect::FailEarlier(cause) => self.callers.fail_earlier(&cause),
            Effect::Retry => self.callers.retry(),
            Effect::AnswerStops(outcome) => self.callers.answer_stops(outcome),
            Effect::Retire => {
                // Out of the registry first, so that a start which is told to retry finds a fresh actor.
                self.context.instances.remove(&self.target);
                self.view.send_modify(|view| view.retired = true);
                let _ = self.tasks.actor().drain();
            }
        }
    }

    fn writer(&self) -> &Arc<dyn WriterHandle> {
        self.writer.as_ref().expect("the machine asks for a writer only while there is one")
    }

    fn attach(&mut self, writer: Arc<dyn WriterHandle>, is_own: bool) {
        self.context.crash_backoff.woke(&self.target);
        self.view.send_modify(|view| view.own_since = is_own.then(Instant::now));
        self.writer = Some(writer);
        self.quiet = None;
    }

    fn detach(&mut self) -> Arc<dyn WriterHandle> {
        for lane in [Lane::Step, Lane::Holds, Lane::MoveTimer, Lane::Autoscaler] {
            self.tasks.cancel(lane);
        }
        let writer = self.writer.take().expect("the machine had a writer");
        self.context.note_end(&*writer);
        writer
    }

    fn serve(&mut self, ends_wake: bool, events: &mut VecDeque<Event>) {
        let writer = self.writer().clone();
        self.callers.serve(&writer, ends_wake, self.context.options.store.env().metrics());
        // Any who are left were refused a hold. The writer's report says why.
        if self.callers.first_waiter().is_some() {
            events.push_back(Event::Reported(self.observe()));
            events.extend(self.callers.causes().map(|cause| Event::Start(Demand::of(cause))));
        }
    }

    fn set_usage(&self, usage: Usage) {
        if let Some(room) = &self.room {
            room.set_usage(usage);
        }
    }

    /// How admission asks this actor for its room.
    fn evictor(&self) -> Evict {
        let me = self.tasks.actor().clone();
        Arc::new(move || {
            let _ = me.cast(Internal::Evict.into());
        })
    }

    fn announce(&self, shown: LifecycleState, ends_wake: bool, state: &State) {
        let info = self.writer.as_ref().map(|writer| writer.info());
        let waited = self.callers.first_waiter().map(|waiter| waiter.since.elapsed());
        self.context.events.announce(LifecycleEvent {
            epoch: info.map(|info| info.epoch),
            woken_by: state.woken_by(),
            timing: info.filter(|_| ends_wake).map(|info| WakeTiming::of_launch(info.launch_times(), waited)),
            ..self.context.event(&self.target, shown)
        });
    }

    fn announce_cold(&self, error: Option<Error>) {
        self.context
            .events
            .announce(LifecycleEvent { error, ..self.context.event(&self.target, LifecycleState::Cold) });
    }
}
