//! Backups, and restores from them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use dormouse_testkit::{Bucket, eventually};

use super::{Fleet, assert_has};
use crate::server::{Signal, tree};

on_both_engines!(one_database_comes_back_into_the_live_store);

/// Backs a store up to `far` beside writes, branches and GC, and from there to a second folder, which it then serves.
async fn there_and_back_under_load(fleet: &Fleet, far: &str) {
    fleet.create("busy label.plan=pro").await;
    fleet.create("quiet").await;
    fleet.run("stop quiet").await.ok();
    let token = fleet.token("quiet").await;
    let acknowledged = AtomicU64::new(1);
    let is_done = AtomicBool::new(false);
    let write = async {
        while !is_done.load(Ordering::Relaxed) {
            let next = acknowledged.load(Ordering::Relaxed) + 1;
            fleet.sql("busy", &format!("INSERT INTO t VALUES ({next})")).await;
            acknowledged.store(next, Ordering::Relaxed);
        }
    };
    let churn = async {
        while !is_done.load(Ordering::Relaxed) {
            for command in ["branch create busy/brief", "gc busy", "branch delete busy/brief"] {
                fleet.run(command).await.ok();
            }
        }
    };
    let back_up = async {
        let mut owed = 0;
        for _ in 0..3 {
            eventually("more is written", async || acknowledged.load(Ordering::Relaxed) > owed + 5).await;
            owed = acknowledged.load(Ordering::Relaxed);
            fleet.run(&format!("backup --to {far}")).await.ok();
        }
        is_done.store(true, Ordering::Relaxed);
        owed
    };
    let (owed, (), ()) = tokio::join!(back_up, write, churn);
    assert_eq!(fleet.run("status quiet --json").await.json()["state"], "cold");

    fleet.run(&format!("backup --store {far} --to back")).await.ok();
    for store in [far, "back"] {
        assert_has(&fleet.run(&format!("check --store {store}")).await.ok(), &["is sound: 2 databases"]);
    }
    let copy = fleet.serving("back").await;
    assert_eq!(
        copy.sql("busy", &format!("SELECT count(*) FROM t WHERE v <= {owed}")).await,
        owed.to_string()
    );
    assert_has(&copy.run("list --label plan=pro").await.ok(), &["busy"]);
    copy.run_as(&token, "sql quiet", &["INSERT INTO t VALUES (2)"]).await.ok();
    assert_eq!([copy.values("quiet").await, fleet.values("quiet").await], ["1 2", "1"]);
}

/// The URL of a new prefix on MinIO.
fn new_prefix() -> String {
    // It checks that the endpoint and the credentials are set.
    Bucket::of_service("DORMOUSE_TEST_S3");
    format!("{}/{}", std::env::var("DORMOUSE_TEST_S3").unwrap(), dormouse_core::Env::system().id())
}

#[tokio::test]
async fn there_and_back_under_load_on_a_folder() {
    there_and_back_under_load(&Fleet::start("sqlite").await, "far").await;
}

