//! Gives workers their branches, and keeps track of which worker runs which.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_control::{
    CLEAN_STOP_TIME, Candidate, LaunchError, Launcher, RemoteWriter, Worker, WriterHandle,
};
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_link::{Ending, Peers, Remote, Role};
use dormouse_store::{Branch, BranchExt, Store, StoreExt};
use dormouse_writer::{Drain, Profile, Profiles, Progress};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

use crate::protocol::{self, Assignment, Notice, Order};
use crate::spares::Spares;
use crate::spawner::{IdleWorker, ListedWorker, Purpose, Spawner, WorkerHandle};

/// How long a worker has to confirm its assignment, or to answer a controller that has just started. A worker that
/// misses its adoption is adopted when its branch is next asked for, or by the reconciler.
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// How long to wait for a killed worker to be gone, and then for the store.
const RECLAIM_TIME: Duration = Duration::from_secs(1);
/// How often in a row a worker or the lease may go to another launcher before the record shows a winner.
const MAX_ATTEMPTS: u32 = 8;
/// How many workers a controller that has just started calls at once.
const CONCURRENT_ADOPTIONS: usize = 256;

/// What a [`WorkerLauncher`] needs beside its spawner.
#[derive(Clone, Debug)]
pub struct LauncherOptions {
    /// The controller's store.
    pub store: Store,
    /// How the controller reaches its workers' writers.
    pub peers: Peers,
    /// The sizes that workers can have. Spares have the default one.
    pub profiles: Profiles,
    /// How many workers to keep started.
    pub spare_workers: usize,
}

/// The [`Launcher`] that runs each writer in a worker. Dropping it leaves the workers that serve running.
pub struct WorkerLauncher<S: Spawner> {
    spawner: Arc<S>,
    store: Store,
    peers: Peers,
    profiles: Profiles,
    spares: Arc<Spares<S::Worker>>,
    running: Mutex<BTreeMap<BranchRef, Running<S::Worker>>>,
    tasks: Mutex<JoinSet<()>>,
}

/// A worker that has been given its branch.
#[derive(Clone)]
struct Running<W> {
    worker: W,
    reach: Reach,
}

/// How a worker is asked to stop.
#[derive(Clone)]
enum Reach {
    /// It is not ready yet. This is closed once it has ended.
    Channel(mpsc::Sender<Order>),
    Link(Arc<Remote>),
}

/// What one attempt at a launch starts from.
struct Attempt<W: WorkerHandle> {
    branch: Branch,
    idle: IdleWorker<W>,
    /// How long it took to get the worker.
    worker_time: Duration,
    /// How much longer the record took.
    record_time: Duration,
}

impl<S: Spawner> WorkerLauncher<S> {
    /// Begins to start the spares.
    pub fn new(spawner: S, options: LauncherOptions) -> Self {
        Self::with_spare(spawner, options, None)
    }

    /// The same, with a worker that has been started already.
    pub(crate) fn with_spare(
        spawner: S,
        options: LauncherOptions,
        spare: Option<IdleWorker<S::Worker>>,
    ) -> Self {
        let launcher = Self {
            spawner: Arc::new(spawner),
            store: options.store,
            peers: options.peers,
            profiles: options.profiles,
            spares: Arc::new(Spares::new(options.spare_workers)),
            running: Mutex::default(),
            tasks: Mutex::default(),
        };
        if let Some(spare) = spare {
            launcher.spares.offer(spare);
        }
        launcher.refill_spares();
        launcher
    }

    fn in_background(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }

    fn spare_profile(&self) -> &Profile {
        self.profiles.of(&Default::default())
    }

    fn refill_spares(&self) {
        for _ in 0..self.spares.begin_starts() {
            let spawner = self.spawner.clone();
            let spares = self.spares.clone();
            let profile = self.spare_profile().clone();
            self.in_background(async move {
                let spare = spawner.spawn(Purpose::Spare, &profile).await.unwrap_or_else(|error| {
                    tracing::warn!(%error, "a spare worker did not start");
                    None
                });
                spares.finish_start(spare);
            });
        }
    }

    /// The candidate, or else a spare of the right size, or else a new worker.
    async fn idle_worker(
        &self,
        candidate: Option<IdleWorker<S::Worker>>,
        purpose: Purpose<'_>,
        profile: &Profile,
    ) -> Result<Option<IdleWorker<S::Worker>>> {
        if let Some(candidate) = candidate.and_then(IdleWorker::if_alive) {
            return Ok(Some(candidate));
        }
        if profile == self.spare_profile()
            && let Some(spare) = self.spares.take()
        {
            return Ok(Some(spare));
        }
        self.spawner.spawn(purpose, profile).await
    }

    /// The record that this host remembers, which may be stale, or else the store's.
    async fn cached_record(&self, target: &BranchRef) -> dormouse_store::Result<Branch> {
        match self.store.records().take_cached(target) {
            Some(branch) => Ok(branch),
            None => self.store.catalog().free_record(target).await,
        }
    }

