//! Where settings come from, and what is said of bad ones.

use std::fs;

use dormouse::Client;
use dormouse_testkit::eventually;

use crate::server::{CommandOutput, Server, Setup, answer, closed_port, dormouse};

fn with_file(content: impl AsRef<[u8]>) -> Setup {
    let setup = Setup::new().flags(&["--config", "dormouse.toml"]);
    fs::write(setup.path("dormouse.toml"), content).unwrap();
    setup
}

async fn sql_url(setup: &Setup) -> String {
    setup.start().await.client.server().await.unwrap().sql_url
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let setup = with_file("public_sql_url = 'http://file.test'");
    assert_eq!(sql_url(&setup).await, "http://file.test/");
    assert_eq!(sql_url(&setup.clone().env("DORMOUSE_PUBLIC_SQL_URL", "")).await, "http://file.test/");
    let setup = setup.env("DORMOUSE_PUBLIC_SQL_URL", "http://variable.test/");
    assert_eq!(sql_url(&setup).await, "http://variable.test/");
    let setup = setup.flags(&["--public-sql-url=https://flag.test/sql"]);
    assert_eq!(sql_url(&setup).await, "https://flag.test/sql/");
}

#[tokio::test]
async fn a_file_may_have_a_byte_order_mark_crlf_or_utf16() {
    let text = "\u{feff}# ours\r\nidle_timeout = '30 s'\r\nmax_streams = 1_000\r\nmanual_control = false\r\n\
                cache_size = '512MB'\r\npublic_sql_url = 'http://file.test'\r\n";
    assert_eq!(sql_url(&with_file(text)).await, "http://file.test/");
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(sql_url(&with_file(utf16)).await, "http://file.test/");
}

#[tokio::test]
async fn a_mistake_in_the_file_gives_its_line_and_the_cure() {
    for (line, cure) in [
        ("idle_timout = '5s'", "\"idle_timeout\""),
        ("idle-timeout = '5s'", "\"idle_timeout\""),
        ("idle_timeout = 30", "\"30s\""),
        ("idle_timeout = 1.5", "\"1.5s\""),
        ("idle_timeout = 30s", "quotes"),
        ("idle_timeout =\u{a0}'30s'", "no-break space"),
        ("idle_timeout = \u{201c}30s\u{201d}", "curly quote"),
        ("cache_size = 512", "\"512MB\""),
        ("listen = 7070", "\"127.0.0.1:7070\""),
        ("heartbeat_interval = '4s'", "a third of lease_ttl"),
        ("lease_ttl = '1s'", "once"),
        ("launcher = 'thread'", "\"in-process\""),
        ("max_concurrent_warms = 0", "from 1"),
        ("[server]", "top-level"),
        ("token = hunter2", "quotes"),
        ("token = 'hunter2 '''", "TOML"),
        ("token = 'hunter2 two'", "no spaces"),
        ("public_sql_url = 'http://me:hunter2@host'", "no user"),
    ] {
        let setup = with_file(format!("\u{feff}lease_ttl = '10s'\r\n\r\n{line}\r\n"));
        // A flag would beat the file's `listen`.
        let mut command = dormouse(&setup.path(""));
        command.args(["serve", "--config", "dormouse.toml", "--sql-listen", "127.0.0.1:0"]);
        command.args(if line.starts_with("listen") { &[][..] } else { &["--listen", "127.0.0.1:0"] });
        let said = CommandOutput::of(&mut command, b"").await.fails(2, &["dormouse.toml, line 3", cure]);
        assert!(!said.contains("hunter2"), "{said}");
        assert!(!setup.path("dormouse-data").exists());
    }
}

#[tokio::test]
async fn a_bad_flag_or_variable_is_named() {
    for (flags, words) in [
        (["--idle-timout", "5s"], ["--idle-timout", "--idle-timeout"]),
        (["--idle_timeout", "5s"], ["--idle_timeout", "--idle-timeout"]),
        (["--idle-timeout", "5"], ["--idle-timeout", "\"5s\""]),
        (["--lease-ttl", "1ms"], ["--lease-ttl", "too short"]),
        (["--warm-deadline", "0s"], ["--warm-deadline", "zero"]),
        (["--config", "absent.toml"], ["absent.toml", "path"]),
        (["--token", ""], ["--token", "empty"]),
        (["--listen", "0.0.0.0:0"], ["--listen", "needs a token"]),
        (["--sql-listen", "[::]:0"], ["--sql-listen", "needs a token"]),
    ] {
        Setup::new().flags(&flags).refused().await.fails(2, &words);
    }
    Setup::new().env("DORMOUSE_LEASE_TTL", "10").refused().await.fails(2, &["DORMOUSE_LEASE_TTL", "\"10s\""]);

    let log = Setup::new().env("DORMOUSE_IDLE_TIMOUT", "5s").env("DORMOUSE_PORT", "1").start().await.log();
    assert!(log.contains("the nearest is DORMOUSE_IDLE_TIMEOUT") && !log.contains("DORMOUSE_PORT"), "{log}");
}

