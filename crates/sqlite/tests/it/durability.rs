//! The reply gate, group commit, and what a failing store does to both.

use std::sync::Arc;

use dormouse_core::sql::{Operation, Request, SessionId, SessionState, Statement};
use dormouse_core::{Error, ErrorCode};
use dormouse_testkit::{Fault, Verb, eventually};
use dormouse_writer::ActivityExt;
use futures::future::join_all;
use tokio::task::JoinHandle;

use crate::fixture::{Db, SessionExt, fill};

const LOG: &str = "/log/";

fn spawn(db: &Arc<Db>, sql: &'static str) -> JoinHandle<Result<String, Error>> {
    let mut session = db.session();
    tokio::spawn(async move { session.sql(sql).await.map(|rows| crate::fixture::show(&rows)) })
}

async fn staged(db: &Db, commits: u64) {
    let blocks = db.awake().await.1.blocks;
    eventually("the commits are staged", async || {
        blocks.head().get() == blocks.durable_lsn().get() + commits
    })
    .await;
}

#[tokio::test]
async fn acknowledged_rows_outlive_a_sleep_and_a_crash_with_an_empty_cache() {
    let db = Db::with("CREATE TABLE t(x); INSERT INTO t VALUES (1)").await;
    let mut session = db.session();
    db.sleep().await;
    session.script("BEGIN; SELECT * FROM t; INSERT INTO t VALUES (2); COMMIT").await.unwrap();
    db.crash().await;
    assert_eq!(session.ok("SELECT x FROM t").await, "1;2");
}

#[tokio::test]
async fn nothing_that_shows_a_commit_is_answered_before_it_is_durable() {
    // With one thread, requests run in the order in which they came.
    let db = Db::limited(|limits| limits.max_threads = 1).await;
    let mut early = db.session();
    early.script("CREATE TABLE t(x UNIQUE); BEGIN READONLY; SELECT * FROM t").await.unwrap();
    let running = db.running().await;
    let reports = db.awake().await.0.activity().reports();
    let gate = db.host().faults.stall(Verb::Put, LOG);
    let writer = spawn(&db, "INSERT INTO t VALUES (1)");
    gate.reached().await;
    let reader = spawn(&db, "SELECT x FROM t");
    let conflict = spawn(&db, "INSERT INTO t VALUES (1)");
    let raw_read = tokio::spawn(async move {
        running
            .with_read_connection(|db| db.query_row("SELECT x FROM t", [], |row| row.get::<_, i64>(0)))
            .await
    });
    eventually("all have come", async || {
        reports.borrow().work == 5 || [&writer, &reader, &conflict].iter().any(|task| task.is_finished())
    })
    .await;
    for _ in 0..3 {
        assert_eq!(early.ok("SELECT count(*) FROM t").await, "0", "an older snapshot waits for nothing");
    }
    assert!(![&writer, &reader, &conflict].iter().any(|task| task.is_finished()) && !raw_read.is_finished());

    gate.open();
    writer.await.unwrap().unwrap();
    assert_eq!((reader.await.unwrap().unwrap(), raw_read.await.unwrap().unwrap()), ("1".to_owned(), 1));
    assert_eq!(conflict.await.unwrap().unwrap_err().sql_code(), Some("SQLITE_CONSTRAINT_UNIQUE"));
}

#[tokio::test]
async fn commits_of_many_clients_and_of_one_script_share_an_append() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let faults = db.host().faults;
    faults.take_requests();
    let gate = faults.stall(Verb::Put, LOG);
    let clients = join_all((0..40).map(|_| spawn(&db, "INSERT INTO t VALUES (1)")));
    let script = "INSERT INTO t VALUES (1);".repeat(20);
    let mut session = db.session();
    let (script, ()) = tokio::join!(session.script(&script), async {
        staged(&db, 60).await;
        gate.open();
    });
    script.unwrap();
    assert!(clients.await.into_iter().all(|client| client.unwrap().is_ok()));
    assert!(faults.take_requests().iter().filter(|request| request.is(Verb::Put, LOG)).count() <= 2);
    db.crash().await;
    assert_eq!(session.ok("SELECT count(*) FROM t").await, "60");
}

#[tokio::test]
async fn a_writer_that_is_fenced_mid_write_acknowledges_nothing_and_invites_no_double() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let (writer, ready) = db.awake().await;
    let gate = db.host().faults.stall(Verb::Put, LOG);
    let mut session = db.session();
    let in_flight = tokio::spawn(async move {
        let operations = ["SELECT count(*) FROM t", "INSERT INTO t VALUES (1)"];
        session.run(operations.map(|sql| Operation::Execute(Statement::new(sql))).into()).await.unwrap()
    });
    gate.reached().await;
    let queued = spawn(&db, "INSERT INTO t VALUES (2)");
    staged(&db, 2).await;
    writer.kill(Error::new(ErrorCode::Fenced, "replaced"));

    let results = in_flight.await.unwrap();
    assert!(results[0].is_ok(), "what was durable is answered");
    assert_eq!(results[1].as_ref().unwrap_err().code(), ErrorCode::OutcomeUnknown);
    assert_eq!(queued.await.unwrap().unwrap_err().code(), ErrorCode::Fenced);
    let late = Request {
        read_only: false,
        cannot_see_rollbacks: false,
        in_parts: false,
        session: SessionId::unique(),
        state: SessionState::default(),
        operations: [].into(),
        close: false,
    };
    assert_eq!(ready.engine.sql().unwrap().run(late).await.unwrap_err().code(), ErrorCode::Stopped);

    db.crash().await;
    assert_eq!(db.session().ok("INSERT INTO t VALUES (3) RETURNING x").await, "3");
    gate.open();
    db.crash().await;
    assert_eq!(db.session().ok("SELECT x FROM t").await, "3");
}

