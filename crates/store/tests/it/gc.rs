use std::time::Duration;

use dormouse_store::{BranchExt, StoreExt, *};
use dormouse_testkit::{Bucket, Fault, Verb, target};

use crate::test_writer::*;

on_every_store!(a_deleted_database_leaves_only_tombstones_and_fences);

const TABLE: u64 = 50 * 4096;

async fn rewrite(store: &Store, name: &str, times: u64) {
    let mut writer = TestWriter::take(store, name).await;
    for round in 0..times {
        writer.fill(50, store.env().random() >> 32).await;
        if round % 3 == 0 {
            writer.flush().await;
        }
    }
    writer.close().await;
}

async fn a_deleted_database_leaves_only_tombstones_and_fences(bucket: &Bucket) {
    let store = with_database(bucket).await.store;
    rewrite(&store, "db", 2).await;
    for (parent, name) in [("db", "a"), ("db/a", "b"), ("db/b", "c")] {
        branch(&store, parent, name).await;
        TestWriter::take(&store, &format!("db/{name}")).await.put(1, "left by a crash").await;
    }
    store.catalog().reset_branch(&target("db/b"), None, &NoHooks, |_| Ok(())).await.unwrap();
    store.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap();

    let before = stored_bytes(bucket).await;
    assert_eq!(gc(&store).await, before - stored_bytes(bucket).await);
    let sizes =
        async |prefix| bucket.list(prefix).await.into_iter().map(|(_, size)| size).collect::<Vec<_>>();
    assert_eq!(sizes("data").await, [34; 3]);
    assert_eq!([sizes("records/branches").await, sizes("records/databases").await].concat(), [128; 5]);
    assert_eq!(sizes("pins").await, [0; 0]);
    assert!(
        bucket.list("due").await.iter().all(|(key, _)| key.contains('.')),
        "only notices, which no engine took"
    );
}

#[tokio::test(start_paused = true)]
async fn with_no_history_one_gc_leaves_about_the_live_size() {
    let bucket = Bucket::memory();
    with_database(&bucket).await;
    let store = keeping_no_history(&bucket).await.store;
    rewrite(&store, "db", 50).await;
    gc(&store).await;
    assert!(stored_bytes(&bucket).await < TABLE * 11 / 10);
    let epoch = async || store.find(&target("db")).await.unwrap().record().epoch;
    let before = epoch().await;
    assert_eq!((gc(&store).await, epoch().await), (0, before), "a second GC has nothing to do");
}

