//! SQL that was written for one connection, from a client that gives each call a session of its own.

use std::sync::Arc;

use dormouse_core::Result;
use dormouse_core::sql::{Operation, Statement};

use crate::fixture::{Db, SessionExt};

const REBUILD: [&str; 4] = [
    "CREATE TABLE shelf2(id INTEGER PRIMARY KEY, name)",
    "INSERT INTO shelf2 SELECT id, NULL FROM shelf",
    "/* the old one */ drop table IF EXISTS shelf",
    "ALTER TABLE shelf2 RENAME TO shelf",
];

async fn library(action: &str) -> Arc<Db> {
    Db::with(&format!(
        "CREATE TABLE shelf(id INTEGER PRIMARY KEY); CREATE TABLE book(shelf REFERENCES shelf ON DELETE {action});
         INSERT INTO shelf VALUES (1); INSERT INTO book VALUES (1), (1), (1)"
    ))
    .await
}

/// Runs a script in a session that ends with it.
async fn alone(db: &Arc<Db>, script: &str) -> Result<()> {
    db.session().finish(vec![Operation::Sequence(script.into())]).await?.remove(0).map(drop)
}

#[tokio::test]
async fn a_rebuild_keeps_the_rows_of_children_and_keys_are_enforced_after_it() {
    for action in ["CASCADE", "SET NULL", "SET DEFAULT", "RESTRICT", "NO ACTION"] {
        let db = library(action).await;
        for sql in ["PRAGMA foreign_keys=OFF"].into_iter().chain(REBUILD).chain(["PRAGMA foreign_keys=ON"]) {
            alone(&db, sql).await.unwrap();
        }
        // SQLite ignores the pragma inside a transaction, either way.
        for pragma in ["", "PRAGMA foreign_keys=OFF;", "PRAGMA foreign_keys=ON;"] {
            let mut session = db.session();
            session.script(&format!("BEGIN; {pragma} {}", REBUILD.join(";"))).await.unwrap();
            let orphan = session.fails("INSERT INTO book VALUES (2)").await;
            assert_eq!(orphan.sql_code(), Some("SQLITE_CONSTRAINT_FOREIGNKEY"));
            session.ok("COMMIT").await;
        }
        assert_eq!(db.session().ok("SELECT count(shelf) FROM book").await, "3", "{action}");
    }
    let mut session = library("CASCADE").await.session();
    session.fails("DROP TABLE absent").await;
    session.ok("DELETE FROM shelf").await;
    assert_eq!(session.ok("SELECT count(*) FROM book").await, "0");
}

#[tokio::test]
async fn a_session_that_turns_keys_on_gets_their_actions_from_a_drop_as_in_sqlite() {
    let db = library("CASCADE").await;
    let mut session = db.session();
    session.ok("PRAGMA foreign_keys = ON").await;
    db.sleep().await;
    session.ok("DROP TABLE shelf").await;
    assert_eq!(session.ok("SELECT count(*) FROM book").await, "0");
}

#[tokio::test]
async fn what_would_end_unused_with_its_session_is_refused() {
    let db = library("CASCADE").await;
    for (script, what) in [
        ("PRAGMA legacy_alter_table = ON", "PRAGMA legacy_alter_table"),
        ("PRAGMA main.recursive_triggers(1)", "PRAGMA recursive_triggers"),
        ("PRAGMA journal_mode = WAL; PRAGMA \"case_sensitive_like\" = true", "PRAGMA case_sensitive_like"),
        ("BEGIN; PRAGMA ignore_check_constraints = 1; COMMIT", "PRAGMA ignore_check_constraints"),
        ("PRAGMA query_only = 1", "PRAGMA query_only"),
        ("PRAGMA max_page_count = 100", "PRAGMA max_page_count"),
        ("PRAGMA secure_delete = ON", "PRAGMA secure_delete"),
        ("PRAGMA encoding = 'UTF-16'", "PRAGMA encoding"),
        ("CREATE TEMPORARY TABLE backup AS SELECT * FROM book", "the temporary table"),
        ("CREATE TABLE IF NOT EXISTS temp.backup(x)", "the temporary table"),
        ("BEGIN IMMEDIATE", "the transaction"),
        ("SAVEPOINT before", "the transaction"),
    ] {
        let error = alone(&db, script).await.expect_err(script);
        assert!(error.message().starts_with(what) && error.message().contains("would end"), "{error}");
        // A session that goes on may have it.
        db.session().script(script).await.unwrap();
    }
    let execute = Operation::Execute(Statement::new("BEGIN"));
    assert!(db.session().finish(vec![execute]).await.unwrap()[0].is_err());
}

#[tokio::test]
async fn what_is_used_or_changes_no_result_is_not_refused() {
    let db = library("CASCADE").await;
    for script in [
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA busy_timeout=5000; PRAGMA foreign_keys=ON",
        "PRAGMA defer_foreign_keys=ON; PRAGMA trusted_schema=OFF; PRAGMA analysis_limit=400; PRAGMA page_size=8192",
        "PRAGMA recursive_triggers=OFF; PRAGMA case_sensitive_like=false; PRAGMA encoding='UTF-8'",
        "PRAGMA legacy_alter_table=ON; ALTER TABLE book RENAME TO books",
        "PRAGMA recursive_triggers=ON; PRAGMA user_version=3",
        "CREATE TEMP TABLE ids AS SELECT 2; DELETE FROM shelf WHERE id IN ids",
        "BEGIN; COMMIT",
    ] {
        alone(&db, script).await.expect(script);
    }
}

#[tokio::test]
async fn the_counters_of_an_earlier_call_are_refused_and_never_read_as_zero() {
    let db = library("CASCADE").await;
    alone(&db, "CREATE TABLE changes(id); INSERT INTO changes(id) VALUES ('last_insert_rowid()')")
        .await
        .unwrap();
    for script in ["INSERT INTO changes VALUES (last_insert_rowid())", "BEGIN; SELECT Changes ( ); COMMIT"] {
        let error = alone(&db, script).await.expect_err(script);
        assert!(error.message().contains("knows nothing of earlier calls"), "{error}");
    }
    for script in [
        "INSERT INTO changes VALUES (0); INSERT INTO changes VALUES (last_insert_rowid())",
        "INSERT INTO changes VALUES (7) RETURNING last_insert_rowid()",
        "CREATE VIEW last AS SELECT last_insert_rowid()",
    ] {
        alone(&db, script).await.expect(script);
    }
    assert_eq!(db.session().ok("SELECT group_concat(id) FROM changes WHERE rowid > 1").await, "0,2,7");
}
