//! Workers that a host starts in its own way: as systemd units, containers or micro-VMs.

mod adapter;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Result};
use dormouse_writer::Profile;

pub use self::adapter::hosted_launcher;
use crate::variables::{HOLDER_VARIABLE, PROFILE_VARIABLE, URL_VARIABLE};

/// Starts, lists and stops a host's own kind of worker. Dormouse does all else: it gives each worker its branch over the
/// network, retries, hands over, and adopts running workers after a restart.
///
/// A worker is a program that calls `ControllerBuilder::run_worker`. It exits by itself when its branch sleeps, and must
/// not be restarted. `examples/own_launcher.rs` has a whole spawner.
#[async_trait]
pub trait WorkerSpawner: Send + Sync + 'static {
    /// Starts a worker, and returns the URL at which it will listen, as `http://HOST:PORT`. The worker's environment must
    /// have the [`variables`](WorkerSpec::variables) for that URL.
    ///
    /// It need not wait for the worker to listen. After an error, or if the future is dropped,
    /// [`stop`](Self::stop) is called.
    async fn start(&self, worker: &WorkerSpec) -> Result<String>;

    /// Every worker that has been started for this store and has not exited, also by an earlier controller.
    async fn list(&self) -> Result<Vec<RunningWorker>>;

    /// Kills a worker, and returns once it has exited. A worker that is gone, or never started, is no error.
    async fn stop(&self, id: &str) -> Result<()>;
}

/// The worker that is wanted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WorkerSpec {
    /// A UUID that no other worker has had.
    pub id: String,
    /// The branch that it will run.
    pub target: BranchRef,
    /// The memory and CPU that it should get.
    pub profile: Profile,
}

impl WorkerSpec {
    /// The variables that make a program this worker, listening at `url`. None of them is secret.
    ///
    /// It listens on loopback if that is the URL's host, and otherwise on every interface.
    pub fn variables(&self, url: &str) -> Vec<(&'static str, String)> {
        vec![
            (HOLDER_VARIABLE, self.id.clone()),
            (URL_VARIABLE, url.to_owned()),
            (PROFILE_VARIABLE, self.profile.name.clone()),
        ]
    }
}

/// A worker that a [`WorkerSpawner`] lists.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RunningWorker {
    /// Its [`WorkerSpec::id`].
    pub id: String,
    /// Its [`WorkerSpec::target`].
    pub target: BranchRef,
    /// What [`WorkerSpawner::start`] returned for it.
    pub url: String,
}

impl RunningWorker {
    /// The worker `id`, which runs `target` and listens at `url`.
    pub fn new(id: impl Into<String>, target: BranchRef, url: impl Into<String>) -> Self {
        Self { id: id.into(), target, url: url.into() }
    }
}