    /// Gets the record and an [interchangeable](Spawner::INTERCHANGEABLE) worker side by side.
    async fn record_beside_worker(
        &self,
        target: &BranchRef,
        candidate: Option<IdleWorker<S::Worker>>,
    ) -> Result<Option<Attempt<S::Worker>>, LaunchError> {
        let began = Instant::now();
        let timed_worker = async {
            let idle = self.idle_worker(candidate, Purpose::Spare, self.spare_profile()).await;
            (idle, began.elapsed())
        };
        let (record, (idle, worker_time)) = tokio::join!(self.cached_record(target), timed_worker);
        let branch = match record {
            Ok(branch) => branch,
            Err(error) => {
                if let Ok(Some(unused)) = idle {
                    self.spares.offer(unused);
                }
                return Err(error.into());
            }
        };
        let record_time = began.elapsed().saturating_sub(worker_time);
        Ok(idle?.map(|idle| Attempt { branch, idle, worker_time, record_time }))
    }

    /// Gets the record first, so that no worker is spent on a branch whose lease is held.
    async fn record_then_worker(
        &self,
        target: &BranchRef,
        candidate: Option<IdleWorker<S::Worker>>,
    ) -> Result<Option<Attempt<S::Worker>>, LaunchError> {
        let began = Instant::now();
        let branch = if candidate.is_some() {
            // The worker has been spent already, so a stale record costs little.
            self.cached_record(target).await?
        } else {
            self.store.catalog().free_record(target).await?
        };
        let record_time = began.elapsed();
        let profile = if S::INTERCHANGEABLE {
            self.spare_profile()
        } else {
            self.profiles.of(&branch.record().settings.tuning)
        };
        let idle = self.idle_worker(candidate, Purpose::Writer(&branch), profile).await?;
        let worker_time = began.elapsed().saturating_sub(record_time);
        Ok(idle.map(|idle| Attempt { branch, idle, worker_time, record_time }))
    }

    async fn launch_with_retries(
        &self,
        target: &BranchRef,
        mut candidate: Option<IdleWorker<S::Worker>>,
        progress: &Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        for number in 0..MAX_ATTEMPTS {
            let attempt = if S::INTERCHANGEABLE && number == 0 {
                self.record_beside_worker(target, candidate.take()).await?
            } else {
                self.record_then_worker(target, candidate.take()).await?
            };
            if let Some(attempt) = attempt
                && let Some(writer) = self.assign(attempt, progress).await?
            {
                return Ok(writer);
            }
            self.running.lock().remove(target);
            self.store.env().back_off(number).await;
        }
        let message = format!("no worker has come to serve {target}; try again");
        Err(Error::new(ErrorCode::Unavailable, message).into())
    }

    /// Gives the worker its branch, and waits until it serves. None if the worker was lost before it began, found the
    /// lease held, or was stopped at once by another replica.
    async fn assign(
        &self,
        attempt: Attempt<S::Worker>,
        progress: &Progress,
    ) -> Result<Option<Arc<dyn WriterHandle>>> {
        let Attempt { branch, idle, worker_time, record_time } = attempt;
        let IdleWorker { worker, mut channel } = idle;
        let target = branch.target();
        let mut assignment = Assignment::write(&branch);
        self.spawner.register(&worker, &branch, &mut assignment);
        let (orders, pending_orders) = mpsc::channel(1);
        let (noticed, mut notices) = mpsc::unbounded_channel();
        // Tracked before it can take the lease, so that the reclaim after a dropped launch frees that lease. From here
        // on it is the reclaim's to end, and if there is none it stops by itself.
        let worker = worker.keep();
        self.track(target, &worker, Reach::Channel(orders));
        channel.send(&assignment).await;
        let store = self.store.clone();
        let exiting = worker.clone();
        self.in_background(async move {
            protocol::relay(channel, pending_orders, noticed, &store).await;
            exiting.wait().await;
        });

        // It may have hung, or lost its node, while it waited. If it runs after all, the lease decides.
        let Ok(Some(Notice::Progress)) = timeout(ANSWER_TIME, notices.recv()).await else {
            kill_and_wait(&worker).await;
            return Ok(None);
        };
        progress.report();
        let Some(outcome) = protocol::until_ready(&mut notices, progress).await else {
            return Err(worker.crash_error().await);
        };

        let serving = match outcome {
            Ok(Some(serving)) => serving,
            // It has given back what it took, so there is nothing to reclaim.
            refused => {
                self.running.lock().remove(target);
                worker.dismiss();
                return refused.map(|_| None);
            }
        };
        let began_to_connect = Instant::now();
        let remote = match self.peers.connect(target, &serving.endpoint, Role::Supervisor).await {
            Ok(remote) => remote,
            Err(_) if self.store.records().has_left(target, &serving.endpoint).await => return Ok(None),
            Err(error) => return Err(error),
        };
        self.track(target, &worker, Reach::Link(remote.clone()));
        let process_start = worker_time + serving.engine_start + began_to_connect.elapsed();
        Ok(Some(RemoteWriter::launched(remote, process_start, record_time + serving.cache_warm)))
    }

