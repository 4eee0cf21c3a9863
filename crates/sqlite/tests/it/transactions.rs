//! Transactions, and the write lock between them.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::ErrorCode;
use dormouse_core::sql::{Operation, Outcome, TransactionState};
use dormouse_testkit::eventually;
use dormouse_writer::ActivityExt;
use futures::future::join_all;

use crate::fixture::{Db, ENDLESS, SessionExt};

const COUNTER: &str = "CREATE TABLE t(x UNIQUE); INSERT INTO t VALUES (0)";

async fn increment_side_by_side(db: &Arc<Db>, begin: &str, commit: &str) {
    let client = async || {
        let mut session = db.session();
        for _ in 0..5 {
            session.ok(begin).await;
            let seen = session.ok("SELECT x FROM t").await;
            session.ok(&format!("UPDATE t SET x = {seen} + 1")).await;
            session.ok(commit).await;
        }
    };
    join_all((0..12).map(|_| client())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn read_modify_write_loses_nothing_and_is_never_busy_in_any_mode() {
    // With one thread, a request that kept it while it waited would stop the lock's holder.
    let db = Db::limited(|limits| limits.max_threads = 1).await;
    db.session().script(COUNTER).await.unwrap();
    for (begin, commit) in [
        ("BEGIN", "COMMIT"),
        ("BEGIN IMMEDIATE", "END"),
        ("BEGIN EXCLUSIVE", "COMMIT"),
        ("SAVEPOINT s", "RELEASE s"),
    ] {
        increment_side_by_side(&db, begin, commit).await;
    }
    assert_eq!(db.session().ok("SELECT x FROM t").await, "240");
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_do_not_look_like_writes_queue_too() {
    let db = Db::with(COUNTER).await;
    let client = async |index| {
        let mut session = db.session();
        session.ok("WITH one(n) AS (SELECT 1) UPDATE t SET x = x + (SELECT n FROM one)").await;
        session.ok(&format!("PRAGMA user_version = {index}")).await;
        session.ok("UPDATE t SET x = x + 1").await;
    };
    join_all((1..=50).map(client)).await;
    assert_eq!(db.session().ok("SELECT x FROM t").await, "100");
}

#[tokio::test]
async fn an_idle_reader_loses_its_claim_keeps_its_snapshot_and_then_cannot_write() {
    let db = Db::with(COUNTER).await;
    let mut reader = db.session();
    reader.script("BEGIN; SELECT * FROM t").await.unwrap();
    db.session().ok("UPDATE t SET x = 1").await;
    assert_eq!(reader.ok("SELECT x FROM t").await, "0");
    assert_eq!(reader.fails("UPDATE t SET x = 2").await.sql_code(), Some("SQLITE_BUSY_SNAPSHOT"));
    db.session().ok("UPDATE t SET x = x + 2").await;
    reader.ok("ROLLBACK").await;
    assert_eq!(reader.ok("SELECT x FROM t").await, "3");
}

#[tokio::test]
async fn readers_pass_an_open_writer_and_may_write_if_it_rolls_back() {
    let db = Db::with(COUNTER).await;
    let mut writer = db.session();
    let mut reader = db.session();
    writer.script("BEGIN; UPDATE t SET x = 1").await.unwrap();
    assert_eq!(reader.ok("SELECT x FROM t").await, "0");
    reader.ok("BEGIN").await;
    assert_eq!(reader.ok("SELECT x FROM t").await, "0");
    writer.ok("ROLLBACK").await;
    reader.script("UPDATE t SET x = x + 2; COMMIT").await.unwrap();
    assert_eq!(writer.ok("SELECT x FROM t").await, "2");
}

#[tokio::test]
async fn a_read_only_transaction_refuses_writes_and_claims_nothing() {
    let db = Db::limited(|limits| limits.lock_wait = Duration::ZERO).await;
    let mut reader = db.session();
    reader.script(COUNTER).await.unwrap();
    for begin in ["BEGIN TRANSACTION READONLY", "begin /* libSQL */ readonly;"] {
        reader.ok(begin).await;
        let seen = reader.ok("SELECT x FROM t").await;
        db.session().ok("UPDATE t SET x = x + 1").await;
        assert_eq!(reader.ok("SELECT x FROM t").await, seen);
        for write in ["DELETE FROM t", "PRAGMA user_version = 1"] {
            assert_eq!(reader.fails(write).await.sql_code(), Some("SQLITE_READONLY"));
        }
        reader.script("COMMIT; UPDATE t SET x = x + 1").await.unwrap();
    }
}

#[tokio::test]
async fn a_wait_for_the_lock_ends_at_its_limit() {
    let db = Db::limited(|limits| limits.lock_wait = Duration::from_millis(20)).await;
    let mut holder = db.session();
    holder.ok("BEGIN IMMEDIATE").await;
    let error = db.session().fails("CREATE TABLE t(x)").await;
    assert_eq!(error.sql_code(), Some("SQLITE_BUSY"));
    assert!(error.message().contains("20ms"), "{error}");
}

#[tokio::test]
async fn a_transaction_keeps_the_branch_awake_until_its_session_is_dropped_or_finished() {
    let db = Db::with(COUNTER).await;
    let reports = db.awake().await.0.activity().reports();
    let mut session = db.session();
    session.script("BEGIN; UPDATE t SET x = 1").await.unwrap();
    assert_eq!(reports.borrow().work, 1);
    drop(session);
    db.session().finish(vec![Operation::Sequence("BEGIN; UPDATE t SET x = x + 2".into())]).await.unwrap();
    assert!(!reports.borrow().is_busy());
    assert_eq!(db.session().ok("UPDATE t SET x = x + 4 RETURNING x").await, "4");
}

#[tokio::test]
async fn a_lost_transaction_fails_every_statement_up_to_its_end() {
    let db = Db::with(COUNTER).await;
    let mut session = db.session();
    for end in ["COMMIT", "ROLLBACK"] {
        session.script("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
        db.crash().await;
        for sql in ["INSERT INTO t VALUES (2)", "SELECT 1", "BEGIN", "ROLLBACK TO s", "RELEASE s"] {
            assert_eq!(session.fails(sql).await.code(), ErrorCode::TransactionLost, "{sql}");
        }
        assert_eq!(session.one(Operation::GetAutocommit).await.unwrap(), Outcome::Autocommit(false));
        session.one(Operation::Describe(end.into())).await.unwrap();
        assert_eq!(session.sql(end).await.is_ok(), end == "ROLLBACK");
        assert_eq!(session.ok("SELECT x FROM t").await, "0");
    }
}

#[tokio::test]
async fn a_rollback_by_the_time_limit_loses_the_transaction_and_one_that_was_asked_for_ends_it() {
    let db = Db::limited(|limits| limits.statement_timeout = Duration::from_millis(200)).await;
    let mut session = db.session();
    session.script(&format!("{COUNTER}; BEGIN; INSERT INTO t VALUES (1)")).await.unwrap();
    let error = session.fails(ENDLESS).await;
    assert!(error.message().contains("more than 200ms"), "{error}");
    assert_eq!(session.state().transaction, TransactionState::Open, "a read changed nothing");
    assert_eq!(session.fails(&format!("INSERT INTO t {ENDLESS}")).await.sql_code(), Some("SQLITE_INTERRUPT"));
    assert_eq!(session.fails("INSERT INTO t VALUES (2)").await.code(), ErrorCode::TransactionLost);

    session.script("ROLLBACK; BEGIN; INSERT INTO t VALUES (3)").await.unwrap();
    session.fails("INSERT OR ROLLBACK INTO t VALUES (0)").await;
    assert_eq!(session.state().transaction, TransactionState::None);
    assert_eq!(session.ok("SELECT x FROM t").await, "0");
}

/// Ends once another transaction has the write lock. The limit on the wait for it must be short.
async fn lock_is_taken(db: &Arc<Db>) {
    eventually("the lock is taken", async || db.session().sql("DELETE FROM t WHERE 0").await.is_err()).await;
}

#[tokio::test]
async fn dropping_a_request_or_stopping_the_writer_interrupts_its_statement() {
    let db = Db::limited(|limits| {
        limits.statement_timeout = Duration::from_secs(3600);
        limits.lock_wait = Duration::from_millis(50);
    })
    .await;
    let mut session = db.session();
    session.script(COUNTER).await.unwrap();
    let script = format!("BEGIN IMMEDIATE; UPDATE t SET x = 1; {ENDLESS}; COMMIT");
    let mut endless = async || loop {
        let error = session.script(&script).await.unwrap_err();
        if error.sql_code() != Some("SQLITE_BUSY") {
            break error;
        }
    };
    tokio::select! {
        error = endless() => panic!("{error}"),
        () = lock_is_taken(&db) => {}
    }
    eventually("the lock is free", async || db.session().sql("UPDATE t SET x = x + 2").await.is_ok()).await;

    let (error, ()) = tokio::join!(endless(), async {
        lock_is_taken(&db).await;
        db.crash().await;
    });
    assert!(error.message().contains("cancelled"), "{error}");
    assert_eq!(session.state().transaction, TransactionState::Lost);
    assert_eq!(db.session().ok("SELECT x FROM t").await, "2");
}

#[tokio::test]
async fn one_branch_cannot_take_all_the_threads() {
    let db = Db::limited(|limits| {
        limits.max_threads = 2;
        limits.max_threads_per_branch = 1;
        limits.statement_timeout = Duration::from_secs(3600);
    })
    .await;
    let host = db.host();
    host.store.create_database(&"other".parse().unwrap(), "sqlite").await.unwrap();
    let (_writer, other) = host.start(db.engine.clone(), "other").await.unwrap();
    let reports = db.awake().await.0.activity().reports();
    let neighbour = async {
        eventually("the backlog has come", async || reports.borrow().work == 4).await;
        let other = (other.engine as Arc<dyn std::any::Any + Send + Sync>)
            .downcast::<dormouse_sqlite::RunningSqlite>();
        other.unwrap().with_connection(|db| db.execute_batch(COUNTER)).await
    };
    tokio::select! {
        _ = join_all((0..4).map(async |_| db.session().sql(ENDLESS).await)) => panic!("they never end"),
        served = neighbour => served.unwrap(),
    }
}
