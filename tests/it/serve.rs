//! The server as a process: its life, its signals, and its store's failures.

use std::collections::BTreeSet;
use std::fs;

use dormouse::LifecycleState::{Active, Cold, Idle, Stopping};
use dormouse_store::BranchExt;
use dormouse_testkit::eventually;
use futures::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::server::{Server, Setup, Signal, closed_port};

const SHOP: &str = "shop/main";

#[tokio::test]
async fn a_database_sleeps_wakes_and_survives_a_kill_with_its_cache_wiped() {
    // The lease outlasts every deadline of the test, so a restart that waited for it would fail.
    let mut server = Server::with_shop(&["--lease-ttl", "1h", "--idle-timeout", "100ms"]).await;
    assert_eq!(server.client.status("shop", "main").await.unwrap().state, Cold);
    server.sql(SHOP, "CREATE TABLE t AS SELECT 'slept' AS v").await;
    server.until("shop", "main", Cold).await;
    assert_eq!(server.client.instances().await.unwrap(), []);

    server.sql(SHOP, "INSERT INTO t VALUES ('killed')").await;
    let mut open = server.stream(SHOP);
    open.execute("BEGIN").await.unwrap();
    open.execute("INSERT INTO t VALUES ('never committed')").await.unwrap();
    server.kill().await;
    fs::remove_dir_all(server.setup.path("cache")).unwrap();

    let server = server.setup.start().await;
    assert_eq!(server.sql(SHOP, "SELECT v FROM t").await, [["slept"], ["killed"]]);
    server.cli(&["check", "shop", "--store", "store"]).await.ok();
}

