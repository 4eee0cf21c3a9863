use std::collections::BTreeMap;

use bytes::Bytes;
use dormouse_core::Lsn;
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, Fault, TestHost, Verb, eventually, target};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::test_writer::*;

#[tokio::test(start_paused = true)]
async fn every_past_state_reads_back_through_any_flushes_and_merges() {
    for seed in 0..6 {
        let bucket = Bucket::memory();
        let mut rng = StdRng::seed_from_u64(seed);
        let store = with_database(&bucket).await.store;
        let mut writer = TestWriter::take(&store, "db").await;
        let keys: Vec<u64> = (0..24).chain([1 << 40, u64::MAX - 1, u64::MAX]).collect();
        let mut states = vec![BTreeMap::<u64, Bytes>::new()];
        for _ in 0..80 {
            let mut state = states[states.len() - 1].clone();
            let mut changes = Changes::new();
            for _ in 0..rng.random_range(0..5) {
                let key = keys[rng.random_range(0..keys.len())];
                if rng.random_bool(0.2) {
                    state.remove(&key);
                    changes.remove(key);
                } else {
                    let value = noise(rng.random(), [0, 10, 30_000][rng.random_range(0..3)]);
                    state.insert(key, value.clone());
                    changes.put(key, value);
                }
            }
            writer.commit(changes).await;
            states.push(state);
            if rng.random_bool(0.3) {
                writer.flush().await;
                writer.merge(Compaction::Tiered).await;
                writer.publish().await;
            }
        }
        gc(&store).await;
        let reader = bucket.host().await.store;
        for (lsn, state) in states.iter().enumerate() {
            let snapshot = reader
                .catalog()
                .read(reader.find(&target("db")).await.unwrap(), At::Lsn(Lsn::new(lsn as u64)))
                .await
                .unwrap();
            for key in &keys {
                assert_eq!(
                    snapshot.read(*key).await.unwrap().as_ref(),
                    state.get(key),
                    "seed {seed}, LSN {lsn}, key {key}"
                );
            }
        }
        assert_eq!(reader.maintenance().check(&target("db").db).await.unwrap().problems, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_history_adds_nothing_to_what_a_wake_reads() {
    let bucket = Bucket::memory();
    let mut writer = TestWriter::take(&with_database(&bucket).await.store, "db").await;
    for round in 0..600 {
        writer.fill(2, round).await;
        if round % 5 == 0 {
            writer.flush().await;
            writer.merge(Compaction::Tiered).await;
            assert!(writer.timeline.layer_count() <= MAX_LAYERS);
        }
    }
    writer.close().await;
    let host = bucket.host().await;
    let snapshot = TestWriter::take(&host.store, "db").await.timeline.snapshot();
    assert!(data_reads(&host).iter().sum::<u64>() < MAX_LAYERS as u64 * 9000);
    assert_eq!(snapshot.read(1001).await.unwrap(), Some(noise(599 << 32 | 1, 4096)));
    assert_eq!(data_reads(&host), [0; 0]);
    assert!(bucket.get("records/branches/db/main").await.len() < 4096);
}

/// The size of each read of data since the last call.
fn data_reads(host: &TestHost) -> Vec<u64> {
    host.faults
        .take_requests()
        .iter()
        .filter(|request| request.is(Verb::Get, "data/"))
        .map(|request| request.bytes)
        .collect()
}

const BLOCKS: u64 = 3000;

async fn seeded() -> Bucket {
    let bucket = Bucket::memory();
    let mut writer = TestWriter::take(&with_database(&bucket).await.store, "db").await;
    writer.fill(BLOCKS, 0).await;
    writer.close().await;
    bucket
}

async fn scan(store: &Store, name: &str) {
    let writer = TestWriter::take(store, name).await;
    for key in 0..BLOCKS {
        assert_eq!(writer.timeline.snapshot().read(1000 + key).await.unwrap().unwrap()[..16], noise(key, 16));
    }
    writer.close().await;
}

#[tokio::test]
async fn a_scan_reads_ahead_and_the_branches_of_a_seed_share_its_cached_pages() {
    let bucket = seeded().await;
    let host = bucket.host().await;
    scan(&host.store, "db").await;
    let reads = data_reads(&host);
    assert!(reads.len() <= 14 && reads.iter().sum::<u64>() < BLOCKS * 4200, "{reads:?}");

    let cached = host.store.timelines().cached_bytes();
    for name in ["a", "b", "c"] {
        branch(&host.store, "db", name).await;
        scan(&host.store, &format!("db/{name}")).await;
    }
    assert_eq!((data_reads(&host), host.store.timelines().cached_bytes()), (vec![], cached));
}

#[tokio::test(start_paused = true)]
async fn a_scan_has_its_fetches_under_way_together_and_outlives_one_that_fails() {
    let bucket = seeded().await;
    let round_trip = std::time::Duration::from_millis(20);
    let host = bucket.host().await;
    let began = tokio::time::Instant::now();
    host.faults.set_latency(round_trip, None);
    scan(&host.store, "db").await;
    // Three of them are the wake's and the stop's.
    assert!(began.elapsed() <= 9 * round_trip, "{:?}", began.elapsed());

    let host = bucket.host().await;
    let mut reads = 0;
    host.faults.inject(move |request| {
        reads += u32::from(request.is(Verb::Get, "/layers/"));
        (request.is(Verb::Get, "/layers/") && reads % 3 == 0).then_some(Fault::Fail)
    });
    scan(&host.store, "db").await;
}

#[tokio::test(start_paused = true)]
async fn a_scan_after_a_rewrite_reads_ahead_for_the_blocks_that_were_left_alone() {
    let bucket = seeded().await;
    let mut writer = TestWriter::take(&bucket.host().await.store, "db").await;
    let mut changes = Changes::new();
    for key in (0..BLOCKS).filter(|key| key % 100 != 99) {
        changes.put(1000 + key, noise(key, 4096));
    }
    writer.commit(changes).await;
    writer.close().await;

    let round_trip = std::time::Duration::from_millis(20);
    let host = bucket.host().await;
    let began = tokio::time::Instant::now();
    host.faults.set_latency(round_trip, None);
    scan(&host.store, "db").await;
    // One for each of the 30 blocks would be far more.
    assert!(began.elapsed() <= 18 * round_trip, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn scattered_reads_fetch_nothing_ahead() {
    let host = seeded().await.host().await;
    let snapshot = TestWriter::take(&host.store, "db").await.timeline.snapshot();
    data_reads(&host);
    for key in [2048, 256, 1024, 2900, 512] {
        snapshot.read(1000 + key).await.unwrap().unwrap();
    }
    tokio::time::sleep(TTL / 10).await;
    let reads = data_reads(&host);
    assert!(reads.len() == 5 && reads.iter().all(|bytes| *bytes < 70_000), "{reads:?}");
}

fn cache_files(folder: &std::path::Path) -> Vec<(std::path::PathBuf, u64)> {
    let files = std::fs::read_dir(folder.join("blocks/db")).into_iter().flatten().flatten();
    files.filter_map(|file| Some((file.path(), file.metadata().ok()?.len()))).collect()
}

fn cached_bytes(folder: &std::path::Path) -> u64 {
    cache_files(folder).iter().map(|(_, size)| size).sum()
}

#[tokio::test]
async fn the_disk_cache_serves_a_restart_survives_damage_and_drops_a_deleted_database() {
    let bucket = seeded().await;
    let folder = tempfile::tempdir().unwrap();
    let restart = async || bucket.host_with(|options| options.cache_dir = Some(folder.path().into())).await;
    let first = restart().await;
    scan(&first.store, "db").await;
    let fetched: u64 = data_reads(&first).iter().sum();
    eventually("all is on disk", async || cached_bytes(folder.path()) == fetched).await;

    let second = restart().await;
    scan(&second.store, "db").await;
    assert_eq!(data_reads(&second), [0; 0]);

    for (file, size) in cache_files(folder.path()) {
        std::fs::write(file, vec![7; size as usize]).unwrap();
    }
    let third = restart().await;
    scan(&third.store, "db").await;
    third.store.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap();
    gc(&third.store).await;
    assert_eq!(cache_files(folder.path()), []);
}

#[tokio::test]
async fn both_caches_stay_within_their_bounds() {
    let bucket = seeded().await;
    let folder = tempfile::tempdir().unwrap();
    let small = |options: &mut Options| {
        options.cache_dir = Some(folder.path().into());
        options.cache_size = 2 << 20;
        options.memory_cache_size = 3 << 20;
    };
    let host = bucket.host_with(small).await;
    scan(&host.store, "db").await;
    assert!((1..=3 << 20).contains(&host.store.timelines().cached_bytes()));
    // A GC waits for the cache's writes.
    gc(&host.store).await;
    assert!((1..=2 << 20).contains(&cached_bytes(folder.path())));
}

#[tokio::test(start_paused = true)]
async fn a_wake_whose_layers_changed_does_not_wait_for_its_own_early_read() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let slow = bucket.host().await;
    write(&store, "db", 1, "first").await;
    let stale = slow.store.find(&target("db")).await.unwrap();
    write(&store, "db", 2, "second").await;

    let gate = slow.faults.stall(Verb::Get, "/layers/");
    let claim = Claim::new(Purpose::Serve, TTL);
    let answer_late = async {
        tokio::time::sleep(TTL / 10).await;
        gate.open();
    };
    let (acquired, ()) =
        tokio::join!(tokio::time::timeout(TTL, slow.store.catalog().acquire(stale, &claim)), answer_late);
    assert_eq!(acquired.unwrap().unwrap().timeline.layer_count(), 2);
}
