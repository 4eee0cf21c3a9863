use std::time::Duration;

use dormouse_core::{ErrorCode, Lsn};
use dormouse_store::{BranchExt, StoreExt, *};
use dormouse_testkit::{Bucket, Verb, target};
use futures::future::join_all;

use crate::test_writer::*;

on_every_store!(a_branch_of_a_running_parent_has_every_commit_and_is_independent);

async fn a_branch_of_a_running_parent_has_every_commit_and_is_independent(bucket: &Bucket) {
    let store = with_database(bucket).await.store;
    write(&store, "db", 1, "flushed").await;
    let mut parent = TestWriter::take(&store, "db").await;
    parent.put(2, "in the log").await;
    let other = bucket.host().await.store;
    branch(&other, "db", "child").await;

    assert_eq!(write(&other, "db/child", 1, "the child's").await.get(), 3);
    parent.put(2, "the parent's").await;
    parent.close().await;
    gc(&other).await;
    for (name, key, value) in [
        ("db", 1, "flushed"),
        ("db", 2, "the parent's"),
        ("db/child", 1, "the child's"),
        ("db/child", 2, "in the log"),
    ] {
        assert_eq!(read(bucket, name, key).await.unwrap(), value);
    }
}

#[tokio::test(start_paused = true)]
async fn a_branch_of_a_cold_parent_takes_four_round_trips() {
    let host = with_database(&Bucket::memory()).await;
    write(&host.store, "db", 1, "x").await;
    host.faults.set_latency(Duration::from_millis(20), None);
    let began = tokio::time::Instant::now();
    branch(&host.store, "db", "child").await;
    assert_eq!(began.elapsed(), Duration::from_millis(80));
}

#[tokio::test(start_paused = true)]
async fn a_branch_that_only_reads_stores_nothing_even_of_its_parents_log() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let mut parent = TestWriter::take(&store, "db").await;
    parent.fill(100, 1).await;
    parent.put(1, "x").await;
    let before = bucket.list("data").await;
    branch(&store, "db", "child").await;
    assert_eq!(read(&bucket, "db/child", 1).await.unwrap(), "x");
    gc(&store).await;
    assert_eq!(bucket.list("data").await, before);
}

#[tokio::test(start_paused = true)]
async fn a_branch_can_start_at_any_kept_lsn_or_time() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let mut writer = TestWriter::take(&store, "db").await;
    let mut times = vec![store.env().now()];
    for lsn in 1..=12 {
        tokio::time::advance(Duration::from_secs(1)).await;
        writer.put(1, &lsn.to_string()).await;
        times.push(store.env().now());
        if lsn % 2 == 0 && lsn <= 10 {
            writer.flush().await;
            writer.merge(Compaction::Tiered).await;
            writer.publish().await;
        }
    }
    for (lsn, time) in times.into_iter().enumerate() {
        for (way, at) in
            [At::Lsn(Lsn::new(lsn as u64)), At::Time(time), At::Time(time.plus(Duration::from_millis(999)))]
                .into_iter()
                .enumerate()
        {
            let name = format!("b{lsn}-{way}");
            let made = branch_at(&store, "db", &name, at).await.unwrap();
            assert_eq!(made.record().parent.as_ref().unwrap().lsn.get(), lsn as u64);
            assert_eq!(read(&bucket, &format!("db/{name}"), 1).await, (lsn > 0).then(|| lsn.to_string()));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_point_outside_the_kept_history_is_refused_with_the_range() {
    let store = with_database(&Bucket::memory()).await.store;
    let created = store.env().now();
    for value in ["1", "2", "3", "4"] {
        tokio::time::advance(HOUR * 10).await;
        write(&store, "db", 1, value).await;
    }
    // 24 hours ago the head was LSN 1.
    for (at, problem) in [
        (At::Lsn(Lsn::new(5)), "in the future"),
        (At::Time(store.env().now().plus(HOUR)), "in the future"),
        (At::Lsn(Lsn::ZERO), "not kept"),
        (At::Time(created), "not kept"),
        (At::Time(created.minus(HOUR)), "not kept"),
    ] {
        let error = branch_at(&store, "db", "child", at).await.unwrap_err();
        let message = error.to_string();
        assert!(
            error.code() == ErrorCode::OutOfRange
                && message.contains(problem)
                && message.contains("LSN 1 to 4"),
            "{message}"
        );
    }
    branch_at(&store, "db", "child", At::Lsn(Lsn::new(1))).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn reads_do_not_slow_with_depth() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    write(&store, "db", 0, "root").await;
    let mut parent = "db".to_owned();
    for depth in 1..=60 {
        branch(&store, &parent, &format!("d{depth}")).await;
        parent = format!("db/d{depth}");
        write(&store, &parent, depth, "mine").await;
    }
    gc(&store).await;
    let host = bucket.host().await;
    let writer = TestWriter::take(&host.store, &parent).await;
    for key in 0..=60 {
        assert!(writer.get(key).await.is_some());
    }
    assert!(host.faults.take_requests().len() <= 3 + MAX_LAYERS);
}

#[tokio::test(start_paused = true)]
async fn a_thousand_branches_of_one_seed_are_made_at_once_and_one_name_only_once() {
    let host = with_database(&Bucket::memory()).await;
    let store = &host.store;
    write(store, "db", 1, "seed").await;
    host.faults.set_latency(Duration::from_millis(20), None);
    let results = join_all(
        (0..1010).map(async |number| branch_at(store, "db", &format!("b{}", number % 1000), At::Head).await),
    )
    .await;
    assert_eq!(results.iter().filter(|result| matches!(result, Err(Error::AlreadyExists(_)))).count(), 10);
    assert_eq!(results.iter().flatten().count(), 1000);
    let listing = store.catalog().list_branches(&target("db").db, &Page::default()).await.unwrap();
    assert_eq!((listing.items.len(), listing.next.as_deref()), (1000, Some("b999")));
}

#[tokio::test(start_paused = true)]
async fn a_branch_whose_pin_came_too_late_starts_again() {
    let bucket = Bucket::memory();
    with_database(&bucket).await;
    let slow = bucket.host().await;
    let store = keeping_no_history(&bucket).await.store;
    let mut writer = TestWriter::take(&store, "db").await;
    writer.put(1, "before").await;
    let pin = slow.faults.stall(Verb::Put, "pins/");
    let collect_its_source = async {
        pin.reached().await;
        writer.close().await;
        assert!(gc(&store).await > 0);
        pin.open();
    };
    tokio::join!(branch(&slow.store, "db", "child"), collect_its_source);
    assert_eq!(read(&bucket, "db/child", 1).await.unwrap(), "before");
}

#[tokio::test(start_paused = true)]
async fn a_summary_tells_private_bytes_from_shared() {
    let store = with_database(&Bucket::memory()).await.store;
    let mut writer = TestWriter::take(&store, "db").await;
    writer.fill(100, 1).await;
    writer.close().await;
    let fresh = store.catalog().summarize(branch(&store, "db", "child").await).await.unwrap();
    assert_eq!((fresh.private_bytes, fresh.first_write, fresh.head_lsn.get()), (0, None, 1));
    assert!(fresh.shared_bytes > 409_600);

    let mut writer = TestWriter::take(&store, "db/child").await;
    writer.fill(2, 2).await;
    writer.put(1, "x").await;
    let written = store.catalog().summarize(store.find(&target("db/child")).await.unwrap()).await.unwrap();
    assert_eq!(
        (written.shared_bytes, written.first_write, written.head_lsn.get()),
        (fresh.shared_bytes, Some(store.env().now()), 3)
    );
    assert!((8192..9000).contains(&written.private_bytes));
}
