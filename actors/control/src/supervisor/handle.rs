//! The typed way to talk to a [`DbSupervisor`](crate::DbSupervisor) and its instances.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use dormouse_core::sql::{Route, Waker};
use dormouse_core::streams::{StreamEndpoint, StreamWaker};
use dormouse_core::{BranchRef, Error, ErrorCode, Result, boxed};
use dormouse_link::Peers;
use dormouse_store::{StoreExt, TimelineId};
use dormouse_writer::Phase;
use futures::FutureExt;
use futures::future::join_all;
use ractor::{ActorCell, ActorRef, Message};
use tokio::sync::{Mutex, Semaphore, broadcast, oneshot};

use super::actor::{Internal as ToRoot, SupervisorMsg};
use super::arrivals::Arrivals;
use super::service::Service;
use super::status;
use super::tree::Tree;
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

/// A cheap, cloneable handle on a [`DbSupervisor`](crate::DbSupervisor) and its children. It outlasts their restarts.
///
/// Dropping the last one ends the actors. Writers are then left to their launcher.
#[derive(Clone)]
pub struct Supervisor(Arc<Inner>);

struct Inner {
    tree: Arc<Tree>,
    waiting: Semaphore,
    arrivals: Arrivals,
    restarting: Mutex<()>,
    closing: AtomicBool,
}

impl Supervisor {
    /// Spawns the tree, and adopts the writers that the launcher already runs.
    pub async fn spawn(options: SupervisorOptions) -> Result<Self> {
        Self::spawn_tree(options, None, None).await
    }

    /// As [`spawn`](Self::spawn), under a host's own actor. That hears of the tree's end, and ends the tree with its own.
    pub async fn spawn_linked(options: SupervisorOptions, parent: ActorCell) -> Result<Self> {
        Self::spawn_tree(options, None, Some(parent)).await
    }

    pub(super) async fn spawn_tree(
        options: SupervisorOptions,
        peers: Option<Peers>,
        parent: Option<ActorCell>,
    ) -> Result<Self> {
        let this = Self(Arc::new(Inner {
            tree: Tree::new(Context::new(options, peers)),
            waiting: Semaphore::new(MAX_WAITING_STARTS),
            arrivals: Arrivals::new(),
            restarting: Mutex::new(()),
            closing: AtomicBool::new(false),
        }));
        this.spawn_root(parent).await?;
        Ok(this)
    }

    #[boxed]
    async fn spawn_root(&self, parent: Option<ActorCell>) -> Result<()> {
        let running = self.context().options.launcher.list().await?;
        self.0.tree.spawn_root(parent).await?;
        for writer in running {
            let _ = self.actor(&writer.info().target).await?.cast(Internal::Inherit(writer).into());
        }
        Ok(())
    }

    /// Spawns the tree again after its root has ended, under `parent` if one is given. If the root runs, this does nothing.
    ///
    /// It first waits for the old tree's writers in this process to drain, which takes up to `drain_deadline`.
    pub async fn restart(&self, parent: Option<ActorCell>) -> Result<()> {
        let _turn = self.0.restarting.lock().await;
        let is_answering = self.0.tree.is_answering().await;
        self.0.tree.until_cleared().await;
        if self.0.closing.load(Ordering::Relaxed) {
            return Err(shutting_down());
        }
        if is_answering { Ok(()) } else { self.spawn_root(parent).await }
    }

    /// Whether the root runs, and no shutdown has begun.
    pub fn is_running(&self) -> bool {
        self.0.tree.is_running() && !self.0.closing.load(Ordering::Relaxed)
    }

    /// Waits until the root has been stopped or killed or has crashed, and gives the error that starts get from then on.
    pub async fn ended(&self) -> Error {
        self.0.tree.cause_of_end(&self.0.tree.actor()).await
    }

