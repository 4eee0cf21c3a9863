use std::time::Duration;

use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, TestHost, Verb, target};
use tokio::time::Instant;

use crate::test_writer::*;

const L: Duration = Duration::from_millis(20);
const BLOCKS: u64 = 1000;
const HOT: [u64; 3] = [200, 500, 900];

/// Reads blocks that [`TestWriter::fill`] wrote with this seed.
async fn expect(writer: &TestWriter, blocks: impl IntoIterator<Item = u64>, seed: u64) {
    for block in blocks {
        let read = writer.timeline.snapshot().read(1000 + block).await.unwrap();
        assert!(read == Some(noise(seed << 32 | block, 4096)), "block {block}");
    }
}

/// A new host wakes the branch, reads and stops. This gives the round trips up to its last read.
async fn wake_and_read(bucket: &Bucket, name: &str, blocks: impl IntoIterator<Item = u64>) -> u128 {
    let host = bucket.host().await;
    host.faults.set_latency(L, None);
    let began = Instant::now();
    let writer = TestWriter::take(&host.store, name).await;
    expect(&writer, blocks, 0).await;
    let trips = began.elapsed().as_millis() / L.as_millis();
    stop(writer).await;
    trips
}

async fn stop(mut writer: TestWriter) {
    writer.flush().await;
    let job = writer.timeline.hot_set();
    writer.run(job).await;
    writer.close().await;
}

/// A database of 4 MB whose hot set is [`HOT`].
async fn seeded() -> (Bucket, TestHost) {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    writer.fill(BLOCKS, 0).await;
    writer.close().await;
    assert_eq!(wake_and_read(&bucket, "db", HOT).await, 5);
    (bucket, host)
}

async fn sets(bucket: &Bucket) -> Vec<(String, u64)> {
    bucket.list("data").await.into_iter().filter(|(key, _)| key.contains("/hot/")).collect()
}

async fn problems(store: &Store) -> Vec<String> {
    store.maintenance().check(&target("db").db).await.unwrap().problems
}

