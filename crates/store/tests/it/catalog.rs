use dormouse_core::{DatabaseName, ErrorCode};
use dormouse_store::{BranchExt, Error, Found, NoHooks, Page, StoreExt};
use dormouse_testkit::{Bucket, Fault, Verb, target};
use futures::future::join_all;

use crate::test_writer::*;

on_every_store!(
    one_of_many_racing_creates_wins,
    lists_are_paged_and_hide_what_was_deleted,
    a_large_import_is_read_back_by_range
);

async fn one_of_many_racing_creates_wins(bucket: &Bucket) {
    let hosts = join_all((0..8).map(|_| bucket.host())).await;
    let db = target("db").db;
    let results = join_all(hosts.iter().map(|host| host.store.create_database(&db, "test"))).await;
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 1);
    assert!(
        results.iter().all(|result| matches!(result, Ok(_) | Err(Error::AlreadyExists(_)))),
        "{results:?}"
    );
}

async fn lists_are_paged_and_hide_what_was_deleted(bucket: &Bucket) {
    let host = bucket.host().await;
    for name in ["a", "b", "b-1", "b0", "b_", "bb", "c", "gone"] {
        host.store.create_database(&name.parse().unwrap(), "test").await.unwrap();
    }
    host.store.catalog().delete_database(&"gone".parse().unwrap(), &NoHooks).await.unwrap();
    let all_pages = async |prefix: &str, limit| {
        let mut page = Page::default();
        let mut names = Vec::new();
        page.prefix = Some(prefix.into());
        page.limit = Some(limit);
        loop {
            let listing = host.store.catalog().list_databases(&page).await.unwrap();
            assert!(listing.items.len() <= limit);
            names.extend(listing.items.into_iter().map(|(name, _)| name.to_string()));
            page.after = listing.next;
            if page.after.is_none() {
                return names.join(" ");
            }
        }
    };
    host.faults.take_requests();
    assert_eq!(all_pages("", 3).await, "a b b-1 b0 b_ bb c");
    assert!(
        !host.faults.take_requests().iter().any(|request| request.is(Verb::Get, "gone")),
        "a tombstone costs no GET"
    );
    assert_eq!(all_pages("B", 2).await, "b b-1 b0 b_ bb");
    assert_eq!(all_pages("b-", 1).await, "b-1");
    assert_eq!(all_pages("x/../", 1).await, "");
}

async fn a_large_import_is_read_back_by_range(bucket: &Bucket) {
    let fill = async |mut importer: dormouse_store::Importer| {
        for key in 0..2500 {
            importer.put(key, noise(key, 4096)).await?;
        }
        Ok(importer)
    };
    bucket
        .host()
        .await
        .store
        .catalog()
        .import(&target("db").db, "test", Default::default(), TTL, fill)
        .await
        .unwrap();
    assert_eq!(bucket.list("data").await.len(), 2, "10 MB is two parts");

    let host = bucket.host().await;
    let snapshot = TestWriter::take(&host.store, "db").await.timeline.snapshot();
    for key in [0, 1200, 2499] {
        assert_eq!(snapshot.read(key).await.unwrap(), Some(noise(key, 4096)));
    }
    let read: u64 = host
        .faults
        .take_requests()
        .iter()
        .filter(|request| request.is(Verb::Get, "data/"))
        .map(|request| request.bytes)
        .sum();
    assert!(read < 400_000, "read {read} bytes");
    assert_eq!(host.store.maintenance().check(&target("db").db).await.unwrap().problems, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_create_that_was_cut_short_is_finished_by_whoever_finds_it() {
    let bucket = Bucket::memory();
    let db = target("db").db;
    let host = bucket.host().await;
    host.faults.always(Verb::Put, "records/databases", Fault::Fail);
    assert!(host.store.create_database(&db, "test").await.unwrap_err().retryable());

    let other = bucket.host().await;
    other.store.find(&target("db")).await.unwrap();
    assert_eq!(other.store.catalog().list_databases(&Page::default()).await.unwrap().items.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_create_whose_reply_was_lost_succeeds() {
    for fault in [Fault::LoseReply, Fault::Repeat, Fault::Conflict] {
        let host = Bucket::memory().host().await;
        host.faults.once(Verb::Put, "records/branches", fault.clone());
        host.faults.once(Verb::Put, "records/databases", fault);
        host.store.create_database(&target("db").db, "test").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn an_import_is_hidden_until_it_ends_and_a_failed_one_leaves_nothing() {
    let bucket = Bucket::memory();
    let (host, other, db): (_, _, DatabaseName) = (bucket.host().await, bucket.host().await, target("db").db);
    let fill = async |mut importer: dormouse_store::Importer| {
        for key in 0..2500 {
            importer.put(key, noise(key, 4096)).await?;
        }
        // Longer than the lease, which must be kept alive, and than GC's patience.
        tokio::time::sleep(HOUR).await;
        assert_eq!(gc(&other.store).await, 0);
        assert!(matches!(other.store.catalog().lookup(&target("db")).await, Ok(Found::Creating(_))));
        assert!(matches!(other.store.find(&target("db")).await, Err(Error::NoDatabase(_))));
        assert!(matches!(other.store.create_database(&db, "test").await, Err(Error::AlreadyExists(_))));
        importer.put(7, noise(0, 1)).await?;
        Ok(importer)
    };
    assert_eq!(
        host.store.catalog().import(&db, "test", Default::default(), TTL, fill).await.unwrap_err().code(),
        ErrorCode::InvalidArgument
    );
    assert!(matches!(other.store.catalog().lookup(&target("db")).await, Err(Error::NoDatabase(_))));
    assert!(gc(&other.store).await > 8 << 20);
    assert_eq!(bucket.list("data").await, []);
    other.store.create_database(&db, "test").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_copy_of_a_running_template_outlives_it() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    write(&store, "db", 1, "removed").await;
    write(&store, "db", 2, "flushed").await;
    let mut writer = TestWriter::take(&store, "db").await;
    let mut changes = one(3, "in the log");
    changes.remove(1);
    writer.commit(changes).await;

    let template = store
        .catalog()
        .read(store.find(&target("db")).await.unwrap(), dormouse_store::At::Head)
        .await
        .unwrap();
    store.catalog().copy(&template, None, &target("copy").db, "test", Default::default(), TTL).await.unwrap();
    store.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap();
    gc(&store).await;
    for (key, expected) in [(1, None), (2, Some("flushed")), (3, Some("in the log"))] {
        assert_eq!(read(&bucket, "copy", key).await.as_deref(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_was_replaced_publishes_no_setting() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let mut writers = Vec::new();
    for _ in 0..2 {
        drop(TestWriter::take(&store, "db").await);
        let branch = store.find(&target("db")).await.unwrap();
        writers.push((branch.record().timeline, branch.record().epoch));
    }
    for (version, (timeline, epoch)) in [(2, writers[1]), (1, writers[0])] {
        let published = store
            .catalog()
            .publish_settings(&target("db"), timeline, epoch, |it| it.engine_version = Some(version))
            .await;
        assert_eq!(published.is_ok(), version == 2);
    }
    assert_eq!(store.find(&target("db")).await.unwrap().record().settings.engine_version, Some(2));
}
