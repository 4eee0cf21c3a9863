use std::time::Duration;

use dormouse_store::{BranchExt, StoreExt, *};
use dormouse_testkit::{Bucket, Fault, Verb, target};
use futures::future::join_all;

use crate::test_writer::*;

on_every_store!(
    a_wake_after_a_clean_stop_reads_no_log,
    a_wake_after_a_crash_has_every_commit,
    one_of_many_racing_writers_wins,
    a_replaced_writer_acknowledges_nothing_even_after_gc,
    an_append_that_landed_before_the_fence_is_adopted,
    a_write_that_succeeded_but_reported_failure_counts_once,
    a_deleted_branch_fences_its_paused_writer,
);

async fn a_wake_after_a_clean_stop_reads_no_log(bucket: &Bucket) {
    write(&with_database(bucket).await.store, "db", 1, "one").await;
    let host = bucket.host().await;
    assert_eq!(TestWriter::take(&host.store, "db").await.get(1).await.unwrap(), "one");
    let requests = host.faults.take_requests();
    assert!(!requests.iter().any(|request| request.key.contains("/log")), "{requests:?}");
    assert_eq!(requests.len(), 4, "two records, the CAS and one layer: {requests:?}");
}

async fn a_wake_after_a_crash_has_every_commit(bucket: &Bucket) {
    let store = with_database(bucket).await.store;
    for round in 0..3 {
        let mut writer = TestWriter::take(&store, "db").await;
        assert_eq!(writer.lease.epoch().get(), round + 1);
        for key in 0..round * 12 {
            assert_eq!(writer.get(key).await, Some(key.to_string()));
        }
        for key in round * 12..(round + 1) * 12 {
            assert_eq!(writer.put(key, &key.to_string()).await.get(), key + 1);
            if key == 15 {
                writer.flush().await;
                writer.publish().await;
            }
        }
    }
}

async fn one_of_many_racing_writers_wins(bucket: &Bucket) {
    with_database(bucket).await;
    let hosts = join_all((0..8).map(|_| bucket.host())).await;
    for epoch in 1..=3 {
        let found =
            join_all(hosts.iter().map(async |host| host.store.find(&target("db")).await.unwrap())).await;
        let claim = Claim::new(Purpose::Serve, Duration::from_secs(60));
        let results = join_all(
            hosts.iter().zip(found).map(|(host, branch)| host.store.catalog().acquire(branch, &claim)),
        )
        .await;
        let (won, lost): (Vec<_>, Vec<_>) = results.into_iter().partition(Result::is_ok);
        assert!(lost.iter().all(|result| matches!(result, Err(Error::Held(_)))));
        let [Ok(winner)] = &won[..] else { panic!("{} won", won.len()) };
        assert_eq!(winner.lease.epoch().get(), epoch);
        winner.lease.release(None, false).await.unwrap();
    }
}

async fn a_replaced_writer_acknowledges_nothing_even_after_gc(bucket: &Bucket) {
    let mut old = TestWriter::take(&with_database(bucket).await.store, "db").await;
    old.put(1, "acknowledged").await;

    let successor = bucket.host().await.store;
    let mut new = TestWriter::steal(&successor, "db").await;
    new.put(2, "new").await;
    new.close().await;
    assert!(gc(&successor).await > 0);

    old.begin(one(1, "stale"));
    assert_ne!(old.send().await.unwrap(), Appended::Durable);
    assert!(matches!(old.lease.renew(None).await, Err(Error::Fenced(_))));
    assert!(matches!(
        old.lease.release(Some(&old.timeline.publication()), true).await,
        Err(Error::Fenced(_))
    ));
    assert_eq!(read(bucket, "db", 1).await.unwrap(), "acknowledged");
    assert_eq!(read(bucket, "db", 2).await.unwrap(), "new");
}

async fn an_append_that_landed_before_the_fence_is_adopted(bucket: &Bucket) {
    let mut old = TestWriter::take(&with_database(bucket).await.store, "db").await;
    let successor = bucket.host().await;
    let fence = successor.faults.stall(Verb::Put, "/log/");
    let beat_the_fence = async {
        fence.reached().await;
        old.put(1, "just in time").await;
        fence.open();
    };
    let (new, ()) = tokio::join!(TestWriter::steal(&successor.store, "db"), beat_the_fence);
    assert_eq!(new.get(1).await.unwrap(), "just in time");
    old.begin(one(1, "too late"));
    assert_eq!(old.send().await.unwrap(), Appended::Rejected);
}

async fn a_write_that_succeeded_but_reported_failure_counts_once(bucket: &Bucket) {
    let host = with_database(bucket).await;
    for (round, fault) in [Fault::LoseReply, Fault::Repeat].into_iter().enumerate() {
        host.faults.heal();
        host.faults.always(Verb::Put, "records/", fault.clone());
        host.faults.always(Verb::Put, "/log/", fault);
        let mut writer = TestWriter::take(&host.store, "db").await;
        assert_eq!(
            (writer.lease.epoch().get(), writer.put(1, "once").await.get()),
            (round as u64 + 1, round as u64 + 1)
        );
        writer.publish().await;
        writer.close().await;
        assert!(host.store.find(&target("db")).await.unwrap().record().clean);
    }
    assert_eq!(bucket.list("data").await.iter().filter(|(key, _)| key.contains("/log/")).count(), 2);
}