#[tokio::test(start_paused = true)]
async fn sweeps_alone_free_the_log_then_expired_history_and_then_cost_one_listing() {
    let bucket = Bucket::memory();
    let host = with_database(&bucket).await;
    rewrite(&host.store, "db", 10).await;
    let mut sizes = vec![stored_bytes(&bucket).await / TABLE];
    while let Some(due) = host.store.maintenance().sweep(&NoHooks).await.unwrap() {
        sizes.push(stored_bytes(&bucket).await / TABLE);
        tokio::time::advance(due.since(host.store.env().now())).await;
    }
    sizes.push(stored_bytes(&bucket).await / TABLE);
    sizes.dedup();
    assert_eq!(sizes, [20, 10, 1]);

    host.faults.take_requests();
    host.store.maintenance().sweep(&NoHooks).await.unwrap();
    assert_eq!(host.faults.take_requests().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn what_a_grandchild_inherits_outlives_its_ancestors_rewrites_and_goes_with_it() {
    let bucket = Bucket::memory();
    with_database(&bucket).await;
    let store = keeping_no_history(&bucket).await.store;
    rewrite(&store, "db", 1).await;
    write(&store, "db", 1, "inherited").await;
    branch(&store, "db", "child").await;
    branch(&store, "db/child", "grandchild").await;
    for name in ["db", "db/child"] {
        write(&store, name, 1, "changed").await;
        rewrite(&store, name, 4).await;
    }
    gc(&store).await;
    assert_eq!(read(&bucket, "db/grandchild", 1).await.unwrap(), "inherited");
    assert_eq!(stored_bytes(&bucket).await / TABLE, 3);

    store.catalog().delete_branch(&target("db/grandchild"), false, &NoHooks).await.unwrap();
    gc(&store).await;
    assert_eq!(stored_bytes(&bucket).await / TABLE, 2);
}

#[tokio::test(start_paused = true)]
async fn open_snapshots_readers_and_uploads_are_kept_from_gc() {
    let bucket = Bucket::memory();
    with_database(&bucket).await;
    let uncached =
        |options: &mut Options| (options.memory_cache_size, options.history_retention) = (1, Duration::ZERO);
    let store = bucket.host_with(uncached).await.store;
    let mut writer = TestWriter::take(&store, "db").await;
    let mut readers = Vec::new();
    for round in 0..2 {
        writer.fill(50, round).await;
        writer.flush().await;
        writer.publish().await;
        readers.push(match round {
            0 => writer.timeline.snapshot(),
            _ => store.catalog().read(store.find(&target("db")).await.unwrap(), At::Head).await.unwrap(),
        });
        writer.fill(50, 9).await;
        writer.flush().await;
        let uploaded = writer.timeline.merge(Compaction::Expired).unwrap().run().await.unwrap();
        writer.publish().await;
        gc(&store).await;
        writer.timeline.install(uploaded);
        writer.publish().await;
        gc(&store).await;
    }
    for (round, reader) in readers.iter().enumerate() {
        assert_eq!(reader.read(1040).await.unwrap(), Some(noise((round as u64) << 32 | 40, 4096)));
    }
    drop(readers);
    writer.close().await;
    dormouse_testkit::eventually("the reader's pin is gone", async || bucket.list("pins").await.is_empty())
        .await;
    gc(&store).await;
    assert_eq!(stored_bytes(&bucket).await / TABLE, 1);
}

#[tokio::test(start_paused = true)]
async fn the_pin_of_an_abandoned_creation_is_removed_and_the_creation_cannot_land_later() {
    let bucket = Bucket::memory();
    let slow = with_database(&bucket).await;
    let store = keeping_no_history(&bucket).await.store;
    rewrite(&store, "db", 1).await;
    let gate = dormouse_testkit::Gate::default();
    slow.faults.always(Verb::Put, "records/branches/db/late", Fault::Stall(gate.clone()));
    branch_at(&slow.store, "db", "late", At::Head).await.unwrap_err();
    rewrite(&store, "db", 1).await;
    gc(&store).await;
    assert_eq!(stored_bytes(&bucket).await / TABLE, 2, "it may yet land");

    tokio::time::advance(HOUR).await;
    store.maintenance().sweep(&NoHooks).await.unwrap();
    assert_eq!(stored_bytes(&bucket).await / TABLE, 1);
    gate.open();
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(matches!(store.find(&target("db/late")).await, Err(Error::NoBranch(_))));
}

#[tokio::test(start_paused = true)]
async fn a_wake_takes_the_lease_from_a_compaction_at_once() {
    let bucket = Bucket::memory();
    let client = with_database(&bucket).await.store;
    let collector = keeping_no_history(&bucket).await;
    rewrite(&client, "db", 6).await;
    let upload = collector.faults.stall(Verb::Put, "/layers/");
    let wake = async {
        upload.reached().await;
        write(&client, "db", 1, "the client's").await;
        upload.open();
    };
    tokio::join!(gc(&collector.store), wake);
    assert_eq!(read(&bucket, "db", 1).await.unwrap(), "the client's");
}

#[tokio::test(start_paused = true)]
async fn what_gc_took_behind_a_replaced_writer_is_not_called_damage() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    for key in 0..4 {
        write(&store, "db", key, "old").await;
    }
    let uncached = bucket.host_with(|options| options.memory_cache_size = 0).await.store;
    let mut replaced = TestWriter::take(&uncached, "db").await;
    let mut successor = TestWriter::steal(&store, "db").await;
    successor.merge(Compaction::Tiered).await;
    successor.close().await;
    assert!(gc(&store).await > 0);

    assert!(matches!(replaced.timeline.snapshot().read(0).await, Err(Error::Fenced(_))));
    assert!(matches!(
        replaced.timeline.merge(Compaction::Tiered).unwrap().run().await,
        Err(Error::Fenced(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn history_that_expires_while_another_host_has_the_branch_is_freed_once_it_sleeps() {
    let bucket = Bucket::memory();
    let holder = with_database(&bucket).await.store;
    let sweeper = bucket.host().await.store;
    rewrite(&holder, "db", 10).await;
    let mut writer = TestWriter::take(&holder, "db").await;
    for _ in 0..30 {
        tokio::time::advance(HOUR).await;
        writer.publish().await;
        sweeper.maintenance().sweep(&NoHooks).await.unwrap();
    }
    assert_eq!(stored_bytes(&bucket).await / TABLE, 10);
    writer.close().await;
    tokio::time::advance(HOUR * 2).await;
    sweeper.maintenance().sweep(&NoHooks).await.unwrap();
    assert_eq!(stored_bytes(&bucket).await / TABLE, 1);
}

#[tokio::test(start_paused = true)]
async fn a_log_that_is_collected_while_it_is_looked_at_does_not_seem_shorter() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let slow = bucket.host().await;
    let mut writer = TestWriter::take(&store, "db").await;
    let lsn = writer.put(1, "acknowledged").await;
    let before = store.find(&target("db")).await.unwrap();
    let gate = slow.faults.stall(Verb::List, "/log");
    let collect = async {
        gate.reached().await;
        writer.close().await;
        gc(&store).await;
        gate.open();
    };
    let (made, ()) = tokio::join!(branch_at(&slow.store, "db", "child", At::Lsn(lsn)), collect);
    assert_eq!(made.unwrap().record().parent.as_ref().unwrap().lsn, lsn);
    assert_eq!(store.catalog().summarize(before).await.unwrap().head_lsn, lsn);
}

#[tokio::test(start_paused = true)]
async fn a_database_whose_creation_was_cut_short_checks_as_sound() {
    let host = Bucket::memory().host().await;
    host.faults.always(Verb::Put, "records/databases", Fault::Fail);
    host.store.create_database(&target("db").db, "test").await.unwrap_err();
    let report = host.store.maintenance().check(&target("db").db).await.unwrap();
    assert_eq!((report.branches, report.problems), (1, vec![]));
}
