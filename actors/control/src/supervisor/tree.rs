//! Spawning the root, and clearing up after it has ended.
//!
//! A root that is killed runs no code, and takes its children with it. So a task beside it waits for its end, answers all
//! who wait, and stops the writers that nobody watches any more.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_writer::{Phase, watch};
use futures::FutureExt;
use futures::future::join_all;
use ractor::{Actor, ActorCell, ActorRef, ActorStatus};
use tokio::sync::oneshot;

use super::actor::{DbSupervisor, Internal, SupervisorArgs, SupervisorMsg};
use super::service::{Service, Services, Work};
use crate::errors::shutting_down;
use crate::instance::{Context, InstanceEntry, View};
use crate::status::{LifecycleEvent, LifecycleState};

/// One supervisor's actors, through all their restarts.
pub(super) struct Tree {
    pub context: Arc<Context>,
    pub services: Arc<Services>,
    /// None until the first is spawned.
    root: watch::Sender<Option<Root>>,
}

#[derive(Clone)]
struct Root {
    actor: ActorRef<SupervisorMsg>,
    /// Why it ended, once that is known.
    cause: Option<Error>,
    /// It has ended, and so have the writers that it had in this process.
    is_cleared: bool,
}

impl Tree {
    pub fn new(context: Arc<Context>) -> Arc<Self> {
        Arc::new(Self { context, services: Arc::default(), root: watch::Sender::new(None) })
    }

    /// Any earlier root must have been [cleared](Self::until_cleared).
    pub async fn spawn_root(self: &Arc<Self>, parent: Option<ActorCell>) -> Result<()> {
        let was_stopped = Arc::<AtomicBool>::default();
        let args = SupervisorArgs {
            context: self.context.clone(),
            services: self.services.clone(),
            was_stopped: was_stopped.clone(),
        };
        let spawned = match parent {
            Some(parent) => Actor::spawn_linked(None, DbSupervisor, args, parent).await,
            None => Actor::spawn(None, DbSupervisor, args).await,
        };
        let (actor, ended) = spawned.map_err(|cause| {
            let message = format!("cannot spawn the supervisor ({cause}); give it a parent that is running");
            let cause = Error::new(ErrorCode::Unavailable, message);
            self.context.admission.close(cause.clone());
            cause
        })?;
        self.root.send_replace(Some(Root { actor: actor.clone(), cause: None, is_cleared: false }));
        // After the root is shown, so that a service which is added meanwhile is spawned by one message or the other.
        let _ = actor.cast(Internal::SpawnServices.into());
        let this = self.clone();
        tokio::spawn(async move {
            let _ = ended.await;
            let how =
                if was_stopped.load(Ordering::Relaxed) { "was stopped" } else { "crashed, or was killed" };
            let message = format!("this controller's supervisor {how}; restart it, or use another");
            this.clear_up(Error::new(ErrorCode::Unavailable, message)).await;
        });
        Ok(())
    }

    fn root(&self) -> Root {
        self.root.borrow().clone().expect("a root is spawned before its handle is given out")
    }

    /// The latest root, whether or not it runs.
    pub fn actor(&self) -> ActorRef<SupervisorMsg> {
        self.root().actor
    }

    pub fn is_running(&self) -> bool {
        self.actor().get_status() < ActorStatus::Draining
    }

    /// Asks the root, since one that was just killed still shows as running. If it gives no answer, this waits for its end.
    pub async fn is_answering(&self) -> bool {
        let root = self.actor();
        let (reply, answer) = oneshot::channel();
        let _ = root.cast(SupervisorMsg::Count(reply.into()));
        tokio::select! {
            biased;
            _ = self.cause_of_end(&root) => false,
            Ok(_) = answer => true,
        }
    }

    /// Waits until `actor` has ended, and says why.
    pub async fn cause_of_end(&self, actor: &ActorRef<SupervisorMsg>) -> Error {
        let is_replaced = |root: &Root| root.actor.get_id() != actor.get_id();
        let root = self.wait_for(|root| root.cause.is_some() || is_replaced(root)).await;
        let restarted =
            || Error::new(ErrorCode::Unavailable, "this controller's supervisor was restarted; try again");
        root.cause.unwrap_or_else(restarted)
    }

    /// If the root has ended, waits until its writers in this process have too.
    pub async fn until_cleared(&self) {
        self.wait_for(|root| root.is_cleared || root.actor.get_status() < ActorStatus::Draining).await;
    }

    async fn wait_for(&self, wanted: impl Fn(&Root) -> bool) -> Root {
        let root = self.root.subscribe().wait_for(|root| root.as_ref().is_some_and(&wanted)).await;
        root.ok().flatten().expect("the tree has a sender")
    }

    pub fn add_service(&self, name: &'static str, work: Work) -> Service {
        let service = self.services.add(name, work);
        // If the root has ended, the next one spawns it.
        let _ = self.actor().cast(Internal::SpawnServices.into());
        service
    }

    /// Ends the actors, and leaves writers to their launcher.
    pub fn abandon(&self) {
        if self.set_cause(shutting_down()) {
            self.actor().stop(None);
        }
    }

    /// False if it has one already.
    fn set_cause(&self, cause: Error) -> bool {
        self.root.send_if_modified(|root| match root {
            Some(Root { cause: unknown @ None, .. }) => {
                *unknown = Some(cause);
                true
            }
            Some(_) | None => false,
        })
    }

    async fn clear_up(&self, cause: Error) {
        if !self.set_cause(cause.clone()) {
            return;
        }
        let context = &self.context;
        if !*context.closing.borrow() {
            tracing::error!(%cause);
        }
        context.admission.close(cause.clone());
        // A child that is in the middle of a message may still change its view, or retire.
        let instances = context.instances.all();
        let services = self.services.actors().into_iter().map(|(_, actor)| actor);
        for child in instances.iter().map(|(_, entry)| entry.actor.get_cell()).chain(services) {
            child.kill();
            let _ = child.wait(None).await;
        }
        let mut orphans = Vec::new();
        for (target, entry) in instances.into_iter().filter(|(_, entry)| !entry.has_retired()) {
            let view = entry.view.borrow().clone();
            context.instances.remove(&target);
            entry.end(cause.clone());
            orphans.push(self.stop_orphan(target, entry, view, &cause));
        }
        join_all(orphans).await;
        self.root.send_modify(|root| root.as_mut().expect("it has had a root").is_cleared = true);
    }

    /// Drains a writer in this process, leaves one in another running, and cancels a launch.
    async fn stop_orphan(&self, target: BranchRef, entry: Arc<InstanceEntry>, view: View, cause: &Error) {
        let context = &self.context;
        if let Some(writer) = &view.writer {
            context.holds.keep(&**writer);
            writer.leave();
            let _ = writer.reports().wait_for(|report| matches!(report.phase, Phase::Ended(_))).await;
            context.note_end(&**writer);
        }
        let _turn = entry.launcher_turn.lock().await;
        // Nothing supervises this task, and no restart could follow if it ended here.
        let _ = AssertUnwindSafe(context.options.launcher.reclaim(&target)).catch_unwind().await;
        if view.lifecycle() != LifecycleState::Cold {
            let cold = context.event(&target, LifecycleState::Cold);
            context.events.announce(LifecycleEvent { error: Some(cause.clone()), ..cold });
        }
    }
}
