//! The file in its blocks.

use dormouse_core::ErrorCode;
use dormouse_writer::Changes;

use crate::fixture::{Db, SessionExt, fill};

/// Checks, on a new writer, that the file is sound and that its blocks are exactly those of its length.
async fn check(db: &std::sync::Arc<Db>, rows: usize) -> usize {
    db.crash().await;
    let mut session = db.session();
    assert_eq!(session.ok("PRAGMA integrity_check").await, "ok");
    assert_eq!(session.ok("SELECT count(*) FROM t").await, rows.to_string());
    let length = db.export().await.len();
    assert_eq!(
        session.ok("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size").await,
        length.to_string()
    );
    let snapshot = db.awake().await.1.blocks.snapshot().unwrap();
    assert_eq!(snapshot.read(length.div_ceil(4096) as u64 + 1).await.unwrap(), None);
    length
}

#[tokio::test]
async fn rollbacks_and_savepoints_undo_pages_that_spilled_from_the_cache() {
    let db = Db::limited(|limits| limits.cache_bytes = 32 << 10).await;
    let mut session = db.session();
    session.script(&format!("CREATE TABLE t(x); {}", fill(300))).await.unwrap();
    let before = db.export().await;
    let head = db.awake().await.1.blocks.head();
    session
        .script(&format!("BEGIN; UPDATE t SET x = 1; {} ROLLBACK; BEGIN IMMEDIATE; COMMIT", fill(2000)))
        .await
        .unwrap();
    assert_eq!(db.awake().await.1.blocks.head(), head, "neither is a commit");
    assert!(db.export().await == before);

    let script = format!(
        "BEGIN; {} SAVEPOINT s; DELETE FROM t WHERE rowid % 2; {} ROLLBACK TO s; COMMIT",
        fill(100),
        fill(2000)
    );
    session.script(&script).await.unwrap();
    check(&db, 400).await;
}

#[tokio::test]
async fn pages_that_were_freed_before_they_were_written_leave_no_missing_block() {
    let db = Db::with(&format!("CREATE TABLE t(x); BEGIN; {} DELETE FROM t; COMMIT", fill(200))).await;
    check(&db, 0).await;
    db.session().script(&fill(300)).await.unwrap();
    check(&db, 300).await;
}

#[tokio::test]
async fn vacuum_shrinks_the_file_and_changes_its_page_size_under_other_connections() {
    let db = Db::with(&format!("CREATE TABLE t(x); {} DELETE FROM t WHERE rowid > 101", fill(500))).await;
    let full = check(&db, 101).await;
    for page_size in [512, 65536, 1024, 8192, 4096] {
        let mut session = db.session();
        let mut reader = db.session();
        let mut idle = db.session();
        reader.script("BEGIN READONLY; SELECT * FROM t LIMIT 1").await.unwrap();
        idle.script("PRAGMA recursive_triggers = ON; SELECT * FROM t").await.unwrap();
        session.ok(&format!("PRAGMA page_size = {page_size}")).await;
        session.ok("VACUUM").await;
        assert_eq!(reader.ok("PRAGMA integrity_check").await, "ok");
        assert_eq!(idle.ok("PRAGMA page_size").await, page_size.to_string());
        idle.ok("UPDATE t SET x = randomblob(1000) WHERE rowid = 50").await;
        assert!(check(&db, 101).await < full);
    }
}

#[tokio::test]
async fn settings_for_a_new_file_hold_across_requests_and_auto_vacuum_truncates() {
    for (mode, reclaim) in [("FULL", ""), ("INCREMENTAL", "PRAGMA incremental_vacuum")] {
        let db = Db::new().await;
        let mut session = db.session();
        for pragma in ["page_size = 1024", "encoding = 'UTF-16le'", &format!("auto_vacuum = {mode}")] {
            session.ok(&format!("PRAGMA {pragma}")).await;
            db.sleep().await;
        }
        session.script(&format!("CREATE TABLE t(x); {}", fill(200))).await.unwrap();
        let full = check(&db, 200).await;
        session.script(&format!("DELETE FROM t WHERE rowid > 9; {reclaim}")).await.unwrap();
        assert!(check(&db, 9).await < full / 10);
        assert_eq!(db.session().ok("SELECT * FROM pragma_page_size, pragma_encoding").await, "1024|UTF-16le");
    }
}

#[tokio::test]
async fn a_missing_block_or_a_newer_header_is_never_read_as_empty() {
    let newer = [&b"DMSQ"[..], &2_u32.to_be_bytes(), &[0; 8]].concat();
    for (key, content, code, message) in [
        (2, None, ErrorCode::Corrupt, "block 2 of the SQLite database is missing"),
        (2, Some(vec![1]), ErrorCode::Corrupt, "block 2 of the SQLite database has the wrong size"),
        (0, None, ErrorCode::Corrupt, "block 0 of the SQLite database is missing"),
        (0, Some(newer), ErrorCode::NewerFormat, "format 2"),
    ] {
        let db = Db::with("CREATE TABLE t(x)").await;
        let mut changes = Changes::new();
        match content {
            Some(content) => changes.put(key, content),
            None => changes.remove(key),
        };
        db.awake().await.1.blocks.commit(changes).await.unwrap();
        db.sleep().await;
        let error = db.session().fails("INSERT INTO t VALUES (1)").await;
        assert!(error.code() == code && error.message().contains(message), "{error:?}");
    }
}
