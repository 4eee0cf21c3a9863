//! The commands, as a user types them.

use std::fs;
use std::process::Stdio;

use futures::{StreamExt, stream};
use serde_json::json;

use crate::server::{CommandOutput, Server, Setup, closed_port, dormouse, tree};

async fn script(server: &Server, script: impl AsRef<[u8]>) -> CommandOutput {
    CommandOutput::of(&mut server.command(&["sql", "shop"]), script.as_ref()).await
}

#[tokio::test]
async fn a_database_is_created_used_stopped_and_deleted() {
    let server = Setup::new().start().await;
    assert_eq!(server.cli(&["create", "Shop"]).await.ok(), "Created shop\n");
    server.cli(&["create", "Shop"]).await.fails(1, &["--if-not-exists"]);
    server.cli(&["create", "Shop", "--if-not-exists"]).await.ok();
    assert_eq!(
        server.cli(&["list"]).await.ok(),
        "NAME  ENGINE  SIZE  LAST USE  LABELS\nshop  sqlite  0 B   -\n"
    );
    assert_eq!(server.cli(&["url", "shop"]).await.ok(), format!("{}/db/shop/main/\n", server.sql_url));
    assert!(server.cli(&["status", "shop"]).await.ok().contains("state     cold"));
    assert_eq!(server.cli(&["start", "shop", "--json"]).await.json()["epoch"], 1);
    assert_eq!(server.cli(&["--json", "status", "shop/main"]).await.json()["phase"], "ready");
    assert_eq!(server.cli(&["stop", "shop", "--force"]).await.ok(), "shop/main is cold\n");
    server.cli(&["delete", "shop"]).await.ok();
    server.cli(&["delete", "shop"]).await.fails(1, &["no database"]);
    assert_eq!(server.cli(&["delete", "shop", "--if-exists"]).await.ok(), "shop does not exist\n");
    server.cli(&["sql", "shop", "SELECT 1"]).await.fails(1, &["dormouse create shop"]);
    script(&server, "").await.fails(1, &["dormouse create shop"]);
}

#[tokio::test]
async fn branches_are_made_reset_protected_and_deleted() {
    let server = Server::with_shop(&[]).await;
    let values = async |target: &str| server.sql(target, "SELECT v FROM t").await.concat();
    script(&server, "CREATE TABLE t (v); INSERT INTO t VALUES ('a'); INSERT INTO t VALUES ('b')").await.ok();
    let made =
        server.cli(&["branch", "create", "shop/old", "--at", "2", "--ttl", "1h", "--json"]).await.json();
    assert_eq!(values("shop/old").await, ["a"]);
    let time = made["created_at"].as_str().unwrap().replace('T', " ").replace('Z', "+00:00");
    server.cli(&["branch", "create", "shop/timed", "--at", &time]).await.ok();
    assert_eq!(values("shop/timed").await, ["a", "b"]);
    server.cli(&["branch", "create", "shop/child", "--from", "shop/old"]).await.ok();

    server.sql("shop/old", "INSERT INTO t VALUES ('own')").await;
    let said = server.cli(&["branch", "reset", "shop/old"]).await.ok();
    assert_eq!(values("shop/old").await, ["a", "b"]);
    server.cli(&["branch", "reset", "shop/old", "--at", said.split_whitespace().last().unwrap()]).await.ok();
    assert_eq!(values("shop/old").await, ["a", "own"], "the undo that was printed works");

    assert!(server.cli(&["branch", "list", "shop"]).await.ok().contains("expires"));
    let said = server.cli(&["set", "shop/old", "protected=true", "ttl=none"]).await.ok();
    assert_eq!(said, "shop/old is protected, and does not expire\n");
    server.cli(&["branch", "reset", "shop/old"]).await.fails(1, &["protected"]);
    server.cli(&["set", "shop/old", "protected=false"]).await.ok();
    server.cli(&["branch", "delete", "shop/old"]).await.fails(1, &["cascade"]);
    server.cli(&["branch", "delete", "shop/old", "--cascade"]).await.ok();
    server.cli(&["branch", "delete", "shop/child", "--if-exists"]).await.ok();
    let left = server.cli(&["branch", "list", "shop", "--json"]).await.json();
    assert_eq!(
        left["branches"].as_array().unwrap().iter().map(|b| &b["name"]).collect::<Vec<_>>(),
        ["main", "timed"]
    );

    server.cli(&["create", "copy", "--template", "shop/timed"]).await.ok();
    server.cli(&["delete", "shop"]).await.ok();
    assert!(server.cli(&["gc", "shop", "--json"]).await.json()["freed_bytes"].as_u64().unwrap() > 0);
    assert_eq!(values("copy/main").await, ["a", "b"]);
}

