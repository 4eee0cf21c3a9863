//! A host's closure on a rusqlite connection.

use dormouse_core::ErrorCode;
use dormouse_sqlite::rusqlite::Connection;
use futures::future::join_all;

use crate::fixture::{Db, ENDLESS, SessionExt};

fn number(db: &Connection, sql: &str) -> dormouse_sqlite::rusqlite::Result<i64> {
    db.query_row(sql, [], |row| row.get(0))
}

#[tokio::test(flavor = "multi_thread")]
async fn closures_and_sessions_share_one_lock_and_their_commits_are_durable() {
    let db = Db::with("CREATE TABLE t(x); INSERT INTO t VALUES (0)").await;
    let running = db.running().await;
    let client = async |_| {
        let increment = running.with_connection(|db| {
            let transaction = db.transaction()?;
            transaction.execute("UPDATE t SET x = ?", [number(&transaction, "SELECT x FROM t")? + 1])?;
            transaction.commit()
        });
        increment.await.unwrap();
        db.session().ok("UPDATE t SET x = x + 1").await;
    };
    join_all((0..20).map(client)).await;
    db.crash().await;
    assert_eq!(db.session().ok("SELECT x FROM t").await, "40");
    assert_eq!(running.with_connection(|_| Ok(())).await.unwrap_err().code(), ErrorCode::Stopped);
}

#[tokio::test]
async fn a_query_reads_on_across_commits_of_its_own_connection() {
    let db = Db::with(&format!("CREATE TABLE t(x); CREATE TABLE u(x); {}", crate::fixture::fill(50))).await;
    let copy = |db: &mut Connection| {
        let mut query = db.prepare("SELECT x FROM t")?;
        let mut rows = query.query([])?;
        while let Some(row) = rows.next()? {
            db.execute("INSERT INTO u VALUES (?)", [row.get::<_, Vec<u8>>(0)?])?;
        }
        Ok(())
    };
    db.running().await.with_connection(copy).await.unwrap();
    db.crash().await;
    assert_eq!(db.session().ok("SELECT count(*) FROM t JOIN u USING (x)").await, "50");
}

#[tokio::test]
async fn a_closure_leaves_no_transaction_setting_or_temporary_table() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let running = db.running().await;
    let run = async |script: &'static str| running.with_connection(move |db| db.execute_batch(script)).await;
    assert!(
        run("BEGIN; INSERT INTO t VALUES (1)")
            .await
            .unwrap_err()
            .message()
            .contains("left a transaction open")
    );
    run("PRAGMA foreign_keys = OFF; VACUUM").await.unwrap();
    run("CREATE TEMP TABLE t(x); INSERT INTO t VALUES (1)").await.unwrap();
    assert_eq!(run("ATTACH ':memory:' AS a").await.unwrap_err().sql_code(), Some("SQLITE_AUTH"));
    running.with_connection(|db| Connection::open_in_memory().map(|other| *db = other)).await.unwrap();
    let shared = running.clone();
    let panics = async move {
        shared
            .with_connection::<(), _>(|db| {
                db.execute_batch("BEGIN; INSERT INTO t VALUES (1)").map(|()| panic!("oops"))
            })
            .await
    };
    assert!(tokio::spawn(panics).await.unwrap_err().is_panic());
    let state =
        |db: &mut Connection| Ok((number(db, "SELECT count(*) FROM t")?, number(db, "PRAGMA foreign_keys")?));
    assert_eq!(running.with_connection(state).await.unwrap(), (0, 1));
}

#[tokio::test]
async fn a_read_connection_passes_a_writer_and_cannot_write() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let running = db.running().await;
    let mut writer = db.session();
    writer.script("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
    assert_eq!(running.with_read_connection(|db| number(db, "SELECT count(*) FROM t")).await.unwrap(), 0);
    let error = running.with_read_connection(|db| db.execute("DELETE FROM t", [])).await.unwrap_err();
    assert_eq!(error.sql_code(), Some("SQLITE_READONLY"));
}

#[tokio::test]
async fn dropping_the_future_interrupts_the_closure_and_frees_the_lock() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let running = db.running().await;
    let (began, has_begun) = tokio::sync::oneshot::channel();
    let endless = running.with_connection(move |db| {
        began.send(()).unwrap();
        drop(number(db, ENDLESS));
        db.execute("INSERT INTO t VALUES (1)", [])
    });
    tokio::select! {
        _ = endless => panic!("it never ends"),
        _ = has_begun => {}
    }
    assert_eq!(db.session().ok("INSERT INTO t SELECT count(*) FROM t RETURNING x").await, "0");
}
