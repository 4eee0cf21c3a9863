//! The actor of one live branch: its messages, its state and its handler.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Error, Result};
use dormouse_store::LeaseConflict;
use dormouse_writer::{Exit, Phase, Tasks, watch};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::context::Context;
use super::handle::HeldInstance;
use super::handoff::HandoffDriver;
use super::machine::{self, Effect, Event, State, Stop, StopMode};
use super::view::View;
use super::waiter::{Retired, Waiter, WaiterId};
use crate::admission::{Evict, InstancePermit, Priority, WarmPermit};
use crate::handoff;
use crate::launcher::{Candidate, WriterHandle};
use crate::status::{LifecycleState, WakeCause};

/// What an [`InstanceActor`] is asked.
#[non_exhaustive]
pub enum InstanceMsg {
    /// Wake the branch, or join the wake under way. The reply holds it awake.
    Start(Waiter, StartReply),
    /// That start no longer waits.
    GiveUp(WaiterId),
    /// Stop the branch. The reply comes once it is Cold, or is Active again because a start cancelled the stop.
    Stop(StopMode, RpcReplyPort<LifecycleState>),
    /// From the supervisor, or from the actor's own I/O.
    Internal(InstanceInternal),
}

pub(super) type StartReply = RpcReplyPort<Result<Result<HeldInstance>, Retired>>;

/// A message that only Dormouse sends to an [`InstanceActor`].
pub struct InstanceInternal(Internal);

pub(crate) enum Internal {
    /// Take over a writer that already runs.
    Adopt(Arc<dyn WriterHandle>),
    /// The same for one that this host's launcher runs.
    Inherit(Arc<dyn WriterHandle>),
    /// Stop now if the branch is Idle, or is only being pre-warmed.
    Evict,
    /// Hand the writer over to a new one on this host. The request lapses unless it is repeated within a few seconds.
    Move,
    /// The first message of an actor that takes the place of one that crashed.
    Restarted(Error),
    /// A step has ended. Here and below, a message whose tag is not the latest is stale.
    Stepped(u64, Outcome),
    /// The timer has run out.
    TimedOut(u64, Event),
    /// A step of a handoff has ended, with the candidate if it prepared one.
    HandoffStepped(u64, handoff::Event, Option<Candidate>),
    /// The writer has a new report.
    Reported,
}

impl From<Internal> for InstanceMsg {
    fn from(message: Internal) -> Self {
        Self::Internal(InstanceInternal(message))
    }
}

/// What came of a step.
pub(crate) enum Outcome {
    /// The warm may start. The second permit is there if the host has a cap, and the instance had no permit yet.
    Admitted(WarmPermit, Option<InstancePermit>),
    /// The launcher has started a writer.
    Launched(Arc<dyn WriterHandle>),
    /// Another holder has the lease.
    Held(Box<LeaseConflict>),
    /// A writer runs already, elsewhere.
    Found(Arc<dyn WriterHandle>),
    /// A client waits for the slot of this pre-warm.
    Preempted,
    /// Only the machine needs to hear of it.
    Event(Event),
}

/// What an [`InstanceActor`] starts with. Its supervisor makes it.
pub struct InstanceArgs {
    pub(crate) context: Arc<Context>,
    pub(crate) target: BranchRef,
    pub(crate) view: watch::Sender<View>,
}

/// An [`InstanceActor`]'s state.
pub struct InstanceState {
    pub(super) context: Arc<Context>,
    pub(super) target: BranchRef,
    pub(super) view: watch::Sender<View>,
    pub(super) machine: State,
    pub(super) tasks: Tasks<InstanceMsg>,
    /// The one step of I/O under way, and the one timer.
    pub(super) step: Tagged,
    pub(super) timer: Tagged,
    pub(super) waiters: BTreeMap<WaiterId, StartReply>,
    /// The priority of the most urgent start that has waited for the warm under way.
    pub(super) priority: Priority,
    /// That warm failed through no fault of the branch's, so its waiters are to ask again.
    pub(super) is_to_retry: bool,
    /// Starts with lower ids began before the last launch did.
    pub(super) launched_after: WaiterId,
    /// Those who wait for a stop.
    pub(super) stoppers: Vec<RpcReplyPort<LifecycleState>>,
    pub(super) warm_permit: Option<Arc<WarmPermit>>,
    pub(super) instance_permit: Option<InstancePermit>,
    /// The lease that the last launch found in its way.
    pub(super) lease_conflict: Option<Box<LeaseConflict>>,
    pub(super) writer: Option<Arc<dyn WriterHandle>>,
    /// Since when it has had that writer, if that is its own launcher's.
    pub(super) own_since: Option<Instant>,
    pub(super) handoff: HandoffDriver,
    /// The writer's count of uses, as of the last report that was acted on.
    pub(super) uses: u64,
    /// The times of the warm under way.
    pub(super) warm: Option<WarmTimes>,
    /// The first start that has not been answered.
    pub(super) first_start: Option<Waiter>,
    pub(super) woken_by: Option<WakeCause>,
    /// The span of the warm under way.
    pub(super) span: tracing::Span,
    /// Why the last warm or writer failed, until an event has said so.
    pub(super) failure: Option<Error>,
}

