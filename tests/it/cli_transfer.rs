//! Import and export over the data port, whole and cut off.

use std::fs;

use dormouse::engine::{Bytes, Import};
use dormouse::sqlite::rusqlite::Connection;
use dormouse::{Error, ErrorCode, Phase};
use dormouse_core::Env;
use dormouse_core::budget::Priority;
use dormouse_files::{Compression, Packer};
use dormouse_testkit::eventually;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::io::AsyncWriteExt;

use crate::server::{CommandOutput, Server, Setup, tree};

#[tokio::test]
async fn a_file_with_its_wal_goes_in_and_comes_out() {
    let server = Setup::new().start().await;
    let source = Connection::open(server.setup.path("in.db")).unwrap();
    source
        .execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT 'kept' AS v, randomblob(900000)")
        .unwrap();
    let output = server.cli(&["create", "shop", "--from", "in.db"]).await;
    assert!(output.stderr.contains("(100%)"), "{output:?}");
    assert_eq!(output.ok(), "Created shop\n");

    fs::write(server.setup.path("out.db"), "an earlier backup").unwrap();
    let output = server.cli(&["export", "shop", "out.db"]).await;
    assert!(output.stderr.contains("(100%)"), "{output:?}");
    output.ok();
    let copy = Connection::open(server.setup.path("out.db")).unwrap();
    let text = |sql| copy.query_row(sql, [], |row| row.get::<_, String>(0)).unwrap();
    assert_eq!([text("PRAGMA integrity_check"), text("SELECT v FROM t")], ["ok", "kept"]);

    let piped = server.command(&["export", "shop", "-"]).output().await.unwrap().stdout;
    assert_eq!(piped, fs::read(server.setup.path("out.db")).unwrap());
    CommandOutput::of(&mut server.command(&["create", "again", "--from", "-"]), &piped).await.ok();
    assert_eq!(server.sql("again/main", "SELECT v FROM t").await, [["kept"]]);
    server.cli(&["export", "shop", "in.db"]).await.fails(1, &["in.db-wal"]);
    server.cli(&["export", "shop", "absent/out.db"]).await.fails(1, &["absent/out.db"]);
}

#[tokio::test]
async fn a_refused_import_says_why_and_leaves_no_database() {
    let server = Server::with_shop(&["--max-import-bytes", "1MB"]).await;
    fs::write(server.setup.path("bad.sql"), "CREATE TABLE t (v);\r\nINSERT INTO u VALUES (1);\r\n").unwrap();
    fs::write(server.setup.path("short.db"), b"SQLite format 3\0\x10\0").unwrap();
    // This is far more than a socket holds, so the answer comes while the client is still sending.
    fs::write(server.setup.path("large.sql"), "-- padding\n".repeat(3_000_000)).unwrap();
    for (file, why) in
        [("bad.sql", "line 2"), ("short.db", "short"), ("absent.db", "path"), ("large.sql", "max_import")]
    {
        server.cli(&["create", "new", "--from", file]).await.fails(1, &[file, why]);
    }
    server.cli(&["create", "shop", "--from", "large.sql"]).await.fails(1, &["already exists"]);
    server.cli(&["create", "shop", "--from", "large.sql", "--if-not-exists"]).await.ok();
    assert_eq!(server.cli(&["create", "new"]).await.ok(), "Created new\n");
}

#[tokio::test]
async fn an_upload_that_is_cut_off_leaves_no_database() {
    // What did arrive is a whole dump, so only the framing shows that more was to come.
    const SENT: &str = "CREATE TABLE t (v);\n";
    let server = Setup::new().flags(&["--lease-ttl", "1h"]).start().await;
    let until_gone = async || {
        let is_gone = async || {
            server.client.status("shop", "main").await.is_err_and(|e| e.code() == ErrorCode::NotFound)
        };
        eventually("the import is undone", is_gone).await;
    };
    let until_begun = async || {
        let has_begun =
            async || server.client.status("shop", "main").await.is_ok_and(|s| s.phase == Phase::Creating);
        eventually("the import begins", has_begun).await;
    };
    for framing in ["Content-Length: 999\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\nfff\r\n"] {
        let mut upload =
            tokio::net::TcpStream::connect(server.sql_url.trim_start_matches("http://")).await.unwrap();
        let request = format!("POST /db/shop/import HTTP/1.1\r\nHost: localhost\r\n{framing}{SENT}");
        upload.write_all(request.as_bytes()).await.unwrap();
        until_begun().await;
        drop(upload);
        until_gone().await;
    }

    let unreadable = Error::invalid("the disk is on fire");
    let (fail, failure) = futures::channel::oneshot::channel();
    let bytes =
        stream::iter([Ok(Bytes::from(SENT))]).chain(stream::once(async { Err(failure.await.unwrap()) }));
    let (imported, ()) = tokio::join!(server.client.import("shop", Import::new("x", bytes.boxed())), async {
        until_begun().await;
        fail.send(unreadable.clone()).unwrap();
    });
    assert_eq!(imported, Err(unreadable));
    until_gone().await;
    server.client.create_database("shop").await.unwrap();
}

