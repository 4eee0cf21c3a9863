//! A host's wake hook, and its set-up of connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use dormouse::engine::Import;
use dormouse::sqlite::SqliteEngine;
use dormouse::sqlite::rusqlite::functions::FunctionFlags;
use dormouse::testing::FaultyStore;
use dormouse::{BranchUpdate, ErrorCode, Phase};
use futures::StreamExt;
use futures::future::join_all;
use tokio::time::sleep;

use super::*;

fn builder(store: &FaultyStore) -> ControllerBuilder {
    Controller::builder_with_store(store.objects()).clock(TestClock::new())
}

#[tokio::test(start_paused = true)]
async fn the_hook_runs_once_before_any_client_of_any_replica() {
    let store = FaultyStore::memory();
    store.set_latency(Duration::from_millis(20), None);
    let network = dormouse_testkit::MemoryNetwork::default();
    let runs = Arc::new(AtomicUsize::new(0));
    let mut replicas = Vec::new();
    for url in ["http://a.invalid", "http://b.invalid"] {
        let runs = runs.clone();
        let builder = builder(&store).network(Arc::new(network.another_host())).advertise_url(url).on_wake(
            move |wake| {
                runs.fetch_add(1, Ordering::Relaxed);
                async move {
                    sleep(Duration::from_secs(3)).await;
                    wake.sqlite().unwrap().execute("CREATE TABLE t (v)", ()).await?;
                    Ok(())
                }
            },
        );
        replicas.push(builder.build().await.unwrap());
    }
    replicas[0].create_database("db").await.unwrap();
    let insert = async |replica: &Controller| {
        replica.start("db", "main").await?.sqlite().execute("INSERT INTO t VALUES (1)", ()).await
    };
    for inserted in join_all(replicas.iter().cycle().take(20).map(insert)).await {
        inserted.unwrap();
    }
    assert_eq!(runs.load(Ordering::Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_hook_that_fails_panics_or_hangs_fails_the_wake_with_its_cause_and_keeps_what_it_committed() {
    for (way, code, cause) in [
        ("fail", ErrorCode::Crashed, "the wake hook of db/main failed: no such table: missing"),
        ("panic", ErrorCode::Crashed, "the hook panicked"),
        ("hang", ErrorCode::WarmTimeout, "raise warm_deadline"),
    ] {
        let is_first = Arc::new(AtomicBool::new(true));
        let builder = builder(&FaultyStore::memory()).on_wake(move |wake| {
            let is_first = is_first.swap(false, Ordering::Relaxed);
            async move {
                let db = wake.sqlite().unwrap();
                db.batch("CREATE TABLE IF NOT EXISTS runs (v); INSERT INTO runs VALUES (1)").await?;
                match way {
                    _ if !is_first => {}
                    "fail" => drop(db.execute("DELETE FROM missing", ()).await?),
                    "panic" => panic!("the hook panicked"),
                    _ => std::future::pending().await,
                }
                Ok(())
            }
        });
        let controller = builder.build().await.unwrap();
        controller.create_database("db").await.unwrap();
        for started in join_all((0..3).map(|_| controller.start("db", "main"))).await {
            let error = started.unwrap_err();
            assert!(error.code() == code && error.message().contains(cause), "{way}: {error}");
        }
        let status = controller.status("db", "main").await.unwrap();
        assert_eq!((status.phase, status.lease), (Phase::Error, None));
        let db = controller.start("db", "main").await.unwrap();
        assert_eq!(db.sqlite().query_one::<i64>("SELECT count(*) FROM runs", ()).await, Ok(2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hook_that_reports_progress_may_take_long_and_knows_a_branch_that_is_read_only() {
    let builder = builder(&FaultyStore::memory()).on_wake(async |wake| {
        for _ in 0..60 {
            sleep(Duration::from_secs(5)).await;
            wake.report_progress();
        }
        if wake.is_writable() { Err("it is writable".into()) } else { Ok(()) }
    });
    let controller = builder.build().await.unwrap();
    controller.create_database("db").await.unwrap();
    assert!(controller.start("db", "main").await.unwrap_err().message().contains("it is writable"));
    let mut update = BranchUpdate::default();
    update.set("access", "read-only").unwrap();
    controller.update_branch("db", "main", update).await.unwrap();
    assert!(controller.start("db", "main").await.unwrap().timing().process_start_ms >= 300_000.0);
}

#[tokio::test(start_paused = true)]
async fn a_forced_stop_does_not_wait_out_a_hook_that_reports_progress() {
    for is_shutdown in [false, true] {
        let builder = builder(&FaultyStore::memory()).on_wake(async |wake| {
            loop {
                sleep(Duration::from_secs(1)).await;
                wake.report_progress();
            }
        });
        let controller = builder.build().await.unwrap();
        controller.create_database("db").await.unwrap();
        let stop = async {
            sleep(Duration::from_secs(60)).await;
            if is_shutdown {
                controller.shutdown().await
            } else {
                controller.force_stop("db", "main").await.map(drop)
            }
        };
        let both = futures::future::join(controller.start("db", "main"), stop);
        let (started, stopped) = tokio::time::timeout(Duration::from_secs(71), both).await.unwrap();
        stopped.unwrap();
        let refusal = started.unwrap_err();
        assert!(refusal.retryable() && refusal.message().contains("stopped while it woke"), "{refusal}");
        assert_eq!(controller.status("db", "main").await.unwrap().lease, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_branch_that_woke_read_only_is_migrated_once_it_is_writable() {
    let builder = builder(&FaultyStore::memory()).on_wake(async |wake| {
        if wake.is_writable() {
            wake.sqlite().unwrap().execute("CREATE TABLE t (v)", ()).await?;
        }
        Ok(())
    });
    let controller = builder.build().await.unwrap();
    controller.create_database("db").await.unwrap();
    let set_access = async |access: &str| {
        let mut update = BranchUpdate::default();
        update.set("access", access).unwrap();
        controller.update_branch("db", "main", update).await.unwrap();
    };
    set_access("read-only").await;
    let db = controller.start("db", "main").await.unwrap();
    set_access("read-write").await;
    db.sqlite().execute("INSERT INTO t VALUES (1)", ()).await.unwrap();

    // This writer's hook has run, so it stays.
    let epoch = controller.start("db", "main").await.unwrap().epoch();
    set_access("read-only").await;
    set_access("read-write").await;
    assert_eq!(controller.start("db", "main").await.unwrap().epoch(), epoch);
}

#[tokio::test]
async fn functions_and_collations_reach_imports_sessions_and_raw_connections() {
    let engine = SqliteEngine::new()
        .on_connection(|db| db.create_collation("length", |a, b| a.len().cmp(&b.len())))
        .with_limits(Default::default())
        .on_connection(|db| {
            db.create_scalar_function("twice", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
                Ok(2 * call.get::<i64>(0)?)
            })
        });
    let controller = Controller::builder("memory://").engine(Arc::new(engine)).build().await.unwrap();
    let dump = "CREATE TABLE t (name TEXT COLLATE length); CREATE INDEX i ON t (name, twice(length(name)));
                INSERT INTO t VALUES ('aaa'), ('c'), ('bb');";
    let file = Import::new("dump.sql", futures::stream::iter([Ok(dump.into())]).boxed());
    controller.import("db", file).await.unwrap();

    let db = controller.start("db", "main").await.unwrap();
    let mut open = db.sqlite().read_transaction().await.unwrap();
    assert_eq!(open.query_one::<i64>("SELECT twice(count(*)) FROM t", ()).await, Ok(6));
    assert_eq!(
        db.sqlite().query::<String>("SELECT name FROM t ORDER BY name", ()).await.unwrap(),
        ["c", "bb", "aaa"]
    );
    let running = db.engine::<dormouse::sqlite::RunningSqlite>().unwrap();
    assert_eq!(
        running.with_connection(|db| db.query_row("SELECT twice(4)", [], |row| row.get(0))).await,
        Ok(8)
    );
}

#[tokio::test]
async fn a_set_up_that_runs_sql_is_told_to_use_the_hook() {
    let engine = SqliteEngine::new().on_connection(|db| db.execute_batch("PRAGMA foreign_keys = OFF"));
    let controller = Controller::builder("memory://").engine(Arc::new(engine)).build().await.unwrap();
    controller.create_database("db").await.unwrap();
    let error =
        controller.start("db", "main").await.unwrap().sqlite().execute("SELECT 1", ()).await.unwrap_err();
    assert!(error.message().contains("it may run no SQL, so use a wake hook"), "{error}");
}
