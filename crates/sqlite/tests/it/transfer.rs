//! Import and export.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::{Error, Result};
use dormouse_sqlite::rusqlite::Connection;
use dormouse_sqlite::{Limits, open_import};
use dormouse_store::StoreExt;
use dormouse_writer::{Engine, Import};
use futures::{StreamExt, TryStreamExt, stream};

use crate::fixture::{Db, ENDLESS, SessionExt, fill};
use crate::scripts::encodings;

pub async fn import(file: Import, adjust: impl FnOnce(&mut Limits)) -> Result<Arc<Db>> {
    let db = Db::absent(adjust).await;
    let engine = db.engine.clone();
    let fill = async |mut blocks| engine.import(file, &mut blocks).await.map(|()| blocks);
    db.host()
        .store
        .catalog()
        .import(&"db".parse().unwrap(), "sqlite", Default::default(), Duration::from_secs(10), fill)
        .await?;
    Ok(db)
}

pub fn upload(bytes: impl AsRef<[u8]>) -> Import {
    let chunks: Vec<_> = bytes.as_ref().chunks(1001).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
    Import::new("seed", stream::iter(chunks).boxed())
}

async fn refusal(bytes: impl AsRef<[u8]>) -> Error {
    let error = import(upload(bytes), |_| {}).await.err().expect("it is refused");
    assert!(
        error.message().starts_with("cannot import seed: ") && !error.message().contains('\n'),
        "{error}"
    );
    error
}

pub fn sqlite_file(script: &str) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    Connection::open(file.path()).unwrap().execute_batch(script).unwrap();
    std::fs::read(file.path()).unwrap()
}

fn ask_stock_sqlite(bytes: &[u8], sql: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), bytes).unwrap();
    Connection::open(file.path()).unwrap().query_row(sql, [], |row| row.get(0)).unwrap()
}

#[tokio::test]
async fn a_file_of_any_page_size_comes_out_as_it_went_in() {
    for page_size in [512, 4096, 65536] {
        let file = sqlite_file(&format!("PRAGMA page_size = {page_size}; CREATE TABLE t(x); {}", fill(301)));
        let db = import(upload(&file), |_| {}).await.unwrap();
        assert!(db.export().await == file);
        db.session().ok(&fill(10)).await;
        let sql = "SELECT count(*) || (SELECT * FROM pragma_integrity_check) FROM t";
        assert_eq!(ask_stock_sqlite(&db.export().await, sql), "311ok");
    }
}

#[tokio::test]
async fn an_empty_database_exports_a_valid_file_that_can_be_imported_and_used() {
    let file = Db::new().await.export().await;
    assert_eq!(ask_stock_sqlite(&file, "PRAGMA integrity_check"), "ok");
    let mut session = import(upload(file), |_| {}).await.unwrap().session();
    session.script("CREATE TABLE t(x); INSERT INTO t VALUES ('é')").await.unwrap();
    assert_eq!(session.ok("SELECT x FROM t").await, "é");
}

#[tokio::test]
async fn an_export_shows_one_state_while_the_branch_takes_writes() {
    let db = Db::with(&format!("CREATE TABLE t(x); {}", fill(1000))).await;
    let before = db.export().await;
    let mut export = db.engine.export(db.awake().await.1.blocks.snapshot().unwrap()).await.unwrap().bytes;
    let mut file = Vec::new();
    while let Some(chunk) = export.try_next().await.unwrap() {
        assert!(chunk.len() < before.len() / 2);
        file.extend_from_slice(&chunk);
        db.session().script("DELETE FROM t WHERE rowid % 2; VACUUM").await.unwrap();
    }
    assert!(file == before);
}

fn contents(folder: &Path) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

#[tokio::test]
async fn a_file_in_wal_mode_comes_with_its_logs_commits_and_is_left_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.db");
    let app = Connection::open(&path).unwrap();
    app.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t(x); INSERT INTO t VALUES (1)").unwrap();
    let before = contents(folder.path());
    let file = open_import(&path).await.unwrap();
    let size = file.size;
    let db = import(file, |_| {}).await.unwrap();
    assert_eq!((size, db.session().ok("SELECT x FROM t").await.as_str()), (Some(8192), "1"));
    assert!(contents(folder.path()) == before);

    drop(app);
    let db = import(open_import(&path).await.unwrap(), |_| {}).await.unwrap();
    assert_eq!(db.session().ok("UPDATE t SET x = x + 1 RETURNING x").await, "2");
    for name in ["old.db.gz", "old.db-wal"] {
        std::fs::write(folder.path().join(name), "x").unwrap();
    }
    for (path, problem) in [
        (folder.path().join("absent.db"), "absent.db: "),
        (folder.path().into(), "is a folder"),
        (folder.path().join("old.db.gz"), "old.db-wal; unpack both"),
    ] {
        assert!(open_import(path).await.err().unwrap().message().contains(problem));
    }
}

