use std::process::{Command, Stdio};
use std::time::Duration;

use dormouse_store::{Error, FolderStore};
use dormouse_testkit::target;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};

use crate::test_writer::*;

const COUNTER: &str = "records/databases/counter";
const INCREMENTS: u64 = 60;

async fn counter(store: &FolderStore) -> (u64, UpdateVersion) {
    let found = store.get(&Path::from(COUNTER)).await.unwrap();
    let version = UpdateVersion { e_tag: found.meta.e_tag.clone(), version: None };
    (std::str::from_utf8(&found.bytes().await.unwrap()).unwrap().parse().unwrap(), version)
}

/// The test runs its own binary again, with `FOLDER` set, for each racer.
#[tokio::test]
async fn processes_that_race_on_a_record_lose_no_update() {
    const FOLDER: &str = "DORMOUSE_TEST_RACE_IN";
    if let Some(folder) = std::env::var_os(FOLDER) {
        let store = FolderStore::open(folder.as_ref()).unwrap();
        let mut done = 0;
        while done < INCREMENTS {
            let (count, version) = counter(&store).await;
            match store
                .put_opts(
                    &Path::from(COUNTER),
                    (count + 1).to_string().into(),
                    PutMode::Update(version).into(),
                )
                .await
            {
                Ok(_) => done += 1,
                Err(error) => assert!(matches!(error, object_store::Error::Precondition { .. }), "{error}"),
            }
        }
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let store = FolderStore::open(folder.path()).unwrap();
    store.put_opts(&Path::from(COUNTER), "0".into(), PutMode::Create.into()).await.unwrap();
    let spawn = |_| {
        let mut racer = Command::new(std::env::current_exe().unwrap());
        racer.args(["--exact", "folder::processes_that_race_on_a_record_lose_no_update"]);
        racer.env(FOLDER, folder.path()).stdout(Stdio::null()).spawn().unwrap()
    };
    for mut racer in (0..4).map(spawn).collect::<Vec<_>>() {
        assert!(racer.wait().unwrap().success());
    }
    assert_eq!(counter(&store).await.0, 4 * INCREMENTS);
    assert_eq!(
        std::fs::read_dir(folder.path().join(COUNTER)).unwrap().count(),
        2,
        "old versions are removed"
    );
}

#[tokio::test]
async fn a_folder_that_was_moved_away_is_an_outage_and_not_an_empty_store() {
    let parent = tempfile::tempdir().unwrap();
    let here = parent.path().join("store");
    let away = parent.path().join("away");
    let bucket = folder_bucket(&here);
    let store = with_database(&bucket).await.store;
    let mut writer = TestWriter::take(&store, "db").await;

    std::fs::rename(&here, &away).unwrap();
    writer.begin(one(1, "kept"));
    let (appended, found) = tokio::join!(writer.send(), async { store.find(&target("db")).await });
    assert!(matches!((appended, found), (Err(Error::Unavailable { .. }), Err(Error::Unavailable { .. }))));
    assert!(!here.exists());

    std::fs::rename(&away, &here).unwrap();
    writer.send().await.unwrap();
    writer.close().await;
    assert_eq!(read(&bucket, "db", 1).await.unwrap(), "kept");
}

#[tokio::test]
async fn a_record_that_lost_one_of_its_files_is_damage() {
    for lost in ["current-", "data-"] {
        let folder = tempfile::tempdir().unwrap();
        let store = with_database(&folder_bucket(folder.path())).await.store;
        let files = std::fs::read_dir(folder.path().join("records/branches/db/main")).unwrap().flatten();
        files
            .filter(|file| file.file_name().to_str().unwrap().starts_with(lost))
            .for_each(|file| std::fs::remove_file(file.path()).unwrap());
        for error in [
            store.find(&target("db")).await.unwrap_err(),
            store.create_database(&target("db").db, "test").await.unwrap_err(),
        ] {
            assert!(
                matches!(&error, Error::Corrupt { key, .. } if key == "records/branches/db/main"),
                "{error}"
            );
        }
    }
}

#[test]
fn a_folder_that_hangs_leaves_threads_for_other_work() {
    let folder = tempfile::tempdir().unwrap();
    let store = FolderStore::open(folder.path()).unwrap();
    // Opening a pipe hangs until its other end is open.
    let pipe = folder.path().join("pipe");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(100)
        .enable_time()
        .build()
        .unwrap();
    runtime.block_on(async {
        let key = Path::from("pipe");
        let mut reads: Vec<_> =
            (0..200).map(|_| Box::pin(tokio::task::unconstrained(store.get(&key)))).collect();
        for read in &mut reads {
            assert!(futures::poll!(read).is_pending());
        }
        let other = tokio::time::timeout(Duration::from_secs(30), tokio::task::spawn_blocking(|| ())).await;
        let _end = std::fs::File::options().read(true).write(true).open(&pipe).unwrap();
        futures::future::join_all(reads).await;
        assert!(other.is_ok());
    });
}
