//! The link's integration tests, all on a paused clock.

mod handshake;
mod remote;
mod routes;

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::sql::{Operation, Outcome, Request, SqlEndpoint};
use dormouse_core::{ErrorCode, Result};
use dormouse_link::*;
use dormouse_store::StoreExt;
use dormouse_testkit::{Bucket, Counters, MemoryNetwork, RunningCounters, TestHost, target};
use dormouse_writer::{ActivityExt, Progress, Writer};
use tokio::time::{Instant, sleep};

const TTL: Duration = Duration::from_secs(10);

/// A bucket with the database `db`, and a host that calls its writers.
struct Caller {
    bucket: Bucket,
    host: TestHost,
    network: MemoryNetwork,
    peers: Peers,
}

/// A writer of `db` on a host of its own.
struct Worker {
    host: TestHost,
    writer: Writer,
    counters: Arc<RunningCounters>,
    server: Server,
    endpoint: String,
}

impl Caller {
    async fn new() -> Self {
        let bucket = Bucket::memory();
        let network = MemoryNetwork::default();
        let host = bucket.host().await;
        host.store.create_database(&target("db").db, Counters::KIND).await.unwrap();
        let peers = Peers::new(host.store.clone(), Arc::new(network.clone())).await.unwrap();
        Self { bucket, host, network, peers }
    }

    async fn worker(&self) -> Worker {
        let host = self.bucket.host().await;
        let endpoint = format!("http://{}.invalid", host.store.leases().holder());
        let listener = self.network.listen(&endpoint, None).await.unwrap();
        let mut options = host.writer_options(Counters::new());
        let server = Server::spawn(listener, &mut options, self.peers.secret().clone(), false);
        let (writer, ready) = Writer::spawn(options, target("db"), Progress::default());
        let counters = RunningCounters::of(&ready.await.unwrap().engine);
        Worker { host, writer, counters, server, endpoint }
    }

    async fn connect(&self, worker: &Worker) -> Arc<Remote> {
        self.peers.connect(&target("db"), &worker.endpoint, Role::Client).await.unwrap()
    }
}

impl Worker {
    fn is_busy(&self) -> bool {
        self.writer.activity().reports().borrow().is_busy()
    }
}

/// Adds one to the counter, and gives its new value.
async fn add(endpoint: &dyn SqlEndpoint) -> Result<u64> {
    match endpoint.run(Request::alone([Operation::GetAutocommit])).await?.results.remove(0)? {
        Outcome::Rows(rows) => Ok(rows.rows_affected),
        other => panic!("{other:?}"),
    }
}

/// On a paused clock, this returns once every task has run as far as it can.
async fn settle() {
    sleep(Duration::from_millis(1)).await;
}
