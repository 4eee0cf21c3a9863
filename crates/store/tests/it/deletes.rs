use std::time::Duration;

use dormouse_core::ErrorCode;
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, Fault, Verb, target};

use crate::test_writer::*;

async fn delete(store: &Store, name: &str, cascade: bool) -> Result<()> {
    store.catalog().delete_branch(&target(name), cascade, &NoHooks).await
}

async fn names(store: &Store) -> String {
    let listing = store.catalog().list_branches(&target("db").db, &Page::default()).await.unwrap();
    listing.items.iter().map(|(target, _)| target.branch.as_str()).collect::<Vec<_>>().join(" ")
}

/// main, with `a` and `other` under it, `b` and `c` under `a`, and `d` under `b`. `b` has a paused writer.
async fn family(bucket: &Bucket) -> TestWriter {
    let store = with_database(bucket).await.store;
    write(&store, "db", 0, "root").await;
    for (parent, name) in [("db", "a"), ("db", "other"), ("db/a", "b"), ("db/a", "c"), ("db/b", "d")] {
        branch(&store, parent, name).await;
        write(&store, &format!("db/{name}"), 1, name).await;
    }
    TestWriter::take(&store, "db/b").await
}

#[tokio::test(start_paused = true)]
async fn main_a_parent_and_a_protected_branch_are_refused_and_nothing_is_lost() {
    let bucket = Bucket::memory();
    let mut writer = family(&bucket).await;
    let store = bucket.host().await.store;
    assert_eq!(delete(&store, "db", true).await.unwrap_err().code(), ErrorCode::Protected);
    let refusal = delete(&store, "db/a", false).await.unwrap_err();
    assert!(refusal.code() == ErrorCode::HasChildren && refusal.to_string().contains("(b, c)"), "{refusal}");

    store
        .catalog()
        .update_settings(&target("db/d"), |settings| {
            settings.protected = true;
            Ok(())
        })
        .await
        .unwrap();
    let whole = store.catalog().delete_database(&target("db").db, &NoHooks).await;
    for refused in [delete(&store, "db/d", false).await, delete(&store, "db/a", true).await, whole] {
        assert!(refused.unwrap_err().to_string().contains("db/d is protected"));
    }
    assert_eq!(names(&store).await, "a b c d main other");
    writer.put(1, "still mine").await;
}

#[tokio::test(start_paused = true)]
async fn a_name_is_free_at_once_and_never_shows_its_former_data() {
    let bucket = Bucket::memory();
    let mut paused = family(&bucket).await;
    let store = bucket.host().await.store;
    delete(&store, "db/a", true).await.unwrap();
    assert_eq!(names(&store).await, "main other");
    branch(&store, "db", "b").await;
    paused.begin(one(1, "stale"));
    assert_ne!(paused.send().await.unwrap(), Appended::Durable);
    assert_eq!(read(&bucket, "db/b", 1).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_child_that_no_longer_reads_its_parent_is_still_its_child() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    branch(&store, "db", "a").await;
    branch(&store, "db/a", "b").await;
    gc(&store).await;
    gc(&store).await;
    assert_eq!(delete(&store, "db/a", false).await.unwrap_err().code(), ErrorCode::HasChildren);
    delete(&store, "db/a", true).await.unwrap();
    gc(&store).await;
    assert_eq!(bucket.list("pins").await, []);
}

#[tokio::test(start_paused = true)]
async fn a_delete_that_is_cut_off_at_any_write_is_whole_or_absent_after_a_sweep() {
    for whole_database in [false, true] {
        for writes in 0.. {
            let bucket = Bucket::memory();
            let _paused = family(&bucket).await;
            let host = bucket.host().await;
            let mut left = writes;
            host.faults.inject(move |request| {
                left -= i32::from(request.verb == Verb::Put);
                (left < 0).then_some(Fault::Fail)
            });
            let deleted = match whole_database {
                true => host.store.catalog().delete_database(&target("db").db, &NoHooks).await,
                false => delete(&host.store, "db/a", true).await,
            };
            let store = bucket.host().await.store;
            let marked = store.find(&target("db/a")).await.is_err();
            tokio::time::advance(HOUR).await;
            store.maintenance().sweep(&NoHooks).await.unwrap();

            let mut live = 0;
            for (key, _) in bucket.list("records/branches").await {
                live += usize::from(
                    !String::from_utf8_lossy(&bucket.get(&key).await).contains("\"content\":null"),
                );
            }
            assert_eq!(
                live,
                if !marked {
                    6
                } else if whole_database {
                    0
                } else {
                    2
                },
                "cut off after {writes} writes"
            );
            if deleted.is_ok() {
                assert!(marked && writes > 5);
                break;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_branch_in_the_making_does_not_outlive_its_database() {
    let bucket = Bucket::memory();
    let slow = with_database(&bucket).await;
    let store = bucket.host().await.store;
    let db = target("db").db;
    let publish = slow.faults.stall(Verb::Put, "records/branches/db/late");
    let delete_meanwhile = async {
        publish.reached().await;
        store.catalog().delete_database(&db, &NoHooks).await.unwrap();
        publish.open();
    };
    let (made, ()) = tokio::join!(branch_at(&slow.store, "db", "late", At::Head), delete_meanwhile);
    assert!(matches!(made, Err(Error::NoDatabase(_))));
    store.create_database(&db, "test").await.unwrap();
    assert_eq!(names(&store).await, "main");
}

#[tokio::test(start_paused = true)]
async fn a_ttl_removes_a_branch_unless_it_is_protected_or_while_it_has_children() {
    let store = with_database(&Bucket::memory()).await.store;
    for name in ["brief", "parent", "protected", "extended"] {
        let expire = |settings: &mut Settings| {
            settings.expires_at = Some(store.env().now().plus(HOUR));
            Ok(())
        };
        let initial = Initial { settings: &expire, ..Initial::default() };
        store
            .catalog()
            .create_branch(&target("db"), &name.parse().unwrap(), At::Head, initial, |_| Ok(()))
            .await
            .unwrap();
    }
    branch(&store, "db/parent", "child").await;
    store
        .catalog()
        .update_settings(&target("db/protected"), |settings| {
            settings.protected = true;
            Ok(())
        })
        .await
        .unwrap();
    let later = store.env().now().plus(HOUR * 3);
    store
        .catalog()
        .update_settings(&target("db/extended"), |settings| {
            settings.expires_at = Some(later);
            Ok(())
        })
        .await
        .unwrap();
    let after = async |time: Duration| {
        tokio::time::advance(time).await;
        store.maintenance().sweep(&NoHooks).await.unwrap();
        names(&store).await
    };
    assert_eq!(after(HOUR - Duration::from_secs(1)).await, "brief child extended main parent protected");
    assert_eq!(after(Duration::from_secs(1)).await, "child extended main parent protected");
    delete(&store, "db/child", false).await.unwrap();
    assert_eq!(after(HOUR).await, "extended main protected");
    store
        .catalog()
        .update_settings(&target("db/protected"), |settings| {
            settings.protected = false;
            Ok(())
        })
        .await
        .unwrap();
    assert_eq!(after(HOUR).await, "main");
}