    fn track(&self, target: &BranchRef, worker: &S::Worker, reach: Reach) {
        self.running.lock().insert(target.clone(), Running { worker: worker.clone(), reach });
    }

    /// None if the worker does not answer in time, or another has its address by now.
    async fn reconnect(&self, listed: ListedWorker<S::Worker>) -> Option<(S::Worker, Arc<Remote>)> {
        let connect = self.peers.connect(&listed.target, &listed.endpoint, Role::Supervisor);
        let remote = timeout(ANSWER_TIME, connect).await.ok()?.ok()?;
        (remote.status().holder == listed.holder).then_some((listed.handle, remote))
    }
}

impl Reach {
    /// Returns once the worker's writer has ended, or has been left running.
    async fn ask_to_stop(&self) {
        match self {
            Self::Channel(orders) => {
                let _ = orders.send(Order::Cancel).await;
                orders.closed().await;
            }
            Self::Link(remote) if remote.ending().is_none() => {
                remote.drain(Drain::Force);
                remote.ended().await;
            }
            Self::Link(_) => {}
        }
    }
}

async fn kill_and_wait(worker: &impl WorkerHandle) {
    worker.kill();
    let _ = timeout(RECLAIM_TIME, worker.wait()).await;
}

#[async_trait]
impl<S: Spawner> Launcher for WorkerLauncher<S> {
    async fn launch(
        &self,
        target: &BranchRef,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        self.promote(target, Candidate::new(()), progress).await
    }

    /// It takes no spare, which may be of an earlier release.
    async fn prepare(&self, target: &BranchRef, profile: &Profile) -> Result<Candidate> {
        let Some(mut idle) = self.spawner.spawn(Purpose::Candidate(target), profile).await? else {
            let message = format!("the candidate for {target} was removed as it started; try again");
            return Err(Error::new(ErrorCode::Unavailable, message));
        };
        idle.channel.send(&Assignment::warm(target, &profile.name)).await;
        match protocol::until_warmed(&mut idle.channel).await {
            Some(warmed) => warmed.map(|()| Candidate::new(idle)),
            None => Err(idle.worker.crash_error().await),
        }
    }

    async fn promote(
        &self,
        target: &BranchRef,
        candidate: Candidate,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        let launched = self.launch_with_retries(target, candidate.into_inner(), &progress).await;
        // Only now, so that the start of another worker does not slow this wake.
        self.refill_spares();
        launched
    }

    fn replace_spares(&self) {
        self.spares.clear();
        self.refill_spares();
    }

    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>> {
        let calls = futures::stream::iter(self.spawner.list().await).map(|listed| self.reconnect(listed));
        let answers: Vec<_> = calls.buffered(CONCURRENT_ADOPTIONS).collect().await;
        let mut found: Vec<_> = answers.into_iter().flatten().collect();
        // A branch's latest writer comes last, and replaces the earlier ones, which it has fenced.
        found.sort_by_key(|(_, remote)| (remote.status().timeline, remote.status().epoch));
        let mut latest = BTreeMap::new();
        for (worker, remote) in found {
            let target = remote.target().clone();
            self.track(&target, &worker, Reach::Link(remote.clone()));
            latest.insert(target, RemoteWriter::found(remote));
        }
        Ok(latest.into_values().collect())
    }

    async fn reclaim(&self, target: &BranchRef) {
        let Some(Running { worker, reach }) = self.running.lock().get(target).cloned() else { return };
        // Asked first, so that a warm which gives way after it has the lease leaves a clean record.
        let _ = timeout(CLEAN_STOP_TIME, reach.ask_to_stop()).await;
        let ending = match reach {
            Reach::Channel(_) => None,
            Reach::Link(remote) => remote.ending(),
        };
        // A worker that reported its end still owes its other callers that report, and then exits.
        if !matches!(ending, Some(Ending::Reported | Ending::LeftRunning)) {
            kill_and_wait(&worker).await;
            // If this fails, other hosts wait for the lease to run out.
            let _ = timeout(RECLAIM_TIME, self.store.catalog().free_record(target)).await;
        }
        self.running.lock().remove(target);
    }

    async fn workers(&self) -> Result<Vec<Worker>> {
        let listed = self.spawner.list().await;
        Ok(listed.into_iter().map(|listed| Worker::new(listed.target, listed.holder)).collect())
    }

    async fn remove(&self, worker: &Worker) {
        let listed = self.spawner.list().await;
        if let Some(found) = listed.into_iter().find(|listed| listed.holder == worker.holder) {
            kill_and_wait(&found.handle).await;
        }
    }
}

impl<S: Spawner> fmt::Debug for WorkerLauncher<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerLauncher").field("running", &self.running.lock().len()).finish_non_exhaustive()
    }
}