#[tokio::test]
async fn an_export_that_is_cut_off_leaves_the_old_file_and_no_other() {
    let mut server = Server::with_shop(&[]).await;
    server.sql("shop/main", "CREATE TABLE t AS SELECT randomblob(12000000)").await;
    server.client.stop("shop", "main").await.unwrap();
    server.kill().await;
    // The middle of the data is read only after the answer has begun.
    for path in tree(&server.setup.path("store")).iter().filter(|path| path.is_file()) {
        let mut bytes = fs::read(path).unwrap();
        if bytes.len() > 6_000_000 {
            bytes[5_000_000] ^= 1;
            fs::write(path, bytes).unwrap();
        }
    }
    let server = server.setup.clone().flags(&["--cache-dir", "fresh"]).start().await;
    let folder = server.setup.path("backups");
    let file = server.setup.path("backups/shop.db");
    fs::create_dir(&folder).unwrap();
    fs::write(&file, "an earlier backup").unwrap();

    let output = server.cli(&["export", "shop", "backups/shop.db"]).await;
    let names_the_cause = output.stderr.contains("layers/") && output.stderr.contains("is damaged");
    assert!(output.code == Some(1) && names_the_cause, "{output:?}");
    let plain = server.http.get(format!("{}/db/shop/main/export", server.sql_url)).send().await.unwrap();
    assert!(plain.bytes().await.is_err(), "a client that asks for no frames sees it cut off");
    server.cli(&["export", "absent", "backups/shop.db"]).await.fails(1, &["no database"]);
    assert_eq!(
        (fs::read_to_string(&file).unwrap().as_str(), tree(&folder)),
        ("an earlier backup", vec![file])
    );
    assert!(server.log().contains("cannot export shop/main"), "{}", server.log());
}

#[tokio::test]
async fn an_export_is_what_its_name_says_and_loads_again() {
    let server = Server::with_shop(&[]).await;
    server.sql("shop/main", "CREATE TABLE t AS SELECT 'kept' AS v").await;
    let database = &b"SQLite format 3\0"[..];
    let sql = &b"PRAGMA foreign_keys=OFF;"[..];
    let gzip = &b"\x1f\x8b"[..];
    let zstd = &b"\x28\xb5\x2f\xfd"[..];
    let zip = &b"PK\x03\x04"[..];
    let cases = [
        ("out", database, database),
        ("out.SQL", sql, sql),
        ("out.sql.gz", gzip, sql),
        ("out.db.gz", gzip, database),
        ("out.zst", zstd, database),
        ("out.sql.zip", zip, sql),
    ];
    for (index, (name, outside, inside)) in cases.into_iter().enumerate() {
        let exported = server.cli(&["export", "shop", name, "--json"]).await.json();
        let file = fs::read(server.setup.path(name)).unwrap();
        assert!(file.starts_with(outside) && exported["bytes"] == file.len(), "{name}");
        let space = Env::system().temp_space().account(&"shop".parse().unwrap(), u64::MAX, Priority::Normal);
        let content =
            dormouse_files::unpack(stream::iter([Ok(file.into())]).boxed(), u64::MAX, &space).await.unwrap();
        assert!(content.try_collect::<Vec<_>>().await.unwrap().concat().starts_with(inside), "{name}");
        server.cli(&["create", &format!("copy{index}"), "--from", name]).await.ok();
        assert_eq!(server.sql(&format!("copy{index}/main"), "SELECT v FROM t").await, [["kept"]]);
    }
    for name in ["out.csv", "out.sql.xz", "out.tar.gz"] {
        server.cli(&["export", "shop", name]).await.fails(1, &["cannot be a ."]);
        assert!(!server.setup.path(name).exists());
    }
}

#[tokio::test]
async fn a_compressed_import_is_whole_and_within_the_limit_once_unpacked() {
    let server = Setup::new().flags(&["--max-import-bytes", "1MB"]).start().await;
    let dump = format!("CREATE TABLE t (v);\n{}", "-- padding\n".repeat(100_000));
    for compression in [Compression::Gzip, Compression::Zstd, Compression::Zip] {
        let pack = |content: &str| {
            let mut file = Vec::new();
            let mut packer = Packer::new(&mut file, Some(compression), "seed.sql").unwrap();
            packer.write(content.as_bytes()).and_then(|()| packer.finish()).unwrap();
            file
        };
        let import = async |file: &[u8]| {
            CommandOutput::of(&mut server.command(&["create", "new", "--from", "-"]), file).await
        };
        import(&pack(&dump)).await.fails(1, &["unpacked", "max_import_bytes"]);
        let small = pack(&dump[..995]);
        import(&small[..small.len() - 3]).await.fails(1, &["cannot be unpacked"]);
        import(&small).await.ok();
        server.client.delete_database("new").await.unwrap();
    }
}
