//! The typed way to talk to a [`DbSupervisor`] and its instances.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use dormouse_core::sql::{Route, Waker};
use dormouse_core::streams::{StreamEndpoint, StreamWaker};
use dormouse_core::{BranchRef, Error, ErrorCode, Result, boxed};
use dormouse_link::Peers;
use dormouse_store::TimelineId;
use dormouse_writer::Phase;
use ractor::{Actor, ActorRef};
use tokio::sync::{Semaphore, broadcast, oneshot};

use super::actor::{DbSupervisor, SpawnRequest, SupervisorMsg, SupervisorState};
use super::status;
use crate::admission::Admission;
use crate::errors::{evicted, shutting_down};
use crate::instance::{
    Context, HeldInstance, HeldInstanceExt, InstanceEntry, InstanceMsg, Internal, Retired, StopMode, View,
    Waiter, WaiterId,
};
use crate::launcher::WriterHandle;
use crate::options::SupervisorOptions;
use crate::status::{InstanceStatus, LifecycleEvent, LifecycleState, WakeCause, WakeTiming};

/// How many starts may wait at once, on all branches together. Mailboxes have no bound of their own.
const MAX_WAITING_STARTS: usize = 250_000;
/// How many actors are spawned at once. Thousands would fill the runtime's queue, ahead of running databases.
const MAX_SPAWNS: usize = 16;
/// A cheap, cloneable handle on a [`DbSupervisor`].
///
/// Dropping the last one ends the actors. Writers are then left to their launcher.
#[derive(Clone)]
pub struct Supervisor(Arc<Inner>);

struct Inner {
    actor: ActorRef<SupervisorMsg>,
    context: Arc<Context>,
    waiting: Semaphore,
    spawning: Semaphore,
    closing: AtomicBool,
}

impl Supervisor {
    /// Spawns the supervisor and its admission queue, and adopts the writers that the launcher already runs.
    pub async fn spawn(options: SupervisorOptions) -> Result<Self> {
        Self::spawn_actors(options, None).await
    }

    #[boxed]
    pub(super) async fn spawn_actors(options: SupervisorOptions, peers: Option<Peers>) -> Result<Self> {
        let running = options.launcher.list().await?;
        let context = Context::new(options, peers).await;
        let (actor, _) = Actor::spawn(None, DbSupervisor, SupervisorState::new(context.clone()))
            .await
            .expect("its pre_start cannot fail");
        let this = Self(Arc::new(Inner {
            actor,
            context,
            waiting: Semaphore::new(MAX_WAITING_STARTS),
            spawning: Semaphore::new(MAX_SPAWNS),
            closing: AtomicBool::new(false),
        }));
        for writer in running {
            let _ = this.actor(&writer.info().target).await?.cast(Internal::Inherit(writer).into());
        }
        Ok(this)
    }

    /// Watches a writer that already runs, unless its branch has one here or is launching one.
    pub(crate) async fn adopt(&self, writer: Arc<dyn WriterHandle>) -> Result<()> {
        if self.0.closing.load(Ordering::Relaxed) {
            return Err(shutting_down());
        }
        let _ = self.actor(&writer.info().target).await?.cast(Internal::Adopt(writer).into());
        Ok(())
    }

    /// Wakes the branch if it is Cold, and holds it awake. Starts that overlap share one wake.
    ///
    /// For a branch that serves here this waits on no actor and makes no store request. Dropping the
    /// future leaves the queue, unless others wait for the same branch.
    pub async fn start(&self, target: &BranchRef) -> Result<HeldInstance> {
        self.wake_and_hold(target, WakeCause::Start).await
    }

    pub(crate) async fn wake_and_hold(&self, target: &BranchRef, cause: WakeCause) -> Result<HeldInstance> {
        if self.0.closing.load(Ordering::Relaxed) {
            return Err(shutting_down());
        }
        let writer = self.context().writer(target);
        match writer.and_then(|writer| HeldInstance::new(&writer, true, WakeTiming::default())) {
            Some(handle) => Ok(handle),
            None => Box::pin(self.wait_for_start(target, cause)).await,
        }
    }

    pub(super) async fn wait_for_start(&self, target: &BranchRef, cause: WakeCause) -> Result<HeldInstance> {
        let _waiting = self.0.waiting.try_acquire().map_err(|_| {
            Error::new(
                ErrorCode::Overloaded,
                format!("{MAX_WAITING_STARTS} clients already wait for a wake; try again shortly"),
            )
        })?;
        // One id for every try, so that the start keeps its place among the waiters.
        let id = WaiterId::unique();
        loop {
            let mut waiter = GiveUpOnDrop { entry: self.entry(target).await?, id: Some(id) };
            let (reply, answer) = oneshot::channel();
            let _ = waiter.entry.actor.cast(InstanceMsg::Start(Waiter::with_id(id, cause), reply.into()));
            let answer = answer.await;
            waiter.id = None;
            match answer {
                Ok(Ok(started)) => return started,
                Ok(Err(Retired)) => {}
                Err(_) => Self::why_silent(&waiter.entry).await?,
            }
        }
    }

    /// After an actor gave no answer: `Ok` if it had retired, and the cause if it crashed.
    async fn why_silent(entry: &InstanceEntry) -> Result<()> {
        if entry.has_retired() {
            return Ok(());
        }
        let cause = entry.crashed.subscribe().wait_for(Option::is_some).await.ok().flatten();
        Err(cause.unwrap_or_else(shutting_down))
    }

