//! The writer's integration tests, all on a paused clock.

mod commits;
mod compaction;
mod lease;
mod stops;

use std::sync::Arc;
use std::time::Duration;

use dormouse_store::BranchExt;
use dormouse_testkit::{Bucket, Counters, RunningCounters, TestHost, target};
use dormouse_writer::{ActivityExt, Drain, Exit, Writer};

const L: Duration = Duration::from_millis(20);
const TTL: Duration = Duration::from_secs(10);

/// A bucket with the database `db`, and a host on it.
async fn setup() -> (Bucket, TestHost) {
    let bucket = Bucket::memory();
    let host = bucket.host().await;
    host.store.create_database(&target("db").db, Counters::KIND).await.unwrap();
    host.faults.take_requests();
    (bucket, host)
}

async fn wake(host: &TestHost) -> (Writer, Arc<RunningCounters>) {
    let (writer, ready) = host.start(Counters::new(), "db").await.unwrap();
    (writer, RunningCounters::of(&ready.engine))
}

async fn stop(writer: &Writer) -> Exit {
    writer.activity().drain(Drain::Gently);
    writer.ended().await
}

/// Counter 0, as a new host finds it once any lease has run out.
async fn stored_count(bucket: &Bucket) -> u64 {
    let host = bucket.host().await;
    host.clock.set_skew_ms(60_000);
    let (writer, counters) = wake(&host).await;
    let count = counters.get(0).await.unwrap();
    stop(&writer).await;
    count
}

async fn is_clean(host: &TestHost) -> bool {
    host.store.find(&target("db")).await.unwrap().record().clean
}
