use dormouse::{At, BranchUpdate, ErrorCode, LifecycleState, NewBranch, NewDatabase, Page};
use dormouse_testkit::Counters;
use futures::TryStreamExt;

use super::*;

#[tokio::test]
async fn a_branch_from_another_host_has_every_acknowledged_commit_and_listing_wakes_nothing() {
    let bucket = Bucket::memory();
    let writer = Node::join(&bucket, |builder| builder).await;
    let other = Node::join(&bucket, |builder| builder).await;
    writer.seed("shop", 5).await;
    writer.sql("shop").await.execute(INSERT, ()).await.unwrap();
    let made = other.controller.create_branch("shop", "PR-7", "main", At::Head).await.unwrap();

    let listed = other.controller.list_branches("shop", &Page::default()).await.unwrap().branches;
    assert_eq!(
        listed.iter().map(|branch| (branch.name.as_str(), branch.writers)).collect::<Vec<_>>(),
        [("main", 1), ("pr-7", 0)]
    );
    assert_eq!(
        (&listed[1], made.base_lsn, other.controller.instances()),
        (&made, listed[0].head_lsn, vec![])
    );

    other.sql("shop/pr-7").await.execute(INSERT, ()).await.unwrap();
    assert_eq!((other.count("shop/pr-7").await, writer.count("shop").await), (7, 6));
    let divergence = writer.controller.divergence("shop", "pr-7").await.unwrap();
    assert!(
        divergence.private_bytes > 0
            && divergence.diverged_at.is_some()
            && made.divergence.diverged_at.is_none()
    );
}

#[tokio::test]
async fn a_running_branch_shows_its_reset_or_its_new_self_to_the_very_next_query() {
    let node = Node::join(&Bucket::memory(), |builder| builder).await;
    let controller = &node.controller;
    node.seed("shop", 1).await;
    controller.create_branch("shop", "pr", "main", At::Head).await.unwrap();
    let held = controller.start("shop", "pr").await.unwrap();
    let count = async || held.sqlite().query_one::<u32>("SELECT count(*) FROM t", ()).await;
    held.sqlite().execute(INSERT, ()).await.unwrap();
    let before = controller.branch("shop", "pr").await.unwrap().head_lsn;

    assert!(controller.reset_branch("shop", "pr", None).await.unwrap().head_lsn > before);
    assert_eq!(controller.status("shop", "pr").await.unwrap().state, LifecycleState::Cold);
    assert_eq!(count().await, Ok(1));
    controller.reset_branch("shop", "pr", Some(At::Lsn(before))).await.unwrap();
    assert_eq!(count().await, Ok(2));

    controller.delete_branch("shop", "pr", false).await.unwrap();
    assert_eq!(count().await.unwrap_err().code(), ErrorCode::NotFound);
    controller.create_branch("shop", "pr", "main", At::Head).await.unwrap();
    assert_eq!(count().await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_ttl_runs_out_on_time_with_no_task_for_each_branch() {
    let node = Node::join(&Bucket::memory(), |builder| builder.default_engine(Counters::new())).await;
    let controller = &node.controller;
    let ttl = Duration::from_secs(5);
    controller.create_database("db").await.unwrap();
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let tasks_before = tasks();
    for number in 0..20 {
        controller
            .create_branch("db", NewBranch::new(format!("b{number}")).ttl(ttl), "main", At::Head)
            .await
            .unwrap();
    }
    controller.update_branch("db", "b0", BranchUpdate::default().ttl(None)).await.unwrap();
    assert_eq!(tasks(), tasks_before);
    let _running = controller.start("db", "b1").await.unwrap();

    let count = async || controller.list_branches("db", &Page::default()).await.unwrap().branches.len();
    tokio::time::sleep(ttl - Duration::from_millis(100)).await;
    assert_eq!(count().await, 21);
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert_eq!((count().await, controller.instances()), (2, vec![]));
}

#[tokio::test]
async fn an_export_is_one_state_while_the_branch_takes_writes_and_gc_runs() {
    let bucket = Bucket::memory();
    let tight =
        |builder: ControllerBuilder| builder.history_retention(Duration::ZERO).memory_cache_size(1 << 20);
    let writer = Node::join(&bucket, tight).await;
    let reader = Node::join(&bucket, tight).await;
    writer.seed("shop", 4000).await;
    let sql = writer.sql("shop").await;
    sql.execute(INSERT, ()).await.unwrap();

    let mut export = reader.controller.export("shop", "main").await.unwrap();
    let mut file = export.bytes.try_next().await.unwrap().unwrap().to_vec();
    sql.batch("DELETE FROM t WHERE id > 10; UPDATE t SET v = 0").await.unwrap();
    sql.execute("VACUUM", ()).await.unwrap();
    writer.controller.gc("shop").await.unwrap();
    while let Some(piece) = export.bytes.try_next().await.unwrap() {
        file.extend(piece);
    }
    assert_eq!((export.size, reader.controller.instances()), (Some(file.len() as u64), vec![]));

    let import =
        dormouse::engine::Import::new("export.db", Box::pin(futures::stream::iter([Ok(file.into())])));
    reader.controller.import("copy", import).await.unwrap();
    reader.controller.create_database(NewDatabase::new("second").template("copy")).await.unwrap();
    reader.controller.delete_database("copy").await.unwrap();
    reader.controller.gc("copy").await.unwrap();
    assert_eq!(reader.count("second").await, 4001);
    assert_eq!(
        reader.sql("second").await.query_one::<String>("PRAGMA integrity_check", ()).await.unwrap(),
        "ok"
    );
}