#[tokio::test]
#[ignore = "needs MinIO"]
async fn there_and_back_under_load_on_s3() {
    there_and_back_under_load(&Fleet::start("sqlite").await, &new_prefix()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL and MinIO"]
async fn there_and_back_under_load_on_postgres() {
    there_and_back_under_load(&Fleet::start("postgres").await, &new_prefix()).await;
}

async fn one_database_comes_back_into_the_live_store(fleet: &Fleet) {
    fleet.create("shop").await;
    let first = fleet.head("shop").await;
    fleet.sql("shop", "INSERT INTO t VALUES (2)").await;
    fleet.run("branch create shop/child").await.ok();
    fleet.sql("shop/child", "INSERT INTO t VALUES (3)").await;
    let before_reset = fleet.head("shop/child").await;
    fleet.run("branch reset shop/child").await.ok();
    let url = fleet.run("url shop").await.ok();
    fleet.run("backup --to copy").await.ok();
    fleet.sql("shop", "DELETE FROM t").await;

    fleet.run("restore shop --from copy").await.fails(1, &["already exists", "--as"]);
    fleet.run("restore shop --from copy --as then").await.ok();
    fleet.run("delete shop --purge").await.ok();
    fleet.run("restore shop --from copy").await.ok();
    for db in ["then", "shop"] {
        fleet.run(&format!("gc {db}")).await.ok();
        assert_eq!(fleet.values(db).await, "1 2");
        assert_eq!(fleet.values(&format!("{db} --at {first}")).await, "1");
        fleet.run(&format!("branch reset {db}/child --at {before_reset}")).await.ok();
        assert_eq!(fleet.values(&format!("{db}/child")).await, "1 2 3");
    }
    assert_eq!(fleet.run("url shop").await.ok(), url);
    fleet.run("check").await.ok();
}

#[tokio::test]
async fn a_second_run_copies_only_what_is_new() {
    let fleet = Fleet::start("sqlite").await;
    let copied = async |flags: &str| {
        fleet.run(&format!("backup --json {flags}")).await.json()["copied_bytes"].as_u64().unwrap()
    };
    fleet.create("a").await;
    fleet.create("b").await;
    fleet.sql("a", "INSERT INTO t VALUES (randomblob(100000))").await;
    fleet.run("stop a").await.ok();
    assert!(copied("--to only-b --prefix b").await < 10_000);
    assert!(copied("--to copy").await > 100_000);
    assert_eq!(copied("--to copy").await, 0);
    fleet.sql("a", "INSERT INTO t VALUES (2)").await;
    assert!((1..10_000).contains(&copied("--to copy").await));
}

#[tokio::test]
async fn a_delete_reaches_the_copy_only_when_it_is_pruned() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("gone").await;
    fleet.create("reused").await;
    fleet.sql("reused", "UPDATE t SET v = 7").await;
    fleet.run("backup --to copy").await.ok();
    fleet.run("delete gone --purge").await.ok();
    fleet.run("delete reused --purge").await.ok();
    fleet.create("reused").await;
    assert_has(&fleet.run("backup --to copy").await.ok(), &["--prune: gone", "as deleted: reused"]);
    fleet.run("restore gone --from copy --as found").await.ok();
    assert_eq!(fleet.values("found").await, "1");

    let mut copy = fleet.serving("copy").await;
    assert_has(&copy.run("list --deleted").await.ok(), &["reused"]);
    fleet.run("backup --to copy").await.fails(1, &["in use"]);
    copy.server.signal(Signal::TERM);
    copy.server.exit().await;
    assert_has(&fleet.run("backup --to copy --prune").await.ok(), &["Removed from the copy", "gone"]);
    fleet.run("restore gone --from copy").await.fails(1, &["no database"]);
}

#[tokio::test]
async fn what_was_written_to_a_copy_is_not_lost_unasked() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    fleet.run("backup --to copy").await.ok();
    let mut copy = fleet.serving("copy").await;
    copy.sql("shop", "INSERT INTO t VALUES (2)").await;
    copy.server.signal(Signal::TERM);
    copy.server.exit().await;
    fleet.sql("shop", "INSERT INTO t VALUES (3)").await;
    let refused = fleet.run("backup --to copy").await;
    assert_has(&refused.stdout, &["shop/main", "--overwrite"]);
    refused.fails(1, &["not backed up"]);
    fleet.run("backup --to copy --overwrite").await.ok();
    assert_eq!(fleet.serving("copy").await.values("shop").await, "1 3");
}

#[tokio::test]
async fn it_writes_into_no_other_store_and_copies_no_damage() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    let other = fleet.serving("other").await;
    other.create("theirs").await;
    fleet.run("backup --to other").await.fails(1, &["no backup"]);
    assert_has(&fleet.run("backup --to ./store/inside").await.stderr, &["inside the other"]);
    fleet.run("backup --to store").await.fails(1, &["itself"]);
    fleet.run("backup --store mistyped --to copy").await.fails(1, &["mistyped"]);
    assert!(!fleet.server.setup.path("mistyped").exists());

    fleet.run("stop shop").await.ok();
    fleet.run("backup --to copy").await.ok();
    let before = tree(&fleet.server.setup.path("store/data"));
    fleet.sql("shop", "INSERT INTO t VALUES (2)").await;
    fleet.run("stop shop").await.ok();
    for path in tree(&fleet.server.setup.path("store/data")) {
        if path.parent().unwrap().ends_with("layers") && !before.contains(&path) {
            std::fs::write(path, "damaged").unwrap();
        }
    }
    fleet.run("check").await.fails(1, &["1 problem"]);
    fleet.run("backup --to copy").await.fails(1, &["not backed up"]);
    assert_eq!(fleet.serving("copy").await.values("shop").await, "1");
}

#[tokio::test]
async fn it_leaves_a_create_that_was_cut_short_as_it_is() {
    let fleet = Fleet::start("sqlite").await;
    fleet.run("create half").await.ok();
    let records = fleet.server.setup.path("store/records/databases");
    std::fs::remove_dir_all(&records).unwrap();
    fleet.run("backup --to copy").await.ok();
    assert!(!records.exists(), "the backup wrote {:?}", tree(&records));
}
