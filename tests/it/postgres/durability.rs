//! No acknowledged commit is lost, and none is acknowledged early.

use std::sync::Arc;

use dormouse::Controller;
use dormouse_testkit::{FaultyStore, Verb};
use futures::FutureExt;

use super::*;
use crate::server::Signal;

const WAITING: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn all_that_pgbench_was_told_survives_kills_and_wiped_disks_on_postgres() {
    let (mut server, url) = with_app(setup(&["--launcher", "process", "--spare-workers", "0"])).await;
    run("pgbench", &["-iq", &url]).await;
    let mut acknowledged = 0;
    for round in 0..3 {
        let url = server.client.url("app", "main").await.unwrap();
        let (mut pgbench, watcher) = (program("pgbench", &["-nc4", "-T600", &url]), connect(&url).await);
        let kill = async {
            let history = async || {
                value(&watcher, "SELECT count(*) FROM pgbench_history").await.parse::<u64>().unwrap()
            };
            eventually("transactions commit", async || history().await > acknowledged + 200).await;
            server.setup.workers()[0].signal(Signal::KILL);
            server.kill().await;
        };
        let ran = tokio::join!(Ran::of(&mut pgbench, b""), kill).0;
        let processed = ran.stdout.split("actually processed: ").nth(1).unwrap().lines().next().unwrap();
        acknowledged += processed.parse::<u64>().unwrap();
        no_backend_is_left(&server.setup).await;
        std::fs::remove_dir_all(server.setup.path("cache")).unwrap();

        server = server.setup.start().await;
        let url = server.client.url("app", "main").await.unwrap();
        let sums = "SELECT count(*), (sum(delta), sum(delta), sum(delta)) = ((SELECT sum(abalance) FROM pgbench_accounts), \
                    (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches)) FROM pgbench_history";
        let books = ask(&url, sums).await;
        let stored: u64 = books.strip_suffix("|t").expect("the balances add up").parse().unwrap();
        assert!(
            (acknowledged..=acknowledged + 4).contains(&stored),
            "round {round}: {stored} of {acknowledged}"
        );
        amcheck(&server.setup, &url).await;
        acknowledged = stored;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_disk_that_is_wiped_under_a_running_server_or_a_backend_that_crashes_loses_nothing_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    ask(&url, "CREATE TABLE t AS SELECT 1").await;
    std::fs::remove_dir_all(server.setup.path("cache")).unwrap();
    server.client.stop("app", "main").await.unwrap();
    let client = connect(&url).await;
    let backend = value(&client, "INSERT INTO t VALUES (2); SELECT pg_backend_pid()").await;
    rustix::process::kill_process(
        rustix::process::Pid::from_raw(backend.parse().unwrap()).unwrap(),
        Signal::KILL,
    )
    .unwrap();
    eventually("the client hears of it", async || client.is_closed()).await;
    assert_eq!(ask(&url, "SELECT count(*) FROM t").await, "2");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_paused_and_replaced_writer_acknowledges_nothing_even_if_its_client_cancels_on_postgres() {
    let (old, url) = with_app(setup(&["--lease-ttl", "3s"])).await;
    let new = old.setup.clone().flags(&["--cache-dir", "other"]).start().await;
    let (plain, cancelled) = (connect(&url).await, connect(&url).await);
    value(&plain, "CREATE TABLE t (n int)").await;
    for client in [&plain, &cancelled] {
        value(client, "BEGIN; INSERT INTO t VALUES (1)").await;
    }
    old.signal(Signal::STOP);
    let new_url = new.client.url("app", "main").await.unwrap();
    let take_over = async {
        ask(&new_url, "INSERT INTO t VALUES (2)").await;
        old.signal(Signal::CONT);
    };
    let cancel = cancelled.cancel_token();
    let told = tokio::join!(
        plain.simple_query("COMMIT"),
        cancelled.simple_query("COMMIT"),
        cancel.cancel_query(NoTls),
        take_over
    );
    assert!(told.0.is_err() && told.1.is_err());
    assert_eq!(ask(&url, "SELECT string_agg(n::text, '') FROM t").await, "2");
    let in_old = |process: &PathBuf| {
        process.join("cwd").read_link().is_ok_and(|it| it.starts_with(old.setup.path("cache")))
    };
    eventually("its server is killed", async || !backends(&old.setup).iter().any(in_old)).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_wait_that_is_cut_short_is_not_answered_or_seen_before_the_store_has_it_on_postgres() {
    let store = Arc::new(FaultyStore::new(Arc::new(dormouse::object_store::memory::InMemory::new())));
    let (api, url) = embedded(Controller::builder_with_store(store.clone())).await;
    let (client, watcher, reader) = (connect(&url).await, connect(&url).await, connect(&url).await);
    value(&client, "CREATE TABLE t (n int); SET client_min_messages = error").await;
    let socket = Path::new("/proc").join(value(&watcher, "SELECT pg_backend_pid()").await).join("cwd");
    // Past the proxy, to see what the server has done.
    let inside = async |sql: &str| {
        run("psql", &["-h", socket.to_str().unwrap(), "-U", "dormouse", "-Atc", sql, "app"]).await
    };
    let timed = "SET statement_timeout = 300; DO $$ BEGIN INSERT INTO t VALUES (1); COMMIT; END $$";
    for (round, (sql, cancels)) in
        [("INSERT INTO t VALUES (1)", true), (timed, false)].into_iter().enumerate()
    {
        let (append, (before, statement)) =
            (store.stall(Verb::Put, "/log/"), sql.split_once("; ").unwrap_or(("", sql)));
        value(&client, before).await;
        let mut commit = client.simple_query(statement).boxed();
        let mut read = async { value(&reader, "SELECT count(*) FROM t").await }.boxed();
        let cut_short = async {
            if cancels {
                eventually("the commit waits", async || inside(WAITING).await == "1\n").await;
                client.cancel_token().cancel_query(NoTls).await.unwrap();
            }
            let is_visible = async || inside("SELECT count(*) FROM t").await == format!("{}\n", round + 1);
            eventually("the server has given up waiting", is_visible).await;
            let answered = "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle' AND query = 'SELECT count(*) FROM t'";
            tokio::select! {
                _ = &mut read, if cancels => panic!("a read showed a commit that is not durable"),
                () = eventually("it has answered the read", async || !cancels || inside(answered).await == "1\n") => {}
            }
            // A few more round trips, for any answer that is on its way.
            inside("SELECT 1").await;
            assert!(
                !cancels || (&mut read).now_or_never().is_none(),
                "a read showed a commit that is not durable"
            );
        };
        tokio::select! {
            biased;
            told = &mut commit => panic!("{sql} was answered before it was durable: {told:?}"),
            () = cut_short => {}
        }
        append.open();
        commit.await.unwrap();
        assert_eq!(read.await, (round + 1).to_string());
    }
    drop((client, watcher, reader));
    api.shutdown().await.unwrap();
}