    /// Runs `work` under the root, and afresh after each crash, until the result is dropped.
    pub(crate) fn supervise<F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        work: impl Fn() -> F + Send + Sync + 'static,
    ) -> Service {
        self.0.tree.add_service(name, Arc::new(move || work().boxed()))
    }

    pub(super) fn tree(&self) -> &Tree {
        &self.0.tree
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
        // One waiter for every try, so that the start keeps its place and its time.
        let mut waiter = Waiter::new(cause);
        waiter.records_wake = true;
        let instance = loop {
            let mut guard = GiveUpOnDrop { entry: self.entry(target).await?, id: Some(waiter.id) };
            let (reply, answer) = oneshot::channel();
            let _ = guard.entry.actor.cast(InstanceMsg::Start(waiter.clone(), reply.into()));
            let answer = answer.await;
            guard.id = None;
            match answer {
                Ok(Ok(started)) => break started?.received_after(waiter.since.elapsed()),
                Ok(Err(Retired)) => {}
                Err(_) => Self::why_silent(&guard.entry).await?,
            }
        };
        if !instance.coalesced() {
            instance.timing().record(self.context().options.store.env().metrics());
        }
        Ok(instance)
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
        while let Some(entry) = self.context().instances.get(target) {
            let (reply, answer) = oneshot::channel();
            let _ = entry.actor.cast(InstanceMsg::Stop(mode, reply.into()));
            match answer.await {
                Ok(LifecycleState::Cold) => break,
                Ok(state) => return state,
                // A crashed actor's successor is asked in its place.
                Err(_) if Self::why_silent(&entry).await.is_err() => {}
                Err(_) => break,
            }
        }
        // If the root has ended, the writer may still be draining.
        self.0.tree.until_cleared().await;
        self.context().holds.forget(target);
        LifecycleState::Cold
    }

    /// What the branch is doing. This wakes nothing, and is never stuck behind a wake or a stop.
    pub async fn status(&self, target: &BranchRef) -> Result<InstanceStatus> {
        status::status(self.context(), target).await
    }

    /// Each change of state from now on. A subscriber that falls 4,096 behind misses the oldest.
    pub fn events(&self) -> broadcast::Receiver<LifecycleEvent> {
        self.context().events.receiver()
    }

    /// Sends `actor` each change of state from now on, until that actor ends. It misses none, also across a restart.
    pub fn subscribe<M: Message + From<LifecycleEvent>>(&self, actor: ActorRef<M>) {
        self.context().events.subscribe(actor);
    }

    /// Ends this host's writer of a timeline that is being deleted or reset, so that it answers no more reads.
    pub(crate) async fn evict(&self, target: &BranchRef, timeline: TimelineId) {
        // A launch under way may have taken the lease before the timeline ended.
        if let Some(mut view) = self.context().instances.get(target).map(|entry| entry.view.subscribe()) {
            let _ = view.wait_for(|view| !view.launching).await;
        }
        if let Some(writer) =
            self.context().writer(target).filter(|writer| writer.info().timeline == timeline)
        {
            writer.kill(evicted(target));
            let _ = writer.reports().wait_for(|report| matches!(report.phase, Phase::Ended(_))).await;
            // So that status shows it too.
            if let Some(mut view) = self.context().instances.get(target).map(|entry| entry.view.subscribe()) {
                let has_moved_on =
                    |view: &View| view.state != Some(LifecycleState::Stopping) && !view.has_writer(&writer);
                let _ = view.wait_for(has_moved_on).await;
            }
        }
        self.context().crash_backoff.forget(target);
    }

    /// Refuses further starts, and waits until it watches no branch. Writers in this process are stopped as
    /// [`StopMode::Force`] does, and those in others are left running.
    ///
    /// It fails if a writer in this process could not flush its log or give its lease back. No acknowledged commit is lost
    /// by that, and every other writer has stopped all the same.
    pub async fn shutdown(&self) -> Result<()> {
        let context = self.context();
        self.0.closing.store(true, Ordering::Relaxed);
        context.closing.send_replace(true);
        loop {
            let instances = context.instances.states();
            if instances.is_empty() {
                break;
            }
            join_all(instances.iter().map(|(target, _)| self.stop(target, StopMode::Force))).await;
        }
        self.0.tree.until_cleared().await;

        let failures = context.unclean_stops.lock().clone();
        let Some(first) = failures.first() else { return Ok(()) };
        let others = match failures.len() - 1 {
            0 => String::new(),
            count => format!(" (and {count} more)"),
        };
        let message = format!(
            "{first}{others}; no acknowledged commit is lost, but the next wake may wait for the lease or have more to read"
        );
        Err(Error::new(ErrorCode::Unavailable, message))
    }

    /// The branch's actor, to send messages to directly. It is spawned, Cold, if there is none; then it
    /// stays until it has been sent a start or a stop.
    pub async fn actor(&self, target: &BranchRef) -> Result<ActorRef<InstanceMsg>> {
        Ok(self.entry(target).await?.actor.clone())
    }

    /// The root. A [restart](Self::restart) gives another.
    pub fn supervisor_actor(&self) -> ActorRef<SupervisorMsg> {
        self.0.tree.actor()
    }

    /// The admission queue.
    pub fn admission(&self) -> &Admission {
        &self.context().admission
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0.tree.context
    }

    async fn entry(&self, target: &BranchRef) -> Result<Arc<InstanceEntry>> {
        if let Some(entry) = self.context().instances.get(target) {
            return Ok(entry);
        }
        let arrival = self.0.arrivals.arrive(self.admission(), target);
        let _turn = arrival.turn().await;
        let root = self.0.tree.actor();
        let (reply, answer) = oneshot::channel();
        let _ = root.cast(ToRoot::Spawn(target.clone(), reply.into()).into());
        let mut unclaimed = Unclaimed(Some(answer));
        let entry = unclaimed.0.as_mut().expect("it was just set").await;
        unclaimed.0 = None;
        match entry {
            Ok(entry) => Ok(entry),
            Err(_) => Err(self.0.tree.cause_of_end(&root).await),
        }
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
            .field("instances", &self.context().instances.len())
            .finish_non_exhaustive()
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.tree.abandon();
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
