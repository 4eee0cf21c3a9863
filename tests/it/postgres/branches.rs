//! Snapshots, branches, resets, import and export.

use std::collections::BTreeSet;

use dormouse::{At, Lsn};

use super::*;
use crate::server::tree;

const FILL: &str =
    "INSERT INTO t SELECT n, md5(n::text) || repeat('x', 200) FROM generate_series(1, 20000) n";

async fn head(server: &Server, branch: &str) -> Lsn {
    server.client.branch("app", branch).await.unwrap().head_lsn
}

async fn branch(server: &Server, name: &str, at: At) -> String {
    server.client.create_branch("app", name, "main", at).await.unwrap();
    server.client.url("app", name).await.unwrap()
}

fn folders(server: &Server) -> BTreeSet<PathBuf> {
    std::fs::read_dir(server.setup.path("cache/postgres"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect()
}

async fn stored_bytes(server: &Server) -> u64 {
    server.client.branch("app", "main").await.unwrap().divergence.private_bytes
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_stop_stores_only_what_changed_and_a_wake_reuses_only_a_folder_that_is_current_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    query_once(&url, &format!("CREATE TABLE t (n int, s text); {FILL}")).await;
    query_once(&url, "VACUUM ANALYZE").await;
    server.client.stop("app", "main").await.unwrap();
    let before = stored_bytes(&server).await;
    let parked = folders(&server);
    query_once(&url, "INSERT INTO t VALUES (0)").await;
    server.client.stop("app", "main").await.unwrap();
    let after = stored_bytes(&server).await;
    assert!(after < before + before / 20, "{before} to {after}");
    assert_eq!(folders(&server), parked);

    let other = server.setup.clone().flags(&["--cache-dir", "other"]).start().await;
    query_once(&other.client.url("app", "main").await.unwrap(), "DELETE FROM t WHERE n > 10").await;
    other.client.stop("app", "main").await.unwrap();
    assert_eq!(query_once(&url, "SELECT count(*) FROM t").await, "11");
    server.client.stop("app", "main").await.unwrap();

    for file in tree(&server.setup.path("cache/postgres")).iter().filter(|file| file.ends_with("1259")) {
        std::fs::write(file, vec![7; file.metadata().unwrap().len() as usize]).unwrap();
    }
    assert_eq!(query_once(&url, "SELECT count(*) FROM t").await, "11");
    assert_eq!(query_once(&create(&server, "later").await, "SELECT count(*) > 9 FROM pg_class").await, "t");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_branch_does_none_of_the_upkeep_that_its_parent_owes_on_postgres() {
    const COUNTS: &str = "SELECT n_ins_since_vacuum + n_mod_since_analyze FROM pg_stat_user_tables";
    let (server, url) = with_app(setup(&["--postgres-settings", "autovacuum_naptime=1h"])).await;
    query_once(&url, &format!("CREATE TABLE t (n int, s text); {FILL}")).await;
    server.client.stop("app", "main").await.unwrap();
    let child = branch(&server, "child", At::Head).await;
    assert_eq!(query_once(&child, COUNTS).await, "0");
    assert_eq!(query_once(&url, COUNTS).await, "40000");

    query_once(&child, "INSERT INTO t VALUES (0)").await;
    server.client.stop("app", "child").await.unwrap();
    assert_eq!(query_once(&child, COUNTS).await, "2", "what it owes itself outlives a sleep");
    let private = server.client.branch("app", "child").await.unwrap().divergence.private_bytes;
    assert!(private < stored_bytes(&server).await / 5, "{private}");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn branches_resets_and_gc_work_at_the_head_an_lsn_and_a_time_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    let all = "SELECT string_agg(n::text, '' ORDER BY n) FROM t";
    query_once(&url, "CREATE TABLE t (n int); INSERT INTO t VALUES (1)").await;
    let first = head(&server, "main").await;
    query_once(&url, "INSERT INTO t VALUES (2)").await;
    let time = query_once(&url, "SELECT pg_sleep(0.01); SELECT to_json(clock_timestamp()) #>> '{}'").await;
    server.client.stop("app", "main").await.unwrap();
    query_once(&url, "INSERT INTO t VALUES (3)").await;
    for (name, at, rows) in [
        ("lsn", At::Lsn(first), "1"),
        ("time", dormouse::parse_at(&time).unwrap(), "12"),
        ("head", At::Head, "123"),
    ] {
        let child = branch(&server, name, at).await;
        assert_eq!(query_once(&child, &format!("INSERT INTO t VALUES (9); {all}")).await, format!("{rows}9"));
        server.client.stop("app", name).await.unwrap();
        let divergence = server.client.branch("app", name).await.unwrap().divergence;
        assert!(
            divergence.private_bytes > 0 && divergence.private_bytes < divergence.shared_bytes / 4,
            "{divergence:?}"
        );
    }
    assert_eq!(query_once(&url, all).await, "123");

    let open = connect(&url).await;
    server.client.reset_branch("app", "main", Some(At::Lsn(first))).await.unwrap();
    eventually("its clients are cut off", async || open.is_closed()).await;
    assert_eq!(query_once(&url, &format!("INSERT INTO t VALUES (4); {all}")).await, "14");
    server.client.reset_branch("app", "head", None).await.unwrap();
    server.client.delete_branch("app", "time", false).await.unwrap();
    assert!(server.client.gc("app").await.unwrap().freed_bytes > 0);
    for (name, rows) in [("head", "14"), ("lsn", "19")] {
        assert_eq!(query_once(&server.client.url("app", name).await.unwrap(), all).await, rows);
    }
    server.cli(&["check", "app", "--store", "store"]).await.ok();
    server.cli(&["create", "twin", "--template", "app"]).await.ok();
    let twin = server.client.url("twin", "main").await.unwrap();
    assert_eq!(query_once(&twin, "SELECT current_database(), count(*) FROM t").await, "twin|2");
}

/// The WAL comes in pieces that end at pages, and a snapshot in commits of a few megabytes. So these branches
/// start from WAL that is cut in mid-record, and from files that are a mix of two snapshots.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn every_commit_of_a_branch_that_never_stops_can_be_recovered_and_replay_stays_short_on_postgres() {
    let flags = ["--postgres-settings", "max_wal_size=8MB,min_wal_size=2MB,checkpoint_completion_target=0.1"];
    let (server, url) = with_app(setup(&flags).flags(&["--idle-timeout", "1h"])).await;
    let client = connect(&url).await;
    let mut acknowledged = Vec::new();
    value(&client, "CREATE TABLE t (n int, s text); CREATE INDEX ON t (s); CREATE TABLE gone ()").await;
    let began = value(&client, "SELECT pg_current_wal_lsn()").await;
    for _ in 0..8 {
        acknowledged.push(head(&server, "main").await.get());
        value(&client, &format!("{FILL}; DROP TABLE gone; CREATE TABLE gone AS SELECT * FROM t LIMIT 999"))
            .await;
    }
    let first = acknowledged[0];
    let last = head(&server, "main").await.get();
    for lsn in (first..last).step_by((last - first) as usize / 9) {
        let child = branch(&server, &format!("at{lsn}"), At::Lsn(Lsn::new(lsn))).await;
        let rows: usize = query_once(&child, "SELECT count(*) FROM t").await.parse().unwrap();
        let required = acknowledged.iter().filter(|head| **head <= lsn).count() - 1;
        assert!(
            [required * 20_000, (required + 1) * 20_000].contains(&rows),
            "{rows} rows at {lsn}, of {acknowledged:?}"
        );
        // Its own WAL goes on from the cut, and must be as good.
        query_once(&child, "INSERT INTO t VALUES (0)").await;
        server.client.create_branch("app", "next", &format!("at{lsn}"), At::Head).await.unwrap();
        let next = server.client.url("app", "next").await.unwrap();
        assert_eq!(query_once(&next, "SELECT count(*) FROM t").await, (rows + 1).to_string());
        amcheck(&next).await;
        server.client.delete_branch("app", &format!("at{lsn}"), true).await.unwrap();
    }

    let written: u64 =
        value(&client, &format!("SELECT pg_current_wal_lsn() - '{began}'")).await.parse().unwrap();
    let mut attempts = 0..;
    eventually("a wake replays only the end of the WAL", async || {
        let name = format!("late{}", attempts.next().unwrap());
        let logged = server
            .setup
            .clone()
            .flags(&["--cache-dir", &name])
            .env("DORMOUSE_LOG", "dormouse_postgres=debug");
        branch(&server, &name, At::Head).await;
        let other = logged.start().await;
        let client = connect(&other.client.url("app", &name).await.unwrap()).await;
        let log = other.log();
        let redo = log.split("redo starts at ").nth(1).unwrap().split_whitespace().next().unwrap();
        let replayed = value(&client, &format!("SELECT pg_current_wal_lsn() - '{redo}'")).await;
        replayed.parse::<u64>().unwrap() < written / 3
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn pagila_goes_in_plain_or_custom_whoever_owned_it_and_comes_out_again_on_postgres() {
    let server = setup(&[]).start().await;
    let data = PathBuf::from(variable("DORMOUSE_TEST_DATA"));
    let pagila = ["schema", "data"]
        .map(|part| std::fs::read(data.join(format!("pagila-{part}.sql"))).unwrap())
        .concat();
    let import = async |db: &str, bytes: &[u8]| import(&server, db, &[], bytes).await;
    let summary = "SELECT count(*), sum(amount), (SELECT count(*) FROM film_list), \
                   (SELECT string_agg(DISTINCT tableowner, '') FROM pg_tables WHERE schemaname = 'public') FROM payment";
    import("plain", &pagila).await.ok();
    let url = server.client.url("plain", "main").await.unwrap();
    query_once(&url, "DELETE FROM payment WHERE amount = 0").await;
    let expected = query_once(&url, summary).await;
    assert!(expected.starts_with("160") && expected.ends_with("|postgres"), "{expected}");

    run("pg_dump", &["-Fc", "-f", server.setup.path("custom").to_str().unwrap(), &url]).await;
    server.cli(&["export", "plain", "exported"]).await.ok();
    for db in ["custom", "exported"] {
        let dump = std::fs::read(server.setup.path(db)).unwrap();
        let cut = import(db, &dump[..dump.len() / 2]).await;
        assert!(cut.code == Some(1) && cut.stderr.contains("cannot import"), "{cut:?}");
        import(db, &dump).await.ok();
        assert_eq!(query_once(&server.client.url(db, "main").await.unwrap(), summary).await, expected);
    }
    assert_eq!(server.client.list_databases(&Default::default()).await.unwrap().databases.len(), 3);
}
