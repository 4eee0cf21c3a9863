//! Small reads that need no blocking thread.

use std::pin::pin;
use std::sync::Arc;

use dormouse_core::sql::{Statement, Value};
use dormouse_testkit::Verb;
use futures::poll;

use crate::fixture::*;

const BY_KEY: &str = "SELECT x FROM t WHERE rowid = ?";

async fn with_one_thread(script: &str) -> Arc<Db> {
    let db = Db::limited(|limits| limits.max_threads = 1).await;
    db.session().script(script).await.unwrap();
    db
}

async fn ask(db: &Arc<Db>, sql: &str, arg: i64) -> String {
    let mut statement = Statement::new(sql);
    statement.args = vec![Value::Integer(arg)];
    show(&db.session().statement(statement).await.unwrap())
}

async fn warm_up(db: &Arc<Db>, sql: &str, arg: i64) {
    for _ in 0..10 {
        ask(db, sql, arg).await;
    }
}

/// The answer, and whether it came while the engine's only thread was taken.
async fn ask_while_busy(db: &Arc<Db>, sql: &str, arg: i64) -> (String, bool) {
    let (free, freed) = std::sync::mpsc::channel::<()>();
    let running = db.running().await;
    let mut busy = pin!(running.with_read_connection(move |_| Ok(freed.recv())));
    tokio::task::yield_now().await;
    assert!(poll!(&mut busy).is_pending());
    let mut answer = pin!(ask(db, sql, arg));
    let early = poll!(&mut answer);
    drop(free);
    busy.await.unwrap().unwrap_err();
    match early {
        std::task::Poll::Ready(answer) => (answer, true),
        std::task::Poll::Pending => (answer.await, false),
    }
}

#[tokio::test]
async fn a_read_by_key_needs_no_thread_and_sees_each_commit_once_it_is_durable() {
    let db = with_one_thread("CREATE TABLE t(x); INSERT INTO t VALUES ('old')").await;
    warm_up(&db, BY_KEY, 1).await;
    assert_eq!(ask_while_busy(&db, BY_KEY, 1).await, ("old".into(), true));

    let append = db.host().faults.stall(Verb::Put, "/log/");
    let mut writer = db.session();
    let read = async {
        append.reached().await;
        let mut read = pin!(ask(&db, BY_KEY, 1));
        assert!(poll!(&mut read).is_pending());
        append.open();
        read.await
    };
    let (_, answer) = tokio::join!(writer.ok("UPDATE t SET x = 'new'"), read);
    assert_eq!(answer, "new");
}

#[tokio::test]
async fn whatever_could_take_long_goes_to_a_thread_and_is_answered_in_full() {
    let script =
        format!("CREATE TABLE t(x); INSERT INTO t VALUES ('small'), (hex(zeroblob(20000))); {}", fill(5000));
    let db = with_one_thread(&script).await;
    for (sql, easy, hard, length) in [
        (BY_KEY, 1, 2, 40_000),
        ("SELECT length(zeroblob(?))", 1, 1, 1),
        ("SELECT rowid FROM t WHERE rowid BETWEEN 3 AND ?1 AND rowid + 0 = ?1", 3, 5000, 4),
    ] {
        warm_up(&db, sql, easy).await;
        let (answer, was_inline) = ask_while_busy(&db, sql, hard).await;
        assert_eq!((answer.len(), was_inline), (length, false), "{sql}");
    }

    db.sleep().await;
    warm_up(&db, BY_KEY, 1).await;
    db.host().faults.set_latency(std::time::Duration::from_millis(1), None);
    let (uncached, was_inline) = ask_while_busy(&db, BY_KEY, 3000).await;
    assert_eq!((uncached, was_inline), (db.session().ok("SELECT x FROM t WHERE rowid = 3000").await, false));
}

#[tokio::test]
async fn a_change_of_the_schema_cannot_bring_a_function_onto_the_callers_thread() {
    let db = with_one_thread("CREATE TABLE t(x); INSERT INTO t VALUES (7); CREATE VIEW v AS SELECT x FROM t")
        .await;
    let sql = "SELECT x FROM v WHERE ?";
    warm_up(&db, sql, 1).await;
    assert_eq!(ask_while_busy(&db, sql, 1).await, ("7".into(), true));
    db.session().script("DROP VIEW v; CREATE VIEW v AS SELECT hex(x) AS x FROM t").await.unwrap();
    for _ in 0..20 {
        assert_eq!(ask_while_busy(&db, sql, 1).await, ("37".into(), false));
    }
}
