//! Workers that are processes on the controller's own host.

mod child;
mod command;
#[cfg(target_os = "linux")]
mod parent_death;

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_control::Launcher;
use dormouse_core::{Error, ErrorCode, Result};
use dormouse_store::{Branch, StoreExt};
use dormouse_writer::Profile;
use tokio::time::{sleep, timeout};

use self::child::{Child, channel_over, stdin_channel};
pub use self::command::WorkerCommand;
use crate::launcher::{LauncherOptions, WorkerLauncher};
use crate::protocol::Assignment;
use crate::registry::{Entry, Registry};
use crate::spawner::{IdleWorker, KillOnDrop, ListedWorker, Purpose, Spawner, WorkerHandle};
use crate::worker::{Outcome, Setup, run_as_child};

/// How long the first worker has to show that the command starts one.
const START_TIME: Duration = Duration::from_secs(20);
/// How often to look whether a process that is not our child has gone.
const POLL_EVERY: Duration = Duration::from_millis(2);

/// The launcher whose workers `command` starts. It fails if the command does not give a worker in time.
pub async fn process_launcher(command: WorkerCommand, options: LauncherOptions) -> Result<impl Launcher> {
    let identity = options.store.cluster().identity().await?.clone();
    let Ok(first) = timeout(START_TIME, start(&command)).await else {
        let message = format!("{command:?} did not start as a worker; it must call `run_worker` at once");
        return Err(Error::invalid(message));
    };
    let first = first?;
    let spawner = ProcessSpawner { command, key: identity.key, registry: Registry::open(&identity.id) };
    Ok(WorkerLauncher::with_spare(spawner, options, Some(first)))
}

/// Runs this process as a worker that such a launcher has started. See [`run_as_child`].
pub async fn run_as_child_process(
    setup: impl Future<Output = Result<Setup>>,
    shutdown: impl Future<Output = ()>,
) -> Result<Outcome> {
    let channel = stdin_channel()?;
    #[cfg(target_os = "linux")]
    let while_unassigned = parent_death::ContinueOnParentDeath::request().await;
    #[cfg(not(target_os = "linux"))]
    let while_unassigned = ();
    run_as_child(channel, setup, while_unassigned, shutdown).await
}

struct ProcessSpawner {
    command: WorkerCommand,
    /// The store's key.
    key: String,
    registry: Option<Registry>,
}

async fn start(command: &WorkerCommand) -> Result<IdleWorker<Process>> {
    let program = command.program();
    let cannot_start = |cause: io::Error| {
        let message =
            format!("cannot start the worker {program}: {cause}; check the program and this user's limits");
        Error::new(ErrorCode::Unavailable, message)
    };
    let (ours, theirs) = UnixStream::pair().map_err(cannot_start)?;
    let command = command.clone();
    // The guard is made on the blocking thread, so that a worker is killed even if nobody waits for it by then.
    let spawning = tokio::task::spawn_blocking(move || {
        let child = Child::spawn(&command, theirs)?;
        io::Result::Ok(KillOnDrop::new(Process::Child(child)))
    });
    let process = spawning.await.map_err(io::Error::other).flatten().map_err(cannot_start)?;
    let channel = channel_over(ours).map_err(cannot_start)?;
    IdleWorker::when_started(process, channel).await.map_err(|error| match error.code() {
        ErrorCode::Crashed => error.context(&program),
        _ => error,
    })
}

#[async_trait]
impl Spawner for ProcessSpawner {
    type Worker = Process;

    const INTERCHANGEABLE: bool = true;

    async fn spawn(&self, _: Purpose<'_>, _: &Profile) -> Result<Option<IdleWorker<Process>>> {
        start(&self.command).await.map(Some)
    }

    fn register(&self, _: &Process, _: &Branch, assignment: &mut Assignment) {
        assignment.key = Some(self.key.clone());
        assignment.registry = self.registry.as_ref().map(|registry| registry.prefix().to_owned());
    }

    async fn list(&self) -> Vec<ListedWorker<Process>> {
        let Some(registry) = &self.registry else { return Vec::new() };
        let listed = |entry: Entry| ListedWorker {
            target: entry.target.clone(),
            holder: entry.holder.clone(),
            endpoint: entry.endpoint.clone(),
            handle: Process::Listed { registry: registry.clone(), entry: Box::new(entry) },
        };
        registry.entries().await.into_iter().map(listed).collect()
    }
}

#[derive(Clone)]
enum Process {
    /// This controller started it.
    Child(Child),
    /// It was found in the registry.
    Listed { registry: Registry, entry: Box<Entry> },
}

#[async_trait]
impl WorkerHandle for Process {
    fn is_alive(&self) -> bool {
        match self {
            Self::Child(child) => child.is_running(),
            Self::Listed { registry, entry } => !registry.has_ended(entry),
        }
    }

    fn kill(&self) {
        match self {
            Self::Child(child) => child.kill(),
            Self::Listed { registry, entry } => registry.kill(entry),
        }
    }

    async fn wait(&self) {
        match self {
            Self::Child(child) => {
                child.reap().await;
            }
            Self::Listed { .. } => {
                while self.is_alive() {
                    sleep(POLL_EVERY).await;
                }
            }
        }
    }

    async fn crash_error(&self) -> Error {
        let status = match self {
            Self::Child(child) => child.reap().await,
            Self::Listed { .. } => None,
        };
        let how = status.map(|status| format!(" ({status})")).unwrap_or_default();
        let message =
            format!("the worker ended before it was ready{how}; see its output on the controller's stderr");
        Error::new(ErrorCode::Crashed, message)
    }
}