#[tokio::test]
async fn a_file_that_is_cut_short_damaged_or_no_database_is_refused_by_name() {
    let file = sqlite_file(&format!("CREATE TABLE t(x); {}", fill(50)));
    let damage = |range: std::ops::Range<usize>| {
        let mut file = file.clone();
        file[range].fill(0x55);
        file
    };
    for (bytes, problem) in [
        (file[..file.len() - 4096].to_vec(), "cut short"),
        (file[..file.len() - 1].to_vec(), "cut short"),
        (file[..10].to_vec(), "cut short"),
        (damage(16..18), "damaged"),
        (damage(100..4096), "damaged"),
        (damage(8192..12288), "damaged"),
        (Vec::new(), "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0".to_vec(), "not a SQLite database or a SQL dump"),
        (b"id,name\n1,Ann\n".to_vec(), "CSV"),
        (b"id;name\n1;Ann\n".to_vec(), "CSV"),
        (b"Sales\r\n\r\n\"id\"\t\"name\"\r\n1\tAnn\r\n".to_vec(), "CSV"),
        (b"release,date\n1,today\n".to_vec(), "CSV"),
        (br#"[{"id": 1, "name": "Ann"}]"#.to_vec(), "JSON"),
        (b"--\n-- PostgreSQL database dump\n--\nSET lock_timeout = 0;\n".to_vec(), "PostgreSQL"),
        (b".mode csv\n".to_vec(), "sqlite3 shell"),
        (b"CRATE TABLE t (a, b);\n".to_vec(), "starts with \"CRATE\""),
        (b"\xfd7zXZ\0\0\x04".to_vec(), ".xz file"),
        ("SELECT 1;".encode_utf16().flat_map(u16::to_le_bytes).collect(), "UTF-16 with no byte order mark"),
        (b"CREATE TABLE t(caf\xe9);".to_vec(), "name in its schema is not UTF-8"),
        (
            b"CREATE TABLE t(caf\xe9); CREATE INDEX i ON t(caf\xe9);".to_vec(),
            "name in its schema is not UTF-8",
        ),
        (b"CREATE TABLE caf\xe9(x);".to_vec(), "name in its schema is not UTF-8"),
        (b"CREATE VIRTUAL TABLE v USING vss0(e float[3]);".to_vec(), "line 1: it needs the module \"vss0\""),
        (b"CREATE TABLE t(x) RANDOM ROWID;".to_vec(), "line 1: it needs libSQL's RANDOM ROWID"),
    ] {
        let error = refusal(bytes).await;
        assert!(error.message().contains(problem), "{error} is not {problem}");
    }
    let error = import(upload(&file), |limits| limits.max_import_bytes = 8192).await.err().unwrap();
    assert!(error.message().contains("over 8 KiB"), "{error}");
}

#[tokio::test]
async fn a_file_that_needs_its_applications_collation_is_not_taken_for_damaged() {
    let file = sqlite_file(
        "CREATE TABLE t(x); CREATE TABLE u(x); CREATE INDEX i ON u(x COLLATE nocase); INSERT INTO t VALUES (1);
         PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'nocase', 'localized')",
    );
    assert_eq!(import(upload(file), |_| {}).await.unwrap().session().ok("SELECT x FROM t").await, "1");
}

