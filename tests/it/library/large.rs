//! Transactions that are too large for the log: each is whole or absent, for its branch and for its children.

use std::time::Duration;

use dormouse::{At, ErrorCode};
use dormouse_testkit::{Bucket, Verb, eventually};

use super::{INSERT, Node, stored_bytes};

const ROWS: u32 = 12_000;
const REWRITE: &str = "UPDATE t SET v = zeroblob(999)";

/// How many rows the rewrite has reached, once the file has been found sound.
async fn rewritten(node: &Node, target: &str) -> u32 {
    let sql = node.sql(target).await;
    assert_eq!(sql.query_one::<String>("PRAGMA integrity_check", ()).await.unwrap(), "ok");
    sql.query_one("SELECT count(*) FROM t WHERE v = zeroblob(999)", ()).await.unwrap()
}

async fn successor(bucket: &Bucket) -> Node {
    let node = Node::join(bucket, |builder| builder).await;
    node.clock.set_skew_ms(60_000);
    node
}

#[tokio::test]
async fn migrations_that_rewrite_everything_commit_roll_back_and_can_be_branched_around() {
    let bucket = Bucket::memory();
    let node = Node::join(&bucket, |builder| builder).await;
    node.seed("shop", ROWS).await;
    let sql = node.sql("shop").await;
    sql.execute(INSERT, ()).await.unwrap();
    let before = node.controller.branch("shop", "main").await.unwrap().head_lsn;

    sql.batch(format!("SAVEPOINT s; {REWRITE}; ROLLBACK TO s; RELEASE s").as_str()).await.unwrap();
    assert!(sql.batch(format!("{REWRITE}; INSERT INTO missing VALUES (1)").as_str()).await.is_err());
    assert_eq!(rewritten(&node, "shop").await, 0);

    node.faults.take_requests();
    sql.execute(REWRITE, ()).await.unwrap();
    assert!(!node.faults.take_requests().iter().any(|request| request.is(Verb::Put, "/log/")));
    sql.execute(INSERT, ()).await.unwrap();
    node.controller.create_branch("shop", "before", "main", At::Lsn(before)).await.unwrap();
    node.controller.create_branch("shop", "after", "main", At::Head).await.unwrap();
    for migration in [
        "ALTER TABLE t ADD COLUMN w DEFAULT 1",
        "UPDATE t SET w = randomblob(200)",
        "ALTER TABLE t DROP COLUMN w",
        "CREATE TABLE u (id INTEGER PRIMARY KEY, v BLOB); INSERT INTO u SELECT * FROM t; DROP TABLE t; ALTER TABLE u RENAME TO t",
    ] {
        sql.batch(migration).await.unwrap();
    }
    sql.execute("VACUUM", ()).await.unwrap();
    sql.execute(INSERT, ()).await.unwrap();

    // The first host is left running, so its successor must recover the log that follows the last large commit.
    let node = successor(&bucket).await;
    for (target, rewritten_rows, extra_rows) in
        [("shop", ROWS + 1, 3), ("shop/before", 0, 1), ("shop/after", ROWS + 1, 2)]
    {
        assert_eq!(
            (rewritten(&node, target).await, node.count(target).await),
            (rewritten_rows, ROWS + extra_rows)
        );
    }
    node.controller.gc("shop").await.unwrap();
    assert_eq!(node.controller.check("shop").await.unwrap().problems, [""; 0]);
}

#[tokio::test]
async fn a_large_commit_whose_writer_is_replaced_before_the_record_has_it_is_absent_and_is_collected() {
    let bucket = Bucket::memory();
    let node = Node::join(&bucket, |builder| builder.lease_ttl(Duration::from_secs(600))).await;
    node.seed("shop", ROWS).await;
    let size = stored_bytes(&bucket).await;
    let sql = node.sql("shop").await;
    let publication = node.faults.stall(Verb::Put, "records/branches/");
    let commit = tokio::spawn(async move { sql.execute("UPDATE t SET v = randomblob(999)", ()).await });
    eventually("the layer is uploaded", async || stored_bytes(&bucket).await > size + 11_000_000).await;

    let next = successor(&bucket).await;
    next.clock.set_skew_ms(3_600_000);
    let unchanged = "SELECT count(*) FROM t WHERE length(v) = 1000";
    assert_eq!(next.sql("shop").await.query_one::<u32>(unchanged, ()).await.unwrap(), ROWS);
    publication.open();
    assert_eq!(commit.await.unwrap().unwrap_err().code(), ErrorCode::OutcomeUnknown);
    next.controller.stop("shop", "main").await.unwrap();
    next.controller.gc("shop").await.unwrap();
    assert!(stored_bytes(&bucket).await < size + 1_000_000);
    assert_eq!(next.sql("shop").await.query_one::<u32>(unchanged, ()).await.unwrap(), ROWS);
}
