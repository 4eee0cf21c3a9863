//! Workers as hosts of their own, which outlive their controller.
//!
//! The launcher and a worker's main loop are the real ones. Only the [`Spawner`] is simulated. It starts workers as
//! that of processes does, and lists those of every machine as that of Pods does.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use dormouse::{BranchRef, Error, ErrorCode, Profile, Result};
use dormouse_link::{Channel, Network, Peers};
use dormouse_store::{Branch, Store, StoreExt};
use dormouse_workers::worker::{Outcome, Setup, Timeouts, run_as_child};
use dormouse_workers::{
    Assignment, IdleWorker, KillOnDrop, LauncherOptions, ListedWorker, Purpose, Spawner, WorkerHandle,
    WorkerLauncher,
};
use dormouse_writer::{Engines, Exit, Timing, WriterOptions};
use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};

use crate::coverage::Hit;
use crate::engine::Registers;
use crate::network::endpoint_of;
use crate::world::{HostState, Sim, World, sleep};

/// How many bytes a channel holds before a write waits.
const CHANNEL_BYTES: usize = 1 << 20;

/// What a worker's process is started with.
pub(crate) struct Arguments {
    timing: Timing,
    stdin: DuplexStream,
}

/// What is known of a worker's process.
pub(crate) struct WorkerState {
    /// Until it has started.
    pub arguments: Option<Arguments>,
    /// Its branch. A spare and a candidate have none, and no spawner lists them.
    pub target: Option<BranchRef>,
    /// When it was given its branch.
    pub assigned_at: u64,
    pub is_candidate: bool,
    pub has_ended: bool,
}

impl World {
    /// The workers that have started and still exist.
    pub fn workers(&self) -> impl Iterator<Item = (usize, &HostState, &WorkerState)> {
        let started = self.hosts.iter().enumerate().filter(|(_, host)| !host.id.is_empty());
        started
            .filter_map(|(index, host)| Some((index, host, host.worker.as_ref()?)))
            .filter(|(.., worker)| !worker.has_ended)
    }

    /// Fails if there is any worker but each controller's spares.
    pub fn only_spares_are_left(&self) -> Result<(), String> {
        let mut spares = vec![0; self.plan.hosts];
        for (process, host, worker) in self.workers() {
            if let Some(target) = &worker.target {
                return Err(format!("the worker h{process} of {target} is left"));
            }
            spares[host.machine] += 1;
            if worker.is_candidate || spares[host.machine] > self.plan.spare_workers {
                return Err(format!("the worker h{process} is left, with no branch"));
            }
        }
        Ok(())
    }

    fn worker(&mut self, process: usize) -> &mut WorkerState {
        self.hosts[process].worker.as_mut().expect("it is a worker")
    }
}

/// A worker's main task.
pub(crate) async fn run(sim: Sim, Arguments { timing, stdin }: Arguments) {
    let channel = Channel::new(Box::new(ChannelEnd { sim: sim.clone(), stream: stdin }));
    let main = run_as_child(channel, set_up(sim.clone(), timing), (), std::future::pending());
    // On a task of its own, since the store may panic. That ends the process, as any other outcome does.
    let outcome = tokio::spawn(main).await;
    let mut world = sim.world();
    world.hit_if(matches!(outcome, Ok(Ok(Outcome::Unsupervised(Exit::Released)))), Hit::SleptAlone);
    world.hosts[sim.host].restart_after = Some(0);
}

async fn set_up(sim: Sim, timing: Timing) -> Result<Setup> {
    let store = sim.open_store().await;
    sim.world().mark_up(sim.host, store.leases().holder());
    let mut writers = WriterOptions::new(store, Engines::default().with(Arc::new(Registers(sim.clone()))));
    writers.timing = timing;
    writers.freeze_deadline = Duration::from_millis(sim.plan.freeze_deadline);
    let timeouts = Timeouts {
        idle_timeout: Duration::from_millis(sim.plan.idle_timeout),
        warm_deadline: Duration::from_millis(sim.plan.warm_deadline),
    };
    Ok(Setup { writers, listener: sim.listen(&sim.endpoint(), None).await?, timeouts })
}

/// The launcher of a controller whose writers run in workers.
pub(crate) fn launcher(sim: Sim, writers: WriterOptions) -> WorkerLauncher<HostSpawner> {
    const IS_KNOWN: &str = "a controller has read its store's identity before it makes its launcher";
    let store = writers.store.clone();
    let key = store.cluster().identity().now_or_never().expect(IS_KNOWN).expect(IS_KNOWN).key.clone();
    let peers = Peers::new(store.clone(), Arc::new(sim.clone())).now_or_never().expect(IS_KNOWN);
    let options = LauncherOptions {
        store: store.clone(),
        peers: peers.expect(IS_KNOWN),
        profiles: writers.profiles.clone(),
        spare_workers: sim.plan.spare_workers,
    };
    let restarts = sim.world().hosts[sim.host].restarts;
    let parent = Parent { sim, store, restarts };
    WorkerLauncher::new(HostSpawner { parent, timing: writers.timing, key }, options)
}

