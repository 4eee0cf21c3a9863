//! The Kubernetes launcher, against a real API server that holds it to the shipped role and security level.

mod cluster;
mod faults;
mod herd;
mod kubelet;
mod launches;
mod manifests;
mod proxy;

use cluster::Cluster;
use dormouse_testkit::eventually;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::ListParams;
use kubelet::Kubelet;
use proxy::Proxy;
use serde_json::{Value, json};

use crate::conformance::{self, epoch};
use crate::server::Setup;

const SHOP: &str = "shop/main";
const WRITERS: &str = "dormouse/role=writer";

struct Fixture {
    kubelet: Kubelet,
    cluster: Cluster,
}

impl Fixture {
    async fn start() -> Self {
        let cluster = Cluster::start().await;
        Self { kubelet: Kubelet::start(&cluster).await, cluster }
    }

    /// An installation of its own, with no spares, in a folder that its Pods share.
    async fn setup(&self) -> Setup {
        self.setup_through(&self.cluster.url()).await
    }

    async fn setup_through(&self, api_server: &str) -> Setup {
        let setup =
            Setup::new().env("KUBECONFIG", &self.cluster.access("dormouse-controller", api_server).await);
        let store = setup.path("store");
        let writer = json!({"name": "writer", "image": "dormouse", "volumeMounts": [{"name": "store", "mountPath": store}]});
        let volume = json!({"name": "store", "persistentVolumeClaim": {"claimName": "store"}});
        std::fs::write(
            setup.path("pod.yaml"),
            json!({"spec": {"containers": [writer], "volumes": [volume]}}).to_string(),
        )
        .unwrap();
        let flags = "--launcher kubernetes --pod-template pod.yaml --pod-secret dormouse-store --spare-workers 0 --warm-deadline 50s";
        setup.store(store).flags(&Vec::from_iter(flags.split(' '))).env("NO_PROXY", "127.0.0.0/8")
    }

    async fn pods(&self, labels: &str) -> Vec<Pod> {
        self.cluster.pods().list(&ListParams::default().labels(labels)).await.unwrap().items
    }

    /// Waits until just so many have these labels, and all of those run.
    async fn running(&self, labels: &str, count: usize) -> Vec<Pod> {
        let api = self.cluster.pods();
        let mut pods = Vec::new();
        let runs = |pod: &Pod| {
            pod.metadata.deletion_timestamp.is_none()
                && pod.status.as_ref().unwrap().phase.as_deref() == Some("Running")
        };
        eventually(&format!("{count} Pods with {labels:?} run"), async || {
            pods = api.list(&ListParams::default().labels(labels)).await.unwrap().items;
            pods.len() == count && pods.iter().all(runs)
        })
        .await;
        pods
    }

    async fn writer_of(&self, db: &str) -> Pod {
        self.running(&format!("{WRITERS},dormouse/database={db}"), 1).await.remove(0)
    }
}

#[tokio::test]
#[ignore = "needs Kubernetes"]
async fn writers_conform_on_kubernetes() {
    let fixture = Fixture::start().await;
    for spares in ["0", "2"] {
        let setup = fixture.setup().await.flags(&["--spare-workers", spares]);
        conformance::check(setup, async || Some(fixture.pods("dormouse/branch").await.len())).await;
    }
}
