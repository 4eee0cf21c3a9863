use dormouse_core::ErrorCode;
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, target};

use crate::test_writer::*;

on_every_store!(a_layer_that_is_cut_short_is_named);

/// A database with a layer, and then three log entries that a crash left. Returns the objects that a wake needs.
async fn crashed(bucket: &Bucket) -> Vec<String> {
    let store = with_database(bucket).await.store;
    write(&store, "db", 0, "in a layer").await;
    gc(&store).await;
    let mut writer = TestWriter::take(&store, "db").await;
    for key in 1..=3 {
        writer.put(key, "in the log").await;
    }
    writer.lease.release(Some(&writer.timeline.publication()), false).await.unwrap();
    let data = bucket.list("data").await.into_iter().map(|(key, _)| key);
    data.chain(["records/branches/db/main".into(), "records/databases/db".into()]).collect()
}

fn raise_format(bytes: &mut Vec<u8>) {
    match std::str::from_utf8(bytes) {
        Ok(json) if json.starts_with('{') => *bytes = json.replace("\"format\":1", "\"format\":2").into(),
        _ => bytes[4] = 2,
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_object_fails_the_branch_by_name_and_is_never_overwritten() {
    type Harm = Option<fn(&mut Vec<u8>)>;
    let harms: [(Harm, ErrorCode); 5] = [
        (None, ErrorCode::Corrupt),
        (Some(|bytes| bytes.clear()), ErrorCode::Corrupt),
        (Some(|bytes| bytes.truncate(bytes.len() / 2)), ErrorCode::Corrupt),
        (
            Some(|bytes| {
                let at = bytes.len() / 2;
                bytes[at] ^= 1
            }),
            ErrorCode::Corrupt,
        ),
        (Some(raise_format), ErrorCode::NewerFormat),
    ];
    for object in 0..6 {
        for (harm, code) in harms {
            let bucket = Bucket::memory();
            let objects = crashed(&bucket).await;
            assert_eq!(objects.len(), 6);
            let key = &objects[object];
            match harm {
                Some(harm) => bucket.tamper(key, harm).await,
                None => bucket.remove(key).await,
            }
            let store = bucket.host().await.store;
            let before = bucket.list("data").await;
            let record = bucket.list("records").await.into_iter().find(|(name, _)| name == key);
            for _ in 0..2 {
                let error = TestWriter::try_take(&store, "db", Purpose::Serve)
                    .await
                    .err()
                    .unwrap_or_else(|| panic!("{key} went unnoticed"));
                assert!(error.code() == code && error.to_string().contains(key), "{key}: {error}");
            }
            let problems = store.maintenance().check(&target("db").db).await.unwrap().problems;
            assert!(problems.len() == 1 && problems[0].contains(key), "{key}: {problems:?}");

            assert!(store.create_database(&target("db").db, "test").await.is_err());
            let _ = store.maintenance().gc(&target("db").db, &Purge::All, &NoHooks).await;
            let after = bucket.list("data").await;
            assert!(
                before.iter().all(|object| after.contains(object)),
                "{key}: data was changed or collected"
            );
            assert_eq!(bucket.list("records").await.into_iter().find(|(name, _)| name == key), record);
            assert!(harm.is_some() || !after.iter().any(|(name, _)| name == key), "{key} was filled in");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_database_with_damaged_data_can_still_be_deleted() {
    for object in 0..4 {
        let bucket = Bucket::memory();
        bucket.tamper(&crashed(&bucket).await[object], |bytes| bytes.truncate(9)).await;
        let store = bucket.host().await.store;
        store.catalog().delete_database(&target("db").db, &NoHooks).await.unwrap();
        gc(&store).await;
        assert_eq!(bucket.list("data").await.len(), 1, "only the fence stays");
    }
}

async fn a_layer_that_is_cut_short_is_named(bucket: &Bucket) {
    let store = with_database(bucket).await.store;
    let mut writer = TestWriter::take(&store, "db").await;
    writer.fill(500, 1).await;
    writer.close().await;
    let (key, _) = bucket.list("data").await.into_iter().find(|(key, _)| key.contains("layers")).unwrap();
    bucket.tamper(&key, |bytes| bytes.truncate(1 << 20)).await;

    let snapshot = TestWriter::take(&bucket.host().await.store, "db").await.timeline.snapshot();
    assert!(snapshot.read(1000).await.unwrap().is_some());
    for beyond in [1250, 1499] {
        let message = snapshot.read(beyond).await.unwrap_err().to_string();
        assert!(message.contains(&key) && message.contains("cut short"), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rewrite_keeps_unknown_fields_and_an_unknown_feature_is_refused() {
    const KEY: &str = "records/branches/db/main";
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let add_field = |bytes: &mut Vec<u8>| {
        let mut json: serde_json::Value = serde_json::from_slice(bytes).unwrap();
        json["content"]["from_the_future"] = 7.into();
        json["content"]["settings"]["also_new"] = 8.into();
        let summed =
            [&json["revision"].as_u64().unwrap().to_le_bytes()[..], json["content"].to_string().as_bytes()]
                .concat();
        json["crc32"] = crc32fast::hash(&summed).into();
        *bytes = json.to_string().into();
    };
    bucket.tamper(KEY, add_field).await;
    write(&store, "db", 1, "x").await;
    let json: serde_json::Value = serde_json::from_slice(&bucket.get(KEY).await).unwrap();
    assert_eq!(
        (&json["content"]["from_the_future"], &json["content"]["settings"]["also_new"]),
        (&7.into(), &8.into())
    );

    bucket
        .tamper(KEY, |bytes| {
            *bytes =
                String::from_utf8_lossy(bytes).replace("\"features\":[]", "\"features\":[\"zip\"]").into()
        })
        .await;
    let error = store.find(&target("db")).await.unwrap_err();
    assert!(error.code() == ErrorCode::NewerFormat && error.to_string().contains("zip"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_branch_never_reads_entries_that_took_the_place_of_those_it_inherited() {
    for lost in 1..=2 {
        let bucket = Bucket::memory();
        let store = with_database(&bucket).await.store;
        let mut crashed = TestWriter::take(&store, "db").await;
        for value in ["1", "2", "3"] {
            crashed.put(1, value).await;
        }
        branch(&store, "db", "child").await;
        drop(crashed);
        let entries = bucket.list("data").await;
        for (key, _) in entries.iter().rev().take(lost) {
            bucket.remove(key).await;
        }
        write(&store, "db", 1, "later").await;

        let error =
            TestWriter::try_take(&bucket.host().await.store, "db/child", Purpose::Serve).await.err().unwrap();
        assert!(error.code() == ErrorCode::Corrupt && error.to_string().contains(&entries[2].0), "{error}");
        assert_eq!(store.maintenance().check(&target("db").db).await.unwrap().problems.len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_with_data_and_no_record_is_damage_until_its_data_is_removed_too() {
    let bucket = Bucket::memory();
    let store = with_database(&bucket).await.store;
    let db = target("db").db;
    write(&store, "db", 1, "main's").await;
    branch(&store, "db", "child").await;
    write(&store, "db/child", 1, "the child's").await;
    gc(&store).await;
    let data = bucket.list("data").await;
    let names = |key: &str, result: Result<()>| {
        let error = result.unwrap_err();
        assert!(error.code() == ErrorCode::Corrupt && error.to_string().contains(key), "{error}");
    };

    const CHILD: &str = "records/branches/db/child";
    bucket.remove(CHILD).await;
    names(CHILD, store.find(&target("db/child")).await.map(drop));
    names(CHILD, branch_at(&store, "db", "child", At::Head).await.map(drop));
    tokio::time::advance(HOUR).await;
    names(CHILD, store.maintenance().gc(&db, &Purge::All, &NoHooks).await.map(drop));
    assert_eq!(bucket.list("data").await, data);

    for (key, _) in bucket.list("data/db/child").await {
        bucket.remove(&key).await;
    }
    branch(&store, "db", "child").await;
    for (key, _) in bucket.list("records").await {
        bucket.remove(&key).await;
    }
    names("records/branches/db/main", store.find(&target("db")).await.map(drop));
    names("records/branches/db/main", store.create_database(&db, "test").await.map(drop));
}
