//! A database that is written as SQL, and loaded again, is the same database.

use dormouse_sqlite::to_sql;
use futures::TryStreamExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::SessionExt;
use crate::transfer::{import, sqlite_file, upload};

const SCHEMA: &str = r#"
    PRAGMA user_version = 7; PRAGMA application_id = 42;
    CREATE TABLE "odd ""name"(v, "select" TEXT, twice AS (v || v), kept AS (typeof(v)) STORED);
    INSERT INTO "odd ""name"(v) VALUES (NULL), (-9223372036854775808), (1e999), (-1e999), (-0.0), (5e-324), (x''), (x'00ff'),
        (''), ('it''s;' || char(10) || '.quit'), ('a' || char(13, 10) || 'b'), ('a' || char(0) || 'b'), (CAST(x'e9' AS TEXT));
    CREATE TABLE counted(id INTEGER PRIMARY KEY AUTOINCREMENT, v);
    INSERT INTO counted VALUES (5, 'kept'), (9, 'deleted'); DELETE FROM counted WHERE id = 9;
    CREATE TABLE child(parent REFERENCES later); CREATE TABLE later(k TEXT PRIMARY KEY) WITHOUT ROWID, STRICT;
    INSERT INTO later VALUES ('k'); INSERT INTO child VALUES ('k');
    CREATE TABLE indexed(v); CREATE INDEX by_v ON indexed(v); INSERT INTO indexed VALUES (3), (1), (2);
    CREATE TABLE notes(rowid_holder, body);
    INSERT INTO notes(rowid, body) VALUES (4, 'sleepy mouse'), (8, 'busy bee');
    CREATE VIRTUAL TABLE search USING fts5(body, content = notes); INSERT INTO search(search) VALUES ('rebuild');
    CREATE VIRTUAL TABLE places USING rtree(id, low, high); INSERT INTO places VALUES (1, 2, 3);
    CREATE TRIGGER doubling AFTER INSERT ON indexed BEGIN INSERT INTO counted(v) VALUES (new.v); END;
    ANALYZE;
    CREATE VIEW commented AS SELECT 1 AS one -- with no line after it"#;

#[tokio::test]
async fn schema_rows_rowids_and_counters_come_back() {
    let mut random = StdRng::seed_from_u64(16);
    let reals = std::iter::repeat_with(|| f64::from_bits(random.random())).filter(|real| real.is_finite());
    let reals: Vec<_> = reals.take(2000).map(|real| format!("({real:?})")).collect();
    let file = sqlite_file(&format!(
        "CREATE TABLE reals(v); INSERT INTO reals VALUES {}; {SCHEMA}",
        reals.join(",")
    ));
    let dump = to_sql(upload(&file).bytes).await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    let dump = String::from_utf8(dump).unwrap();

    let mut original = import(upload(&file), |_| {}).await.unwrap().session();
    for dump in [dump.clone(), dump.replace('\n', "\r\n")] {
        let mut loaded = import(upload(dump), |_| {}).await.unwrap().session();
        for sql in [
            "SELECT type, name, tbl_name, trim(sql, char(10)) FROM sqlite_schema ORDER BY name",
            "SELECT * FROM pragma_user_version, pragma_application_id, pragma_integrity_check",
            r#"SELECT rowid, * FROM "odd ""name""#,
            "SELECT * FROM reals",
            "SELECT * FROM counted, sqlite_sequence, child, later, commented",
            "SELECT rowid, v FROM indexed ORDER BY rowid",
            "SELECT rowid, body FROM search('mouse')",
            "SELECT * FROM places WHERE low < 5",
            "SELECT * FROM sqlite_stat1 ORDER BY tbl, idx",
        ] {
            let expected = original.ok(sql).await;
            assert!(!expected.is_empty(), "{sql}");
            assert_eq!(loaded.ok(sql).await, expected, "{sql}");
        }
    }
}

#[tokio::test]
async fn a_schema_in_latin_1_and_all_the_digits_of_a_float_are_written() {
    let script = b"CREATE TABLE t(a DEFAULT 'pr\xe9nom'); INSERT INTO t VALUES (118.2391940860199);";
    let file = import(upload(&script[..]), |_| {}).await.unwrap().export().await;
    let dump = to_sql(upload(&file).bytes).await.unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    let expected = b"'pr\xe9nom');\nINSERT INTO \"t\" VALUES(1.182391940860199071e2);\nCOMMIT;\n";
    assert!(dump.ends_with(expected), "{}", dump.escape_ascii());
}
