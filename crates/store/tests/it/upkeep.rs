//! What deletes, GC and merges cost when there is a long history behind them.

use std::time::Duration;

use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, TestHost, Verb, target};
use tokio::time::{Instant, sleep};

use crate::test_writer::*;

const ROUND_TRIP: Duration = Duration::from_millis(80);

async fn round_trips<T>(host: &TestHost, work: impl Future<Output = T>) -> u128 {
    host.faults.set_latency(ROUND_TRIP, None);
    let began = Instant::now();
    work.await;
    host.faults.set_latency(Duration::ZERO, None);
    began.elapsed().as_millis() / ROUND_TRIP.as_millis()
}

#[tokio::test(start_paused = true)]
async fn a_cascade_takes_four_round_trips_for_each_branch_of_a_chain() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    branch(&host.store, "db", "b0").await;
    for depth in 1..30 {
        branch(&host.store, &format!("db/b{}", depth - 1), &format!("b{depth}")).await;
    }
    let catalog = host.store.catalog();
    let cascade = async { catalog.delete_branch(&target("db/b0"), true, &NoHooks).await.unwrap() };
    let trips = round_trips(&host, cascade).await;
    assert!(trips <= 4 * 30 + 10, "{trips}");
    assert!(matches!(host.store.find(&target("db/b29")).await, Err(Error::NoBranch(_))));
}

#[tokio::test(start_paused = true)]
async fn gc_reads_a_long_past_side_by_side_and_forgets_only_what_has_expired() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    branch(&host.store, "db", "child").await;
    let mut heads = Vec::new();
    for number in 0..200 {
        heads.push(write(&host.store, "db/child", 1, &number.to_string()).await);
        host.store.catalog().reset_branch(&target("db/child"), None, &NoHooks, |_| Ok(())).await.unwrap();
        sleep(if number == 99 { 12 * HOUR } else { Duration::from_secs(1) }).await;
    }
    let trips = round_trips(&host, gc(&host.store)).await;
    assert!(trips <= 35, "{trips}");

    sleep(13 * HOUR).await;
    gc(&host.store).await;
    assert!(branch_at(&host.store, "db/child", "old", At::Lsn(heads[99])).await.is_err());
    branch_at(&host.store, "db/child", "kept", At::Lsn(heads[100])).await.unwrap();
    assert_eq!(read(&bucket, "db/kept", 1).await.unwrap(), "100");
}

#[tokio::test(start_paused = true)]
async fn a_small_change_never_stores_the_whole_database_at_any_depth() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let mut seed = TestWriter::take(&host.store, "db").await;
    seed.fill(256, 0).await;
    seed.close().await;
    let mut parent = "db".to_owned();
    for depth in 0..300 {
        let child = branch(&host.store, &parent, &format!("b{depth}")).await;
        parent = child.target().to_string();
        let mut writer = TestWriter::take(&host.store, &parent).await;
        let mut changes = Changes::new();
        for key in [2 * depth, 2 * depth + 1] {
            changes.put(5000 + key, noise(key, 4096));
        }
        writer.commit(changes).await;
        writer.flush().await;
        writer.merge(Compaction::Tiered).await;
        writer.close().await;
        let child = host.store.find(child.target()).await.unwrap();
        let Summary { private_bytes, shared_bytes, .. } =
            host.store.catalog().summarize(child).await.unwrap();
        assert!(private_bytes < shared_bytes / 3, "{private_bytes} of {shared_bytes} at depth {depth}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wake_that_wrote_a_little_is_collected_with_two_listings_and_leaves_no_timer() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let mut seed = TestWriter::take(&host.store, "db").await;
    seed.fill(64, 0).await;
    seed.close().await;
    write(&host.store, "db", 1, "a little").await;
    sleep(HOUR).await;
    host.faults.take_requests();
    host.store.maintenance().sweep(&NoHooks).await.unwrap();
    let requests = host.faults.take_requests();
    let count = |verb| requests.iter().filter(|request| request.is(verb, "/db")).count();
    assert_eq!([count(Verb::List), count(Verb::Put)], [2, 0], "{requests:?}");
    assert!(bucket.list("data").await.iter().all(|(key, _)| key.contains("/layers/")));
}