#[tokio::test]
async fn the_store_and_the_cache_have_default_places() {
    let server = Setup::bare().start().await;
    assert!(server.setup.path("dormouse-data").is_dir());
    assert!(server.setup.path("user-cache/dormouse").is_dir());
}

#[tokio::test]
async fn a_token_guards_both_ports_but_not_the_health_checks() {
    let server = Setup::new().env("DORMOUSE_TOKEN", "hunter2\n").env("DORMOUSE_LOG", "trace").start().await;
    for path in ["/healthz", "/readyz"] {
        eventually(path, async || server.call("GET", path, "").await.0 == 200).await;
    }
    server.cli(&["create", "shop"]).await.fails(1, &["token"]);
    server.cli(&["create", "shop", "--token", "wrong"]).await.fails(1, &["token is wrong"]);
    server.cli(&["--token", "hunter2", "create", "shop"]).await.ok();
    let sql = CommandOutput::of(
        server.command(&["sql", "shop", "SELECT 7 AS n"]).env("DORMOUSE_TOKEN", "hunter2"),
        b"",
    )
    .await;
    assert_eq!(sql.ok(), "n\n7\n");
    for request in [
        server.http.get(format!("{}/db/shop/main/export", server.sql_url)),
        server.http.post(format!("{}/db/new/import", server.sql_url)),
        server.http.post(format!("{}/db/shop/main/v2/pipeline", server.sql_url)),
        server.http.get(format!("{}/v1/server", server.control_url)),
    ] {
        assert_eq!(answer(request).await.0, 401);
    }
    assert!(!server.log().contains("hunter2"));
    let client = Client::new(&closed_port().1).unwrap().with_token("hunter2").unwrap();
    assert!(!format!("{client:?}").contains("hunter2"));
}

#[tokio::test]
async fn without_manual_control_only_queries_wake() {
    let server = Server::with_shop(&["--manual-control", "false"]).await;
    for action in ["start", "stop"] {
        let (status, body) = server.call("POST", &format!("/v1/db/shop/main/{action}"), "").await;
        assert_eq!((status, body["error"]["code"].as_str()), (403, Some("forbidden")));
    }
    assert_eq!(server.sql("shop/main", "SELECT 1").await, [["1"]]);
}

#[tokio::test]
async fn the_limits_reach_the_engine_and_the_gateway() {
    let server = Server::with_shop(&["--statement-timeout", "200ms", "--transaction-timeout", "50ms"]).await;
    let endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n";
    server.cli(&["sql", "shop", endless]).await.fails(1, &["200ms"]);
    let mut abandoned = server.stream("shop/main");
    abandoned.execute("BEGIN IMMEDIATE").await.unwrap();
    server.sql("shop/main", "CREATE TABLE t (v)").await;
    assert_eq!(abandoned.execute("COMMIT").await.unwrap_err()["code"], "transaction_lost");
}

#[tokio::test]
async fn the_manual_has_every_setting_with_its_default() {
    let manual = include_str!("../../docs/reference/settings.md");
    for command in ["serve", "gateway"] {
        let help = CommandOutput::of(dormouse(".".as_ref()).args([command, "--help"]), b"").await.ok();
        let flags = help.lines().take_while(|line| !line.contains("--help"));
        // The first is `--config`, which is no setting.
        let flags: Vec<_> = flags.filter_map(|line| line.trim().strip_prefix("--")).skip(1).collect();
        assert!(flags.len() > 20, "{help}");
        for flag in flags {
            let row = format!("| `{}` |", flag.split(' ').next().unwrap().replace('-', "_"));
            let row = manual.lines().find(|line| line.starts_with(&row)).expect(&row);
            let default =
                flag.split_once("[default: ").map_or("", |(_, default)| default.trim_end_matches(']'));
            assert!(row.replace('`', "").contains(default), "{row} lacks {default}");
        }
    }
}
