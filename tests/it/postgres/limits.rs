//! A PostgreSQL branch's limits, against a client that tries to lift them.

use dormouse_testkit::eventually;

use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_connections_and_statements_are_bounded() {
    let (server, url) = with_app(setup(&[])).await;
    server.cli(&["set", "app", "max_connections=2", "statement_timeout=300ms"]).await.ok();
    let client = connect(&url).await;
    let overriding = connect(&url).await;
    assert!(error_message(try_connect(&url).await).contains("app/main is at its max_connections of 2"));
    assert_eq!(sqlstate(client.simple_query("SELECT pg_sleep(60)").await), "57014");
    // The limit is on each request, and not on their transaction.
    value(&client, "BEGIN; SET LOCAL statement_timeout = 0").await;
    for _ in 0..16 {
        value(&client, "SELECT pg_sleep(0.1)").await;
    }
    value(&client, "COMMIT").await;

    let pid = value(
        &overriding,
        "SET statement_timeout = 0; SET client_connection_check_interval = 0; SELECT pg_backend_pid()",
    )
    .await;
    let endless = "DO $$ BEGIN LOOP BEGIN PERFORM pg_sleep(9); EXCEPTION WHEN query_canceled THEN END; END LOOP; END $$";
    assert!(error_message(overriding.simple_query(endless).await).contains("ran for more than 300ms"));
    let process = format!("SELECT count(*) FROM pg_stat_activity WHERE pid = {pid}");
    eventually("its process has ended", async || value(&client, &process).await == "0").await;
    eventually("its place is free", async || try_connect(&url).await.is_ok()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_a_client_may_ask_for_a_shorter_timeout_as_it_connects() {
    let (server, url) = with_app(setup(&[])).await;
    server.cli(&["set", "app", "statement_timeout=9s"]).await.ok();
    let separator = if url.contains('?') { '&' } else { '?' };
    for (option, timeout) in [("work_mem%3D1MB", "9s"), ("statement_timeout%3D4s", "4s")] {
        let client = connect(&format!("{url}{separator}options=-c%20{option}")).await;
        assert_eq!(value(&client, "SHOW statement_timeout").await, timeout);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_a_branch_over_its_size_takes_no_writes_until_it_has_shrunk() {
    let (server, url) = with_app(setup(&[])).await;
    server.cli(&["set", "app", "max_size=12MB"]).await.ok();
    let client = connect(&url).await;
    value(&client, "CREATE TABLE small (v int); CREATE TABLE big (v text)").await;
    // It may be cut off before it has been answered.
    drop(client.simple_query("INSERT INTO big SELECT repeat('x', 1000) FROM generate_series(1, 8000)").await);
    eventually("the connection is closed", async || client.is_closed()).await;

    server.client.stop("app", "main").await.unwrap();
    let client = connect(&url).await;
    assert!(
        error_message(client.simple_query("INSERT INTO small VALUES (1)").await)
            .contains("over its max_size of 12 MB")
    );
    value(&client, "SET default_transaction_read_only = off").await;
    value(&client, "DROP TABLE big").await;
    let writes = async || connect(&url).await.simple_query("INSERT INTO small VALUES (1)").await.is_ok();
    eventually("it takes writes again", writes).await;

    // A pool's connections do not stay read-only once the limit has been raised.
    server.cli(&["set", "app", "max_size=1MB"]).await.ok();
    let pooled = connect(&url).await;
    assert!(
        error_message(pooled.simple_query("INSERT INTO small VALUES (1)").await)
            .contains("over its max_size")
    );
    server.cli(&["set", "app", "max_size=1GB"]).await.ok();
    eventually("it is told to connect again", async || pooled.is_closed()).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgres_access_reaches_connections_that_are_open() {
    let (server, url) = with_app(setup(&["--launcher", "process"])).await;
    let writer = connect(&url).await;
    value(&writer, "CREATE TABLE t (v int)").await;
    value(&writer, "BEGIN; INSERT INTO t VALUES (1)").await;
    server.cli(&["set", "app", "access=read-only"]).await.ok();
    writer.simple_query("COMMIT").await.unwrap_err();
    let reader = connect(&url).await;
    assert_eq!(value(&reader, "SELECT count(*) FROM t").await, "0");
    assert!(
        error_message(reader.simple_query("INSERT INTO t VALUES (1)").await)
            .contains("app/main is read-only")
    );

    server.cli(&["set", "app", "access=blocked"]).await.ok();
    reader.simple_query("SELECT 1").await.unwrap_err();
    assert!(error_message(try_connect(&url).await).contains("app/main is blocked"));
    server.cli(&["set", "app", "access=read-write"]).await.ok();
    query_once(&url, "INSERT INTO t VALUES (1)").await;
}
