//! Undeleting, and erasing.

use super::{Fleet, assert_has, names};
use crate::server::tree;

on_both_engines!(a_database_comes_back_whole, a_name_is_free_meanwhile);

async fn a_database_comes_back_whole(fleet: &Fleet) {
    fleet.create("shop label.plan=pro max_size=1GB").await;
    let earlier = fleet.head("shop").await;
    fleet.sql("shop", "INSERT INTO t VALUES (2)").await;
    fleet.run("branch create shop/child").await.ok();
    fleet.sql("shop/child", "INSERT INTO t VALUES (3)").await;
    let (token, url) = (fleet.token("shop").await, fleet.run("url shop").await.ok());
    fleet.run("delete shop").await.ok();
    assert_has(&fleet.run("list --deleted").await.ok(), &["shop", fleet.engine]);
    assert_eq!(names(&fleet.run("list --json").await.json()["databases"], "name"), [""; 0]);

    assert_has(&fleet.run("undelete shop").await.ok(), &["Undeleted shop", "1 more branch"]);
    assert_eq!([fleet.values("shop").await, fleet.values("shop/child").await], ["1 2", "1 2 3"]);
    assert_eq!(fleet.values(&format!("shop --at {earlier}")).await, "1");
    assert_eq!(fleet.run("url shop").await.ok(), url);
    assert_has(&fleet.run("list --label plan=pro").await.ok(), &["shop"]);
    fleet.run_as(&token, "sql shop", &["SELECT 1"]).await.fails(1, &["token"]);
    fleet.run("undelete shop").await.fails(1, &["not deleted"]);
    fleet.run("check").await.ok();
}

async fn a_name_is_free_meanwhile(fleet: &Fleet) {
    fleet.create("shop").await;
    fleet.sql("shop", "UPDATE t SET v = 7").await;
    fleet.run("delete shop").await.ok();
    fleet.create("shop").await;
    fleet.run("undelete shop").await.fails(1, &["in use", "--id"]);
    fleet.run("delete shop").await.ok();
    let ids = names(&fleet.run("list --deleted --json").await.json()["deleted"], "id");
    fleet.run(&format!("undelete shop --id {}", ids[0])).await.ok();
    fleet.run("gc shop").await.ok();
    assert_eq!(fleet.values("shop").await, "7");
}

#[tokio::test]
async fn a_branch_comes_back_with_its_children_and_without_its_tokens() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    fleet.run("branch create shop/a").await.ok();
    fleet.sql("shop/a", "INSERT INTO t VALUES (2)").await;
    fleet.run("branch create shop/b --from a").await.ok();
    let (of_branch, of_database) = (fleet.token("shop/a").await, fleet.token("shop").await);
    fleet.run("branch delete shop/a --cascade").await.ok();
    fleet.run("undelete shop/b").await.fails(1, &["undelete shop/a first"]);
    fleet.run("undelete shop/a").await.ok();
    assert_eq!(fleet.values("shop/b").await, "1 2");
    fleet.run_as(&of_branch, "sql shop/a", &["SELECT 1"]).await.fails(1, &["token"]);
    fleet.run_as(&of_database, "sql shop/a", &["SELECT 1"]).await.ok();
    fleet.run("branch delete shop/a").await.fails(1, &["cascade"]);
}

#[tokio::test]
async fn a_branch_that_expired_is_not_kept() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    fleet.run("branch create shop/brief --ttl 50ms").await.ok();
    dormouse_testkit::eventually("it expires", async || fleet.branches("shop").await == ["main"]).await;
    fleet.run("undelete shop/brief").await.fails(1, &["no deleted shop/brief"]);
}

/// Whether any file of the store has these bytes, which do not compress.
fn is_stored(fleet: &Fleet, secret: &str) -> bool {
    let has_it = |bytes: Vec<u8>| bytes.windows(secret.len()).any(|window| window == secret.as_bytes());
    tree(&fleet.server.setup.path("store")).iter().any(|path| std::fs::read(path).is_ok_and(has_it))
}

#[tokio::test]
async fn gc_and_purge_erase_at_once_and_say_what_is_lost() {
    let fleet = Fleet::start("sqlite").await;
    let secret = "qZx7-Kw9vB3n";
    for (db, commands) in [("a", &["delete a", "gc a"][..]), ("b", &["delete b --purge"])] {
        fleet.create(db).await;
        fleet.sql(db, &format!("INSERT INTO t VALUES ('{secret}')")).await;
        assert!(is_stored(&fleet, secret));
        let mut said = String::new();
        for command in commands {
            said = fleet.run(command).await.ok();
        }
        assert_has(&said, &[db, "can no longer be undeleted"]);
        assert!(!is_stored(&fleet, secret));
        fleet.run(&format!("undelete {db}")).await.fails(1, &["no deleted"]);
    }
}

#[tokio::test]
async fn the_purge_of_a_branch_leaves_other_deleted_branches() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop").await;
    for command in ["create shop/a", "create shop/b", "delete shop/a", "delete shop/b --purge"] {
        fleet.run(&format!("branch {command}")).await.ok();
    }
    fleet.run("undelete shop/b").await.fails(1, &["no deleted"]);
    fleet.run("undelete shop/a").await.ok();
}

#[tokio::test]
async fn a_branch_with_no_retention_of_its_own_loses_its_old_rows_at_a_gc() {
    let fleet = Fleet::start("sqlite").await;
    let secret = "qZx7-Kw9vB3n";
    fleet.create("shop").await;
    fleet.sql("shop", &format!("INSERT INTO t VALUES ('{secret}')")).await;
    let earlier = fleet.head("shop").await;
    fleet.sql("shop", "DELETE FROM t WHERE v != 1; VACUUM").await;
    fleet.run("gc shop").await.ok();
    assert!(is_stored(&fleet, secret));
    fleet.run("set shop history_retention=0s").await.ok();
    fleet.run("gc shop").await.ok();
    assert!(!is_stored(&fleet, secret));
    fleet.run(&format!("branch create shop/then --at {earlier}")).await.fails(1, &["history"]);
    assert_eq!(fleet.values("shop").await, "1");
}

#[tokio::test]
async fn a_branch_that_outlasts_its_database_comes_back_into_a_new_one() {
    let fleet = Fleet::start("sqlite").await;
    fleet.create("shop history_retention=0s").await;
    fleet.run("branch create shop/kept history_retention=30d").await.ok();
    fleet.run("delete shop").await.ok();
    fleet.run("undelete shop/kept").await.fails(1, &["create it first"]);
    fleet.run("create shop").await.ok();
    fleet.run("undelete shop/kept").await.ok();
    fleet.run("gc shop").await.ok();
    assert_eq!(fleet.values("shop/kept").await, "1");
    fleet.run("check").await.ok();
}