pub(super) struct WarmTimes {
    pub began: Instant,
    /// How long it waited before its launch.
    pub queued: Duration,
}

/// A task whose message counts only while no later one has been started.
#[derive(Default)]
pub(super) struct Tagged {
    pub tag: u64,
    pub task: Option<AbortHandle>,
}

impl Tagged {
    /// Cancels the task, and gives the next one's tag.
    pub fn cancel(&mut self) -> u64 {
        if let Some(task) = self.task.take() {
            task.abort();
        }
        self.tag += 1;
        self.tag
    }
}

/// Takes one branch from Cold to Active and back. [`DbSupervisor`](crate::DbSupervisor) spawns it, and
/// [`Supervisor::actor`](crate::Supervisor::actor) gives its address.
pub struct InstanceActor;

impl Actor for InstanceActor {
    type Msg = InstanceMsg;
    type State = InstanceState;
    type Arguments = InstanceArgs;

    async fn pre_start(
        &self,
        me: ActorRef<InstanceMsg>,
        args: InstanceArgs,
    ) -> Result<InstanceState, ActorProcessingErr> {
        Ok(InstanceState {
            context: args.context,
            target: args.target,
            view: args.view,
            machine: State::Cold,
            tasks: Tasks::new(me),
            step: Tagged::default(),
            timer: Tagged::default(),
            waiters: BTreeMap::new(),
            launched_after: WaiterId::unique(),
            stoppers: Vec::new(),
            priority: Priority::Background,
            is_to_retry: false,
            warm_permit: None,
            instance_permit: None,
            own_since: None,
            handoff: HandoffDriver::default(),
            lease_conflict: None,
            writer: None,
            uses: 0,
            warm: None,
            first_start: None,
            woken_by: None,
            span: tracing::Span::none(),
            failure: None,
        })
    }

    async fn handle(
        &self,
        _: ActorRef<InstanceMsg>,
        message: InstanceMsg,
        state: &mut InstanceState,
    ) -> Result<(), ActorProcessingErr> {
        if state.view.borrow().retired {
            answer_as_retired(message);
            return Ok(());
        }
        match message {
            InstanceMsg::Start(waiter, reply) => state.start(waiter, reply),
            InstanceMsg::GiveUp(id) => state.give_up(id),
            InstanceMsg::Stop(mode, reply) => state.stop(mode, reply),
            InstanceMsg::Internal(InstanceInternal(message)) => match message {
                Internal::Adopt(writer) => state.adopt(writer, false),
                Internal::Inherit(writer) => state.adopt(writer, true),
                Internal::Evict => state.evict(),
                Internal::Move => state.request_move(),
                Internal::Restarted(cause) => state.restarted(cause),
                Internal::Stepped(tag, outcome) if tag == state.step.tag => state.stepped(outcome),
                Internal::TimedOut(tag, event) if tag == state.timer.tag => state.feed([event]),
                Internal::Stepped(..) | Internal::TimedOut(..) => {}
                Internal::HandoffStepped(tag, event, candidate) => {
                    state.handoff_stepped(tag, event, candidate)
                }
                Internal::Reported => state.reported(),
            },
        }
        Ok(())
    }
}

/// An actor that has retired only empties its mailbox.
fn answer_as_retired(message: InstanceMsg) {
    match message {
        InstanceMsg::Start(_, reply) => {
            let _ = reply.send(Err(Retired));
        }
        InstanceMsg::Stop(_, reply) => {
            let _ = reply.send(LifecycleState::Cold);
        }
        InstanceMsg::GiveUp(_) | InstanceMsg::Internal(_) => {}
    }
}

/// How the cap on awake branches asks `actor` to stop.
pub(super) fn evictor(actor: ActorRef<InstanceMsg>) -> Evict {
    Box::new(move || {
        let _ = actor.cast(Internal::Evict.into());
    })
}