#[tokio::test(start_paused = true)]
async fn a_wake_has_the_blocks_that_were_in_use_after_two_round_trips() {
    let (bucket, _) = seeded().await;
    let stored = sets(&bucket).await;
    assert_eq!((wake_and_read(&bucket, "db", HOT).await, sets(&bucket).await), (2, stored));

    let writer = TestWriter::take(&bucket.host().await.store, "db").await;
    assert_eq!(writer.timeline.snapshot().cached_pct(), 100);
    writer.close().await;
    let cramped = bucket.host_with(|options| options.memory_cache_size = 1).await;
    assert_eq!(TestWriter::take(&cramped.store, "db").await.timeline.snapshot().cached_pct(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_small_database_needs_none() {
    let bucket = Bucket::memory();
    let mut writer = TestWriter::take(&with_database(&bucket).await.store, "db").await;
    writer.fill(250, 0).await;
    writer.close().await;
    assert_eq!((wake_and_read(&bucket, "db", 0..250).await, sets(&bucket).await), (2, vec![]));
}

#[tokio::test(start_paused = true)]
async fn it_is_bounded_and_is_rewritten_for_a_small_change_only_once_that_lasts() {
    let (bucket, host) = seeded().await;
    wake_and_read(&bucket, "db", 100..BLOCKS).await;
    gc(&host.store).await;
    let full = sets(&bucket).await;
    assert!(matches!(full[..], [(_, 1_048_576..1_060_000)]), "{full:?}");

    let mut trips = Vec::new();
    for _ in 0..9 {
        trips.push(wake_and_read(&bucket, "db", 600..608).await);
    }
    // 8 misses in each of 8 wakes are a quarter of 248.
    assert_eq!(trips, [3, 3, 3, 3, 3, 3, 3, 3, 2]);
    assert_eq!((sets(&bucket).await.len(), wake_and_read(&bucket, "db", 100..200).await), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn it_never_hides_a_later_write_nor_shows_one_to_an_earlier_branch() {
    let (bucket, host) = seeded().await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    let before = writer.timeline.head().lsn;
    writer.fill(BLOCKS, 1).await;
    writer.close().await;
    let mut writer = TestWriter::take(&bucket.host().await.store, "db").await;
    expect(&writer, HOT, 1).await;
    while let Some(job) = writer.timeline.merge(Compaction::Tiered) {
        writer.run(Some(job)).await;
    }
    stop(writer).await;

    branch_at(&host.store, "db", "past", At::Lsn(before)).await.unwrap();
    wake_and_read(&bucket, "db/past", HOT).await;
    expect(&TestWriter::take(&bucket.host().await.store, "db").await, HOT, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_branch_inherits_it_and_gc_frees_it_with_its_last_user() {
    let (bucket, host) = seeded().await;
    let first = sets(&bucket).await;
    branch(&host.store, "db", "child").await;
    branch(&host.store, "db/child", "leaf").await;
    wake_and_read(&bucket, "db", [700]).await;
    wake_and_read(&bucket, "db/child", [800]).await;
    gc(&host.store).await;
    assert_eq!((sets(&bucket).await.len(), wake_and_read(&bucket, "db/leaf", HOT).await), (3, 2));
    assert_eq!(problems(&host.store).await, [""; 0]);

    host.store.catalog().delete_branch(&target("db/child"), true, &NoHooks).await.unwrap();
    gc(&host.store).await;
    let left = sets(&bucket).await;
    assert!(left.len() == 1 && left != first, "{left:?}");
    assert_eq!(wake_and_read(&bucket, "db", [200, 700]).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_branch_does_not_inherit_one_that_is_collected_while_it_is_made() {
    let (bucket, host) = seeded().await;
    let slow = bucket.host().await;
    let pin = slow.faults.stall(Verb::Put, "pins/");
    let replace = async {
        pin.reached().await;
        wake_and_read(&bucket, "db", [700]).await;
        gc(&host.store).await;
        pin.open();
    };
    tokio::join!(branch(&slow.store, "db", "child"), replace);
    assert_eq!(problems(&host.store).await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn gc_leaves_one_that_is_still_to_be_published() {
    let (bucket, host) = seeded().await;
    let mut writer = TestWriter::take(&host.store, "db").await;
    expect(&writer, [700], 0).await;
    let built = writer.timeline.hot_set().unwrap().run().await.unwrap();
    writer.publish().await;
    gc(&host.store).await;
    writer.timeline.install(built);
    writer.close().await;
    assert_eq!(wake_and_read(&bucket, "db", [700]).await, 2);
}

#[tokio::test(start_paused = true)]
async fn one_that_is_missing_or_damaged_fails_no_wake_and_is_reported_and_replaced() {
    let damages: [fn(&mut Vec<u8>); 4] =
        [|bytes| bytes[5000] ^= 1, |bytes| bytes[4] = 9, |bytes| bytes.truncate(9), Vec::clear];
    for damage in damages.map(Some).into_iter().chain([None]) {
        let (bucket, host) = seeded().await;
        let key = sets(&bucket).await.remove(0).0;
        match damage {
            Some(damage) => bucket.tamper(&key, damage).await,
            None => bucket.remove(&key).await,
        }
        let found = problems(&host.store).await;
        assert!(found.len() == 1 && found[0].contains(&key), "{found:?}");
        wake_and_read(&bucket, "db", HOT).await;
        assert_eq!((problems(&host.store).await, wake_and_read(&bucket, "db", HOT).await), (vec![], 2));
    }
}

#[tokio::test(start_paused = true)]
async fn one_that_does_not_come_holds_a_wake_up_only_briefly() {
    let (_bucket, host) = seeded().await;
    let _never = host.faults.stall(Verb::Get, "/hot/");
    let began = Instant::now();
    expect(&TestWriter::take(&host.store, "db").await, HOT, 0).await;
    assert_eq!(began.elapsed(), Duration::from_millis(50));
}