#[tokio::test]
async fn a_list_follows_all_its_pages() {
    let server = Setup::new().store("memory://").start().await;
    let create = async |number| {
        server.client.create_database(format!("db-{number:04}")).await.unwrap();
    };
    stream::iter(0..1002).for_each_concurrent(8, create).await;
    let list = server.cli(&["list"]).await.ok();
    assert_eq!((list.lines().count(), list.lines().last()), (1003, Some("db-1001  sqlite  0 B   -")));
    assert_eq!(server.cli(&["list", "--prefix", "db-100"]).await.ok().lines().count(), 3);
}

#[tokio::test]
async fn rows_are_aligned_and_json_keeps_every_value() {
    let server = Server::with_shop(&[]).await;
    let sql = "-- two rows\nSELECT '日本' AS name, 1.0 AS n UNION ALL SELECT 'a' || char(10) || 'long', NULL";
    assert_eq!(server.cli(&["sql", "shop", sql]).await.ok(), "name     n\n日本     1.0\na\\nlong  NULL\n");
    let sql = "SELECT 9223372036854775807 AS v, 0.1 + 0.2 AS v, x'00ff' AS b, NULL AS n";
    let rows = json!([[i64::MAX, 0.1 + 0.2, {"base64": "AP8="}, null]]);
    let expected = json!({"columns": ["v", "v", "b", "n"], "rows": rows, "affected": 0});
    assert_eq!(server.cli(&["sql", "shop", sql, "--json"]).await.json(), expected);
}

#[tokio::test]
async fn a_script_reads_the_same_however_it_was_saved() {
    let server = Server::with_shop(&[]).await;
    let windows = "\u{feff}-- é\r\nSELECT 'é;' AS v, length('a\r\nb') AS n;\r\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for bytes in [windows.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(script(&server, bytes).await.ok(), "v   n\né;  3\n");
    }
    assert_eq!(script(&server, "-- it's old\rSELECT 1 AS n;\r").await.ok(), "n\n1\n");
    assert_eq!(script(&server, "SELECT hex('\r') AS cr").await.ok(), "cr\n0D\n");
    script(&server, b"CREATE TABLE t (v);\nSELECT '\xe9';").await.fails(1, &["line 2", "UTF-8"]);
    assert_eq!(server.sql("shop/main", "SELECT count(*) FROM sqlite_schema").await, [["0"]]);
}

#[tokio::test]
async fn a_script_stops_at_its_first_error_and_its_transaction_spans_batches() {
    let server = Server::with_shop(&[]).await;
    let count = async || server.sql("shop/main", "SELECT count(*) FROM t").await.concat();
    let inserts = "INSERT INTO t VALUES (1);\n".repeat(4500);
    script(&server, "CREATE TABLE t (v);\n\n/* a\nb */ SELEC 1;\nDROP TABLE t;")
        .await
        .fails(1, &["line 4", "SELEC"]);
    script(&server, format!("BEGIN;\n{inserts}oops;\nCOMMIT;")).await.fails(1, &["line 4502", "rolled back"]);
    script(&server, format!("BEGIN;\n{inserts}")).await.fails(1, &["inside a transaction", "COMMIT"]);
    assert_eq!(count().await, ["0"]);
    script(&server, format!("BEGIN;\n{inserts}COMMIT;")).await.ok();
    assert_eq!(count().await, ["4500"]);
}

#[tokio::test]
async fn a_script_fits_itself_to_the_servers_limits() {
    let server = Server::with_shop(&["--max-request-bytes", "4kB", "--max-result-bytes", "20kB"]).await;
    script(&server, format!("CREATE TABLE t (v);{}", "INSERT INTO t VALUES (1);".repeat(200))).await.ok();
    assert_eq!(server.sql("shop/main", "SELECT count(*) FROM t").await, [["200"]]);
    assert_eq!(script(&server, "SELECT zeroblob(15000);".repeat(3)).await.ok().lines().count(), 6);
    script(&server, "SELECT 1;\nSELECT zeroblob(25000);").await.fails(1, &["line 2"]);
    script(&server, format!("SELECT 1;\nSELECT '{}';", "x".repeat(5000))).await.fails(1, &["line 2", "4000"]);
}

#[tokio::test]
async fn a_closed_stdout_neither_panics_nor_cuts_a_script_short() {
    let server = Server::with_shop(&[]).await;
    let sql = format!("{}CREATE TABLE done (v)", "SELECT 1;".repeat(2500));
    for args in [&["list"][..], &["--help"], &["sql", "shop", &sql]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let child = server.command(args).stdout(writer).stderr(Stdio::piped()).spawn().unwrap();
        let output = child.wait_with_output().await.unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
    }
    assert_eq!(server.sql("shop/main", "SELECT name FROM sqlite_schema").await, [["done"]]);
}