pub(crate) struct HostSpawner {
    parent: Parent,
    timing: Timing,
    /// The store's key.
    key: String,
}

/// The controller that a spawner or a handle belongs to.
#[derive(Clone)]
struct Parent {
    sim: Sim,
    store: Store,
    /// Its host's count when it started. It has crashed once that has moved on.
    restarts: u64,
}

#[async_trait]
impl Spawner for HostSpawner {
    type Worker = Process;

    const INTERCHANGEABLE: bool = true;

    async fn spawn(&self, purpose: Purpose<'_>, _: &Profile) -> Result<Option<IdleWorker<Process>>> {
        let sim = &self.parent.sim;
        let (ours, stdin) = tokio::io::duplex(CHANNEL_BYTES);
        let worker = WorkerState {
            arguments: Some(Arguments { timing: self.timing, stdin }),
            target: None,
            assigned_at: 0,
            is_candidate: matches!(purpose, Purpose::Candidate(_)),
            has_ended: false,
        };
        let host = {
            let mut world = sim.world();
            let host = world.hosts.len();
            world.hosts.push(HostState { machine: sim.host, worker: Some(worker), ..HostState::default() });
            world.log(sim.host, format_args!("starts the worker h{host}"));
            world.expect_reply(sim.host);
            host
        };
        let process = KillOnDrop::new(self.handle(host));
        if let Purpose::Candidate(target) = purpose {
            // By then it has started, and so can be crashed.
            sleep(1).await;
            sim.world().handoff_began(target, sim.host, host);
        }
        let channel = Channel::new(Box::new(ChannelEnd { sim: sim.clone(), stream: ours }));
        IdleWorker::when_started(process, channel).await.map(Some)
    }

    fn register(&self, process: &Process, branch: &Branch, assignment: &mut Assignment) {
        assignment.key = Some(self.key.clone());
        let sim = &self.parent.sim;
        let mut world = sim.world();
        world.log(sim.host, format_args!("gives {} to the worker h{}", branch.target(), process.host));
        world.worker(process.host).target = Some(branch.target().clone());
        world.worker(process.host).assigned_at = world.now;
    }

    async fn list(&self) -> Vec<ListedWorker<Process>> {
        let listed = |(host, state, worker): (usize, &HostState, &WorkerState)| {
            Some(ListedWorker {
                target: worker.target.clone()?,
                holder: state.id.clone(),
                endpoint: endpoint_of(host),
                handle: self.handle(host),
            })
        };
        self.parent.sim.world().workers().filter_map(listed).collect()
    }
}

impl HostSpawner {
    fn handle(&self, host: usize) -> Process {
        Process { parent: self.parent.clone(), host, killed_holder: Arc::default() }
    }
}

/// A controller's handle on a worker.
#[derive(Clone)]
pub(crate) struct Process {
    parent: Parent,
    host: usize,
    /// The worker's holder id, once this handle has killed it.
    killed_holder: Arc<OnceLock<String>>,
}

#[async_trait]
impl WorkerHandle for Process {
    fn is_alive(&self) -> bool {
        !self.parent.sim.world().worker(self.host).has_ended
    }

    fn kill(&self) {
        let sim = &self.parent.sim;
        let mut world = sim.world();
        if world.worker(self.host).has_ended {
            return;
        }
        if world.hosts[sim.host].restarts == self.parent.restarts {
            world.log(sim.host, format_args!("kills the worker h{}", self.host));
        } else if world.worker(self.host).target.is_some() {
            // The controller has crashed, and its runtime is being dropped. A real crash runs no destructor, so the
            // worker goes on. One with no branch is ended all the same, since nobody would find it if it hung.
            return;
        }
        let _ = self.killed_holder.set(world.hosts[self.host].id.clone());
        world.hosts[self.host].restart_after = Some(0);
    }

    async fn wait(&self) {
        let Some(holder) = self.killed_holder.get() else { return };
        sleep(1).await;
        // A launcher sees the end of a worker that it has killed, and so does not wait for its lease.
        self.parent.store.leases().note_end(holder, "killed", true);
    }

    async fn crash_error(&self) -> Error {
        Error::new(ErrorCode::Crashed, "the worker died")
    }
}

/// One end of the channel between a controller and its worker. No fault touches it.
struct ChannelEnd {
    sim: Sim,
    stream: DuplexStream,
}

impl AsyncRead for ChannelEnd {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for ChannelEnd {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.sim.world().expect_reply(self.sim.host);
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
