//! The root actor. It spawns admission, the services and the instances, and restarts any that crash.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dormouse_core::{BranchRef, Error, ErrorCode};
use dormouse_writer::{Tasks, watch};
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, RpcReplyPort, SpawnErr, SupervisionEvent};

use super::service::Services;
use crate::instance::{
    Context, InstanceActor, InstanceArgs, InstanceEntry, Internal as ToInstance, LauncherTurn,
};

/// The wait before a service is restarted, so that one which crashes at once does not spin.
const SERVICE_RESTART_DELAY: Duration = Duration::from_millis(100);

/// What a [`DbSupervisor`] is asked.
#[non_exhaustive]
pub enum SupervisorMsg {
    /// How many instance actors are running.
    Count(RpcReplyPort<usize>),
    /// From a [`Supervisor`](crate::Supervisor), or from the actor's own timer.
    Internal(SupervisorInternal),
}

/// A message that only Dormouse sends to a [`DbSupervisor`].
pub struct SupervisorInternal(Internal);

pub(super) enum Internal {
    /// Give the branch an actor, unless it has one.
    Spawn(BranchRef, RpcReplyPort<Arc<InstanceEntry>>),
    /// Give each service an actor, unless it has one.
    SpawnServices,
}

impl From<Internal> for SupervisorMsg {
    fn from(message: Internal) -> Self {
        Self::Internal(SupervisorInternal(message))
    }
}

/// What a [`DbSupervisor`] starts with. A [`Supervisor`](crate::Supervisor) makes it.
pub struct SupervisorArgs {
    pub(super) context: Arc<Context>,
    pub(super) services: Arc<Services>,
    /// Set if the actor is stopped, and not killed.
    pub(super) was_stopped: Arc<AtomicBool>,
}

/// A [`DbSupervisor`]'s state.
pub struct SupervisorState {
    args: SupervisorArgs,
    tasks: Tasks<SupervisorMsg>,
    admission: ActorId,
    instances: HashMap<ActorId, (BranchRef, Arc<InstanceEntry>)>,
}

/// The root of the tree. Its children are a [`WarmAdmission`](crate::WarmAdmission), an [`InstanceActor`] for each live
/// branch, and a controller's reconciler and drainer. Spawn it with [`Supervisor::spawn`](crate::Supervisor::spawn) or
/// [`spawn_linked`](crate::Supervisor::spawn_linked).
pub struct DbSupervisor;

impl Actor for DbSupervisor {
    type Msg = SupervisorMsg;
    type State = SupervisorState;
    type Arguments = SupervisorArgs;

    async fn pre_start(
        &self,
        me: ActorRef<SupervisorMsg>,
        args: SupervisorArgs,
    ) -> Result<SupervisorState, ActorProcessingErr> {
        let admission = args.context.admission.spawn_actor(me.get_cell()).await?;
        Ok(SupervisorState { args, tasks: Tasks::new(me), admission, instances: HashMap::new() })
    }

    async fn handle(
        &self,
        me: ActorRef<SupervisorMsg>,
        message: SupervisorMsg,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            SupervisorMsg::Count(reply) => {
                let _ = reply.send(state.instances.len());
            }
            SupervisorMsg::Internal(SupervisorInternal(Internal::Spawn(target, reply))) => {
                let entry = match state.args.context.instances.get(&target) {
                    Some(entry) => entry,
                    None => state.spawn_instance(target, LauncherTurn::default(), None).await?,
                };
                if reply.send(entry.clone()).is_err() {
                    entry.allow_retirement();
                }
            }
            SupervisorMsg::Internal(SupervisorInternal(Internal::SpawnServices)) => {
                state.args.services.spawn_missing(me.get_cell()).await?;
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
            SupervisionEvent::ActorFailed(child, error) => (child.get_id(), error.to_string()),
            // A kill arrives this way too.
            SupervisionEvent::ActorTerminated(child, _, reason) => {
                (child.get_id(), reason.unwrap_or_else(|| "it was stopped".into()))
            }
            _ => return Ok(()),
        };
        if let Some((target, entry)) = state.instances.remove(&child) {
            if !entry.has_retired() {
                state.restart_instance(target, &entry, &reason).await?;
            }
        } else if child == state.admission {
            tracing::error!("the admission actor crashed ({reason}), and is restarted");
            state.admission = state.args.context.admission.spawn_actor(me.get_cell()).await?;
        } else if let Some((name, _)) =
            state.args.services.actors().iter().find(|(_, actor)| actor.get_id() == child)
        {
            tracing::error!("the {name} crashed ({reason}), and is restarted");
            state.tasks.after(SERVICE_RESTART_DELAY, Internal::SpawnServices.into());
        }
        Ok(())
    }

    async fn post_stop(
        &self,
        _: ActorRef<SupervisorMsg>,
        state: &mut SupervisorState,
    ) -> Result<(), ActorProcessingErr> {
        state.args.was_stopped.store(true, Ordering::Relaxed);
        Ok(())
    }
}

impl SupervisorState {
    async fn restart_instance(
        &mut self,
        target: BranchRef,
        old: &InstanceEntry,
        reason: &str,
    ) -> Result<(), SpawnErr> {
        let cause =
            Error::new(ErrorCode::Crashed, format!("the actor of {target} crashed ({reason}); try again"));
        if let Some(writer) = &old.view.borrow().writer {
            self.args.context.holds.keep(&**writer);
        }
        // The successor goes in first, so that a caller who hears of the crash and asks again finds it.
        self.spawn_instance(target, old.launcher_turn.clone(), Some(cause.clone())).await?;
        old.end(cause);
        Ok(())
    }

    /// This awaits only `pre_start`, which does no I/O. It fails only if this actor is ending.
    async fn spawn_instance(
        &mut self,
        target: BranchRef,
        launcher_turn: LauncherTurn,
        after_crash: Option<Error>,
    ) -> Result<Arc<InstanceEntry>, SpawnErr> {
        let context = &self.args.context;
        let view = watch::Sender::default();
        let args = InstanceArgs {
            context: context.clone(),
            target: target.clone(),
            view: view.clone(),
            launcher_turn: launcher_turn.clone(),
        };
        let (actor, _) =
            Actor::spawn_linked(None, InstanceActor, args, self.tasks.actor().get_cell()).await?;
        let entry = Arc::new(InstanceEntry::new(actor, view, launcher_turn));
        self.instances.insert(entry.actor.get_id(), (target.clone(), entry.clone()));
        let first_message = after_crash.map(|cause| ToInstance::Restarted(cause).into());
        context.instances.insert(target, entry.clone(), first_message);
        Ok(entry)
    }
}
