//! Random SQL, against plain SQLite.

use dormouse_core::sql::{TransactionState, Value};
use dormouse_sqlite::rusqlite::Connection;
use dormouse_sqlite::rusqlite::types::Value as Stock;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::{Db, SessionExt};

fn random_statement(random: &mut StdRng) -> String {
    let table = ["a", "b", "c"][random.random_range(0..3)];
    let key = random.random_range(0..60);
    let size = [1, 100, 3000, 20_000][random.random_range(0..4)];
    let text = format!("printf('%.{size}c', char({}))", random.random_range(97..123));
    match random.random_range(0..40) {
        0..=2 => format!("CREATE TABLE {table}(k INTEGER PRIMARY KEY, v, n UNIQUE)"),
        3 if key < 15 => format!("DROP TABLE {table}"),
        4 => format!("CREATE INDEX {table}_v ON {table}(v)"),
        5 => format!("DROP INDEX {table}_v"),
        6..=9 => format!("INSERT INTO {table} VALUES ({key}, {text}, {})", key / 2),
        10 => format!("INSERT OR ROLLBACK INTO {table} VALUES ({key}, {text}, NULL)"),
        11..=15 => format!(
            "WITH RECURSIVE n(i) AS (SELECT {key} UNION ALL SELECT i + 1 FROM n LIMIT 20) \
             REPLACE INTO {table} SELECT i, {text}, NULL FROM n"
        ),
        16..=18 => format!("UPDATE {table} SET v = {text} WHERE k % 5 = {key} % 5"),
        19 => format!("UPDATE {table} SET v = {text}, n = k % 30 WHERE k > {key}"),
        20..=22 => format!("DELETE FROM {table} WHERE k > {key}"),
        23 => "BEGIN".into(),
        24 => "BEGIN IMMEDIATE".into(),
        25 | 26 => "COMMIT".into(),
        27 => "ROLLBACK".into(),
        28 => format!("SAVEPOINT {table}"),
        29 => format!("RELEASE {table}"),
        30 => format!("ROLLBACK TO {table}"),
        31 => "VACUUM".into(),
        32 => format!("PRAGMA page_size = {}", 512 << (key % 8)),
        33 => format!("PRAGMA auto_vacuum = {}", key % 3),
        34 => "SELECT last_insert_rowid(), changes(), total_changes()".into(),
        _ => format!("SELECT k, length(v), substr(v, -3), n FROM {table} ORDER BY k"),
    }
}

fn ask(db: &Connection, sql: &str) -> dormouse_sqlite::rusqlite::Result<Vec<Vec<Value>>> {
    let mut statement = db.prepare(sql)?;
    let count = statement.column_count();
    let value = |value| match value {
        Stock::Null => Value::Null,
        Stock::Integer(integer) => Value::Integer(integer),
        Stock::Real(real) => Value::Real(real),
        Stock::Text(text) => Value::Text(text),
        Stock::Blob(blob) => Value::Blob(blob),
    };
    statement.query_map([], |row| (0..count).map(|index| row.get(index).map(value)).collect())?.collect()
}

#[tokio::test]
async fn random_sql_with_sleeps_and_crashes_gives_what_plain_sqlite_gives() {
    let seeds = std::env::var("DORMOUSE_TEST_SEEDS").map_or(4, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let mut random = StdRng::seed_from_u64(seed);
        let plain = Connection::open_in_memory().unwrap();
        let db = Db::limited(|limits| limits.cache_bytes = 64 << 10).await;
        let mut session = db.session();
        for step in 0..500 {
            let sql = random_statement(&mut random);
            let context = format!("seed {seed}, step {step}: {sql}");
            match (session.sql(&sql).await, ask(&plain, &sql)) {
                (Ok(ours), Ok(theirs)) => assert_eq!(ours.rows, theirs, "{context}"),
                (Err(ours), Err(theirs)) => {
                    assert!(theirs.to_string().starts_with(ours.message()), "{context}: {ours}, {theirs}")
                }
                (ours, theirs) => panic!("{context}: {ours:?}, but {theirs:?}"),
            }
            let expected =
                if plain.is_autocommit() { TransactionState::None } else { TransactionState::Open };
            assert_eq!(session.state().transaction, expected, "{context}");
            match random.random_range(0..30) {
                0 if plain.is_autocommit() => db.sleep().await,
                1 if plain.is_autocommit() => db.crash().await,
                2 => assert_eq!(db.session().ok("PRAGMA integrity_check").await, "ok", "{context}"),
                _ => {}
            }
        }
    }
}
