//! What a session keeps between requests, and from other sessions.

use dormouse_core::ErrorCode;
use dormouse_core::sql::{Operation, Statement};
use dormouse_testkit::eventually;
use dormouse_writer::ActivityExt;

use crate::fixture::{Db, SessionExt};

const COUNTERS: &str = "SELECT last_insert_rowid(), changes(), total_changes()";

#[tokio::test]
async fn pragmas_and_counters_outlive_a_sleep_and_reach_no_other_session() {
    let db = Db::with("CREATE TABLE t(x REFERENCES t(id), id INTEGER PRIMARY KEY)").await;
    let mut session = db.session();
    let mut other = db.session();
    let script = "PRAGMA foreign_keys = off; PRAGMA case_sensitive_like = 1; PRAGMA synchronous = 0;
                  INSERT INTO t(x) VALUES (7); INSERT INTO t(x) VALUES (8), (9)";
    session.script(script).await.unwrap();
    for _ in 0..2 {
        assert_eq!(other.ok(COUNTERS).await, "0|0|0");
        assert_eq!(other.ok("SELECT 'a' LIKE 'A', * FROM pragma_foreign_keys").await, "1|1");
        assert_eq!(other.ok("PRAGMA synchronous").await, "2");
        assert_eq!(session.ok(COUNTERS).await, "3|2|3");
        assert_eq!(session.ok("SELECT 'a' LIKE 'A', * FROM pragma_foreign_keys").await, "0|0");
        assert_eq!(session.ok("PRAGMA synchronous").await, "0");
        db.sleep().await;
    }
    session.ok("DELETE FROM t WHERE 0").await;
    assert_eq!(session.ok(COUNTERS).await, "3|0|3");
}

#[tokio::test]
async fn each_setting_travels_unless_it_has_its_default() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let names = "analysis_limit automatic_index cell_size_check count_changes foreign_keys full_column_names \
                 ignore_check_constraints legacy_alter_table max_page_count query_only read_uncommitted \
                 recursive_triggers reverse_unordered_selects secure_delete short_column_names trusted_schema";
    for name in names.split(' ') {
        let mut session = db.session();
        let read = format!("PRAGMA {name}");
        let default = session.ok(&read).await;
        let other = match default.as_str() {
            "0" => "1",
            "1" => "0",
            _ => "100",
        };
        session.ok(&format!("{read} = {other}")).await;
        assert_eq!(db.session().ok(&read).await, default, "{name}");
        db.sleep().await;
        assert_eq!(session.ok(&read).await, other, "{name}");
        session.ok(&format!("{read} = {default}")).await;
        assert_eq!(session.state().pragmas.is_empty(), name != "foreign_keys", "{name}");
    }
    let mut session = db.session();
    session.ok("PRAGMA secure_delete = FAST").await;
    db.sleep().await;
    assert_eq!(session.ok("PRAGMA secure_delete").await, "2");
}

#[tokio::test]
async fn foreign_key_pragmas_follow_sqlites_rules_for_transactions() {
    let mut session = Db::with("CREATE TABLE t(id INTEGER PRIMARY KEY, up REFERENCES t)").await.session();
    for sql in [
        "BEGIN",
        "PRAGMA foreign_keys = OFF",
        "PRAGMA defer_foreign_keys = ON",
        "INSERT INTO t VALUES (1, 2)",
    ] {
        session.ok(sql).await;
    }
    assert_eq!(session.fails("COMMIT").await.sql_code(), Some("SQLITE_CONSTRAINT_FOREIGNKEY"));
    session.script("INSERT INTO t VALUES (2, 1); COMMIT").await.unwrap();
    assert!(session.state().pragmas.is_empty());
    assert_eq!(session.ok("SELECT count(*) FROM t").await, "2");
}

#[tokio::test]
async fn temporary_tables_are_private_keep_nothing_awake_and_their_loss_is_told_once() {
    let db = Db::with("CREATE TABLE t(x); INSERT INTO t VALUES ('main')").await;
    let mut session = db.session();
    session.script("CREATE TEMP TABLE t(x); INSERT INTO t VALUES ('temp')").await.unwrap();
    assert_eq!(db.session().ok("SELECT x FROM t").await, "main");
    assert_eq!(session.ok("SELECT x FROM t").await, "temp");
    assert!(!db.awake().await.0.activity().reports().borrow().is_busy());

    db.sleep().await;
    session.one(Operation::Describe("DELETE FROM t".into())).await.unwrap();
    for result in session.run(vec![Operation::Execute(Statement::new("DELETE FROM t")); 2]).await.unwrap() {
        assert!(result.unwrap_err().message().contains("temporary tables are gone"));
    }
    assert_eq!(session.ok("SELECT x FROM t").await, "main");
}

#[tokio::test]
async fn a_session_writes_its_temporary_tables_without_the_lock_and_is_free_once_they_are_dropped() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let mut writer = db.session();
    let mut session = db.session();
    writer.ok("BEGIN IMMEDIATE").await;
    session.script("CREATE TEMP TABLE u(x); INSERT INTO u VALUES (1)").await.unwrap();
    writer.ok("COMMIT").await;
    session.script("INSERT INTO t SELECT x FROM u; DROP TABLE u").await.unwrap();
    db.sleep().await;
    assert_eq!(session.ok("SELECT x FROM t").await, "1");
}

#[tokio::test]
async fn a_connection_that_missed_a_schema_change_prepares_with_the_new_schema() {
    let db = Db::with("CREATE TABLE t(x); CREATE INDEX i ON t(x)").await;
    let mut session = db.session();
    let mut other = db.session();
    // The setting gives it a connection of its own.
    other.script("PRAGMA recursive_triggers = ON; SELECT * FROM t").await.unwrap();
    session.ok("DROP INDEX i").await;
    other.ok("CREATE INDEX i ON t(x)").await;
    other.ok("ALTER TABLE t ADD y").await;
    session.ok("ALTER TABLE t DROP y").await;
    other.ok("ALTER TABLE t ADD y").await;
    assert_eq!(session.ok("SELECT count(*) FROM pragma_table_info('t')").await, "2");
}

#[tokio::test]
async fn connections_are_bounded_and_come_back() {
    let db = Db::limited(|limits| limits.max_connections = 2).await;
    let mut first = db.session();
    let mut second = db.session();
    first.ok("BEGIN").await;
    second.ok("BEGIN").await;
    assert_eq!(db.session().fails("SELECT 1").await.code(), ErrorCode::Overloaded);
    drop(second);
    eventually("its connection is closed", async || db.session().sql("SELECT 1").await.is_ok()).await;
}

#[tokio::test]
async fn data_version_changes_with_the_data_and_only_then_whichever_connection_answers() {
    let db = Db::with("CREATE TABLE t(x)").await;
    let mut session = db.session();
    let mut seen = std::collections::BTreeSet::new();
    for _ in 0..3 {
        let version = session.ok("PRAGMA data_version").await;
        db.sleep().await;
        assert_eq!(session.ok("PRAGMA data_version").await, version);
        assert!(seen.insert(version));
        db.session().ok("INSERT INTO t VALUES (1)").await;
    }
}