#[tokio::test]
async fn a_thousand_connections_to_a_cold_database_share_one_epoch() {
    let server = Server::with_shop(&[]).await;
    let limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.map_or(10_240, |most| most.min(10_240));
    setrlimit(Resource::Nofile, Rlimit { current: limit.current.map(|now| now.max(wanted)), ..limit })
        .unwrap();

    let body = r#"{"requests": [{"type": "execute", "stmt": {"sql": "SELECT 41 + 1"}}, {"type": "close"}]}"#;
    let request = format!(
        "POST /db/{SHOP}/v2/pipeline HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let address = server.sql_url.trim_start_matches("http://");
    let connections = join_all((0..1000).map(|_| TcpStream::connect(address))).await;
    let answers = connections.into_iter().map(async |connection| {
        let mut connection = connection.unwrap();
        let mut answer = String::new();
        connection.write_all(request.as_bytes()).await.unwrap();
        connection.read_to_string(&mut answer).await.unwrap();
        answer
    });
    for answer in join_all(answers).await {
        assert!(answer.contains(r#""value":"42""#), "{answer}");
    }
    assert_eq!(server.client.status("shop", "main").await.unwrap().lease.unwrap().epoch.get(), 1);
}

async fn replace_a_stalled_writer(store: &str) {
    let setup = || Setup::new().store(store).flags(&["--lease-ttl", "1s"]);
    // Out of reach, so that the old server cannot forward its clients' writes.
    let (_closed, nowhere) = crate::server::closed_port();
    let hidden = setup().flags(&["--advertise-url", &nowhere, "--peer-listen", "127.0.0.1:0"]);
    let old = setup().start().await;
    let new = hidden.start().await;
    old.client.create_database("shop").await.unwrap();
    old.sql(SHOP, "CREATE TABLE t (v)").await;

    // Each client writes until it is refused, so the stall comes with commits in flight.
    let acknowledged = std::cell::RefCell::new(BTreeSet::new());
    let resumed = std::cell::Cell::new(false);
    let write = async |client| {
        for count in 0.. {
            let value = format!("{client}-{count}");
            match old.stream(SHOP).execute(&format!("INSERT INTO t VALUES ('{value}')")).await {
                Ok(_) => {
                    acknowledged.borrow_mut().insert(value);
                }
                Err(error) => assert_ne!(error["code"], "no_answer"),
            }
            if resumed.get() {
                break;
            }
        }
    };
    let replace = async {
        eventually("the old writer is busy", async || acknowledged.borrow().len() > 40).await;
        old.signal(Signal::STOP);
        // This holds the new writer awake, with its lease, across the old one's return.
        let mut hold = new.stream(SHOP);
        hold.execute("BEGIN").await.unwrap();
        eventually("the new writer takes over", async || {
            hold.execute("SELECT count(*) FROM t").await.is_ok()
        })
        .await;
        new.sql(SHOP, "INSERT INTO t VALUES ('new')").await;
        let at_takeover = new.sql(SHOP, "SELECT v FROM t ORDER BY v").await;
        resumed.set(true);
        old.signal(Signal::CONT);
        (hold, at_takeover)
    };
    let (_, (_hold, at_takeover)) = tokio::join!(join_all((0..8).map(write)), replace);

    let refusal = old.stream(SHOP).execute("INSERT INTO t VALUES ('late')").await.unwrap_err();
    assert!(["fenced", "held_elsewhere"].contains(&refusal["code"].as_str().unwrap()), "{refusal}");
    new.client.force_stop("shop", "main").await.unwrap();
    // A third writer has only the store to go by.
    let rows = setup().start().await.sql(SHOP, "SELECT v FROM t ORDER BY v").await;
    assert_eq!(rows, at_takeover, "the old writer added to the log after it was replaced");
    let stored: BTreeSet<_> = rows.concat().into_iter().collect();
    assert_eq!(stored.len(), rows.len(), "a commit was doubled");
    assert_eq!(acknowledged.borrow().difference(&stored).next(), None, "a commit was lost");
    assert!(stored.contains("new"));
}

#[tokio::test]
async fn a_stalled_writer_that_is_replaced_loses_and_doubles_nothing() {
    let folder = tempfile::tempdir().unwrap();
    replace_a_stalled_writer(folder.path().to_str().unwrap()).await;
}

#[tokio::test]
#[ignore = "needs an S3 server; run .ci/run s3"]
async fn a_stalled_writer_that_is_replaced_loses_and_doubles_nothing_on_s3() {
    let bucket = std::env::var("DORMOUSE_TEST_S3").expect("DORMOUSE_TEST_S3 names a bucket");
    replace_a_stalled_writer(&format!("{bucket}/{}", dormouse_core::Env::system().uuid())).await;
}

#[tokio::test]
async fn a_store_outage_fails_writes_and_service_resumes_by_itself() {
    let server = Server::with_shop(&["--lease-ttl", "1s", "--warm-deadline", "1s"]).await;
    server.sql(SHOP, "CREATE TABLE t AS SELECT 'before' AS v").await;
    let store = server.setup.path("store");
    let away = server.setup.path("away");
    fs::rename(&store, &away).unwrap();

    server.cli(&["sql", "shop", "INSERT INTO t VALUES ('during')"]).await.fails(1, &["store"]);
    server.cli(&["create", "other"]).await.fails(1, &["store"]);
    let (status, body) = server.call("GET", "/v1/db", "").await;
    assert_eq!((status, &body["error"]["retryable"]), (503, &true.into()), "an outage is not an empty list");
    assert!(!store.exists(), "a new, empty store took its place");

    fs::rename(&away, &store).unwrap();
    let write = async || server.stream(SHOP).execute("INSERT INTO t VALUES ('after')").await.is_ok();
    eventually("writes resume", write).await;
    assert_eq!(
        server.sql(SHOP, "SELECT DISTINCT v FROM t WHERE v <> 'during'").await,
        [["before"], ["after"]]
    );
}

#[tokio::test]
async fn a_signal_lets_a_transaction_commit_and_releases_the_lease() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut server = Server::with_shop(&["--drain-deadline", "1h", "--transaction-timeout", "1h"]).await;
        server.client.create_database("cold").await.unwrap();
        server.sql(SHOP, "CREATE TABLE t (v)").await;
        let _silent = TcpStream::connect(server.sql_url.trim_start_matches("http://")).await.unwrap();
        let mut open = server.stream(SHOP);
        open.execute("BEGIN").await.unwrap();
        open.execute("INSERT INTO t VALUES (1)").await.unwrap();

        server.signal(signal);
        server.until("shop", "main", Stopping).await;
        assert_eq!(server.call("GET", "/readyz", "").await.0, 503);
        assert_eq!(server.call("GET", "/healthz", "").await.0, 200);
        assert_eq!(server.call("POST", "/v1/db", r#"{"name": "late"}"#).await.0, 503);
        server.stream("cold/main").execute("SELECT 1").await.unwrap_err();
        open.execute("INSERT INTO t VALUES (2)").await.unwrap();
        open.execute("COMMIT").await.unwrap();
        assert_eq!(server.exit().await.code(), Some(0), "{}", server.log());

        let backend =
            dormouse_store::Backend::from_url(server.setup.path("store").to_str().unwrap()).unwrap();
        let store = dormouse_store::Config::default().open_unchecked(backend).await.unwrap();
        assert!(store.find(&SHOP.parse().unwrap()).await.unwrap().record().lease.is_none());
        assert_eq!(server.setup.start().await.sql(SHOP, "SELECT sum(v) FROM t").await, [["3"]]);
    }
}

#[tokio::test]
async fn a_transaction_that_outlasts_the_drain_is_rolled_back() {
    let mut server = Server::with_shop(&["--drain-deadline", "50ms", "--transaction-timeout", "1h"]).await;
    let mut open = server.stream(SHOP);
    open.execute("BEGIN").await.unwrap();
    open.execute("CREATE TABLE t (v)").await.unwrap();
    server.signal(Signal::TERM);
    assert_eq!(server.exit().await.code(), Some(0));
    assert_eq!(server.setup.start().await.sql(SHOP, "SELECT count(*) FROM sqlite_schema").await, [["0"]]);
}

#[tokio::test]
async fn a_second_signal_exits_at_once() {
    let mut server = Server::with_shop(&["--drain-deadline", "1h", "--transaction-timeout", "1h"]).await;
    server.client.start("shop", "main").await.unwrap();
    server.until("shop", "main", Idle).await;
    let mut open = server.stream(SHOP);
    open.execute("BEGIN IMMEDIATE").await.unwrap();
    server.until("shop", "main", Active).await;
    server.signal(Signal::TERM);
    server.until("shop", "main", Stopping).await;
    server.signal(Signal::INT);
    assert_eq!(server.exit().await.code(), Some(1));
}

#[tokio::test]
async fn a_port_in_use_is_refused_before_the_store_is_touched() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for flag in ["--listen", "--sql-listen"] {
        let setup = Setup::new().flags(&[flag, &address]);
        setup.refused().await.fails(1, &[&address, "in use", flag]);
        assert!(!setup.path("store").exists());
    }
}

#[tokio::test]
async fn a_bad_or_unreachable_store_is_one_line_with_no_secret() {
    for (store, words) in
        [("ftp://x/y", "s3://"), ("s3:/bucket", "s3://bucket"), ("s3://me:hunter2@bucket", "BUCKET")]
    {
        assert!(!Setup::new().store(store).refused().await.fails(2, &[words]).contains("hunter2"));
    }
    let (_socket, endpoint) = closed_port();
    let setup = Setup::new()
        .store("s3://bucket/prefix")
        .env("AWS_ENDPOINT_URL", &endpoint)
        .env("AWS_ENDPOINT_URL_S3", &endpoint)
        .env("AWS_ALLOW_HTTP", "true")
        .env("AWS_ACCESS_KEY_ID", "test")
        .env("AWS_SECRET_ACCESS_KEY", "hunter2")
        .env("NO_PROXY", "127.0.0.1");
    assert!(!setup.refused().await.fails(1, &["s3://bucket/prefix", "refused"]).contains("hunter2"));
    let said = setup.env("AWS_PROFILE", "work").refused().await.stderr;
    assert!(said.contains("AWS_PROFILE is \"work\", but it is ignored"), "{said}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_open_file_limit_is_raised() {
    let setup = Setup::new();
    let script =
        "ulimit -Sn 64 && exec \"$0\" serve --store memory:// --listen 127.0.0.1:0 --sql-listen 127.0.0.1:0";
    let mut command = tokio::process::Command::new("/bin/sh");
    command.args(["-c", script, env!("CARGO_BIN_EXE_dormouse")]).env_clear().current_dir(setup.path(""));
    let mut child = command.stdout(std::process::Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    child.stdout.as_mut().unwrap().read_u8().await.unwrap();
    let limits = fs::read_to_string(format!("/proc/{}/limits", child.id().unwrap())).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let files: Vec<_> = files.split_whitespace().collect();
    assert_eq!(files[0], files[1]);
}