/// In the form that `sqlite3 .dump` gives, where a virtual table is a schema row and its shadow tables.
fn dump_with_full_text() -> String {
    let source = Connection::open_in_memory().unwrap();
    source
        .execute_batch("CREATE VIRTUAL TABLE s USING fts5(x); INSERT INTO s VALUES ('sleepy mouse')")
        .unwrap();
    let texts = |sql: &str| -> Vec<String> {
        source.prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let mut dump = texts(
        "SELECT CASE rootpage WHEN 0 THEN format('INSERT INTO sqlite_schema VALUES (''table'',''s'',''s'',0,%Q);', sql) \
         ELSE sql || ';' END FROM sqlite_schema",
    );
    for table in texts("SELECT name FROM sqlite_schema WHERE rootpage > 0") {
        let values = texts(&format!("SELECT 'quote(' || name || ')' FROM pragma_table_info('{table}')"))
            .join("||','||");
        dump.extend(texts(&format!("SELECT 'INSERT INTO {table} VALUES(' || {values} || ');' FROM {table}")));
    }
    format!(
        "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\nCREATE TABLE t(id INTEGER PRIMARY KEY AUTOINCREMENT, x);\n\
         INSERT INTO t VALUES(1,'é;\n🐭');\nPRAGMA writable_schema=ON;\n{}\nDELETE FROM sqlite_sequence;\n\
         INSERT INTO sqlite_sequence VALUES('t',5);\nPRAGMA writable_schema=OFF;\nCOMMIT;\n",
        dump.join("\n")
    )
}

#[tokio::test]
async fn a_dump_loads_the_same_in_every_encoding() {
    for bytes in encodings(&dump_with_full_text()) {
        let mut session = import(upload(bytes), |_| {}).await.unwrap().session();
        assert_eq!(session.ok("SELECT t.x, s.x FROM t, s('mouse')").await, "é;\n🐭|sleepy mouse");
        assert_eq!(session.ok("INSERT INTO t(x) VALUES (0) RETURNING id").await, "6");
    }
}

#[tokio::test]
async fn a_dump_that_fails_or_is_unfinished_is_refused_with_its_line() {
    // Long enough to be read in several pieces.
    let start = format!(
        "CREATE TABLE t(x);\n{}",
        format!("INSERT INTO t VALUES ('{}\n');\n", "x".repeat(3000)).repeat(200)
    );
    for (end, problem) in [
        ("\nINSERT INTO u VALUES (1);", "line 403: no such table: u"),
        ("DELETE FROM t", "inside the statement on line 402"),
        ("INSERT INTO t VALUES ('a;", "inside the statement on line 402"),
        ("BEGIN;\nDELETE FROM t;", "inside the transaction begun on line 402"),
        ("BEGIN;\nROLLBACK; -- due to errors", "ROLLBACK on line 403"),
        ("PRAGMA writable_schema = ON; UPDATE sqlite_schema SET rootpage = 9999;", "damaged"),
    ] {
        let error = refusal(format!("{start}{end}")).await;
        assert!(error.message().contains(problem), "{error} is not {problem}");
    }
    assert!(refusal("-- nothing\n").await.message().contains("no SQL statement"));
}

#[tokio::test]
async fn a_dump_cannot_reach_the_host_or_run_for_ever() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file.db");
    for sql in [format!("ATTACH '{}' AS a;", path.display()), format!("VACUUM INTO '{}';", path.display())] {
        assert!(refusal(sql).await.message().contains("not allowed"));
    }
    assert!(contents(folder.path()).is_empty());
    let short = |limits: &mut Limits| limits.statement_timeout = Duration::from_millis(50);
    let error = import(upload(format!("{ENDLESS};")), short).await.err().unwrap();
    assert!(error.message().contains("line 1: the statement ran for more than 50ms"), "{error}");
}

#[tokio::test]
async fn a_dump_that_is_not_utf8_loads_byte_for_byte_and_reads_back_so() {
    let dump = b"-- caf\xe9\nCREATE TABLE t(x TEXT DEFAULT '\xff');\nINSERT INTO t VALUES('caf\xe9;'), ('caf\xc3\xa9');\n";
    for mark in [&b""[..], b"\xef\xbb\xbf"] {
        let mut session = import(upload([mark, dump].concat()), |_| {}).await.unwrap().session();
        assert_eq!(session.ok("SELECT hex(x), typeof(x) FROM t").await, "636166E93B|text;636166C3A9|text");
        assert_eq!(session.ok("SELECT x FROM t").await, "[99, 97, 102, 233, 59];café");
    }
}

#[tokio::test]
async fn a_file_that_needs_what_we_lack_is_refused_with_sql_that_cures_it() {
    let edit = |name: &str, from: &str, to: &str| {
        format!("UPDATE sqlite_schema SET sql = replace(sql, '{from}', '{to}') WHERE name = '{name}';")
    };
    let table = "INSERT INTO sqlite_schema VALUES ('table', 'v''s', 'v''s', 0, 'CREATE VIRTUAL TABLE \"v''s\" USING vss0(e)');";
    for (change, feature) in [
        (edit("i", "(x)", "(libsql_vector_idx(x))"), "\"i\" needs libSQL's vector index"),
        (edit("t", "(x)", "(x) random  RowId"), "\"t\" needs libSQL's RANDOM ROWID"),
        (table.to_owned(), "\"v's\" needs the module \"vss0\""),
    ] {
        let file = sqlite_file(&format!(
            "CREATE TABLE t(x); CREATE INDEX i ON t(x); INSERT INTO t VALUES (7); PRAGMA writable_schema = ON; {change}"
        ));
        let error = refusal(&file).await;
        assert!(error.message().contains(feature) && !error.message().contains("damaged"), "{error}");

        let copy = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(copy.path(), file).unwrap();
        let cure = error.message().split_once("database: ").unwrap().1;
        Connection::open(copy.path()).unwrap().execute_batch(cure).unwrap();
        let db = import(open_import(copy.path()).await.unwrap(), |_| {}).await.unwrap();
        assert_eq!(db.session().ok("SELECT x FROM t").await, "7");
    }
}
