//! The typed client.

use std::collections::BTreeMap;
use std::sync::Arc;

use dormouse_core::ErrorCode;
use dormouse_sqlite::{Batch, Named, Sqlite, SqliteExt};
use dormouse_testkit::target;
use serde::Deserialize;

use crate::fixture::Db;

async fn client(schema: &str) -> (Arc<Db>, Sqlite) {
    let db = Db::with(schema).await;
    (db.clone(), Sqlite::new(db, target("db")))
}

async fn count(client: &Sqlite) -> u32 {
    client.query_one("SELECT count(*) FROM t", ()).await.unwrap()
}

#[tokio::test]
async fn rows_are_read_as_structs_tuples_maps_and_single_values() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(rename_all = "lowercase")]
    enum Mood {
        Sleepy,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    struct Mouse {
        awake: bool,
        id: u32,
        mood: Mood,
        name: Option<String>,
        photo: Vec<u8>,
    }
    let (_, client) =
        client("CREATE TABLE t(id INTEGER PRIMARY KEY, name, mood, awake, photo, weight)").await;
    let insert = "INSERT INTO t VALUES (?, ?, ?, ?, ?, ?)";
    let done = client.execute(insert, (7, None::<&str>, "sleepy", false, b"\x01\x02", 20.0)).await.unwrap();
    assert_eq!((done.rows_affected, done.last_insert_rowid), (1, 7));

    let mouse = Mouse { awake: false, id: 7, mood: Mood::Sleepy, name: None, photo: vec![1, 2] };
    assert_eq!(
        client.query::<Mouse>("SELECT * FROM t WHERE id = :id", Named::new().with("id", 7)).await.unwrap(),
        [mouse]
    );
    assert_eq!(client.query_one::<(f64, i64)>("SELECT id, weight FROM t", ()).await.unwrap(), (7.0, 20));
    assert_eq!(client.query_one::<Vec<u8>>("SELECT photo FROM t", ()).await.unwrap(), [1, 2]);
    assert_eq!(client.query_one::<Option<String>>("SELECT name FROM t", ()).await.unwrap(), None);
    assert_eq!(
        client.query_optional::<i64>("SELECT id FROM t WHERE id IN (?, ?)", [1, 2]).await.unwrap(),
        None
    );
    let map: BTreeMap<String, String> =
        client.query_one("SELECT ? AS a", vec!["b".to_owned()]).await.unwrap();
    assert_eq!(map["a"], "b");
}

#[tokio::test]
async fn a_row_that_does_not_fit_is_an_error_that_names_the_column() {
    let (_, client) = client("").await;
    let error = async |sql| client.query_one::<u8>(sql, ()).await.unwrap_err().to_string();
    assert!(error("SELECT 300 AS age").await.contains("column \"age\": invalid value: integer `300`"));
    assert!(error("SELECT 1.5").await.contains("floating point"));
    assert!(error("SELECT NULL").await.contains("use an Option"));
    assert!(error("SELECT 1, 2").await.contains("is 2, not 1"));
    assert!(error("SELECT 1 WHERE 0").await.contains("no row"));
    assert!(error("VALUES (1), (2)").await.contains("2 rows"));
    assert!(client.execute("SELECT ?", [u64::MAX]).await.unwrap_err().message().contains("too large"));
}

#[tokio::test]
async fn a_batch_commits_whole_or_not_at_all() {
    let (_, client) = client("CREATE TABLE t(x UNIQUE)").await;
    let error = client.batch("INSERT INTO t VALUES (1);\n\nINSERT INTO t VALUES (1)").await.unwrap_err();
    assert_eq!(error.message(), "line 3: UNIQUE constraint failed: t.x");
    assert!(client.batch("INSERT INTO t VALUES (1); COMMIT; nonsense").await.is_err());
    assert_eq!(count(&client).await, 0);

    let rows: Batch = (1..=3).map(|x| ("INSERT INTO t VALUES (?)", [x])).collect();
    let done = client.batch(rows.with("DELETE FROM t WHERE x < ?", [3])).await.unwrap();
    assert_eq!(done.iter().map(|done| done.rows_affected).collect::<Vec<_>>(), [1, 1, 1, 2]);
    assert!(client.script("INSERT INTO t VALUES (4); nonsense").await.is_err());
    assert_eq!(count(&client).await, 2, "a script is not atomic");
}

#[tokio::test]
async fn a_transaction_commits_only_when_told_to() {
    let (_, client) = client("CREATE TABLE t(x UNIQUE)").await;
    let begin = async || {
        let mut transaction = client.transaction().await.unwrap();
        transaction.execute("INSERT INTO t VALUES (1)", ()).await.unwrap();
        transaction
    };
    drop(begin().await);
    begin().await.rollback().await.unwrap();
    let mut broken = begin().await;
    assert!(broken.execute("COMMIT", ()).await.is_err());
    assert!(broken.execute("INSERT OR ROLLBACK INTO t VALUES (1)", ()).await.is_err());
    assert_eq!(
        broken.execute("INSERT INTO t VALUES (2)", ()).await.unwrap_err().code(),
        ErrorCode::TransactionLost
    );
    assert_eq!(broken.commit().await.unwrap_err().code(), ErrorCode::TransactionLost);

    let mut reader = client.read_transaction().await.unwrap();
    assert!(reader.query::<i64>("SELECT x FROM t", ()).await.unwrap().is_empty());
    let transaction = begin().await;
    tokio::spawn(transaction.commit()).await.unwrap().unwrap();
    assert_eq!((count(&client).await, reader.query_one("SELECT count(*) FROM t", ()).await.unwrap()), (1, 0));
}

#[tokio::test]
async fn a_pragma_applies_to_later_calls_of_the_client_and_its_clones() {
    let (db, client) = client("CREATE TABLE t(id INTEGER PRIMARY KEY, up REFERENCES t)").await;
    let clone = client.clone();
    let stranger = Sqlite::new(db.clone(), target("db"));
    let orphan = "INSERT INTO t(up) VALUES (99)";
    client.execute("PRAGMA foreign_keys = OFF", ()).await.unwrap();
    db.sleep().await;
    clone.batch(orphan).await.unwrap();
    assert!(stranger.execute(orphan, ()).await.is_err());
    clone.execute("PRAGMA foreign_keys = ON", ()).await.unwrap();
    assert!(client.execute(orphan, ()).await.is_err());
}

#[tokio::test]
async fn state_that_cannot_outlive_a_call_is_refused() {
    let (_, client) = client("CREATE TABLE t(x)").await;
    assert!(client.execute("BEGIN", ()).await.unwrap_err().message().contains("use transaction()"));
    assert!(
        client.execute("CREATE TEMP TABLE t(x)", ()).await.unwrap_err().message().contains("temporary table")
    );
    client.batch("CREATE TEMP TABLE u AS SELECT 1; INSERT INTO t SELECT * FROM u").await.unwrap();
    assert_eq!(count(&client).await, 1);
}
