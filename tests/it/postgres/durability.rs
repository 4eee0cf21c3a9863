//! No acknowledged commit is lost, and none is acknowledged early.

use std::sync::Arc;

use dormouse::Controller;
use dormouse_testkit::{FaultyStore, Verb};
use futures::FutureExt;

use super::*;
use crate::server::Signal;

const WAITING: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename = 'owner'";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn all_that_pgbench_was_told_survives_kills_and_wiped_disks_on_postgres() {
    let (mut server, url) = with_app(setup(&["--launcher", "process", "--spare-workers", "0"])).await;
    run("pgbench", &["-iq", &url]).await;
    let mut acknowledged = 0;
    for round in 0..3 {
        let url = server.client.url("app", "main").await.unwrap();
        let mut pgbench = program("pgbench", &["-nc4", "-T600", &url]);
        let watcher = connect(&url).await;
        let kill = async {
            let history = async || {
                value(&watcher, "SELECT count(*) FROM pgbench_history").await.parse::<u64>().unwrap()
            };
            eventually("transactions commit", async || history().await > acknowledged + 200).await;
            server.setup.workers()[0].signal(Signal::KILL);
            server.kill().await;
        };
        let (output, ()) = tokio::join!(CommandOutput::of(&mut pgbench, b""), kill);
        let processed = output.stdout.split("actually processed: ").nth(1).unwrap().lines().next().unwrap();
        acknowledged += processed.parse::<u64>().unwrap();
        no_backend_is_left(&server.setup).await;
        std::fs::remove_dir_all(server.setup.path("cache")).unwrap();

        server = server.setup.start().await;
        let url = server.client.url("app", "main").await.unwrap();
        let sums = "SELECT count(*), (sum(delta), sum(delta), sum(delta)) = ((SELECT sum(abalance) FROM pgbench_accounts), \
                    (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches)) FROM pgbench_history";
        let totals = query_once(&url, sums).await;
        let stored: u64 = totals.strip_suffix("|t").expect("the balances add up").parse().unwrap();
        assert!(
            (acknowledged..=acknowledged + 4).contains(&stored),
            "round {round}: {stored} of {acknowledged}"
        );
        amcheck(&url).await;
        acknowledged = stored;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_disk_that_is_wiped_under_a_running_server_or_a_backend_that_crashes_loses_nothing_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    query_once(&url, "CREATE TABLE t AS SELECT 1").await;
    std::fs::remove_dir_all(server.setup.path("cache")).unwrap();
    server.client.stop("app", "main").await.unwrap();
    let client = connect(&url).await;
    let backend = value(&client, "INSERT INTO t VALUES (2); SELECT pg_backend_pid()").await;
    signal(&backend, Signal::KILL);
    eventually("the client hears of it", async || client.is_closed()).await;
    assert_eq!(query_once(&url, "SELECT count(*) FROM t").await, "2");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_into_a_wal_segment_that_was_removed_is_not_acknowledged_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    let first = connect(&url).await;
    let backend = value(&first, "CREATE TABLE t AS SELECT 1 AS n; SELECT pg_backend_pid()").await;
    for entry in std::fs::read_dir(format!("/proc/{backend}/cwd/pg_wal")).unwrap().flatten() {
        if entry.file_type().unwrap().is_file() {
            std::fs::remove_file(entry.path()).unwrap();
        }
    }
    // A new backend makes the segment anew, while the sender of WAL still reads the old one.
    let second = connect(&url).await;
    let inserted = second.simple_query("INSERT INTO t SELECT generate_series(2, 2000)").await;
    server.client.force_stop("app", "main").await.unwrap();
    let expected = if inserted.is_ok() { "2000" } else { "1" };
    assert_eq!(query_once(&url, "SELECT count(*) FROM t").await, expected);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_paused_and_replaced_writer_acknowledges_nothing_even_if_its_client_cancels_on_postgres() {
    let (old, url) = with_app(setup(&["--lease-ttl", "3s"])).await;
    let new = old.setup.clone().flags(&["--cache-dir", "other"]).start().await;
    let plain = connect(&url).await;
    let cancelled = connect(&url).await;
    value(&plain, "CREATE TABLE t (n int)").await;
    for client in [&plain, &cancelled] {
        value(client, "BEGIN; INSERT INTO t VALUES (1)").await;
    }
    old.signal(Signal::STOP);
    let new_url = new.client.url("app", "main").await.unwrap();
    let take_over = async {
        query_once(&new_url, "INSERT INTO t VALUES (2)").await;
        old.signal(Signal::CONT);
    };
    let cancel = cancelled.cancel_token();
    let (plain_commit, cancelled_commit, _, ()) = tokio::join!(
        plain.simple_query("COMMIT"),
        cancelled.simple_query("COMMIT"),
        cancel.cancel_query(NoTls),
        take_over
    );
    assert!(plain_commit.is_err() && cancelled_commit.is_err());
    assert_eq!(query_once(&url, "SELECT string_agg(n::text, '') FROM t").await, "2");
    let in_old = |process: &PathBuf| {
        process.join("cwd").read_link().is_ok_and(|it| it.starts_with(old.setup.path("cache")))
    };
    eventually("its server is killed", async || !backends(&old.setup).iter().any(in_old)).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn no_level_cancel_terminate_or_timeout_gets_a_commit_answered_or_seen_before_the_store_has_it_on_postgres()
 {
    const INSERT: &str = "INSERT INTO t VALUES (1)";
    const IN_DO: &str = "DO $$ BEGIN INSERT INTO t VALUES (1); COMMIT; END $$";
    const LOCALLY: &str = "BEGIN; SET LOCAL synchronous_commit = off; INSERT INTO t VALUES (1); COMMIT";
    // No timer runs during a plain commit, so this sends the signal that one would if it fired just then.
    const AS_A_TIMER: &str = "signal";
    for version in ["DORMOUSE_TEST_POSTGRES", "DORMOUSE_TEST_OLD_POSTGRES"] {
        let store = FaultyStore::new(Arc::new(dormouse::object_store::memory::InMemory::new()));
        let (api, url) = embedded_with(version, Controller::builder_with_store(store.objects())).await;
        let watcher = connect(&url).await;
        value(&watcher, "CREATE TABLE t (n int); SELECT count(*) FROM t, pg_stat_activity").await;
        let cases = [
            ("SET synchronous_commit = off", INSERT, ""),
            ("SET synchronous_commit = local", INSERT, ""),
            ("", LOCALLY, ""),
            ("", INSERT, "cancel request"),
            ("", INSERT, "pg_cancel_backend"),
            ("", INSERT, "pg_terminate_backend"),
            ("", INSERT, AS_A_TIMER),
            ("SET statement_timeout = 500", IN_DO, "timeout"),
        ];
        for (rows, (before, sql, interruption)) in cases.into_iter().enumerate() {
            let client = connect(&url).await;
            let pid = value(
                &client,
                &format!("SET client_min_messages = error; {before}; SELECT pg_backend_pid()"),
            )
            .await;
            let level = value(&client, "SHOW synchronous_commit").await;
            let append = store.stall(Verb::Put, "/log/");
            let mut commit = client.simple_query(sql).boxed();
            let watch = async {
                eventually("the commit waits", async || value(&watcher, WAITING).await == "1").await;
                match interruption {
                    "" | "timeout" => {}
                    "cancel request" => client.cancel_token().cancel_query(NoTls).await.unwrap(),
                    AS_A_TIMER => signal(&pid, Signal::INT),
                    function => assert_eq!(value(&watcher, &format!("SELECT {function}({pid})")).await, "t"),
                }
                eventually("the signal has come", async || {
                    interruption.is_empty() || has_pending_signal(&pid)
                })
                .await;
                assert_eq!(value(&watcher, WAITING).await, "1", "{sql} {interruption}");
                assert_eq!(
                    value(&watcher, "SELECT count(*) FROM t").await,
                    rows.to_string(),
                    "{sql} {interruption}"
                );
            };
            tokio::select! {
                biased;
                result = &mut commit => panic!("{sql} {interruption} was answered before it was durable: {result:?}"),
                () = watch => {}
            }
            append.open();
            let result = commit.await;
            if !["pg_terminate_backend", "timeout"].contains(&interruption) {
                result.unwrap();
                assert_eq!(value(&client, "SHOW synchronous_commit").await, level);
            }
            let is_there = async || value(&watcher, "SELECT count(*) FROM t").await == (rows + 1).to_string();
            eventually("the commit is seen", is_there).await;
        }
        drop(watcher);
        api.shutdown().await.unwrap();
    }
}

fn signal(pid: &str, signal: Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_raw(pid.parse().unwrap()).unwrap(), signal)
        .unwrap();
}

/// Whether it has been sent SIGINT or SIGTERM, and holds that back.
fn has_pending_signal(pid: &str) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let pending = status.lines().find_map(|line| line.strip_prefix("ShdPnd:\t")).unwrap();
    u64::from_str_radix(pending, 16).unwrap() & (1 << 1 | 1 << 14) != 0
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_that_is_made_by_file_copy_is_replayed_from_the_wal_alone_on_postgres() {
    let (mut server, url) = with_app(setup(&[])).await;
    let client = connect(&url).await;
    value(&client, "CREATE TABLE t AS SELECT 1 AS n; CREATE SEQUENCE s; SELECT nextval('s')").await;
    let before = value(&client, "SELECT pg_current_wal_lsn()").await;
    value(&client, "CREATE DATABASE copy TEMPLATE app STRATEGY 'FILE_COPY'").await;
    let is_logged = format!("SELECT pg_current_wal_lsn() - '{before}' > pg_database_size('copy') / 4");
    assert_eq!(value(&client, &is_logged).await, "t");
    assert_eq!(
        query_once(&with_database(&url, "copy"), "INSERT INTO t SELECT nextval('s') RETURNING n").await,
        "2"
    );
    value(&client, "UPDATE t SET n = 7").await;
    server.kill().await;

    let server = server.setup.start().await;
    let copy = with_database(&server.client.url("app", "main").await.unwrap(), "copy");
    assert_eq!(query_once(&copy, "SELECT sum(n), nextval('s') > 2 FROM t").await, "3|t");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_server_that_does_not_load_the_guard_is_refused_on_postgres() {
    use std::os::unix::fs::PermissionsExt;
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let open_to_all = |path: &Path| std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
    open_to_all(folder.path());
    // The loader would pass over a library for another CPU in the same way.
    for program in ["postgres", "initdb"] {
        let path = folder.path().join(program);
        let bin = variable("DORMOUSE_TEST_POSTGRES");
        std::fs::write(&path, format!("#!/usr/bin/env -S -u LD_PRELOAD sh\nexec {bin}/{program} \"$@\"\n"))
            .unwrap();
        open_to_all(&path);
    }
    let (_server, url) =
        with_app(Setup::new().flags(&["--postgres-bin", folder.path().to_str().unwrap()])).await;
    let refusal = error_message(try_connect(&url).await);
    assert!(
        refusal.contains("undefined symbol") || refusal.contains("did not load the library"),
        "{refusal}"
    );
}
