use std::sync::Arc;

use dormouse::engine::Engine;
use dormouse::{ErrorCode, LifecycleState};
use dormouse_control::SupervisorExt;
use dormouse_testkit::{Counters, Verb, eventually};
use futures::future::join_all;

use super::*;

/// It counts the threads of the process, so it runs its own binary again to be alone there.
#[cfg(target_os = "linux")]
#[test]
fn a_cold_branch_leaves_no_request_actor_task_or_thread() {
    const ALONE: &str = "DORMOUSE_TEST_ALONE";
    if std::env::var_os(ALONE).is_none() {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let name = "library::lifecycle::a_cold_branch_leaves_no_request_actor_task_or_thread";
        let output = again.args(["--exact", name]).env(ALONE, "1").output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(text.contains("1 passed"), "{text}");
        return;
    }
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    // Tokio's shared pool would keep an idle thread for ten seconds.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_keep_alive(Duration::from_millis(10))
        .build();
    runtime.unwrap().block_on(async {
        let bucket = Bucket::memory();
        let cache = tempfile::tempdir().unwrap();
        let threads_before = threads();
        let node = Node::join(&bucket, |builder| {
            builder.idle_timeout(Duration::from_millis(50)).cache_dir(cache.path())
        })
        .await;
        let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
        let tasks_before = tasks();
        node.seed("shop", 100).await;
        let sql = node.sql("shop").await;

        for round in 1..=2 {
            sql.execute(INSERT, ()).await.unwrap();
            assert_eq!(node.count("shop").await, 100 + round);
            assert!(tasks() > tasks_before);
            eventually("all of it has gone", async || (tasks(), threads()) == (tasks_before, threads_before))
                .await;
            assert_eq!(node.controller.supervisor().instances(), []);

            node.faults.take_requests();
            tokio::time::pause();
            tokio::time::sleep(Duration::from_secs(3600)).await;
            tokio::time::resume();
            assert_eq!(node.faults.take_requests(), []);
            assert_eq!(node.controller.status("shop", "main").await.unwrap().state, LifecycleState::Cold);
        }
    });
}

#[tokio::test]
async fn a_thousand_first_queries_cause_one_warming_and_one_epoch() {
    let node = Node::join(&Bucket::memory(), |builder| builder).await;
    node.seed("shop", 10).await;
    let mut events = node.controller.events();
    assert_eq!(join_all((0..1000).map(|_| node.count("shop"))).await, [10; 1000]);
    let events: Vec<_> = std::iter::from_fn(|| events.try_recv().ok()).collect();
    assert_eq!(events.iter().filter(|event| event.state == LifecycleState::Warming).count(), 1);
    assert!(events.iter().filter_map(|event| event.epoch).all(|epoch| epoch.get() == 2));
}

#[tokio::test]
async fn a_stalled_writer_that_is_replaced_acknowledges_nothing_and_nothing_is_lost_or_doubled() {
    let bucket = Bucket::memory();
    let old = Node::join(&bucket, |builder| builder).await;
    let new = Node::join(&bucket, |builder| builder).await;
    old.seed("shop", 1).await;
    let sql = old.sql("shop").await;
    sql.execute(INSERT, ()).await.unwrap();

    let append = old.faults.stall(Verb::Put, "/log/");
    let replace = async {
        append.reached().await;
        new.clock.set_skew_ms(60_000);
        new.sql("shop").await.execute(INSERT, ()).await.unwrap();
        new.controller.shutdown().await.unwrap();
        append.open();
    };
    let (stalled, ()) = tokio::join!(sql.execute("INSERT INTO t (v) VALUES ('stale')", ()), replace);
    assert!(matches!(stalled.unwrap_err().code(), ErrorCode::Fenced | ErrorCode::OutcomeUnknown));
    let added: Vec<String> = sql.query("SELECT v FROM t WHERE id > 1", ()).await.unwrap();
    assert_eq!(added, ["one more", "one more"]);
}

#[tokio::test]
async fn a_stop_lets_a_transaction_finish_and_rolls_back_one_that_outlasts_the_deadline() {
    let bucket = Bucket::memory();
    for (drain_deadline, commits) in [(Duration::from_secs(60), true), (Duration::from_millis(20), false)] {
        let node = Node::join(&bucket, |builder| builder.drain_deadline(drain_deadline)).await;
        let db = &commits.to_string();
        node.seed(db, 1).await;
        let mut transaction = node.sql(db).await.transaction().await.unwrap();
        transaction.execute(INSERT, ()).await.unwrap();
        let reaches = if commits { LifecycleState::Stopping } else { LifecycleState::Cold };
        let finish = async {
            eventually("the stop is there", async || {
                node.controller.status(db, "main").await.unwrap().state == reaches
            })
            .await;
            transaction.commit().await
        };
        let (_, committed) = tokio::join!(node.controller.stop(db, "main"), finish);
        assert_eq!(
            committed.map_err(|error| error.code()),
            if commits { Ok(()) } else { Err(ErrorCode::TransactionLost) }
        );
        assert_eq!(node.count(db).await, 1 + u32::from(commits));
    }
}

