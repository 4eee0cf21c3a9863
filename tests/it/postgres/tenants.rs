//! What a client may not do, and which PostgreSQL it gets.

use std::process::Stdio;

use dormouse::{At, LifecycleState};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn no_refusal_or_port_check_wakes_anything_and_each_has_its_sqlstate_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    server.client.create_database("lite").await.unwrap();
    server.client.create_branch("app", "child", "main", At::Head).await.unwrap();
    let child = server.client.url("app", "child").await.unwrap();
    let sibling = create(&server, "other").await;
    let by_database = |name| with_database(&url.replace("owner.app", "owner"), name);
    assert!(
        error_message(try_connect(&by_database("test_app")).await)
            .contains("the engine postgres. To reach one")
    );
    for (url, expected) in [
        (with_password(&url, "wrong"), "28P01"),
        (with_password(&url, &password(&child)), "28P01"),
        (with_password(&child, &password(&url)), "28P01"),
        (with_password(&sibling, &password(&url)), "28P01"),
        (url.replace("owner", "dormouse"), "28P01"),
        (url.replace("owner", "dormouse_reader"), "28P01"),
        (url.replace("owner", "nobody"), "28P01"),
        (url.replace("owner.app", "owner.nowhere"), "3D000"),
        (by_database("nowhere"), "3D000"),
        (by_database("app__nowhere"), "3D000"),
        (by_database("a.b"), "3D000"),
        (by_database("lite"), "3D000"),
    ] {
        assert_eq!(sqlstate(try_connect(&url).await), expected, "{url}");
    }
    let replication =
        CommandOutput::of(&mut program("psql", &[&format!("{url}?replication=true")]), b"").await;
    assert!(replication.stderr.contains("replication connections are not offered"), "{replication:?}");
    let address = url.split(['@', '/']).nth(3).unwrap();
    for noise in [&b""[..], b"GET ", b"\0\0\0\x10\x04\xd2\x16\x2e\0\0\0\x01\0\0\0\x02"] {
        let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
        let mut answer = Vec::new();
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
    assert_eq!(sqlstate(try_connect(&child).await), "28P01");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_owner_makes_databases_and_allowed_extensions_and_no_more_on_postgres() {
    let server = with_both_versions().flags(&["--postgres-extensions", "pg_buffercache"]).start().await;
    for (db, flags) in [("app", &[][..]), ("old", &["--pg-version", "15"])] {
        server.cli(&[&["create", db, "--engine", "postgres"], flags].concat()).await.ok();
        let url = server.client.url(db, "main").await.unwrap();
        let client = connect(&url).await;
        // It would run as the superuser inside an extension's script.
        let trigger = "CREATE TABLE log (who name); CREATE FUNCTION log() RETURNS event_trigger LANGUAGE plpgsql AS \
            $$ BEGIN INSERT INTO public.log VALUES (current_user); END $$; \
            CREATE EVENT TRIGGER log ON ddl_command_end EXECUTE FUNCTION log(); CREATE PUBLICATION p FOR ALL TABLES";
        value(&client, trigger).await;
        value(
            &client,
            "CREATE EXTENSION citext; CREATE EXTENSION pg_buffercache; CREATE EXTENSION pg_stat_statements",
        )
        .await;
        assert_eq!(
            value(&client, "SELECT count(*), string_agg(DISTINCT who, ' ') FROM log").await,
            "3|owner"
        );
        assert_eq!(
            value(&client, "SELECT calls FROM pg_stat_statements WHERE query LIKE '%DISTINCT who%'").await,
            "1"
        );
        value(&client, "DROP EVENT TRIGGER log; DROP PUBLICATION p").await;
        assert!(
            error_message(client.simple_query("CREATE EXTENSION dblink").await)
                .contains("postgres_extensions")
        );

        // As Django and sqlx do, with the URL as it was printed.
        query_once(&with_database(&url, "postgres"), "CREATE DATABASE test_app TEMPLATE template0").await;
        let inner = connect(&with_database(&url, "test_app")).await;
        assert_eq!(value(&inner, "CREATE TABLE t (); SELECT current_database()").await, "test_app");
        value(&client, "CREATE ROLE web").await;
        for sql in [
            "COPY (SELECT 1) TO PROGRAM 'true'",
            "SELECT pg_read_file('PG_VERSION')",
            "ALTER SYSTEM SET synchronous_standby_names = ''",
            "ALTER ROLE owner SUPERUSER",
            "CREATE ROLE x SUPERUSER",
            "CREATE ROLE x REPLICATION",
            "CREATE ROLE x IN ROLE pg_read_server_files",
            "GRANT pg_execute_server_program TO owner",
            "GRANT pg_write_server_files TO web",
            "DO $$ BEGIN GRANT pg_read_server_files TO pg_monitor; END $$",
            "GRANT dormouse TO web",
            "GRANT dormouse_reader TO web",
            "DROP ROLE dormouse_reader",
            "ALTER ROLE dormouse_reader RENAME TO mine",
            "ALTER ROLE owner NOLOGIN",
            "SET ROLE dormouse",
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'walsender'",
        ] {
            let states = [sqlstate(client.simple_query(sql).await), sqlstate(inner.simple_query(sql).await)];
            assert_eq!(states, ["42501"; 2], "{db}: {sql}");
        }
        assert_eq!(value(&client, "SHOW listen_addresses").await, "");
    }
    let url = server.client.url("app", "main").await.unwrap();
    assert_eq!(query_once(&url, "CREATE EXTENSION vector; SELECT '[3,4]'::vector <-> '[0,0]'").await, "5");
    // A tool must not think that it has made the database of its URL afresh.
    server.cli(&["branch", "create", "app/ci"]).await.ok();
    let tool = connect(&with_database(&server.client.url("app", "ci").await.unwrap(), "postgres")).await;
    assert!(
        error_message(tool.simple_query("DROP DATABASE IF EXISTS app__ci").await)
            .contains("reset the branch")
    );
    assert_eq!(sqlstate(tool.simple_query("CREATE DATABASE app__ci").await), "42P04");
    for form in ["owner", "owner%40app"] {
        assert_eq!(query_once(&url.replace("owner.app", form), "SELECT current_database()").await, "app");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_user_with_no_name_runs_servers_on_postgres() {
    // As a Pod's `runAsUser` may be. Only root can become one, and any other user is left as it is.
    const NAMELESS: u32 = 54_321;
    let setup = Setup::new();
    let mut serve = Command::new(setup.install());
    if rustix::process::geteuid().is_root() {
        std::os::unix::fs::chown(setup.path(""), Some(NAMELESS), Some(NAMELESS)).unwrap();
        serve.uid(NAMELESS).gid(NAMELESS);
    }
    let address = free_address().to_string();
    serve.args(["serve", "--store", "store", "--listen", &address, "--sql-listen", "127.0.0.1:0"]);
    serve.args(["--pg-listen", "127.0.0.1:0", "--postgres-bin", &variable("DORMOUSE_TEST_POSTGRES")]);
    let _server = serve
        .env_clear()
        .current_dir(setup.path(""))
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let client = dormouse::Client::new(&address).unwrap();
    eventually("it serves", async || client.server().await.is_ok()).await;
    assert_eq!(query_once(&create_with(&client, "app").await, "SHOW huge_pages").await, "off");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_database_keeps_its_major_version_and_is_refused_by_name_without_it_on_postgres() {
    let [new, old] = ["DORMOUSE_TEST_POSTGRES", "DORMOUSE_TEST_OLD_POSTGRES"].map(variable);
    let major = "SELECT current_setting('server_version_num')::int / 10000";
    let (mut server, url) = with_app(setup(&["--postgres-bin", &old])).await;
    query_once(&url, &format!("CREATE TABLE t AS {major}")).await;
    server.kill().await;

    let mut server = server.setup.clone().flags(&["--postgres-bin", &new]).start().await;
    let refusal = try_connect(&server.client.url("app", "main").await.unwrap()).await.err().unwrap();
    assert!(refusal.as_db_error().unwrap().message().contains("needs PostgreSQL 15, and this host has only"));
    server.cli(&["create", "other", "--pg-version", "15"]).await.fails(1, &["needs PostgreSQL 15"]);
    server.kill().await;

    let server = server.setup.clone().flags(&["--postgres-bin", &format!("{new},{old}")]).start().await;
    assert_eq!(
        query_once(&server.client.url("app", "main").await.unwrap(), &format!("{major}, * FROM t")).await,
        "15|15"
    );
    let newest = query_once(&create(&server, "later").await, major).await;
    server.cli(&["create", "chosen", "--pg-version", "15"]).await.ok();
    let listed = server.cli(&["list"]).await.ok();
    let listed: Vec<_> = listed
        .lines()
        .skip(1)
        .map(|line| Vec::from_iter(line.split_whitespace().take(3)).join(" "))
        .collect();
    assert_eq!(listed, ["app postgres 15", "chosen postgres 15", &format!("later postgres {newest}")]);
    for _cold_and_then_awake in 0..2 {
        assert_eq!(server.client.status("chosen", "main").await.unwrap().engine_version, Some(15));
        assert_eq!(query_once(&server.client.url("chosen", "main").await.unwrap(), major).await, "15");
    }
    assert_ne!(newest, "15");
}

#[tokio::test]
async fn with_no_postgresql_a_create_says_what_to_correct() {
    let server = Setup::new().flags(&["--postgres-bin", "/nowhere"]).start().await;
    server.cli(&["create", "app", "--engine", "postgres"]).await.fails(1, &["/nowhere", "postgres_bin"]);
    assert_eq!(server.cli(&["--json", "list"]).await.json()["databases"], serde_json::json!([]));
}
