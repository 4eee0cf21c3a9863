//! The memory budget in a host that embeds the library, and has its own uses for SQLite.

use dormouse::sqlite::RunningSqlite;
use dormouse::sqlite::rusqlite::Connection;
use dormouse::{ErrorCode, Profile};
use dormouse_testkit::Bucket;

use super::Node;

/// It has 60 MB in memory at once.
const THREE_VALUES: &str =
    "SELECT length(max(randomblob(20000000), randomblob(20000001), randomblob(20000002))) > 0";

#[tokio::test]
async fn a_branchs_share_follows_its_profile_and_the_hosts_own_connections_are_not_counted() {
    let own = Connection::open_in_memory().unwrap();
    let node = Node::join(&Bucket::memory(), |builder| {
        builder.profile(Profile::new("tiny", 64 << 20, 100)).default_profile("tiny")
    })
    .await;
    node.seed("shop", 10).await;
    let handle = node.controller.start("shop", "main").await.unwrap();
    let error = handle.sqlite().query_one::<bool>(THREE_VALUES, ()).await.unwrap_err();
    assert_eq!(error.code(), ErrorCode::TooLarge);
    assert!(error.message().contains("32 MiB of memory") && error.message().contains("profile"), "{error}");

    let engine = handle.engine::<RunningSqlite>().unwrap();
    let raw = engine.with_connection(|db| db.query_row(THREE_VALUES, [], |row| row.get::<_, bool>(0))).await;
    assert_eq!(raw.unwrap_err().code(), ErrorCode::TooLarge);
    assert!(own.query_row(THREE_VALUES, [], |row| row.get::<_, bool>(0)).unwrap());

    // Rows that the host keeps are its own too.
    let mut kept = Vec::new();
    for _ in 0..8 {
        kept.push(handle.sqlite().query_rows("SELECT zeroblob(8000000)", ()).await.unwrap());
    }
    drop((handle, engine));
    node.controller.scale("shop", "main", "small").await.unwrap();
    assert!(node.sql("shop").await.query_one::<bool>(THREE_VALUES, ()).await.unwrap());
}

#[tokio::test]
async fn a_statement_that_runs_out_of_memory_commits_no_part_of_its_transaction() {
    let node = Node::join(&Bucket::memory(), |builder| builder.memory_budget(128 << 20)).await;
    node.seed("shop", 10).await;
    let sql = node.sql("shop").await;
    let script = format!("DELETE FROM t; INSERT INTO t (v) {THREE_VALUES}");
    assert_eq!(sql.batch(script.as_str()).await.unwrap_err().code(), ErrorCode::TooLarge);
    assert_eq!(node.count("shop").await, 10);
}
