//! What one statement, batch or script does.

use dormouse_core::ErrorCode;
use dormouse_core::sql::{Condition, Operation, Outcome, Statement, Step, Value};

use crate::fixture::{Db, SessionExt, show};

#[tokio::test]
async fn values_come_back_as_they_were_bound() {
    let args = vec![
        Value::Null,
        Value::Integer(i64::MIN),
        Value::Real(2.0),
        Value::Text("a\0é".into()),
        Value::Text(String::new()),
        Value::Blob(vec![0, 255]),
        Value::Blob(Vec::new()),
    ];
    let statement = Statement { args: args.clone(), ..Statement::new("SELECT ?, ?, ?, ?, ?, ?, ?") };
    assert_eq!(Db::new().await.session().statement(statement).await.unwrap().rows, [args]);
}

#[tokio::test]
async fn arguments_bind_by_name_and_a_wrong_count_is_refused() {
    let mut session = Db::new().await.session();
    let mut run = async |sql: &str, count: i64, names: &[&str]| {
        let named_args = names.iter().map(|name| (name.to_string(), Value::Text(name.to_string()))).collect();
        let statement =
            Statement { args: (0..count).map(Value::Integer).collect(), named_args, ..Statement::new(sql) };
        session.statement(statement).await.map_or_else(|error| error.to_string(), |rows| show(&rows))
    };
    assert_eq!(run("SELECT ?, :a, @b, $c, :a", 1, &["a", "@b", "c"]).await, "0|a|@b|c|a");
    assert_eq!(run("SELECT ?, ?", 1, &[]).await, "the statement takes 2 arguments, and was given 1");
    assert_eq!(run("SELECT ?", 2, &[]).await, "the statement takes 1 argument, and was given 2");
    assert_eq!(run("SELECT :a, :b", 0, &["a"]).await, "parameter 2 (:b) was given no argument");
    assert_eq!(run("SELECT :a", 0, &["a", "z"]).await, "a");
}

#[tokio::test]
async fn sql_that_is_not_one_whole_statement_does_not_run() {
    let mut session = Db::with("CREATE TABLE t(x); INSERT INTO t VALUES (1)").await.session();
    assert_eq!(session.fails("DELETE FROM t; SELECT 1").await.sql_code(), Some("SQL_MANY_STATEMENTS"));
    assert_eq!(session.fails(" -- nothing\n;").await.sql_code(), Some("SQL_NO_STATEMENT"));
    assert!(session.fails("DELETE FROM t\0 WHERE x = 2").await.message().contains("NUL"));
    assert_eq!(session.ok("; /* a */ SELECT x FROM t; ; -- b").await, "1");
}

#[tokio::test]
async fn errors_have_sqlites_name_and_message() {
    let schema = "CREATE TABLE t(id INTEGER PRIMARY KEY, x UNIQUE NOT NULL, up REFERENCES t);
                  INSERT INTO t VALUES (1, 1, NULL)";
    let mut session = Db::with(schema).await.session();
    for (sql, code, message) in [
        ("INSERT INTO t(x) VALUES (1)", "SQLITE_CONSTRAINT_UNIQUE", "UNIQUE constraint failed: t.x"),
        ("INSERT INTO t(x) VALUES (NULL)", "SQLITE_CONSTRAINT_NOTNULL", "NOT NULL constraint failed: t.x"),
        ("INSERT INTO t VALUES (2, 2, 9)", "SQLITE_CONSTRAINT_FOREIGNKEY", "FOREIGN KEY constraint failed"),
        ("SELECT * FROM u", "SQLITE_ERROR", "no such table: u"),
        ("SELEC 1", "SQLITE_ERROR", "near \"SELEC\": syntax error"),
    ] {
        let error = session.fails(sql).await;
        assert_eq!((error.code(), error.sql_code(), error.message()), (ErrorCode::Sql, Some(code), message));
    }
}

