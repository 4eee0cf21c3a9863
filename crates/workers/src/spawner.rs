//! All that differs between kinds of worker: how one is started, listed and ended.

use std::ops::Deref;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Error, Result};
use dormouse_link::Channel;
use dormouse_store::Branch;
use dormouse_writer::Profile;
use futures::FutureExt;

use crate::protocol::{self, Assignment};

/// Starts and lists workers for a [`WorkerLauncher`](crate::WorkerLauncher).
#[async_trait]
pub trait Spawner: Send + Sync + 'static {
    /// Its handle on one worker.
    type Worker: WorkerHandle;

    /// Whether its workers are cheap and all alike, as processes are, so that one can be started before the branch's
    /// record is read. A Pod is not: its name and its size come from that record.
    const INTERCHANGEABLE: bool;

    /// Starts a worker, and waits until it can take an assignment. If the future is dropped, the worker is killed.
    ///
    /// None if another launcher took the worker, or it was removed as it started.
    async fn spawn(
        &self,
        purpose: Purpose<'_>,
        profile: &Profile,
    ) -> Result<Option<IdleWorker<Self::Worker>>>;

    /// Sees to it that [`list`](Self::list) will show a worker that is about to be sent `assignment`.
    fn register(&self, worker: &Self::Worker, branch: &Branch, assignment: &mut Assignment);

    /// Every worker that has been given a branch and still exists, whoever started it.
    async fn list(&self) -> Vec<ListedWorker<Self::Worker>>;
}

/// Ends one worker. Clones refer to the same worker.
#[async_trait]
pub trait WorkerHandle: Clone + Send + Sync + 'static {
    /// Whether it still runs, as far as is known.
    fn is_alive(&self) -> bool;

    /// Begins to end it. This is safe to repeat.
    fn kill(&self);

    /// Called in place of [`kill`](Self::kill) for a worker that has refused its branch, and exits by itself.
    fn dismiss(&self) {}

    /// Waits for the exit of a worker that was killed or has closed its channel, if that can be seen from here.
    async fn wait(&self) {}

    /// Says why a worker closed its channel before it was ready.
    async fn crash_error(&self) -> Error;
}

/// What a worker is started for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// For any branch.
    Spare,
    /// To warm for a handoff of this branch.
    Candidate(&'a BranchRef),
    /// To be the next writer after the one that this record shows.
    Writer(&'a Branch),
}

/// A worker that a [`Spawner`] lists.
#[derive(Debug)]
pub struct ListedWorker<W> {
    /// The handle on it.
    pub handle: W,
    /// Its branch.
    pub target: BranchRef,
    /// The id that its lease carries.
    pub holder: String,
    /// Where it listens.
    pub endpoint: String,
}

/// Kills a worker when it is dropped, unless the worker was [kept](Self::keep).
#[derive(Debug)]
pub struct KillOnDrop<W: WorkerHandle> {
    worker: W,
    is_kept: bool,
}

impl<W: WorkerHandle> KillOnDrop<W> {
    /// Guards `worker`.
    pub fn new(worker: W) -> Self {
        Self { worker, is_kept: false }
    }

    /// Leaves the worker running.
    pub fn keep(mut self) -> W {
        self.is_kept = true;
        self.worker.clone()
    }
}

impl<W: WorkerHandle> Deref for KillOnDrop<W> {
    type Target = W;

    fn deref(&self) -> &W {
        &self.worker
    }
}

impl<W: WorkerHandle> Drop for KillOnDrop<W> {
    fn drop(&mut self) {
        if !self.is_kept {
            self.worker.kill();
        }
    }
}

/// A worker that waits for its branch. Dropping this kills it.
#[derive(Debug)]
pub struct IdleWorker<W: WorkerHandle> {
    pub(crate) worker: KillOnDrop<W>,
    pub(crate) channel: Channel,
}

impl<W: WorkerHandle> IdleWorker<W> {
    /// Waits until the worker at the other end of `channel` says that it can take an assignment.
    pub async fn when_started(worker: KillOnDrop<W>, mut channel: Channel) -> Result<Self> {
        match protocol::until_started(&mut channel).await {
            Some(started) => started.map(|()| Self { worker, channel }),
            None => Err(worker.crash_error().await),
        }
    }

    /// None if it has died while it waited.
    pub(crate) fn if_alive(mut self) -> Option<Self> {
        // An idle worker says nothing, so a read that returns at once has met the channel's end.
        let is_alive = self.worker.is_alive() && self.channel.next::<()>().now_or_never().is_none();
        is_alive.then_some(self)
    }
}