#[tokio::test]
async fn a_wrong_call_exits_2_with_the_cure() {
    let (_socket, url) = closed_port();
    for (call, cure) in [
        ("creat shop", "'create'"),
        ("create", "<DB>"),
        ("create my.shop", "\"my-shop\""),
        ("create shop --from x --template y", "--template"),
        ("delete shop/pr-7", "dormouse branch"),
        ("stop shop --forse", "--force"),
        ("sql shop --jsn", "--json"),
        ("branch create shop", "DB/NAME"),
        ("branch create shop/feature/x", "\"feature-x\""),
        ("branch create shop/x --ttl 60", "\"60s\""),
        ("branch create shop/x --from other/main", "--template"),
        ("branch reset shop --at 2030-01-02T03:04:05", "\"2030-01-02T03:04:05Z\""),
        ("set shop protect=true", "\"protected\""),
        ("set shop protected", "KEY=VALUE"),
        ("list --url ftp://127.0.0.1", "http://HOST:PORT"),
    ] {
        let mut command = dormouse(".".as_ref());
        CommandOutput::of(command.env("DORMOUSE_URL", &url).args(call.split(' ')), b"")
            .await
            .fails(2, &[cure]);
    }
}

#[tokio::test]
async fn every_help_has_an_example() {
    let mut commands = vec![Vec::<String>::new()];
    let mut seen = 0;
    while let Some(command) = commands.pop() {
        let help = CommandOutput::of(dormouse(".".as_ref()).args(&command).arg("--help"), b"").await.ok();
        assert!(
            help.contains("Example:") && help.contains(&format!("dormouse {}", command.join(" "))),
            "{help}"
        );
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help");
        commands.extend(names.map(|name| [command.clone(), vec![name.to_owned()]].concat()));
        seen += 1;
    }
    assert!(seen >= 19, "{seen}");
}

#[tokio::test]
async fn a_missing_server_or_the_wrong_port_is_explained() {
    let server = Server::with_shop(&[]).await;
    let (_socket, closed) = closed_port();
    server.cli(&["list", "--url", &closed]).await.fails(1, &[&closed, "dormouse serve"]);
    for call in [&["list"][..], &["sql", "shop", "SELECT 1"], &["delete", "shop", "--if-exists"]] {
        server.cli(&[call, &["--url", &server.sql_url]].concat()).await.fails(1, &["is the SQL port"]);
    }
    let wrong_path = format!("{}/v1", server.control_url);
    server.cli(&["delete", "shop", "--if-exists", "--url", &wrong_path]).await.fails(1, &["not a route"]);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let website = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async || "<html>")).into_future());
    for call in [&["list"][..], &["delete", "shop"]] {
        server.cli(&[call, &["--url", &website]].concat()).await.fails(1, &["did not answer as Dormouse"]);
    }
}

#[tokio::test]
async fn a_proxy_is_not_used_for_loopback() {
    let server = Server::with_shop(&[]).await;
    let (_socket, proxy) = closed_port();
    let mut command = server.command(&["sql", "shop", "SELECT 1 AS n"]);
    command.envs(["http_proxy", "HTTP_PROXY", "ALL_PROXY"].map(|name| (name, &proxy)));
    assert_eq!(
        CommandOutput::of(command.env_remove("NO_PROXY").env_remove("no_proxy"), b"").await.ok(),
        "n\n1\n"
    );
}

#[tokio::test]
async fn check_needs_no_server_writes_nothing_and_names_damage() {
    let mut server = Server::with_shop(&[]).await;
    server.sql("shop/main", "CREATE TABLE t AS SELECT randomblob(100000)").await;
    server.client.stop("shop", "main").await.unwrap();
    server.kill().await;
    fs::create_dir(server.setup.path("empty")).unwrap();
    let before = tree(&server.setup.path(""));
    let check = async |db: &str, store: &str| server.cli(&["check", db, "--store", store]).await;
    assert!(check("shop", "store").await.ok().starts_with("shop is sound: 1 branch"));
    check("other", "store").await.fails(1, &["no database"]);
    check("shop", "empty").await.fails(1, &["empty"]);
    check("shop", "absent").await.fails(1, &["folder absent"]);
    check("shop", &format!("file://{}", server.setup.path("absent").display()))
        .await
        .fails(1, &["own path or URL"]);
    assert_eq!(tree(&server.setup.path("")), before);

    let files = tree(&server.setup.path("store")).into_iter().filter(|path| path.is_file());
    let large: Vec<_> = files.filter(|path| path.metadata().unwrap().len() > 100_000).collect();
    for path in &large {
        fs::write(path, b"damaged").unwrap();
    }
    let output = check("shop", "store").await;
    let name = |path: &std::path::PathBuf| path.file_name().unwrap().to_str().unwrap().to_owned();
    assert!(large.iter().any(|path| output.stdout.contains(&name(path))), "{output:?}");
    output.fails(1, &["problem"]);
}