#[tokio::test]
async fn a_result_says_what_changed_and_has_the_columns_of_the_present_schema() {
    let mut session = Db::with("CREATE TABLE t(x TEXT)").await.session();
    let inserted = session
        .sql("WITH v(x) AS (VALUES ('a'), ('b')) INSERT INTO t SELECT x FROM v RETURNING x")
        .await
        .unwrap();
    assert_eq!(
        (show(&inserted).as_str(), inserted.rows_affected, inserted.last_insert_rowid),
        ("a;b", 2, Some(2))
    );
    let read = session.sql("SELECT * FROM t WHERE 0").await.unwrap();
    assert_eq!(
        (read.rows_affected, read.last_insert_rowid, read.columns[0].decltype.as_deref()),
        (0, None, Some("TEXT"))
    );
    assert_eq!(session.sql("ALTER TABLE t ADD y").await.unwrap().rows_affected, 0);
    assert_eq!(session.sql("SELECT * FROM t WHERE 0").await.unwrap().columns.len(), 2);
}

#[tokio::test]
async fn triggers_cascades_full_text_and_json_work_across_a_sleep() {
    let db = Db::with(
        "CREATE TABLE authors(id INTEGER PRIMARY KEY);
         CREATE TABLE posts(author REFERENCES authors ON DELETE CASCADE, body);
         CREATE VIRTUAL TABLE search USING fts5(text);
         CREATE TRIGGER added AFTER INSERT ON posts BEGIN
             INSERT INTO search(rowid, text) VALUES (new.rowid, new.body ->> 'text');
         END;
         CREATE TRIGGER removed AFTER DELETE ON posts BEGIN DELETE FROM search WHERE rowid = old.rowid; END;
         INSERT INTO authors VALUES (1), (2);
         INSERT INTO posts VALUES (1, json_object('text', 'sleepy mouse')), (2, '{\"text\": \"wide awake mouse\"}');",
    )
    .await;
    db.sleep().await;
    let mut session = db.session();
    assert_eq!(session.ok("SELECT count(*) FROM search('mouse')").await, "2");
    session.ok("DELETE FROM authors WHERE id = 2").await;
    assert_eq!(session.ok("SELECT text FROM search('mouse')").await, "sleepy mouse");
}

#[tokio::test]
async fn a_batch_runs_the_steps_whose_conditions_hold() {
    let mut session = Db::with("CREATE TABLE t(x UNIQUE)").await.session();
    let step = |condition, sql: &str| Step { condition, statement: Statement::new(sql) };
    let not = |condition| Condition::Not(Box::new(condition));
    let steps = vec![
        step(None, "BEGIN"),
        step(Some(Condition::Ok(0)), "INSERT INTO t VALUES (1)"),
        step(
            Some(Condition::And(vec![Condition::Ok(1), not(Condition::IsAutocommit)])),
            "INSERT INTO t VALUES (1)",
        ),
        step(Some(Condition::Ok(2)), "COMMIT"),
        step(Some(Condition::Or(vec![Condition::Error(3), Condition::Error(2)])), "ROLLBACK"),
    ];
    let Outcome::Batch(results) = session.one(Operation::Batch(steps)).await.unwrap() else { panic!() };
    let ran: Vec<_> = results.iter().map(|step| step.as_ref().map(Result::is_ok)).collect();
    assert_eq!(ran, [Some(true), Some(true), Some(false), None, Some(true)]);

    let forward = vec![step(None, "INSERT INTO t VALUES (1)"), step(Some(Condition::Ok(1)), "SELECT 1")];
    assert_eq!(session.one(Operation::Batch(forward)).await.unwrap_err().code(), ErrorCode::InvalidArgument);
    assert_eq!(session.ok("SELECT count(*) FROM t").await, "0");
}

