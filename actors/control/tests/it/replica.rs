//! Replicas that reach each other, and writers that run with none.

use dormouse_link::{Network, Peers, Server};
use dormouse_testkit::Wires;
use dormouse_writer::{Engines, Progress, Writer, WriterOptions};

use crate::*;

pub struct Cluster {
    pub bucket: Bucket,
    wires: Wires,
}

pub struct Replica {
    pub node: Node,
    pub wires: Wires,
    _server: Server,
}

/// A writer that no controller started.
pub struct Stray {
    pub host: Host,
    pub writer: Writer,
    pub counters: Arc<RunningCounters>,
    pub server: Server,
}

impl Cluster {
    /// With the database `db`.
    pub async fn new() -> Self {
        Self { bucket: Node::first().await.0, wires: Wires::default() }
    }

    async fn host(&self, supervised: bool) -> (Host, Wires, Peers, WriterOptions, Server) {
        let (host, wires) = (self.bucket.host().await, self.wires.neighbour());
        let peers = Peers::new(host.store.clone(), Arc::new(wires.clone())).await.unwrap();
        let listener = wires.listen(&format!("http://{}.invalid", host.store.holder()), None).await.unwrap();
        let mut writers = host.writer_options(Counters::new());
        let server = Server::spawn(listener, &mut writers, peers.secret().clone(), supervised);
        (host, wires, peers, writers, server)
    }

    pub async fn replica(&self) -> Replica {
        self.replica_with(|_| {}).await
    }

    pub async fn replica_with(&self, adjust: impl FnOnce(&mut SupervisorOptions)) -> Replica {
        let (host, wires, peers, writers, _server) = self.host(true).await;
        let launcher = Arc::new(InProcessLauncher::new(writers));
        let mut options = SupervisorOptions::new(host.store.clone(), launcher.clone());
        options.peers = Some(peers);
        adjust(&mut options);
        let supervisor = Supervisor::spawn(options).await.unwrap();
        Replica { node: Node { supervisor, host, engine: Counters::new(), launcher }, wires, _server }
    }

    pub async fn stray(&self, name: &str) -> Stray {
        let (host, _, _, writers, server) = self.host(false).await;
        let (writer, ready) = Writer::spawn(writers, target(name), Progress::default());
        Stray { host, writer, counters: RunningCounters::of(&ready.await.unwrap().engine), server }
    }
}

impl Replica {
    pub fn reconciler(&self, options: ReconcilerOptions) -> Reconciler {
        Reconciler::spawn(self.supervisor.clone(), Engines::default().with(self.engine.clone()), options)
    }

    pub fn id(&self) -> String {
        self.host.store.holder().to_owned()
    }
}

impl std::ops::Deref for Replica {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}
