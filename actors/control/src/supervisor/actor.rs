//! The actor that spawns instances, and restarts those that crash.

use std::collections::HashMap;
use std::sync::Arc;

use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_writer::watch;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, RpcReplyPort, SupervisionEvent};

use crate::instance::{Context, InstanceActor, InstanceArgs, InstanceEntry, Internal};

/// What a [`DbSupervisor`] is asked.
#[non_exhaustive]
pub enum SupervisorMsg {
    /// Give the branch an actor, unless it has one. See [`Supervisor::actor`](crate::Supervisor::actor).
    Spawn(SpawnRequest),
    /// How many instance actors are running.
    Count(RpcReplyPort<usize>),
}

/// A request for a branch's actor, which only a [`Supervisor`](crate::Supervisor) makes.
pub struct SpawnRequest {
    pub(super) target: BranchRef,
    pub(super) reply: RpcReplyPort<Arc<InstanceEntry>>,
}

/// A [`DbSupervisor`]'s state.
pub struct SupervisorState {
    context: Arc<Context>,
    children: HashMap<ActorId, Child>,
}

struct Child {
    target: BranchRef,
    entry: Arc<InstanceEntry>,
}

/// Supervises one [`InstanceActor`] for each live branch. Spawn it with [`Supervisor::spawn`](crate::Supervisor::spawn).
pub struct DbSupervisor;

impl Actor for DbSupervisor {
    type Msg = SupervisorMsg;
    type State = SupervisorState;
    type Arguments = SupervisorState;

    async fn pre_start(
        &self,
        _: ActorRef<SupervisorMsg>,
        state: SupervisorState,
    ) -> Result<SupervisorState, ActorProcessingErr> {
        Ok(state)
    }

    async fn handle(
        &self,
        me: ActorRef<SupervisorMsg>,
        message: SupervisorMsg,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            SupervisorMsg::Spawn(SpawnRequest { target, reply }) => {
                let entry = match state.context.instances.get(&target) {
                    Some(entry) => entry,
                    None => state.spawn(&me, target, None).await,
                };
                if reply.send(entry.clone()).is_err() {
                    entry.allow_retirement();
                }
            }
            SupervisorMsg::Count(reply) => {
                let _ = reply.send(state.children.len());
            }
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        me: ActorRef<SupervisorMsg>,
        event: SupervisionEvent,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        let (child, reason) = match event {
            SupervisionEvent::ActorFailed(child, error) => (child, error.to_string()),
            // A kill arrives this way too.
            SupervisionEvent::ActorTerminated(child, _, reason) => {
                (child, reason.unwrap_or_else(|| "it was stopped".into()))
            }
            _ => return Ok(()),
        };
        let Some(Child { target, entry }) = state.children.remove(&child.get_id()) else { return Ok(()) };
        if !entry.has_retired() {
            let cause = Error::new(
                ErrorCode::Crashed,
                format!("the actor of {target} crashed ({reason}); try again"),
            );
            // The successor goes in first, so that a caller who hears of the crash and asks again finds it.
            state.spawn(&me, target, Some(cause.clone())).await;
            // Nobody may go on waiting for what the old actor showed.
            entry.view.send_replace(Default::default());
            entry.crashed.send_replace(Some(cause));
        }
        Ok(())
    }
}

impl SupervisorState {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self { context, children: HashMap::new() }
    }

    async fn spawn(
        &mut self,
        me: &ActorRef<SupervisorMsg>,
        target: BranchRef,
        after_crash: Option<Error>,
    ) -> Arc<InstanceEntry> {
        let view = watch::Sender::default();
        let args = InstanceArgs { context: self.context.clone(), target: target.clone(), view: view.clone() };
        // This awaits only `pre_start`, which does no I/O.
        let (actor, _) = Actor::spawn_linked(None, InstanceActor, args, me.get_cell())
            .await
            .expect("its pre_start cannot fail");
        let entry = Arc::new(InstanceEntry::new(actor, view));
        self.children.insert(entry.actor.get_id(), Child { target: target.clone(), entry: entry.clone() });
        let first_message = after_crash.map(|cause| Internal::Restarted(cause).into());
        self.context.instances.insert(target, entry.clone(), first_message);
        entry
    }
}