#[tokio::test]
async fn a_long_script_runs_up_to_its_first_error() {
    let mut session = Db::with("CREATE TABLE t(x)").await.session();
    let rows = "INSERT INTO t VALUES ('some; text; in it');\n".repeat(15_000);
    let error = session.script(&format!("BEGIN; {rows} COMMIT; nonsense; DELETE FROM t")).await.unwrap_err();
    assert!(error.message().contains("nonsense"));
    assert_eq!(session.ok("SELECT count(*) FROM t").await, "15000");
}

#[tokio::test]
async fn describing_or_explaining_a_statement_does_nothing() {
    let mut session = Db::with("CREATE TABLE t(x INT)").await.session();
    let mut describe = async |sql: &str| match session.one(Operation::Describe(sql.into())).await.unwrap() {
        Outcome::Description(description) => description,
        other => panic!("{other:?}"),
    };
    let insert = describe("INSERT INTO t VALUES (? + :a) RETURNING x").await;
    assert_eq!(
        (insert.params, insert.is_readonly, insert.columns.len()),
        (vec![None, Some(":a".into())], false, 1)
    );
    assert!(describe("EXPLAIN SELECT 1").await.is_explain);
    assert_eq!(describe("PRAGMA journal_mode = wal").await.columns[0].name, "journal_mode");
    describe("BEGIN TRANSACTION READONLY").await;
    describe("PRAGMA foreign_keys = OFF").await;
    session.ok("EXPLAIN PRAGMA foreign_keys = OFF").await;
    assert!(!session.ok("EXPLAIN INSERT INTO t VALUES (1)").await.is_empty());
    assert_eq!(session.ok("SELECT count(*), (SELECT * FROM pragma_foreign_keys) FROM t").await, "0|1");
}

#[tokio::test]
async fn the_pragmas_that_orms_send_answer_as_they_expect() {
    let db = Db::with("CREATE TABLE t(id INTEGER PRIMARY KEY, x TEXT); CREATE INDEX i ON t(x)").await;
    let mut session = db.session();
    for (sql, answer) in [
        ("PRAGMA journal_mode = WAL", "wal"),
        ("PRAGMA main.journal_mode = 'DELETE'", "delete"),
        ("PRAGMA journal_mode", "delete"),
        ("PRAGMA synchronous = NORMAL", ""),
        ("PRAGMA synchronous", "1"),
        ("PRAGMA busy_timeout = 5000", "5000"),
        ("PRAGMA temp_store = MEMORY", ""),
        ("PRAGMA cache_size = -64000", ""),
        ("PRAGMA cache_size", "-64000"),
        ("PRAGMA mmap_size = 134217728", "0"),
        ("PRAGMA wal_checkpoint(TRUNCATE)", "0|-1|-1"),
        ("PRAGMA user_version = 7", ""),
        ("INSERT INTO t(x) VALUES ('a')", ""),
        ("PRAGMA optimize = 0x10002", ""),
        ("SELECT idx FROM sqlite_stat1", "i"),
        ("PRAGMA table_info(t)", "0|id|INTEGER|0|NULL|1;1|x|TEXT|0|NULL|0"),
        ("SELECT name FROM pragma_index_list('t')", "i"),
        ("PRAGMA foreign_key_check", ""),
        ("PRAGMA no_such_pragma = 1", ""),
    ] {
        assert_eq!(session.ok(sql).await, answer, "{sql}");
    }
    assert_eq!(session.sql("PRAGMA busy_timeout").await.unwrap().columns[0].name, "timeout");
    db.crash().await;
    assert_eq!(db.session().ok("PRAGMA user_version").await, "7");
}

#[tokio::test]
async fn math_functions_work_in_a_schema() {
    let mut session = Db::new().await.session();
    for sql in ["CREATE TABLE m (x, root AS (sqrt(x)))", "INSERT INTO m VALUES (6.25)"] {
        session.statement(Statement::new(sql)).await.unwrap();
    }
    let rows = session.statement(Statement::new("SELECT root, floor(root) FROM m")).await.unwrap().rows;
    assert_eq!(rows, [[Value::Real(2.5), Value::Real(2.0)]]);
}
