//! A host's [`WorkerSpawner`], as the [`Spawner`] that the launcher needs.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_control::Launcher;
use dormouse_core::{Error, ErrorCode, Result, format_duration};
use dormouse_link::{Channel, Peers};
use dormouse_store::{Branch, Store, StoreExt};
use dormouse_writer::{Profile, watch};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::{RunningWorker, WorkerSpawner, WorkerSpec};
use crate::launcher::{LauncherOptions, WorkerLauncher};
use crate::protocol::Assignment;
use crate::spawner::{IdleWorker, KillOnDrop, ListedWorker, Purpose, Spawner, WorkerHandle};

/// The wait before a worker that does not listen yet is called again. It doubles up to [`LONGEST_PAUSE`].
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How often the list is read for a worker that has closed its channel, to see it gone.
const EXIT_CHECKS: u32 = 5;

/// The launcher whose workers `spawner` starts. It keeps no spares, since a worker is started for its branch.
///
/// It fails if the workers cannot be listed. A worker that does not answer shortly before `warm_deadline` is given up.
pub async fn hosted_launcher(
    spawner: Arc<dyn WorkerSpawner>,
    options: LauncherOptions,
    warm_deadline: Duration,
) -> Result<impl Launcher> {
    spawner.list().await.map_err(|error| error.context("cannot list the workers"))?;
    let adapter = Adapter {
        spawner,
        store: options.store.clone(),
        peers: options.peers.clone(),
        start_timeout: warm_deadline - warm_deadline / 10,
    };
    Ok(WorkerLauncher::new(adapter, LauncherOptions { spare_workers: 0, ..options }))
}

struct Adapter {
    spawner: Arc<dyn WorkerSpawner>,
    store: Store,
    peers: Peers,
    start_timeout: Duration,
}

impl Adapter {
    fn handle(&self, id: String) -> Hosted {
        Hosted { spawner: self.spawner.clone(), store: self.store.clone(), id, stopping: Arc::default() }
    }

    /// Calls the worker until it answers. None if another worker listens at its URL.
    ///
    /// `waiting_for` is kept up to date with what holds the start up.
    async fn claim(&self, worker: &Hosted, url: &str, waiting_for: &mut String) -> Result<Option<Channel>> {
        let mut pause = FIRST_PAUSE;
        loop {
            match self.peers.claim_worker(url, &worker.id).await {
                Ok(channel) => return Ok(channel),
                Err(cause) => *waiting_for = format!("it cannot be reached at {url}: {cause}"),
            }
            if pause == LONGEST_PAUSE && worker.has_exited().await {
                return Err(worker.crash_error().await);
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

#[async_trait]
impl Spawner for Adapter {
    type Worker = Hosted;

    const INTERCHANGEABLE: bool = false;

    async fn spawn(&self, purpose: Purpose<'_>, profile: &Profile) -> Result<Option<IdleWorker<Hosted>>> {
        let target = match purpose {
            Purpose::Candidate(target) => target,
            Purpose::Writer(branch) => branch.target(),
            Purpose::Spare => unreachable!("this launcher keeps no spares"),
        };
        let spec =
            WorkerSpec { id: self.store.env().uuid(), target: target.clone(), profile: profile.clone() };
        let worker = KillOnDrop::new(self.handle(spec.id.clone()));
        let mut waiting_for = "the spawner has not returned".to_owned();
        let started = async {
            let failed = |error: Error| error.context(format_args!("cannot start a worker for {target}"));
            let url = self.spawner.start(&spec).await.map_err(failed)?;
            let Some(channel) = self.claim(&worker, &url, &mut waiting_for).await? else { return Ok(None) };
            IdleWorker::when_started(worker, channel).await.map(Some)
        };
        timeout(self.start_timeout, started).await.unwrap_or_else(|_| {
            let limit = format_duration(self.start_timeout);
            let message = format!(
                "the worker for {target} did not start in {limit} ({waiting_for}); if it is only slow, raise warm_deadline"
            );
            Err(Error::new(ErrorCode::WarmTimeout, message))
        })
    }

    /// The host's spawner has listed it since its start.
    fn register(&self, _: &Hosted, _: &Branch, _: &mut Assignment) {}

    async fn list(&self) -> Vec<ListedWorker<Hosted>> {
        let running = self.spawner.list().await.unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot list the workers");
            Vec::new()
        });
        let listed = |RunningWorker { id, target, url }| ListedWorker {
            handle: self.handle(id.clone()),
            target,
            holder: id,
            endpoint: url,
        };
        running.into_iter().map(listed).collect()
    }
}

#[derive(Clone)]
struct Hosted {
    spawner: Arc<dyn WorkerSpawner>,
    store: Store,
    id: String,
    /// Set by the first kill, and closed once that has been carried out.
    stopping: Arc<OnceLock<watch::Receiver<()>>>,
}

impl Hosted {
    /// False if that cannot be told.
    async fn has_exited(&self) -> bool {
        self.spawner.list().await.is_ok_and(|running| running.iter().all(|worker| worker.id != self.id))
    }

    /// This host then does not wait for the worker's lease to run out.
    fn note_end(&self, cause: &str) {
        self.store.leases().note_end(&self.id, cause, true);
    }
}

#[async_trait]
impl WorkerHandle for Hosted {
    fn is_alive(&self) -> bool {
        self.stopping.get().is_none()
    }

    fn kill(&self) {
        // With no runtime the process is ending. A worker that has no branch exits when its channel closes.
        let Ok(runtime) = Handle::try_current() else { return };
        self.stopping.get_or_init(|| {
            let (stopping, stopped) = watch::channel(());
            let this = self.clone();
            runtime.spawn(async move {
                match this.spawner.stop(&this.id).await {
                    Ok(()) => this.note_end("its worker was stopped"),
                    Err(error) => tracing::warn!(%error, "cannot stop the worker {}", this.id),
                }
                drop(stopping);
            });
            stopped
        });
    }

    async fn wait(&self) {
        if let Some(stopped) = self.stopping.get() {
            let _ = stopped.clone().changed().await;
            return;
        }
        // Its channel may also have been closed by the network, so only the list can tell.
        for _ in 0..EXIT_CHECKS {
            sleep(LONGEST_PAUSE).await;
            if self.has_exited().await {
                return self.note_end("its worker exited");
            }
        }
    }

    async fn crash_error(&self) -> Error {
        let message = format!(
            "the worker {} ended before it was ready; see its output, and check that it calls `run_worker` with its \
             variables",
            self.id
        );
        Error::new(ErrorCode::Crashed, message)
    }
}
