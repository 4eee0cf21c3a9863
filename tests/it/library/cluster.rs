//! Replicas with the engine `counters`, for tests on a paused clock.

use std::sync::Arc;

use dormouse::{BranchUpdate, InstanceStatus, LifecycleState};
use dormouse_testkit::{Counters, MemoryNetwork};

use super::*;

/// The round trip to the store.
pub const L: Duration = Duration::from_millis(20);

pub async fn sleep_secs(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}

pub struct Cluster {
    pub bucket: Bucket,
    pub engine: Arc<Counters>,
    network: MemoryNetwork,
}

impl Cluster {
    /// With one replica, and the database `db`.
    pub async fn new(adjust: impl FnOnce(ControllerBuilder) -> ControllerBuilder) -> (Self, Node) {
        let cluster =
            Self { bucket: Bucket::memory(), engine: Counters::new(), network: MemoryNetwork::default() };
        let node = cluster.join(adjust).await;
        node.controller.create_database("db").await.unwrap();
        (cluster, node)
    }

    pub async fn join(&self, adjust: impl FnOnce(ControllerBuilder) -> ControllerBuilder) -> Node {
        let (backend, env, faults, clock) = self.bucket.connect();
        let url = format!("http://{}.invalid", env.id());
        let builder = Controller::builder_with_store(backend).env(env).default_engine(self.engine.clone());
        let builder = builder.network(Arc::new(self.network.another_host())).advertise_url(url);
        let controller = adjust(builder).build().await.unwrap();
        sleep_secs(0.01).await;
        faults.set_latency(L, None);
        Node { controller, faults, clock }
    }
}

/// A target is `DB` or `DB/BRANCH`.
impl Node {
    /// Adds one to a counter, and gives its new value's low byte.
    pub async fn add(&self, target: &str) -> u8 {
        self.hold(target).await.call(&[0]).await.unwrap()[0]
    }

    pub async fn hold(&self, target: &str) -> dormouse::InstanceHandle {
        let target = dormouse_testkit::target(target);
        self.controller.start(target.db.as_str(), target.branch.as_str()).await.unwrap()
    }

    pub async fn status(&self, target: &str) -> InstanceStatus {
        self.controller.supervisor().status(&dormouse_testkit::target(target)).await.unwrap()
    }

    pub async fn is_cold(&self, target: &str) -> bool {
        self.status(target).await.state == LifecycleState::Cold
    }

    /// The branches that it watches, with commas between them.
    pub fn awake(&self) -> String {
        Vec::from_iter(self.controller.instances().iter().map(|it| format!("{}/{}", it.db, it.branch)))
            .join(",")
    }

    pub async fn try_set(
        &self,
        target: &str,
        settings: &[(&str, &str)],
    ) -> dormouse::Result<dormouse::BranchInfo> {
        let target = dormouse_testkit::target(target);
        let mut update = BranchUpdate::default();
        for (key, value) in settings {
            update.set(key, value)?;
        }
        self.controller.update_branch(target.db.as_str(), target.branch.as_str(), update).await
    }

    pub async fn set(&self, target: &str, key: &str, value: &str) {
        self.try_set(target, &[(key, value)]).await.unwrap();
    }
}
