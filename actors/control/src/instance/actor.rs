//! The actor of one live branch: its messages, its state and its handler. The [`machine`] decides, and
//! [`effects`](super::effects) acts.

use std::collections::VecDeque;
use std::sync::Arc;

use dormouse_core::{BranchRef, Error, Result};
use dormouse_store::LeaseConflict;
use dormouse_writer::{Quiet, watch};
use ractor::{Actor, ActorProcessingErr, ActorRef, RpcReplyPort};

use super::context::Context;
use super::effects::{Payload, Runner};
use super::handle::HeldInstance;
use super::machine::{self, Demand, Event, Halt, State, StopMode};
use super::registry::LauncherTurn;
use super::view::View;
use super::waiter::{Retired, Waiter, WaiterId};
use crate::admission::{RoomPermit, WarmPermit};
use crate::handoff;
use crate::launcher::{Candidate, WriterHandle};
use crate::status::LifecycleState;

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
    /// From the task that has this tag. It is stale if that task has been cancelled since.
    FromTask(Tag, Outcome),
}

/// Tells one task of an actor from all its others.
pub(crate) type Tag = u64;

impl From<Internal> for InstanceMsg {
    fn from(message: Internal) -> Self {
        Self::Internal(InstanceInternal(message))
    }
}

/// What a task has to say.
pub(crate) enum Outcome {
    /// The warm may start. The room is there if the host has a cap, and the instance had none yet.
    Admitted(WarmPermit, Option<RoomPermit>),
    /// The launcher has started a writer.
    Launched(Arc<dyn WriterHandle>),
    /// Another holder has the lease.
    Held(Box<LeaseConflict>),
    /// A writer runs already, elsewhere.
    Found(Arc<dyn WriterHandle>),
    /// The writer has news, and is in this pause, if in any.
    Reported(Option<Quiet>),
    /// The candidate of a handoff is ready.
    Prepared(Candidate),
    /// Something that carries nothing.
    Event(Event),
}

/// What an [`InstanceActor`] starts with. Its supervisor makes it.
pub struct InstanceArgs {
    pub(crate) context: Arc<Context>,
    pub(crate) target: BranchRef,
    pub(crate) view: watch::Sender<View>,
    pub(crate) launcher_turn: LauncherTurn,
}

/// An [`InstanceActor`]'s state.
pub struct InstanceState {
    machine: State,
    runner: Runner,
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
        Ok(InstanceState { machine: State::Cold, runner: Runner::new(me, args) })
    }

    async fn handle(
        &self,
        _: ActorRef<InstanceMsg>,
        message: InstanceMsg,
        state: &mut InstanceState,
    ) -> Result<(), ActorProcessingErr> {
        let InstanceState { machine, runner } = state;
        if runner.has_retired() {
            answer_as_retired(message);
            return Ok(());
        }
        let mut payload = Payload::default();
        let mut events = VecDeque::from_iter(receive(runner, message, &mut payload));
        while let Some(event) = events.pop_front() {
            let (next, effects) = machine::step(machine, event);
            *machine = next;
            for effect in effects {
                runner.run(effect, machine, &mut payload, &mut events);
            }
        }
        Ok(())
    }
}

/// Puts away what `message` carries, and says what it means to the machine.
fn receive(runner: &mut Runner, message: InstanceMsg, payload: &mut Payload) -> Option<Event> {
    match message {
        InstanceMsg::Start(waiter, reply) => {
            let demand = Demand::of(waiter.cause);
            runner.callers.add_waiter(waiter, reply);
            Some(Event::Start(demand))
        }
        InstanceMsg::GiveUp(id) => {
            runner.callers.remove_waiter(id);
            runner.callers.first_waiter().is_none().then_some(Event::Abandoned)
        }
        InstanceMsg::Stop(mode, reply) => {
            runner.callers.add_stopper(reply);
            Some(Event::Stop(match mode {
                StopMode::Gentle => Halt::Gentle,
                StopMode::Force if *runner.context.closing.borrow() => Halt::Shutdown,
                StopMode::Force => Halt::Force,
            }))
        }
        InstanceMsg::Internal(InstanceInternal(message)) => match message {
            Internal::Adopt(writer) => Some(receive_outcome(runner, Outcome::Found(writer), payload)),
            Internal::Inherit(writer) => {
                payload.writer = Some(writer);
                Some(Event::Found { is_own: true })
            }
            Internal::Evict => Some(Event::Evict),
            Internal::Move => Some(Event::Move),
            Internal::Restarted(cause) => Some(Event::Restarted(cause)),
            Internal::FromTask(tag, outcome) => {
                runner.tasks.is_current(tag).then(|| receive_outcome(runner, outcome, payload))
            }
        },
    }
}

fn receive_outcome(runner: &mut Runner, outcome: Outcome, payload: &mut Payload) -> Event {
    match outcome {
        Outcome::Admitted(slot, room) => {
            payload.permits = Some((slot, room));
            Event::Admitted
        }
        Outcome::Launched(writer) => {
            payload.writer = Some(writer);
            Event::Ready
        }
        Outcome::Held(conflict) => {
            payload.conflict = Some(conflict);
            Event::LeaseHeld
        }
        Outcome::Found(writer) => {
            payload.writer = Some(writer);
            Event::Found { is_own: false }
        }
        Outcome::Reported(quiet) => {
            runner.quiet = quiet;
            Event::Reported(runner.observe())
        }
        Outcome::Prepared(candidate) => {
            payload.candidate = Some(candidate);
            Event::Handoff(handoff::Event::Prepared)
        }
        Outcome::Event(event) => event,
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
