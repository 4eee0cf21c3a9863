//! The control plane's integration tests, all on a paused clock.

mod admission;
mod crashes;
mod leases;
mod lifecycle;
mod memory;
mod outage;
mod reconciler;
mod replica;
mod replicas;

use std::sync::Arc;
use std::time::Duration;

use dormouse_control::*;
use dormouse_testkit::{Bucket, Counters, RunningCounters, TestHost, target};

const L: Duration = Duration::from_millis(20);
const IDLE: Duration = Duration::from_secs(30);
const TTL: Duration = Duration::from_secs(10);

/// A supervisor on a host of its own.
pub struct Node {
    supervisor: Supervisor,
    host: TestHost,
    engine: Arc<Counters>,
    launcher: Arc<InProcessLauncher>,
}

impl Node {
    /// A new bucket with the database `db`, and a node on it.
    async fn first() -> (Bucket, Self) {
        let bucket = Bucket::memory();
        let node = Self::join(&bucket, |_| {}).await;
        node.create("db").await;
        (bucket, node)
    }

    async fn join(bucket: &Bucket, adjust: impl FnOnce(&mut SupervisorOptions)) -> Self {
        let host = bucket.host().await;
        let engine = Counters::new();
        let mut writers = host.writer_options(engine.clone());
        writers.endpoint = Some("http://127.0.0.1:1".into());
        let launcher = Arc::new(InProcessLauncher::new(writers));
        let mut options = SupervisorOptions::new(host.store.clone(), launcher.clone());
        adjust(&mut options);
        Self { supervisor: Supervisor::spawn(options).await.unwrap(), host, engine, launcher }
    }

    async fn create(&self, name: &str) {
        self.host.store.create_database(&target(name).db, Counters::KIND).await.unwrap();
    }

    async fn start(&self, name: &str) -> dormouse_core::Result<HeldInstance> {
        self.supervisor.start(&target(name)).await
    }

    async fn add(&self, name: &str) -> u64 {
        counters(&self.start(name).await.unwrap()).add(0).await.unwrap()
    }

    async fn status(&self, name: &str) -> InstanceStatus {
        self.supervisor.status(&target(name)).await.unwrap()
    }

    async fn stop(&self, name: &str, mode: StopMode) -> LifecycleState {
        self.supervisor.stop(&target(name), mode).await
    }

    async fn actors(&self) -> usize {
        ractor::call!(self.supervisor.supervisor_actor(), SupervisorMsg::Count).unwrap()
    }
}

fn counters(handle: &HeldInstance) -> Arc<RunningCounters> {
    handle.engine().unwrap()
}

/// On a paused clock, this returns once every task has run as far as it can.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

fn alive_tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}

fn states(events: &mut tokio::sync::broadcast::Receiver<LifecycleEvent>) -> String {
    std::iter::from_fn(|| events.try_recv().ok())
        .map(|event| event.state.to_string())
        .collect::<Vec<_>>()
        .join(" ")
}
