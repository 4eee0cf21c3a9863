//! A branch's limits, and its `access`.

use std::sync::Arc;
use std::time::Duration;

use dormouse::sqlite::RunningSqlite;
use dormouse::{Access, At, BranchUpdate, ErrorCode, LifecycleState, NewDatabase, NewToken};
use dormouse_testkit::{Bucket, Counters, Verb};

use super::{INSERT, Node};

async fn limited(bucket: &Bucket, update: BranchUpdate) -> Node {
    let node = Node::join(bucket, |builder| builder).await;
    node.seed("shop", 100).await;
    node.controller.update_branch("shop", "main", update).await.unwrap();
    node
}

#[tokio::test]
async fn a_branch_cannot_outgrow_its_size_but_can_shrink_and_its_children_have_the_limit() {
    const GROW: &str = "INSERT INTO t (v) VALUES (zeroblob(50000))";
    let node = limited(&Bucket::memory(), BranchUpdate::default().max_size(Some(64_000))).await;
    node.controller.create_branch("shop", "child", "main", At::Head).await.unwrap();
    for target in ["shop/main", "shop/child"] {
        let sql = node.sql(target).await;
        let error = sql.execute(GROW, ()).await.unwrap_err();
        assert_eq!(error.sql_code(), Some("SQLITE_FULL"));
        assert!(
            error.message().contains(&format!("{target} would outgrow its max_size of 64 kB")),
            "{error}"
        );
        assert_eq!(node.count(target).await, 100);
        sql.execute("DELETE FROM t", ()).await.unwrap();
        sql.execute(GROW, ()).await.unwrap();
    }
}

#[tokio::test]
async fn one_branchs_connections_and_statements_are_bounded_and_anothers_are_not() {
    const ENDLESS: &str =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n";
    let node = limited(&Bucket::memory(), BranchUpdate::default().max_connections(Some(1))).await;
    node.seed("blog", 1).await;
    let sql = node.sql("shop").await;
    for _ in 0..20 {
        node.count("shop").await;
    }
    let mut open = sql.transaction().await.unwrap();
    open.execute(INSERT, ()).await.unwrap();
    let error = node.sql("shop").await.query_one::<u32>("SELECT count(*) FROM t", ()).await.unwrap_err();
    assert!(error.code() == ErrorCode::Overloaded && error.message().contains("max_connections"), "{error}");
    assert_eq!(node.count("blog").await, 1);
    open.commit().await.unwrap();
    assert_eq!(node.count("shop").await, 101);

    let brief = BranchUpdate::default().statement_timeout(Some(Duration::from_millis(20)));
    node.controller.update_branch("shop", "main", brief).await.unwrap();
    let error = sql.execute(ENDLESS, ()).await.unwrap_err();
    assert!(
        error.message().contains("more than 20ms") && error.message().contains("statement_timeout"),
        "{error}"
    );
}

#[tokio::test]
async fn read_only_stops_an_open_transaction_and_a_raw_connection_too() {
    let node = limited(&Bucket::memory(), BranchUpdate::default()).await;
    let handle = node.controller.start("shop", "main").await.unwrap();
    let mut open = handle.sqlite().transaction().await.unwrap();
    open.execute(INSERT, ()).await.unwrap();
    node.controller
        .update_branch("shop", "main", BranchUpdate::default().access(Some(Access::ReadOnly)))
        .await
        .unwrap();
    assert_eq!(open.commit().await.unwrap_err().sql_code(), Some("SQLITE_READONLY"));
    let raw = handle.engine::<RunningSqlite>().unwrap().with_connection(|db| db.execute(INSERT, ())).await;
    assert!(raw.unwrap_err().message().contains("shop/main is read-only"));
    assert_eq!(node.count("shop").await, 100);
}

#[tokio::test]
async fn a_blocked_branch_does_not_wake_even_on_a_host_that_remembers_it_otherwise() {
    let bucket = Bucket::memory();
    let node = limited(&bucket, BranchUpdate::default()).await;
    let other = Node::join(&bucket, |builder| builder).await;
    let set = async |access| {
        other.controller.update_branch("shop", "main", BranchUpdate::default().access(access)).await
    };
    set(Some(Access::Blocked)).await.unwrap();
    assert_eq!(node.controller.start("shop", "main").await.unwrap_err().code(), ErrorCode::Forbidden);
    node.faults.take_requests();
    assert_eq!(node.controller.start("shop", "main").await.unwrap_err().code(), ErrorCode::Forbidden);
    assert!(node.faults.take_requests().iter().all(|request| request.verb == Verb::Get));
    let status = node.controller.status("shop", "main").await.unwrap();
    assert_eq!((status.state, status.last_error), (LifecycleState::Cold, None));
    assert_eq!(node.controller.usage("shop", "main").await.unwrap().wakes, 1);

    // A writer that cannot be told finds out at its next heartbeat, whatever holds it.
    set(None).await.unwrap();
    let _held = node.controller.start("shop", "main").await.unwrap();
    set(Some(Access::Blocked)).await.unwrap();
    dormouse_testkit::eventually("it has stopped", async || node.controller.instances().is_empty()).await;
}

#[tokio::test]
async fn an_engine_that_cannot_enforce_a_limit_is_not_given_one() {
    let node = Node::join(&Bucket::memory(), |builder| builder.engine(Arc::new(Counters::default()))).await;
    node.controller.create_database(NewDatabase::new("own").engine("counters")).await.unwrap();
    let read_only = BranchUpdate::default().access(Some(Access::ReadOnly));
    assert_eq!(
        node.controller.update_branch("own", "main", read_only).await.unwrap_err().code(),
        ErrorCode::Unsupported
    );
    let refused = node.controller.create_token("own", NewToken::default().read_only()).await;
    assert_eq!(refused.unwrap_err().code(), ErrorCode::Unsupported);
}
