//! What a client may not do, and which PostgreSQL it gets.

use dormouse::{At, LifecycleState};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

fn password(url: &str) -> &str {
    url.split([':', '@']).nth(2).unwrap()
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn no_refusal_or_port_check_wakes_anything_and_each_has_its_sqlstate_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    server.client.create_database("lite").await.unwrap();
    server.client.create_branch("app", "child", "main", At::Head).await.unwrap();
    let (child, sibling) = (server.client.url("app", "child").await.unwrap(), create(&server, "other").await);
    for (url, expected) in [
        (url.replace(password(&url), "wrong"), "28P01"),
        (url.replace(password(&url), password(&child)), "28P01"),
        (child.replace(password(&child), password(&url)), "28P01"),
        (sibling.replace(password(&sibling), password(&url)), "28P01"),
        (url.replace("owner", "dormouse"), "28P01"),
        (url.replace("/app", "/nowhere"), "3D000"),
        (url.replace("/app", "/app__nowhere"), "3D000"),
        (url.replace("/app", "/a.b"), "3D000"),
        (url.replace("/app", "/lite"), "3D000"),
    ] {
        assert_eq!(state(try_connect(&url).await), expected, "{url}");
    }
    let replication = Ran::of(&mut program("psql", &[&format!("{url}?replication=true")]), b"").await;
    assert!(replication.stderr.contains("replication connections are not offered"), "{replication:?}");
    let address = url.split(['@', '/']).nth(3).unwrap();
    for noise in [&b""[..], b"GET ", b"\0\0\0\x10\x04\xd2\x16\x2e\0\0\0\x01\0\0\0\x02"] {
        let (mut stream, mut answer) = (tokio::net::TcpStream::connect(address).await.unwrap(), Vec::new());
        stream.write_all(noise).await.unwrap();
        stream.shutdown().await.unwrap();
        stream.read_to_end(&mut answer).await.unwrap();
    }
    for (db, branch) in [("app", "main"), ("app", "child"), ("other", "main"), ("lite", "main")] {
        let status = server.client.status(db, branch).await.unwrap();
        assert_eq!((status.state, status.head_lsn.unwrap().get()), (LifecycleState::Cold, 0));
    }

    server.client.delete_branch("app", "child", false).await.unwrap();
    server.client.create_branch("app", "child", "main", At::Head).await.unwrap();
    assert_eq!(state(try_connect(&child).await), "28P01");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_owner_makes_databases_and_listed_extensions_and_no_more_on_postgres() {
    let (_server, url) = with_app(setup(&["--postgres-extensions", "vector"])).await;
    let client = connect(&url).await;
    value(&client, "BEGIN; CREATE EXTENSION vector; CREATE EXTENSION citext; COMMIT").await;
    assert_eq!(value(&client, "SELECT '[3,4]'::vector <-> '[0,0]'").await, "5");
    value(&ask_for_maintenance(&url).await, "CREATE DATABASE test_app TEMPLATE template0").await;
    let inner = connect(&url.replace("owner", "owner%40app").replace("/app", "/test_app")).await;
    assert_eq!(value(&inner, "CREATE TABLE t (); SELECT current_database()").await, "test_app");
    for sql in [
        "CREATE EXTENSION dblink",
        "COPY (SELECT 1) TO PROGRAM 'true'",
        "SELECT pg_read_file('PG_VERSION')",
        "ALTER SYSTEM SET synchronous_standby_names = ''",
        "ALTER ROLE owner SUPERUSER",
        "GRANT pg_execute_server_program TO owner",
        "SET ROLE dormouse",
        "SELECT pg_cancel_backend(1)",
        "SELECT pg_terminate_backend(1)",
    ] {
        assert_eq!(
            [state(client.simple_query(sql).await), state(inner.simple_query(sql).await)],
            ["42501"; 2],
            "{sql}"
        );
    }
    assert_eq!(value(&client, "SHOW listen_addresses").await, "");
}

/// As Django and sqlx do before they create a database.
async fn ask_for_maintenance(url: &str) -> Client {
    connect(&url.replace("owner", "owner%40app").replace("/app", "/postgres")).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_keeps_its_major_version_and_is_refused_by_name_without_it_on_postgres() {
    let [new, old] = ["DORMOUSE_TEST_POSTGRES", "DORMOUSE_TEST_OLD_POSTGRES"].map(variable);
    let major = "SELECT current_setting('server_version_num')::int / 10000";
    let (mut server, url) = with_app(setup(&["--postgres-bin", &old])).await;
    ask(&url, &format!("CREATE TABLE t AS {major}")).await;
    server.kill().await;

    let mut server = server.setup.clone().flags(&["--postgres-bin", &new]).start().await;
    let refusal = try_connect(&server.client.url("app", "main").await.unwrap()).await.err().unwrap();
    assert!(
        refusal.as_db_error().unwrap().message().contains("needs PostgreSQL 15, and this host has only 18")
    );
    server.kill().await;

    let server = server.setup.clone().flags(&["--postgres-bin", &format!("{new},{old}")]).start().await;
    assert_eq!(
        ask(&server.client.url("app", "main").await.unwrap(), &format!("{major}, * FROM t")).await,
        "15|15"
    );
    assert_eq!(ask(&create(&server, "later").await, major).await, "18");
}

#[tokio::test]
async fn with_no_postgresql_a_create_says_what_to_correct() {
    let server = Setup::new().flags(&["--postgres-bin", "/nowhere"]).start().await;
    server.cli(&["create", "app", "--engine", "postgres"]).await.fails(1, &["/nowhere", "postgres_bin"]);
    assert_eq!(server.cli(&["--json", "list"]).await.json()["databases"], serde_json::json!([]));
}
