//! Waking from a record that the host remembers.

use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, Fault, Verb, target};

use crate::test_writer::*;

on_every_store!(a_stale_record_costs_only_a_retry, a_record_is_carried_to_another_host);

async fn wake(store: &Store, name: &str) -> Result<TestWriter> {
    let cached = store.records().take_cached(&target(name)).expect("it is remembered");
    let Acquired { lease, timeline, appender, .. } =
        store.catalog().acquire(cached, &Claim::new(Purpose::Serve, TTL)).await?;
    Ok(TestWriter { lease, timeline, appender })
}

#[tokio::test(start_paused = true)]
async fn the_host_that_wrote_a_record_last_wakes_in_one_round_trip() {
    let host = with_database(&Bucket::memory()).await;
    write(&host.store, "db", 1, "a").await;
    branch(&host.store, "db", "child").await;
    let round_trip = std::time::Duration::from_millis(20);
    host.faults.set_latency(round_trip, None);
    for name in ["db", "db/child"] {
        host.faults.take_requests();
        let began = tokio::time::Instant::now();
        assert_eq!(wake(&host.store, name).await.unwrap().get(1).await.unwrap(), "a");
        assert_eq!(began.elapsed(), round_trip);
        assert!(!host.faults.take_requests().iter().any(|request| request.is(Verb::Get, "records/branches")));
        assert!(host.store.records().take_cached(&target(name)).is_none(), "it has a lease now");
    }
}

async fn a_stale_record_costs_only_a_retry(bucket: &Bucket) {
    let host = with_database(bucket).await;
    let other = keeping_no_history(bucket).await;
    write(&host.store, "db", 1, "old").await;
    write(&other.store, "db", 1, "new").await;
    gc(&other.store).await;
    let writer = wake(&host.store, "db").await.unwrap();
    assert_eq!(writer.get(1).await.unwrap(), "new");
    writer.close().await;

    let rival = TestWriter::take(&other.store, "db").await;
    assert!(matches!(wake(&host.store, "db").await, Err(Error::Held(_))));
    rival.close().await;

    write(&host.store, "db", 1, "doomed").await;
    other.store.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap();
    other.store.create_database(&target("db").db, "other").await.unwrap();
    let writer = wake(&host.store, "db").await.unwrap();
    assert_eq!((writer.timeline.engine(), writer.get(1).await), ("other", None));
}

async fn a_record_is_carried_to_another_host(bucket: &Bucket) {
    let host = with_database(bucket).await;
    let worker = bucket.host().await;
    write(&host.store, "db", 1, "a").await;
    let text = serde_json::to_string(&host.store.records().take_cached(&target("db")).unwrap()).unwrap();
    assert!(serde_json::from_str::<Branch>(&text.replace("test", "tset")).is_err());
    worker.store.records().cache(serde_json::from_str(&text).unwrap());
    assert_eq!(wake(&worker.store, "db").await.unwrap().get(1).await.unwrap(), "a");
    assert!(!worker.faults.take_requests().iter().any(|request| request.is(Verb::Get, "records/branches")));
}

#[tokio::test(start_paused = true)]
async fn a_delete_that_has_only_begun_is_seen() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let deleter = bucket.host().await;
    branch(&host.store, "db", "child").await;
    // The notice of a delete is written just after its mark.
    deleter.faults.inject(|request| {
        (request.is(Verb::Put, "due/") && request.key.contains('.')).then_some(Fault::Fail)
    });
    deleter.store.catalog().delete_branch(&target("db/child"), false, &NoHooks).await.unwrap_err();
    assert!(matches!(wake(&host.store, "db/child").await, Err(Error::NoBranch(_))));
    deleter.store.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap_err();
    assert!(matches!(wake(&host.store, "db").await, Err(Error::NoDatabase(_))));
}

#[tokio::test(start_paused = true)]
async fn a_database_whose_record_is_still_to_come_is_not_remembered() {
    let host = Bucket::memory().host().await;
    host.faults.always(Verb::Put, "records/databases", Fault::Fail);
    host.store.create_database(&target("db").db, "test").await.unwrap_err();
    assert!(host.store.records().take_cached(&target("db")).is_none());
}
