use std::time::Duration;

use dormouse_core::{ErrorCode, Lsn};
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, target};

use crate::test_writer::*;

async fn reset(store: &Store, name: &str, at: Option<At>) -> Result<Branch> {
    store.catalog().reset_branch(&target(name), at, &NoHooks, |_| Ok(())).await
}

#[tokio::test(start_paused = true)]
async fn a_reset_to_the_parent_fences_the_writer_drops_its_writes_and_spares_its_children() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    branch(&store, "db", "child").await;
    let mut paused = TestWriter::take(&bucket.host().await.store, "db/child").await;
    for _ in 0..3 {
        paused.put(1, "the child's").await;
    }
    branch(&store, "db/child", "grandchild").await;
    write(&store, "db", 2, "the parent's").await;

    reset(&store, "db/child", None).await.unwrap();
    paused.begin(one(1, "stale"));
    assert_ne!(paused.send().await.unwrap(), Appended::Durable);
    assert!(write(&store, "db/child", 3, "new").await > Lsn::new(4), "LSNs only grow");
    gc(&keeping_no_history(&bucket).await.store).await;
    assert_eq!(read(&bucket, "db/child", 1).await, None);
    assert_eq!(read(&bucket, "db/child", 2).await.unwrap(), "the parent's");
    assert_eq!(read(&bucket, "db/grandchild", 1).await.unwrap(), "the child's");
    let refusal = store.catalog().delete_branch(&target("db/child"), false, &NoHooks).await.unwrap_err();
    assert_eq!(refusal.code(), ErrorCode::HasChildren);
}

#[tokio::test(start_paused = true)]
async fn each_of_many_resets_can_be_undone_until_its_history_expires() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let mut states = Vec::new();
    for round in 0..20 {
        let before = write(&store, "db", 1, &format!("kept {round}")).await;
        let lsn = write(&store, "db", 1, &format!("dropped {round}")).await;
        states.push((lsn, store.env().now()));
        tokio::time::advance(Duration::from_secs(1)).await;
        reset(&store, "db", Some(At::Lsn(before))).await.unwrap();
        assert_eq!(read(&bucket, "db", 1).await, Some(format!("kept {round}")));
        gc(&store).await;
    }
    assert!(bucket.get("records/branches/db/main").await.len() < 4096);
    for (round, at) in [(19, At::Lsn(states[19].0)), (0, At::Lsn(states[0].0)), (7, At::Time(states[7].1))] {
        reset(&store, "db", Some(at)).await.unwrap();
        assert_eq!(read(&bucket, "db", 1).await, Some(format!("dropped {round}")));
    }
    assert_eq!(store.maintenance().check(&target("db").db).await.unwrap().problems, [""; 0]);

    tokio::time::advance(HOUR * 25).await;
    assert!(gc(&store).await > 0);
    assert_eq!(
        reset(&store, "db", Some(At::Lsn(states[19].0))).await.unwrap_err().code(),
        ErrorCode::OutOfRange
    );
    assert_eq!(read(&bucket, "db", 1).await.unwrap(), "dropped 7");
}

#[tokio::test(start_paused = true)]
async fn a_reset_that_is_refused_leaves_the_writer_alone() {
    let store = with_database(&Bucket::memory()).await.store;
    let mut writer = TestWriter::take(&store, "db").await;
    assert!(reset(&store, "db", None).await.unwrap_err().to_string().contains("`at`"));
    assert_eq!(
        reset(&store, "db", Some(At::Lsn(Lsn::new(9)))).await.unwrap_err().code(),
        ErrorCode::OutOfRange
    );
    store
        .catalog()
        .update_settings(&target("db"), |settings| {
            settings.protected = true;
            Ok(())
        })
        .await
        .unwrap();
    assert_eq!(reset(&store, "db", Some(At::Head)).await.unwrap_err().code(), ErrorCode::Protected);
    writer.put(1, "still mine").await;
    writer.publish().await;
}
