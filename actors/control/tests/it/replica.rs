//! Replicas that reach each other, and writers that run with none.

use dormouse_link::{Network, Peers, Server};
use dormouse_store::StoreExt;
use dormouse_testkit::MemoryNetwork;
use dormouse_writer::{Engines, Progress, Writer, WriterOptions};

use crate::*;

pub struct Cluster {
    pub bucket: Bucket,
    network: MemoryNetwork,
}

pub struct Replica {
    pub node: Node,
    pub network: MemoryNetwork,
    _server: Server,
}

/// A writer that no controller started.
pub struct UnsupervisedWriter {
    pub host: TestHost,
    pub writer: Writer,
    pub counters: Arc<RunningCounters>,
    pub server: Server,
}

impl Cluster {
    /// With the database `db`.
    pub async fn new() -> Self {
        Self { bucket: Node::first().await.0, network: MemoryNetwork::default() }
    }

    async fn host(&self, supervised: bool) -> (TestHost, MemoryNetwork, Peers, WriterOptions, Server) {
        let host = self.bucket.host().await;
        let network = self.network.another_host();
        let peers = Peers::new(host.store.clone(), Arc::new(network.clone())).await.unwrap();
        let listener =
            network.listen(&format!("http://{}.invalid", host.store.leases().holder()), None).await.unwrap();
        let mut writers = host.writer_options(Counters::new());
        let server = Server::spawn(listener, &mut writers, peers.secret().clone(), supervised);
        (host, network, peers, writers, server)
    }

    pub async fn replica(&self) -> Replica {
        self.replica_with(|_| {}).await
    }

    pub async fn replica_with(&self, adjust: impl FnOnce(&mut SupervisorOptions)) -> Replica {
        let (host, network, peers, writers, _server) = self.host(true).await;
        let launcher = Arc::new(InProcessLauncher::new(writers));
        let mut options = SupervisorOptions::new(host.store.clone(), launcher.clone());
        adjust(&mut options);
        let supervisor = Supervisor::spawn_with_peers(options, peers, None).await.unwrap();
        Replica { node: Node { supervisor, host, engine: Counters::new(), launcher }, network, _server }
    }

    pub async fn unsupervised_writer(&self, name: &str) -> UnsupervisedWriter {
        let (host, _, _, writers, server) = self.host(false).await;
        let (writer, ready) = Writer::spawn(writers, target(name), Progress::default());
        UnsupervisedWriter {
            host,
            writer,
            counters: RunningCounters::of(&ready.await.unwrap().engine),
            server,
        }
    }
}

impl Replica {
    pub fn reconciler(&self, options: ReconcilerOptions) -> Reconciler {
        Reconciler::spawn(self.supervisor.clone(), Engines::default().with(self.engine.clone()), options)
    }

    pub fn id(&self) -> String {
        self.host.store.leases().holder().to_owned()
    }
}

impl std::ops::Deref for Replica {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}
