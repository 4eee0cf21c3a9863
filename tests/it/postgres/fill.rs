//! Servers that start before their pages have come.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dormouse::Controller;
use dormouse_testkit::{Fault, FaultyStore, Verb};

use super::*;

/// About 30 MB that do not compress, with no upkeep owed.
const LOAD: [&str; 2] = [
    "CREATE TABLE t WITH (autovacuum_enabled = off) AS
         SELECT n, (SELECT string_agg(md5((n * 8 + part)::text), '') FROM generate_series(0, 7) part) s
         FROM generate_series(1, 100000) n;
     ALTER TABLE t ADD PRIMARY KEY (n)",
    "VACUUM (FREEZE, ANALYZE)",
];
const SOUND_ROWS: &str = "SELECT count(*) FROM t WHERE starts_with(s, md5((n * 8)::text))";
const VERSIONS: [&str; 2] = ["DORMOUSE_TEST_POSTGRES", "DORMOUSE_TEST_OLD_POSTGRES"];

/// A host with an empty disk.
struct Host {
    api: Api,
    admin: dormouse::Client,
    store: FaultyStore,
    url: String,
    _disk: tempfile::TempDir,
}

impl Host {
    /// With a `cache_size` of zero, nothing comes in the background.
    async fn new(store: &FaultyStore, options: dormouse::postgres::Options, cache_size: u64) -> Self {
        let store = store.another_host();
        let disk = tempfile::tempdir().unwrap();
        let builder =
            Controller::builder_with_store(store.objects()).cache_dir(disk.path()).cache_size(cache_size);
        let (api, admin) = host(builder.postgres(options)).await;
        let url = match admin.url("app", "main").await {
            Ok(url) => url,
            Err(_) => create_with(&admin, "app").await,
        };
        Self { api, admin, store, url, _disk: disk }
    }

    async fn stop(&self) {
        self.admin.stop("app", "main").await.unwrap();
    }

    async fn filled_pct(&self) -> u8 {
        self.admin.status("app", "main").await.unwrap().cache_warm_pct
    }

    /// How many bytes of data its requests of this kind have moved since the last call.
    fn bytes(&self, verb: Verb) -> u64 {
        let requests = self.store.take_requests().into_iter();
        requests.filter(|it| it.verb == verb && it.key.starts_with("data/")).map(|it| it.bytes).sum()
    }
}

/// A store with the table, whose last session read one row of it.
async fn loaded(version: &str) -> FaultyStore {
    let store = FaultyStore::memory();
    let host = Host::new(&store, options_for(version), 1 << 30).await;
    for sql in LOAD {
        query_once(&host.url, sql).await;
    }
    host.stop().await;
    query_once(&host.url, "SELECT s FROM t WHERE n = 500").await;
    host.stop().await;
    store
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_wake_fetches_and_a_stop_stores_little_and_no_page_is_ever_taken_for_empty_on_postgres() {
    for version in VERSIONS {
        let store = loaded(version).await;
        let host = Host::new(&store, options_for(version), 0).await;
        let client = connect(&host.url).await;
        assert_eq!(value(&client, "SELECT length(s) FROM t WHERE n = 500").await, "256");
        let fetched = host.bytes(Verb::Get);
        assert!(fetched < 6 << 20 && host.filled_pct().await < 40, "{fetched}");
        value(&client, "UPDATE t SET s = s || 'x' WHERE n = 70000").await;
        drop(client);
        host.stop().await;
        let stored = host.bytes(Verb::Put);
        assert!(stored < 2 << 20, "{stored}");

        // Each meets pages that have not come: a cut at the end, a rewrite, a copy, and a removal.
        for (statements, rows) in [
            (&["DELETE FROM t WHERE n > 90000", "VACUUM t"][..], "90000"),
            (&["VACUUM FULL t", "CREATE DATABASE copy TEMPLATE template0 STRATEGY FILE_COPY"], "90000"),
            (&["DROP DATABASE copy", "TRUNCATE t", "INSERT INTO t VALUES (1, md5('8'))"], "1"),
        ] {
            let host = Host::new(&store, options_for(version), 0).await;
            for sql in statements {
                query_once(&host.url, sql).await;
            }
            // A branch of a running server replays its WAL, as after a crash.
            let name = format!("after-{}", statements[0][..2].to_lowercase());
            host.admin.create_branch("app", &name, "main", dormouse::At::Head).await.unwrap();
            let replayed = host.admin.url("app", &name).await.unwrap();
            assert_eq!(query_once(&replayed, SOUND_ROWS).await, rows);
            host.stop().await;
            let next = Host::new(&store, options_for(version), 0).await;
            assert_eq!(query_once(&next.url, SOUND_ROWS).await, rows);
            amcheck(&next.url).await;
            next.stop().await;
            host.api.shutdown().await.unwrap();
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_fill_goes_on_after_a_sleep_and_beside_writes_until_nothing_is_missing_on_postgres() {
    let store = loaded(VERSIONS[0]).await;
    let host = Host::new(&store, options_for(VERSIONS[0]), 1 << 30).await;
    host.store.set_latency(std::time::Duration::from_millis(5), Some(4 << 20));
    query_once(&host.url, "UPDATE t SET s = s || 'x' WHERE n = 500").await;
    host.stop().await;
    let client = connect(&host.url).await;
    assert!(host.filled_pct().await < 100);
    let mut updates = 1;
    while host.filled_pct().await < 100 {
        value(&client, &format!("UPDATE t SET s = s || 'x' WHERE n = {}", 1 + updates * 7919 % 100_000))
            .await;
        updates += 1;
    }
    host.store.always(Verb::Get, "/layers/", Fault::Fail);
    const CHANGED: &str = "SELECT count(*), sum(length(s) - 256) FROM t";
    assert_eq!(value(&client, CHANGED).await, format!("100000|{updates}"));
    host.store.heal();
    drop(client);
    host.stop().await;

    let mut options = options_for(VERSIONS[0]);
    options.download_first = true;
    let whole = Host::new(&store, options, 0).await;
    assert_eq!(query_once(&whole.url, CHANGED).await, format!("100000|{updates}"));
    let status = whole.admin.status("app", "main").await.unwrap();
    assert_eq!(status.cache_warm_pct, 100);
    assert!(status.notice.unwrap().contains("downloads the whole database first"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_fetch_that_fails_is_a_wait_and_then_an_error_and_never_an_empty_page_on_postgres() {
    let store = loaded(VERSIONS[0]).await;
    let host = Host::new(&store, options_for(VERSIONS[0]), 0).await;
    let client = connect(&host.url).await;
    value(&client, "SELECT s FROM t WHERE n = 500").await;
    let has_failed = Arc::new(AtomicBool::new(false));
    let noted = has_failed.clone();
    host.store.inject(move |request| {
        let is_page = request.verb == Verb::Get && request.key.contains("/layers/");
        noted.fetch_or(is_page, Ordering::SeqCst);
        is_page.then_some(Fault::Fail)
    });
    let error = error_message(client.simple_query("SELECT s FROM t WHERE n = 60000").await);
    assert!(error.contains("could not be fetched from the store"), "{error}");

    has_failed.store(false, Ordering::SeqCst);
    let heal = async {
        eventually("a fetch fails", async || has_failed.load(Ordering::SeqCst)).await;
        host.store.heal();
    };
    assert_eq!(tokio::join!(value(&client, SOUND_ROWS), heal).0, "100000");
}