    /// Stops the branch's writer, if this supervisor watches it. Returns Cold, or Active if a start cancelled the stop.
    ///
    /// Every commit that was staged is settled first. Dropping the future does not cancel the stop.
    pub async fn stop(&self, target: &BranchRef, mode: StopMode) -> LifecycleState {
        while let Some(entry) = self.0.context.instances.get(target) {
            let (reply, answer) = oneshot::channel();
            let _ = entry.actor.cast(InstanceMsg::Stop(mode, reply.into()));
            match answer.await {
                Ok(state) => return state,
                // A crashed actor's successor is asked in its place.
                Err(_) if Self::why_silent(&entry).await.is_err() => {}
                Err(_) => break,
            }
        }
        LifecycleState::Cold
    }

    /// What the branch is doing. This wakes nothing, and is never stuck behind a wake or a stop.
    pub async fn status(&self, target: &BranchRef) -> Result<InstanceStatus> {
        status::status(self.context(), target).await
    }

    /// Each change of state from now on. A subscriber that falls 4,096 behind misses the oldest.
    pub fn events(&self) -> broadcast::Receiver<LifecycleEvent> {
        self.0.context.events.subscribe()
    }

    /// Ends this host's writer of a timeline that is being deleted or reset, so that it answers no more reads.
    pub(crate) async fn evict(&self, target: &BranchRef, timeline: TimelineId) {
        // A launch under way may have taken the lease before the timeline ended.
        if let Some(mut view) = self.0.context.instances.get(target).map(|entry| entry.view.subscribe()) {
            let _ = view.wait_for(|view| !view.launching).await;
        }
        if let Some(writer) =
            self.context().writer(target).filter(|writer| writer.info().timeline == timeline)
        {
            writer.kill(evicted(target));
            let _ = writer.reports().wait_for(|report| matches!(report.phase, Phase::Ended(_))).await;
            // So that status shows it too.
            if let Some(mut view) = self.0.context.instances.get(target).map(|entry| entry.view.subscribe()) {
                let has_moved_on =
                    |view: &View| view.state != Some(LifecycleState::Stopping) && !view.has_writer(&writer);
                let _ = view.wait_for(has_moved_on).await;
            }
        }
        self.0.context.crash_backoff.forget(target);
    }

    /// Refuses further starts, and waits until it watches no branch. Writers in this process are stopped as
    /// [`StopMode::Force`] does, and those in others are left running.
    pub async fn shutdown(&self) {
        let context = &self.0.context;
        self.0.closing.store(true, Ordering::Relaxed);
        context.closing.send_replace(true);
        loop {
            let instances = context.instances.states();
            if instances.is_empty() {
                return;
            }
            futures::future::join_all(instances.iter().map(|(target, _)| self.stop(target, StopMode::Force)))
                .await;
        }
    }

    /// The branch's actor, to send messages to directly. It is spawned, Cold, if there is none; then it
    /// stays until it has been sent a start or a stop.
    pub async fn actor(&self, target: &BranchRef) -> Result<ActorRef<InstanceMsg>> {
        Ok(self.entry(target).await?.actor.clone())
    }

    /// The supervisor's own actor.
    pub fn supervisor_actor(&self) -> &ActorRef<SupervisorMsg> {
        &self.0.actor
    }

    /// The admission queue.
    pub fn admission(&self) -> &Admission {
        &self.0.context.admission
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0.context
    }

    async fn entry(&self, target: &BranchRef) -> Result<Arc<InstanceEntry>> {
        if let Some(entry) = self.0.context.instances.get(target) {
            return Ok(entry);
        }
        let _turn = self.0.spawning.acquire().await;
        let (reply, answer) = oneshot::channel();
        let _ = self
            .0
            .actor
            .cast(SupervisorMsg::Spawn(SpawnRequest { target: target.clone(), reply: reply.into() }));
        let mut unclaimed = Unclaimed(Some(answer));
        let entry = unclaimed.0.as_mut().expect("it was just set").await;
        unclaimed.0 = None;
        entry.map_err(|_| shutting_down())
    }
}

#[async_trait]
impl Waker for Supervisor {
    async fn wake(&self, target: &BranchRef) -> Result<Route> {
        self.wake_and_hold(target, WakeCause::Query).await?.into_route()
    }
}

#[async_trait]
impl StreamWaker for Supervisor {
    async fn wake_for_streams(&self, target: &BranchRef) -> Result<Route<dyn StreamEndpoint>> {
        self.wake_and_hold(target, WakeCause::Connection).await?.into_stream_route()
    }
}

impl fmt::Debug for Supervisor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Supervisor")
            .field("instances", &self.0.context.instances.len())
            .finish_non_exhaustive()
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        // Its children end with it.
        self.actor.stop(None);
    }
}

/// Tells the actor if a start's future is dropped.
struct GiveUpOnDrop {
    entry: Arc<InstanceEntry>,
    id: Option<WaiterId>,
}

impl Drop for GiveUpOnDrop {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let _ = self.entry.actor.cast(InstanceMsg::GiveUp(id));
        }
    }
}

/// Lets an actor retire that was spawned for a caller who left before it could send a start.
struct Unclaimed(Option<oneshot::Receiver<Arc<InstanceEntry>>>);

impl Drop for Unclaimed {
    fn drop(&mut self) {
        let Some(mut answer) = self.0.take() else { return };
        // From here on the supervisor's reply fails, and it does this itself.
        answer.close();
        if let Ok(entry) = answer.try_recv() {
            entry.allow_retirement();
        }
    }
}
