//! What SQL may not do, and how much it may take.

use dormouse_core::ErrorCode;
use dormouse_core::sql::{Operation, Statement};

use crate::fixture::{Db, SessionExt, fill};

#[tokio::test]
async fn sql_cannot_reach_the_hosts_files_or_code() {
    let folder = tempfile::tempdir().unwrap();
    let mut session = Db::with("CREATE TABLE t(x)").await.session();
    let path = folder.path().join("file.db").display().to_string();
    for sql in [
        format!("ATTACH '{path}' AS a"),
        format!("ATTACH 'file:{path}?vfs=unix' AS a"),
        format!("ATTACH '' || '{path}' AS a"),
        "ATTACH '' AS a".to_owned(),
        "ATTACH ':memory:' AS a".to_owned(),
        format!("VACUUM INTO '{path}'"),
        format!("VACUUM INTO 'file:' || '{path}?vfs=unix'"),
        format!("SELECT load_extension('{path}')"),
        "SELECT FTS3_TOKENIZER('simple')".to_owned(),
        format!("PRAGMA temp_store_directory = '{}'", folder.path().display()),
        "PRAGMA HARD_HEAP_LIMIT = 1000000000000".to_owned(),
        "EXPLAIN PRAGMA hard_heap_limit = 1000000000000".to_owned(),
    ] {
        let error = session.fails(&sql).await;
        assert!(
            error.sql_code() == Some("SQLITE_AUTH") && error.message().contains("not allowed"),
            "{sql}: {error:?}"
        );
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn pragmas_that_would_break_transactions_or_the_file_are_harmless() {
    let db = Db::limited(|limits| limits.cache_bytes = 32 << 10).await;
    let mut session = db.session();
    session.ok("CREATE TABLE t(x)").await;
    assert_eq!(session.ok("PRAGMA journal_mode = OFF").await, "wal");
    assert_eq!(session.ok("PRAGMA locking_mode = EXCLUSIVE").await, "normal");
    let script = "PRAGMA cache_size = -99999999; PRAGMA writable_schema = ON; PRAGMA schema_version = 77";
    session.script(script).await.unwrap();
    assert_eq!(session.ok("SELECT * FROM pragma_cache_size, pragma_schema_version").await, "-32|1");
    assert!(session.fails("DELETE FROM sqlite_schema").await.message().contains("may not be modified"));
    session.script(&format!("BEGIN; {} ROLLBACK; INSERT INTO t VALUES (1)", fill(100))).await.unwrap();
    db.session().ok("INSERT INTO t VALUES (2)").await;
    assert_eq!(session.ok("SELECT x FROM t").await, "1;2");
}

#[tokio::test]
async fn a_result_over_the_limit_fails_and_commits_nothing() {
    let db = Db::limited(|limits| limits.max_result_bytes = 64 << 10).await;
    let mut session = db.session();
    session.script(&format!("CREATE TABLE t(x); {}", fill(100))).await.unwrap();
    for sql in ["SELECT x FROM t", "DELETE FROM t RETURNING x"] {
        let error = session.fails(sql).await;
        assert!(error.code() == ErrorCode::TooLarge && error.message().contains("64 KiB"), "{error}");
    }
    session.ok("BEGIN").await;
    session.fails("DELETE FROM t RETURNING x").await;
    assert_eq!(session.fails("COMMIT").await.code(), ErrorCode::TransactionLost);
    assert_eq!(session.ok("SELECT count(*) FROM t").await, "100");

    let half = Operation::Execute(Statement::new("SELECT x FROM t LIMIT 40"));
    let results = session.run(vec![half; 2]).await.unwrap();
    assert!(results[0].is_ok() && results[1].is_err(), "the limit is for the whole request");
    session.statement(Statement { want_rows: false, ..Statement::new("SELECT x FROM t") }).await.unwrap();
}

#[tokio::test]
async fn a_value_or_a_transaction_over_its_limit_is_refused_with_the_limit() {
    let db = Db::limited(|limits| {
        limits.max_value_bytes = 8 << 10;
        limits.max_transaction_bytes = 1 << 20;
    })
    .await;
    let mut session = db.session();
    session.ok("CREATE TABLE t(x)").await;
    let error = session.fails("INSERT INTO t VALUES (randomblob(9000))").await;
    assert!(error.sql_code() == Some("SQLITE_TOOBIG") && error.message().contains("8 KiB"), "{error}");
    // The first meets the limit as it commits, and the second as its cache spills.
    for rows in [1200, 5000] {
        let error = session.fails(&fill(rows)).await;
        assert!(error.code() == ErrorCode::TooLarge && error.message().contains("1 MiB"), "{error}");
    }
    session.ok(&fill(500)).await;
    assert_eq!(session.ok("SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t").await, "500|ok");
}