async fn a_deleted_branch_fences_its_paused_writer(bucket: &Bucket) {
    let mut paused = TestWriter::take(&with_database(bucket).await.store, "db").await;
    paused.put(1, "former").await;
    let other = bucket.host().await.store;
    let db = target("db").db;
    other.catalog().delete_database(&db, &NoHooks).await.unwrap();
    gc(&other).await;
    other.create_database(&db, "test").await.unwrap();

    paused.begin(one(1, "stale"));
    assert_ne!(paused.send().await.unwrap(), Appended::Durable);
    assert!(matches!(paused.lease.renew(None).await, Err(Error::Fenced(_))));
    assert_eq!(read(bucket, "db", 1).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_refusal_with_nothing_stored_settles_nothing() {
    let host = with_database(&Bucket::memory()).await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    host.faults.once(Verb::Put, "/log/", Fault::Conflict);
    writer.begin(one(1, "x"));
    assert!(writer.send().await.unwrap_err().retryable());
    assert_eq!(writer.send().await.unwrap(), Appended::Durable);
}

#[tokio::test(start_paused = true)]
async fn an_unclear_try_makes_a_later_rejection_an_unknown_outcome() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    host.faults.once(Verb::Put, "/log/", Fault::Fail);
    writer.begin(one(1, "x"));
    writer.send().await.unwrap_err();
    TestWriter::steal(&bucket.host().await.store, "db").await;
    assert_eq!(writer.send().await.unwrap(), Appended::Unknown);
}

#[tokio::test(start_paused = true)]
async fn a_lease_is_free_once_seen_unchanged_for_its_ttl_whatever_the_wall_clocks_say() {
    let bucket = Bucket::memory();
    let holder = with_database(&bucket).await;
    let rival = bucket.host().await;
    holder.clock.set_skew_ms(86_400_000);
    let mut writer = TestWriter::take(&holder.store, "db").await;
    let is_held = async || {
        matches!(TestWriter::try_take(&rival.store, "db", Purpose::Serve).await, Err(Error::Held(_)))
    };
    for _ in 0..3 {
        assert!(is_held().await);
        tokio::time::advance(TTL - Duration::from_millis(1)).await;
        assert!(is_held().await);
        writer.publish().await;
    }
    assert!(is_held().await);
    tokio::time::advance(TTL).await;
    assert!(!is_held().await);
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_long_expired_is_free_at_first_sight() {
    for (waited, free) in [(TTL + SKEW_ALLOWANCE / 2, false), (TTL + SKEW_ALLOWANCE, true)] {
        let bucket = Bucket::memory();
        let _pen = TestWriter::take(&with_database(&bucket).await.store, "db").await;
        tokio::time::advance(waited).await;
        assert_eq!(
            TestWriter::try_take(&bucket.host().await.store, "db", Purpose::Serve).await.is_ok(),
            free
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_of_settings_is_not_a_fence_and_is_not_undone() {
    let bucket = Bucket::memory();
    let mut writer = TestWriter::take(&with_database(&bucket).await.store, "db").await;
    bucket
        .host()
        .await
        .store
        .catalog()
        .update_settings(&target("db"), |settings| {
            settings.protected = true;
            Ok(())
        })
        .await
        .unwrap();
    writer.publish().await;
    assert!(writer.lease.record().settings.protected);
}

#[tokio::test(start_paused = true)]
async fn a_writer_whose_fence_fills_a_collected_hole_does_not_serve() {
    let bucket = Bucket::memory();
    let mut first = TestWriter::take(&with_database(&bucket).await.store, "db").await;
    let slow = bucket.host().await;
    let third_host = bucket.host().await;
    let third = third_host.store.clone();
    let fence = slow.faults.stall(Verb::Put, "/log/");
    let overtake = async {
        fence.reached().await;
        first.put(1, "acknowledged").await;
        third_host.clock.set_skew_ms(60_000);
        TestWriter::take(&third, "db").await.close().await;
        gc(&third).await;
        fence.open();
    };
    let (stale, ()) = tokio::join!(TestWriter::try_take(&slow.store, "db", Purpose::Manage), overtake);
    assert!(matches!(stale, Err(Error::Fenced(_))));
    assert_eq!(read(&bucket, "db", 1).await.unwrap(), "acknowledged");
}

#[tokio::test(start_paused = true)]
async fn a_store_that_takes_one_write_a_second_to_a_key_only_slows_a_create_a_wake_and_a_stop() {
    let host = Bucket::memory().host().await;
    let mut written = std::collections::HashMap::new();
    host.faults.inject(move |request| {
        let now = tokio::time::Instant::now();
        if request.verb != Verb::Put || !request.key.starts_with("records/") {
            return None;
        }
        if written.get(&request.key).is_some_and(|last| now < *last + Duration::from_secs(1)) {
            return Some(Fault::Fail);
        }
        written.insert(request.key.clone(), now);
        None
    });
    host.store.create_database(&target("db").db, "test").await.unwrap();
    for lsn in 1..=20 {
        assert_eq!(write(&host.store, "db", 1, "x").await.get(), lsn);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_won_at_a_second_try_is_not_taken_for_the_first_tries() {
    let bucket = Bucket::memory();
    let slow = with_database(&bucket).await;
    let rival = bucket.host().await.store;
    let reply = dormouse_testkit::Gate::default();
    let ttl = Duration::from_secs(1);
    slow.faults.once(Verb::Put, "records/", Fault::StallReply(reply.clone()));
    let acquire = async |store: &Store| {
        store.catalog().acquire(store.find(&target("db")).await?, &Claim::new(Purpose::Serve, ttl)).await
    };
    let come_and_go = async {
        reply.reached().await;
        assert!(matches!(acquire(&rival).await, Err(Error::Held(_))));
        tokio::time::sleep(ttl).await;
        acquire(&rival).await.unwrap().lease.release(None, false).await.unwrap();
    };
    let (second_try, ()) = tokio::join!(acquire(&slow.store), come_and_go);
    assert_eq!(second_try.as_ref().unwrap().lease.epoch().get(), 3);
    assert!(matches!(acquire(&rival).await, Err(Error::Held(_))));
}