#[tokio::test]
async fn a_damaged_layer_fails_its_own_branch_by_name_and_no_other() {
    let bucket = Bucket::memory();
    let first = Node::join(&bucket, |builder| builder).await;
    first.seed("shop", 3000).await;
    first.seed("other", 1).await;
    let (layer, _) = bucket
        .list("data/shop")
        .await
        .into_iter()
        .filter(|(key, _)| key.contains("layers"))
        .max_by_key(|(_, size)| *size)
        .unwrap();
    bucket.tamper(&layer, |bytes| bytes[2_000_000] ^= 1).await;

    let node = Node::join(&bucket, |builder| builder).await;
    let error =
        node.sql("shop").await.query_one::<u32>("SELECT sum(length(v)) FROM t", ()).await.unwrap_err();
    assert!(error.code() == ErrorCode::Corrupt && error.message().contains(&layer), "{error}");
    assert!(node.controller.check("shop").await.unwrap().problems[0].contains(&layer));
    assert_eq!(node.count("other").await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_hosts_engine_hears_of_each_deleted_branch_and_an_unknown_engine_is_refused_by_name() {
    let bucket = Bucket::memory();
    let engine = Counters::new();
    let node = Node::join(&bucket, |builder| builder.default_engine(engine.clone() as Arc<dyn Engine>)).await;
    node.controller.create_database("own").await.unwrap();
    node.controller.create_branch("own", "child", "main", dormouse::At::Head).await.unwrap();
    assert_eq!(node.controller.export("own", "main").await.err().unwrap().code(), ErrorCode::Unsupported);

    let without_engine = Node::join(&bucket, |builder| builder).await;
    let refusal = without_engine.controller.start("own", "main").await.unwrap_err();
    assert!(refusal.message().contains("no engine \"counters\""));
    without_engine.controller.delete_branch("own", "child", false).await.unwrap();
    without_engine.controller.shutdown().await.unwrap();
    node.controller.delete_database("own").await.unwrap();
    assert_eq!(engine.deleted(), [dormouse_testkit::target("own")]);
    tokio::time::sleep(Duration::from_secs(3 * 86_400)).await;
    assert_eq!(
        engine.deleted(),
        ["own", "own/child"].map(dormouse_testkit::target),
        "a sweep passes on what another host deleted"
    );
}

#[tokio::test(start_paused = true)]
async fn a_forced_stop_answers_cold_though_a_client_waits_to_wake_it() {
    let node = Node::join(&Bucket::memory(), |builder| builder.default_engine(Counters::new())).await;
    node.controller.create_database("db").await.unwrap();
    node.faults.set_latency(Duration::from_millis(20), None);
    let _held = node.controller.start("db", "main").await.unwrap();
    let connect = async {
        tokio::time::sleep(Duration::from_millis(5)).await;
        node.controller.start("db", "main").await.unwrap()
    };
    let (status, handle) = tokio::join!(node.controller.force_stop("db", "main"), connect);
    let status = status.unwrap();
    assert_eq!((status.state, status.lease, handle.epoch().get()), (LifecycleState::Cold, None, 2));
}

#[tokio::test]
#[ignore = "needs a small disk of its own"]
async fn a_full_store_fails_writes_clearly_loses_nothing_and_resumes_on_a_small_disk() {
    let disk =
        std::path::PathBuf::from(std::env::var_os("DORMOUSE_TEST_SMALL_DISK").expect("run `.ci/run disk`"));
    let controller =
        Controller::builder(disk.join("store")).lease_ttl(Duration::from_secs(1)).build().await.unwrap();
    controller.create_database("shop").await.unwrap();
    let sql = controller.start("shop", "main").await.unwrap().sqlite().clone();
    sql.batch("CREATE TABLE t (v); INSERT INTO t VALUES ('acknowledged')").await.unwrap();

    let ballast = disk.join("ballast");
    assert_eq!(
        std::fs::write(&ballast, vec![0; 4 << 20]).unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );
    for _ in 0..2 {
        let error = sql.execute("INSERT INTO t VALUES (randomblob(50000))", ()).await.unwrap_err();
        assert!(error.message().contains("space"), "{error}");
    }
    std::fs::remove_file(ballast).unwrap();
    eventually("writes resume", async || sql.execute(INSERT, ()).await.is_ok()).await;
    assert_eq!(sql.query::<String>("SELECT v FROM t", ()).await.unwrap(), ["acknowledged", "one more"]);
    assert_eq!(controller.check("shop").await.unwrap().problems, [""; 0]);
}
