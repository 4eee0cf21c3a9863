//! Writers in processes of their own, which outlive their controller.
//!
//! This stands in for the process launcher and a worker's `main`, which need an operating system. It lists
//! the workers of every machine, as a cluster's launcher does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse::actors::control::{LaunchError, Launcher, RemoteWriter, Worker, WriterHandle};
use dormouse::actors::link::{Ending, Network, Peers, Remote, Role, Secret, Server};
use dormouse::actors::store::{self, Branch, Purpose, Store};
use dormouse::actors::writer::{Drain, Engines, Phase, Progress, Timing, Writer, WriterOptions};
use dormouse::{BranchRef, Error, ErrorCode, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::coverage::Hit;
use crate::engine::Registers;
use crate::network::endpoint_of;
use crate::world::{HostState, Seat, World, sleep};

/// How long a worker has to take its controller's call after that has restarted, and a reclaim to free a lease.
const PATIENCE: Duration = Duration::from_secs(1);

/// What a worker is started with.
pub(crate) struct Assignment {
    record: Branch,
    timing: Timing,
    secret: Secret,
    ready: oneshot::Sender<store::Result<()>>,
}

/// What is known of a worker's process.
pub(crate) struct WorkerState {
    pub target: BranchRef,
    pub born: u64,
    /// Until it has started.
    pub assignment: Option<Assignment>,
    pub has_ended: bool,
}

impl World {
    /// The workers that have started and still exist.
    pub fn workers(&self) -> impl Iterator<Item = (usize, &HostState, &WorkerState)> {
        let workers = self.hosts.iter().enumerate().filter(|(_, host)| !host.id.is_empty());
        workers
            .filter_map(|(index, host)| Some((index, host, host.worker.as_ref()?)))
            .filter(|(.., worker)| !worker.has_ended)
    }
}

/// A worker's whole life.
pub(crate) async fn live(seat: Seat, Assignment { record, timing, secret, ready }: Assignment) {
    let (store, target) = (seat.open_store().await, record.target().clone());
    seat.world().is_up(seat.host, store.holder());
    store.remember(record);
    let mut options = WriterOptions::new(store, Engines::default().with(Arc::new(Registers(seat.clone()))));
    options.timing = timing;
    let listener = seat.listen(&seat.endpoint(), None).await.expect("the simulated network refuses nobody");
    let server = Server::spawn(listener, &mut options, secret, false);
    let (writer, _) = Writer::spawn(options, target, Progress::new(|| {}));
    if timeout(Duration::from_millis(seat.plan.warm_deadline), writer.ready()).await.is_err() {
        writer.kill(Error::new(ErrorCode::WarmTimeout, "the worker did not warm in time"));
    }
    // Its controller may have died.
    let _ = ready.send(writer.ready().await.map(drop));
    seat.world().expect_news(seat.host);
    tokio::select! {
        biased;
        _ = writer.ended() => {}
        () = sleep_if_unsupervised(&seat, &writer, &server) => {}
    }
    server.close().await;
    seat.world().hosts[seat.host].restart_after = Some(0);
}

async fn sleep_if_unsupervised(seat: &Seat, writer: &Writer, server: &Server) {
    let (mut reports, mut supervisors) = (writer.activity().reports(), server.supervisors());
    tokio::time::sleep(PATIENCE).await;
    loop {
        let report = reports.borrow_and_update().clone();
        let stop = async {
            if report.phase == Phase::Open && !report.is_busy() {
                sleep(seat.plan.idle_timeout).await;
                let _ = supervisors.wait_for(|count| *count == 0).await;
                let stops = writer.activity().drain(Drain::IfIdle(report.uses));
                seat.world().hit_if(stops, Hit::SleptAlone);
            }
            std::future::pending().await
        };
        tokio::select! {
            biased;
            _ = reports.changed() => {}
            () = stop => {}
        }
    }
}

pub(crate) struct WorkerLauncher {
    seat: Seat,
    options: WriterOptions,
    running: Mutex<BTreeMap<BranchRef, Running>>,
}

/// A worker's process, and the link to it once it is ready.
type Running = (usize, Option<Arc<Remote>>);

impl WorkerLauncher {
    pub fn new(seat: Seat, options: WriterOptions) -> Self {
        Self { seat, options, running: Mutex::default() }
    }

    fn store(&self) -> &Store {
        &self.options.store
    }

    async fn peers(&self) -> Result<Peers> {
        Peers::new(self.store().clone(), Arc::new(self.seat.clone())).await
    }

    /// The record, with no lease in a worker's way. A new process has watched no lease run out.
    async fn free_record(&self, target: &BranchRef) -> store::Result<Branch> {
        let branch = self.store().find(target).await?;
        if let Some(held) = self.store().obstacle(&branch, Purpose::Serve) {
            return Err(store::Error::Held(Box::new(held)));
        }
        self.store().clear_lapsed(branch).await?.ok_or_else(|| store::Error::Fenced(target.clone()))
    }

    fn spawn(&self, assignment: Assignment) -> usize {
        let (target, mut world) = (assignment.record.target().clone(), self.seat.world());
        let (process, born) = (world.hosts.len(), world.now);
        world.note(self.seat.host, format_args!("starts the worker h{process} for {target}"));
        let worker = Some(WorkerState { target, born, assignment: Some(assignment), has_ended: false });
        world.hosts.push(HostState { machine: self.seat.host, worker, ..HostState::default() });
        world.expect_news(self.seat.host);
        process
    }

    async fn kill(&self, process: usize) {
        self.seat.world().note(self.seat.host, format_args!("kills the worker h{process}"));
        self.seat.world().hosts[process].restart_after = Some(0);
        sleep(1).await;
    }
}

#[async_trait]
impl Launcher for WorkerLauncher {
    async fn launch(&self, target: &BranchRef, _: Progress) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        let (peers, mut recalled) = (self.peers().await?, self.store().recall(target));
        loop {
            let record = match recalled.take() {
                Some(record) => record,
                None => self.free_record(target).await?,
            };
            let ((ready, outcome), secret) = (oneshot::channel(), peers.secret().clone());
            let process = self.spawn(Assignment { record, timing: self.options.timing, secret, ready });
            self.running.lock().insert(target.clone(), (process, None));
            let outcome = outcome.await.map_err(|_| Error::new(ErrorCode::Crashed, "the worker died"))?;
            if let Err(error) = outcome {
                self.running.lock().remove(target);
                if matches!(error, store::Error::Held(_)) {
                    continue;
                }
                return Err(error.into());
            }
            let remote = match peers.connect(target, &endpoint_of(process), Role::Supervisor).await {
                Err(_) if self.store().has_left(target, &endpoint_of(process)).await => {
                    self.running.lock().remove(target);
                    continue;
                }
                connected => connected?,
            };
            self.running.lock().insert(target.clone(), (process, Some(remote.clone())));
            return Ok(RemoteWriter::found(remote));
        }
    }

    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>> {
        let own: Vec<(usize, BranchRef)> = (self.seat.world().workers())
            .filter(|(_, host, _)| host.machine == self.seat.host)
            .map(|(process, _, worker)| (process, worker.target.clone()))
            .collect();
        let (peers, mut latest) = (self.peers().await?, BTreeMap::new());
        for (process, target) in own {
            let endpoint = endpoint_of(process);
            if let Ok(Ok(remote)) =
                timeout(PATIENCE, peers.connect(&target, &endpoint, Role::Supervisor)).await
            {
                self.seat.world().hit(Hit::AdoptedAtStart);
                self.running.lock().insert(target.clone(), (process, Some(remote.clone())));
                latest.insert(target, RemoteWriter::found(remote));
            }
        }
        Ok(latest.into_values().collect())
    }

    async fn reclaim(&self, target: &BranchRef) {
        let Some((process, remote)) = self.running.lock().get(target).cloned() else { return };
        if !matches!(remote.and_then(|remote| remote.ending()), Some(Ending::Reported | Ending::LeftRunning))
        {
            self.kill(process).await;
            let _ = timeout(PATIENCE, self.free_record(target)).await;
        }
        self.running.lock().remove(target);
    }

    async fn workers(&self) -> Result<Vec<Worker>> {
        let world = self.seat.world();
        Ok(world.workers().map(|(_, host, worker)| Worker::new(worker.target.clone(), &host.id)).collect())
    }

    async fn remove(&self, worker: &Worker) {
        let found = self.seat.world().workers().find(|(_, host, _)| host.id == worker.holder).map(|it| it.0);
        if let Some(process) = found {
            self.seat.world().worker_removed(process);
            self.kill(process).await;
        }
    }
}