#[tokio::test]
async fn a_commit_that_is_refused_leaves_no_page_on_any_connection() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let faults = db.host().faults;
    let blocks = db.awake().await.1.blocks;
    // The temporary table makes it keep its connection.
    let mut session = db.session();
    session
        .script("CREATE TEMP TABLE pin(x); BEGIN; CREATE TABLE u(x); INSERT INTO t VALUES (1)")
        .await
        .unwrap();
    // The writer stages nothing while it cannot renew its lease.
    faults.outage();
    tokio::time::pause();
    eventually("writes are refused", async || blocks.writable().await.is_err()).await;
    tokio::time::resume();
    assert_eq!(session.fails("COMMIT").await.code(), ErrorCode::Unavailable);
    assert_eq!(db.session().fails("INSERT INTO t VALUES (2)").await.code(), ErrorCode::Unavailable);
    assert_eq!(session.ok("SELECT count(*) FROM t").await, "0");
    assert_eq!(session.fails("SELECT * FROM u").await.message(), "no such table: u");

    faults.heal();
    tokio::time::pause();
    eventually("writes are taken", async || blocks.writable().await.is_ok()).await;
    tokio::time::resume();
    db.session().ok("INSERT INTO t VALUES (3)").await;
    assert_eq!(session.ok("SELECT x FROM t UNION ALL SELECT x FROM pin").await, "3");
}

#[tokio::test]
async fn an_outage_reaches_the_caller_loses_the_transaction_and_passes() {
    let db = Db::with(&format!("CREATE TABLE t(x); CREATE TABLE u(x); {}", fill(8000))).await;
    db.sleep().await;
    let mut session = db.session();
    session.script("BEGIN; INSERT INTO u VALUES (1)").await.unwrap();
    db.host().faults.always(Verb::Get, "/layers/", Fault::Fail);
    let error = session.fails("SELECT sum(length(x)) FROM t").await;
    assert!(error.code() == ErrorCode::Unavailable && error.message().contains("/layers/"), "{error}");
    assert_eq!(session.fails("COMMIT").await.code(), ErrorCode::TransactionLost);
    assert_eq!(session.fails("PRAGMA integrity_check").await.code(), ErrorCode::Unavailable);
    let partly = session.script("INSERT INTO u VALUES (2); SELECT sum(length(x)) FROM t").await.unwrap_err();
    assert!(!partly.retryable(), "{partly}");

    db.host().faults.heal();
    assert_eq!(
        session.ok("SELECT sum(length(x)), (SELECT group_concat(x) FROM u) FROM t").await,
        "8000000|2"
    );
}

#[tokio::test]
async fn an_outage_reaches_the_caller_from_a_connection_that_is_just_opening() {
    // The second table's definition overflows into pages that are far from the first.
    let wide = format!("CREATE TABLE u(x DEFAULT '{}')", "x".repeat(10_000));
    let db = Db::with(&format!("BEGIN; CREATE TABLE t(x); {} {wide}; COMMIT", fill(8000))).await;
    db.sleep().await;
    db.host().faults.always(Verb::Get, "/hot/", Fault::Fail);
    let running = db.running().await;
    db.host().faults.always(Verb::Get, "/layers/", Fault::Fail);
    assert_eq!(db.session().fails("SELECT * FROM u").await.code(), ErrorCode::Unavailable);
    assert_eq!(running.with_connection(|_| Ok(())).await.unwrap_err().code(), ErrorCode::Unavailable);
    db.host().faults.heal();
    assert_eq!(db.session().ok("SELECT count(*) FROM u").await, "0");
}

#[tokio::test]
async fn a_corrupt_object_is_named() {
    let db = Db::with(&format!("CREATE TABLE t(x); {}", fill(8000))).await;
    db.sleep().await;
    let (layer, _) = db
        .bucket
        .list("data")
        .await
        .into_iter()
        .filter(|(key, _)| key.contains("/layers/"))
        .max_by_key(|(_, size)| *size)
        .unwrap();
    db.bucket
        .tamper(&layer, |bytes| {
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
        })
        .await;
    let error = db.session().fails("SELECT sum(length(x)) FROM t").await;
    assert!(error.code() == ErrorCode::Corrupt && error.message().contains(&layer), "{error}");
}