impl InstanceState {
    fn start(&mut self, waiter: Waiter, reply: StartReply) {
        let id = waiter.id;
        let priority =
            if waiter.cause == WakeCause::Prewarm { Priority::Background } else { Priority::Client };
        self.first_start.get_or_insert(waiter);
        self.add_waiter(priority, id, reply);
    }

    pub(super) fn add_waiter(&mut self, priority: Priority, id: WaiterId, reply: StartReply) {
        self.waiters.insert(id, reply);
        if priority < self.priority {
            self.priority = priority;
            self.raise_priority();
        }
        self.feed([Event::Start]);
    }

    fn give_up(&mut self, id: WaiterId) {
        self.waiters.remove(&id);
        if self.waiters.is_empty() {
            self.feed([Event::Abandoned]);
        }
    }

    fn stop(&mut self, mode: StopMode, reply: RpcReplyPort<LifecycleState>) {
        self.stoppers.retain(|stopper| !stopper.is_closed());
        self.stoppers.push(reply);
        self.feed([Event::Stop(mode)]);
    }

    /// The last actor's writer may still run, so this actor starts as if that writer had just ended.
    fn restarted(&mut self, cause: Error) {
        self.fail(cause);
        self.machine = State::Stopping { step: Stop::Closing, restart: false };
        self.feed([Event::Ended]);
    }

    fn stepped(&mut self, outcome: Outcome) {
        let event = match outcome {
            Outcome::Admitted(warm_permit, instance_permit) => {
                self.instance_permit = self.instance_permit.take().or(instance_permit);
                self.warm_permit = Some(Arc::new(warm_permit));
                Event::Admitted
            }
            Outcome::Launched(writer) => {
                self.context.crash_backoff.woke(&self.target);
                self.writer = Some(writer);
                self.own_since = Some(Instant::now());
                self.feed_handoff(handoff::Event::Promoted);
                Event::Ready
            }
            Outcome::Held(held) => {
                self.lease_conflict = Some(held);
                self.instance_permit = None;
                self.feed_handoff(handoff::Event::Ended);
                Event::LeaseHeld
            }
            Outcome::Found(writer) => return self.adopt(writer, false),
            Outcome::Preempted => return self.preempt(),
            Outcome::Event(event) => event,
        };
        self.feed([event]);
    }

    fn adopt(&mut self, writer: Arc<dyn WriterHandle>, is_own: bool) {
        let (_, effects) = machine::step(self.machine.clone(), Event::Found);
        if !effects.contains(&Effect::Watch) {
            // The branch has a writer here, or is launching one.
            return;
        }
        self.context.crash_backoff.woke(&self.target);
        // Its waiters caused no wake.
        self.woken_by = None;
        self.warm = None;
        self.writer = Some(writer);
        self.own_since = is_own.then(Instant::now);
        self.instance_permit = if is_own { self.force_permit() } else { None };
        self.feed_handoff(handoff::Event::Ended);
        self.feed([Event::Found]);
    }

    /// A permit to be awake, even over the cap. None if this host has no cap.
    pub(super) fn force_permit(&self) -> Option<InstancePermit> {
        let capacity = self.context.capacity.as_ref()?;
        Some(capacity.force_enter(evictor(self.tasks.actor().clone())))
    }

    /// Acts on the latest report, which may be newer than the one that was announced.
    pub(super) fn reported(&mut self) {
        let Some(report) = self.writer.as_ref().map(|writer| writer.reports().borrow().clone()) else {
            return;
        };
        let was_used = self.uses != report.uses;
        self.uses = report.uses;
        self.update_handoff(&report);
        match report.phase {
            Phase::Frozen => self.feed([Event::Frozen]),
            Phase::Open if report.is_busy() => self.feed([Event::Work]),
            // Reports are coalesced, so a brief use shows only in the count. It still restarts the idle timeout.
            Phase::Open if was_used => self.feed([Event::Work, Event::Quiet]),
            Phase::Open => self.feed([Event::Quiet]),
            Phase::Draining { forced: false } => self.feed([Event::Draining]),
            Phase::Draining { forced: true } | Phase::Closing => self.feed([Event::Closing]),
            Phase::Ended(exit) => {
                match exit {
                    Exit::Released => self.context.crash_backoff.forget(&self.target),
                    Exit::Failed(cause) => self.fail(cause),
                }
                self.feed([Event::Closing]);
                // Before the end, so that the machine has a waiter to warm again for, and does not retire.
                if report.state.handed_over {
                    self.transfer_holds();
                }
                self.feed([Event::Ended]);
            }
        }
    }

    pub(super) fn fail(&mut self, cause: Error) {
        self.context.crash_backoff.failed(&self.target, &cause);
        self.failure = Some(cause);
    }
}
