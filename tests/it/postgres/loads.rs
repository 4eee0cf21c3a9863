//! Large transactions, whose WAL and pages pass the log by.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dormouse::{At, Controller};
use dormouse_testkit::{Fault, FaultyStore, Request, Verb};

use super::*;

const TABLES: &str =
    "CREATE TABLE t (n int, s bytea) WITH (autovacuum_enabled = off); CREATE TABLE small (n int)";
/// About 65 MB that do not compress.
const LOAD: &str = "INSERT INTO t SELECT n, (SELECT string_agg(sha512(int4send(n * 16 + part)), '')
    FROM generate_series(0, 15) part) FROM generate_series(1, 60000) n";
const SOUND_ROWS: &str = "SELECT count(*) FILTER (WHERE substr(s, 1, 64) = sha512(int4send(n * 16))),
    (SELECT count(*) FROM small) FROM t";

async fn new_host(store: &FaultyStore) -> (Api, dormouse::Client) {
    host(Controller::builder_with_store(store.objects()).postgres(options_for("DORMOUSE_TEST_POSTGRES")))
        .await
}

fn is_upload_to(folder: &str, request: &Request) -> bool {
    request.verb == Verb::Put && request.key.contains(folder)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_load_and_a_stop_upload_less_than_three_times_its_wal_on_postgres() {
    let store = FaultyStore::memory();
    let (_api, admin) = new_host(&store).await;
    let client = connect(&create_with(&admin, "app").await).await;
    let began = value(&client, &format!("{TABLES}; SELECT pg_current_wal_lsn()")).await;
    store.take_requests();
    value(&client, LOAD).await;
    let wal: u64 = value(&client, &format!("SELECT pg_current_wal_lsn() - '{began}'")).await.parse().unwrap();
    drop(client);
    admin.stop("app", "main").await.unwrap();
    let requests = store.take_requests();
    let uploaded =
        |folder| requests.iter().filter(|it| is_upload_to(folder, it)).map(|it| it.bytes).sum::<u64>();
    assert!(
        uploaded("/log/") < wal / 2 && uploaded("/") < 3 * wal,
        "{:?}",
        (uploaded("/log/"), uploaded("/"), wal)
    );

    let (_api, other) = new_host(&store).await;
    assert_eq!(query_once(&other.url("app", "main").await.unwrap(), SOUND_ROWS).await, "60000|0");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_load_waits_for_a_store_that_refuses_it_and_a_commit_beside_it_is_durable_on_postgres() {
    /// More than one upload's own tries.
    const REFUSALS: usize = 6;
    let store = FaultyStore::memory();
    let (_api, admin) = new_host(&store).await;
    let url = create_with(&admin, "app").await;
    let loader = connect(&url).await;
    value(&loader, TABLES).await;
    let parts = Arc::new(AtomicUsize::new(0));
    let counted = parts.clone();
    store.inject(move |request| {
        // The flushes before a bulk are smaller than one of its parts.
        let is_part = is_upload_to("/layers/", request) && request.bytes >= 8 << 20;
        (is_part && (1..=REFUSALS).contains(&counted.fetch_add(1, Ordering::SeqCst))).then_some(Fault::Fail)
    });
    let rows_in_branch = async |name| {
        admin.create_branch("app", name, "main", At::Head).await.unwrap();
        query_once(&admin.url("app", name).await.unwrap(), SOUND_ROWS).await
    };

    value(&loader, &format!("BEGIN; {LOAD}")).await;
    query_once(&url, "INSERT INTO small VALUES (1)").await;
    assert!(parts.load(Ordering::SeqCst) > REFUSALS + 1);
    assert_eq!(rows_in_branch("during").await, "0|1");
    value(&loader, "COMMIT").await;
    assert_eq!(rows_in_branch("after").await, "60000|1");
}
