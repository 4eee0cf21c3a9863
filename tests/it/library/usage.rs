//! What a branch is billed for.

use std::time::Duration;

use dormouse::{At, Lsn};
use dormouse_testkit::{Bucket, Counters};

use super::{INSERT, Node};

#[tokio::test]
async fn commits_are_counted_for_the_branch_that_made_them_across_resets_and_hosts() {
    let bucket = Bucket::memory();
    let node = Node::join(&bucket, |builder| builder).await;
    let other = Node::join(&bucket, |builder| builder).await;
    node.seed("shop", 100).await;
    let usage = async |branch| other.controller.usage("shop", branch).await.unwrap();
    node.controller.create_branch("shop", "pr-7", "main", At::Head).await.unwrap();
    assert_eq!(usage("pr-7").await, Default::default());

    // No heartbeat has published this one, as after a crash.
    node.sql("shop/pr-7").await.execute(INSERT, ()).await.unwrap();
    assert_eq!((usage("pr-7").await.commits, usage("pr-7").await.wakes), (1, 1));
    node.controller.reset_branch("shop", "pr-7", None).await.unwrap();
    node.sql("shop/pr-7").await.execute(INSERT, ()).await.unwrap();
    node.controller.stop("shop", "pr-7").await.unwrap();
    node.controller.reset_branch("shop", "main", Some(At::Lsn(Lsn::new(2)))).await.unwrap();
    node.controller.gc("shop").await.unwrap();
    let main = usage("main").await;
    let child = usage("pr-7").await;
    assert_eq!([main.wakes, main.commits, child.wakes, child.commits], [1, 2, 2, 2]);
    assert!(main.bytes_stored > 100_000 && (1..20_000).contains(&child.bytes_stored), "{main:?} {child:?}");
}

#[tokio::test(start_paused = true)]
async fn only_the_time_with_a_writer_is_counted() {
    let node = Node::join(&Bucket::memory(), |builder| {
        builder.default_engine(std::sync::Arc::new(Counters::default()))
    })
    .await;
    node.controller.create_database("shop").await.unwrap();
    for _ in 0..2 {
        let held = node.controller.start("shop", "main").await.unwrap();
        tokio::time::sleep(Duration::from_secs(70)).await;
        drop(held);
        tokio::time::sleep(Duration::from_secs(1000)).await;
    }
    // Each time it was held for 70 s, and then idle for 30.
    let usage = node.controller.usage("shop", "main").await.unwrap();
    assert_eq!((usage.awake_seconds.round(), usage.wakes), (200.0, 2));
}
