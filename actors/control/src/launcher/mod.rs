//! Where writers run.
//!
//! A [`Launcher`] starts a writer and gives a `writer_handle` on it. `in_process` is the launcher that runs writers as
//! tasks, and `remote` the handle on a writer in another process.

mod in_process;
mod remote;
mod writer_handle;

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Error, Result};
use dormouse_store::LeaseConflict;
use dormouse_writer::{Profile, Progress};
pub use in_process::InProcessLauncher;
pub use remote::RemoteWriter;
pub(crate) use remote::observe_remote;
pub use writer_handle::{Observed, WriterControl, WriterHandle, WriterInfo};

/// How long a writer that is [reclaimed](Launcher::reclaim) has to stop cleanly, before it is killed.
pub const CLEAN_STOP_TIME: Duration = Duration::from_secs(1);

/// Starts and finds writers. The supervisor has at most one launch or reclaim under way for a branch.
///
/// A host's own wraps an [`InProcessLauncher`], and decides whether, when and with what
/// each writer starts. To run writers in processes, containers or machines of its own, a host implements `WorkerSpawner`.
#[async_trait]
pub trait Launcher: Send + Sync + 'static {
    /// Starts a writer, and returns once it can serve. `progress` renews `warm_deadline`.
    ///
    /// After an error, or if the future is dropped, [`reclaim`](Self::reclaim) is called, unless the
    /// error is [`LaunchError::Held`].
    async fn launch(
        &self,
        target: &BranchRef,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError>;

    /// Starts and warms what may become the branch's next writer, with no lease, while its present one serves.
    ///
    /// The default does nothing, so the whole launch falls within a handoff's freeze.
    async fn prepare(&self, target: &BranchRef, profile: &Profile) -> Result<Candidate> {
        let _ = (target, profile);
        Ok(Candidate::new(()))
    }

    /// As [`launch`](Self::launch), with a candidate that it has prepared. That may have died meanwhile.
    async fn promote(
        &self,
        target: &BranchRef,
        candidate: Candidate,
        progress: Progress,
    ) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        drop(candidate);
        self.launch(target, progress).await
    }

    /// Replaces the workers that it keeps started, since their program may have been upgraded.
    fn replace_spares(&self) {}

    /// The writers that run already, for a supervisor that has just started.
    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>>;

    /// Ends the branch's writer if it still runs, frees its lease if the store allows, and forgets it.
    ///
    /// A writer in another process that a supervisor left running as it shut down is only forgotten.
    async fn reclaim(&self, target: &BranchRef);

    /// Every process or Pod that has been given a branch and still exists, whoever started it and whether or
    /// not it answers.
    async fn workers(&self) -> Result<Vec<Worker>> {
        Ok(Vec::new())
    }

    /// Ends one of the [`workers`](Self::workers), which holds no lease.
    async fn remove(&self, worker: &Worker) {
        let _ = worker;
    }
}

/// A launcher's own handle on a writer-to-be. Dropping it must end that.
#[derive(Debug)]
pub struct Candidate(Box<dyn Any + Send>);

impl Candidate {
    /// Wraps the launcher's handle.
    pub fn new(handle: impl Any + Send) -> Self {
        Self(Box::new(handle))
    }

    /// The handle, if it is of this type.
    pub fn into_inner<T: Any>(self) -> Option<T> {
        self.0.downcast().ok().map(|handle| *handle)
    }
}

/// A process or a Pod that was started to run one writer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Worker {
    /// Its branch.
    pub target: BranchRef,
    /// The id that its lease carries, if it has one. No other worker has the same.
    pub holder: String,
}

impl Worker {
    /// The worker `holder`, which was given `target`.
    pub fn new(target: BranchRef, holder: impl Into<String>) -> Self {
        Self { target, holder: holder.into() }
    }
}

/// Why no writer was started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LaunchError {
    /// Another holder has the lease.
    Held(Box<LeaseConflict>),
    /// Anything else.
    Failed(Error),
}

impl From<Error> for LaunchError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<dormouse_store::Error> for LaunchError {
    fn from(error: dormouse_store::Error) -> Self {
        match error {
            dormouse_store::Error::Held(held) => Self::Held(held),
            other => Self::Failed(other.into()),
        }
    }
}
