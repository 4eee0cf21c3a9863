//! Connections that live through a sleep.

use dormouse::{AwakeReason, InstanceStatus, LifecycleState, SessionPin};
use tokio_postgres::types::Type;

use super::*;

const SOON: [&str; 2] = ["--idle-timeout", "100ms"];

async fn until_cold(server: &Server) {
    server.until("app", "main", LifecycleState::Cold).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_session_keeps_all_its_state_through_sleeps_and_a_handoff_on_postgres() {
    const SCHEMA: &str = "
        CREATE ROLE clerk; GRANT clerk TO owner;
        CREATE TABLE notes (id int GENERATED ALWAYS AS IDENTITY (START 7), tenant text);
        CREATE SEQUENCE other START 7; CREATE SEQUENCE unused; CREATE SEQUENCE gone;
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY mine ON notes USING (tenant = current_setting('app.tenant'));
        GRANT SELECT, INSERT ON notes TO clerk;
        CREATE FUNCTION log_in(who text) RETURNS void LANGUAGE plpgsql AS
            $$ BEGIN PERFORM set_config('app.' || 'tenant', who, false); END $$";
    for (version, launcher) in
        [("DORMOUSE_TEST_POSTGRES", "process"), ("DORMOUSE_TEST_OLD_POSTGRES", "in-process")]
    {
        let setup = setup(&SOON).flags(&["--postgres-bin", &variable(version), "--launcher", launcher]);
        let (server, url) = with_app(setup).await;
        query_once(&url, SCHEMA).await;
        let client = connect(&url).await;
        let count = client.prepare("SELECT count(*) FROM notes").await.unwrap();
        value(&client, "SELECT nextval('gone'), nextval('other'); SET ROLE clerk; SELECT log_in('é')").await;
        value(&client, "INSERT INTO notes (tenant) VALUES ('é'); SET TIME ZONE 'Asia/Tokyo'").await;
        until_cold(&server).await;
        assert_eq!(backends(&server.setup), [] as [PathBuf; 0]);
        query_once(
            &url,
            "INSERT INTO notes (tenant) VALUES ('b'); SELECT nextval('other'); DROP SEQUENCE gone",
        )
        .await;

        assert_eq!(client.query_one(&count, &[]).await.unwrap().get::<_, i64>(0), 1);
        assert_eq!(sqlstate(client.simple_query("SELECT lastval()").await), "42501");
        assert_eq!(value(&client, "SHOW dormouse.sequences").await, "");
        server.cli(&["set", "app", "idle_timeout=1h"]).await.ok();
        value(&client, "SELECT 1").await;
        server.client.scale("app", "main", "medium").await.unwrap();
        server.runs_as("app", "medium").await;
        server.cli(&["set", "app", "idle_timeout=100ms"]).await.ok();
        until_cold(&server).await;
        let state = "SELECT current_user, current_setting('app.tenant'), current_setting('timezone')";
        assert_eq!(value(&client, state).await, "clerk|é|Asia/Tokyo");
        let values = "RESET ROLE; SELECT currval('notes_id_seq'), currval('other'), lastval()";
        assert_eq!(value(&client, values).await, "7|7|7");
        assert_eq!(sqlstate(client.simple_query("SELECT currval('unused')").await), "55000");
        assert_eq!(value(&client, "SELECT setval('other', 50), lastval()").await, "50|7");
        assert_eq!(value(&client, "SELECT nextval('notes_id_seq')").await, "9");

        let separator = if url.contains('?') { '&' } else { '?' };
        let oid = value(&client, "SELECT 'other'::regclass::oid").await;
        let forger = connect(&format!("{url}{separator}options=-c%20dormouse.sequences%3D{oid}!1")).await;
        assert_eq!(sqlstate(forger.simple_query("SELECT lastval()").await), "55000");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_session_keeps_the_defaults_that_its_role_and_database_had_at_its_login_on_postgres() {
    const BEFORE: &str =
        "ALTER DATABASE app SET timezone = 'Asia/Tokyo'; ALTER ROLE owner SET lock_timeout = '5s'";
    const AFTER: &str = "ALTER DATABASE app RESET timezone; ALTER ROLE owner SET lock_timeout = '7s';
        ALTER ROLE owner IN DATABASE app SET search_path = other; ALTER DATABASE app SET work_mem = '9MB';
        ALTER ROLE owner SET default_text_search_config = simple; ALTER ROLE owner SET extra_float_digits = 0";
    let names = [
        "timezone",
        "lock_timeout",
        "search_path",
        "work_mem",
        "default_text_search_config",
        "extra_float_digits",
    ];
    let settings = format!("SELECT {}", names.map(|it| format!("current_setting('{it}')")).join(","));
    for version in ["DORMOUSE_TEST_POSTGRES", "DORMOUSE_TEST_OLD_POSTGRES"] {
        let (server, url) = with_app(setup(&SOON).flags(&["--postgres-bin", &variable(version)])).await;
        query_once(&url, BEFORE).await;
        let client = connect(&url).await;
        value(&client, "SET extra_float_digits = 2").await;
        until_cold(&server).await;
        query_once(&url, AFTER).await;
        assert_eq!(query_once(&url, &settings).await, "UTC|7s|other|9MB|pg_catalog.simple|0");
        for _ in 0..2 {
            until_cold(&server).await;
            assert_eq!(
                value(&client, &settings).await,
                r#"Asia/Tokyo|5s|"$user", public|4MB|pg_catalog.english|2"#
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn state_that_cannot_be_kept_holds_the_branch_awake_and_status_names_it_on_postgres() {
    let (server, url) = with_app(setup(&SOON).flags(&["--postgres-extensions", "dblink"])).await;
    let mut clients = Vec::new();
    let cases = [
        ("LISTEN news", SessionPin::Listen),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", SessionPin::Cursor),
        ("SELECT pg_advisory_lock(1)", SessionPin::AdvisoryLock),
        ("CREATE TEMP TABLE t ()", SessionPin::TemporaryTable),
        ("SELECT 1; PREPARE p AS SELECT 2", SessionPin::PreparedStatement),
        ("DO $$ BEGIN PERFORM setseed(0); END $$", SessionPin::RandomSeed),
        ("CREATE EXTENSION dblink", SessionPin::Extension),
        ("SELECT length(set_config('app.big', repeat('x', 5000000), false))", SessionPin::Size),
    ];
    for (sql, _) in cases {
        clients.push(connect(&url).await);
        value(clients.last().unwrap(), sql).await;
    }
    let pins = |status: &InstanceStatus| {
        let pin = |reason: &AwakeReason| match reason {
            AwakeReason::Pinned { by, count: 1, .. } => Some(*by),
            _ => None,
        };
        Vec::from_iter(status.awake_for.iter().filter_map(pin))
    };
    server.status_when("app", "each pin is named", |it| pins(it) == cases.map(|case| case.1)).await;
    assert!(server.cli(&["status", "app"]).await.ok().contains("1 idle connection with a LISTEN"));

    clients.truncate(1);
    server.status_when("app", "one is left", |it| pins(it) == [SessionPin::Listen]).await;
    value(&clients[0], "UNLISTEN *").await;
    until_cold(&server).await;
    assert_eq!(value(&clients[0], "SELECT 1").await, "1");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn empty_queries_neither_keep_a_branch_awake_nor_wake_it_on_postgres() {
    let (server, url) = with_app(setup(&SOON)).await;
    let client = connect(&url).await;
    let empty = client.prepare("").await.unwrap();
    let ping = async || {
        for sql in ["", ";", "-- ping"] {
            client.simple_query(sql).await.unwrap();
        }
        client.execute(&empty, &[]).await.unwrap();
        client.check_connection().await.unwrap();
        server.client.status("app", "main").await.unwrap()
    };
    eventually("it sleeps", async || ping().await.state == LifecycleState::Cold).await;
    assert_eq!(ping().await.state, LifecycleState::Cold);
    assert_eq!(value(&client, "SELECT 1").await, "1");
    assert_eq!(ping().await.lease.unwrap().epoch.get(), 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_statement_whose_columns_changed_meanwhile_fails_as_on_a_stock_server_on_postgres() {
    let (server, url) = with_app(setup(&SOON)).await;
    query_once(&url, "CREATE TABLE t AS SELECT 1::int8 AS n; CREATE TABLE same AS SELECT 2::int8 AS n").await;
    let client = connect(&url).await;
    let changed = client.prepare_typed("SELECT n FROM t WHERE n > $1", &[Type::INT4]).await.unwrap();
    let same = client.prepare("SELECT n FROM same").await.unwrap();
    until_cold(&server).await;
    query_once(
        &url,
        "ALTER TABLE t ALTER n TYPE float8; DROP TABLE same; CREATE TABLE same AS SELECT 3::int8 AS n",
    )
    .await;
    for _ in 0..2 {
        let error = client.query(&changed, &[&0]).await.unwrap_err();
        let error = error.as_db_error().unwrap();
        assert_eq!((error.code().code(), error.routine()), ("0A000", Some("RevalidateCachedQuery")));
        assert_eq!(client.query_one(&same, &[]).await.unwrap().get::<_, i64>(0), 3);
        until_cold(&server).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_ends_a_connection_ends_one_that_sleeps_too_on_postgres() {
    let (server, url) = with_app(setup(&SOON)).await;
    let sleeper = async |url: &str| {
        let client = connect(url).await;
        server.client.stop("app", "main").await.unwrap();
        until_cold(&server).await;
        client
    };
    let token = server.cli(&["token", "create", "app", "--json"]).await.json();
    let client = sleeper(&with_password(&url, token["token"].as_str().unwrap())).await;
    server.cli(&["token", "revoke", "app", token["id"].as_str().unwrap()]).await.ok();
    assert_eq!(sqlstate(client.simple_query("SELECT 1").await), "28P01");
    assert_eq!(server.client.status("app", "main").await.unwrap().state, LifecycleState::Cold);

    let client = sleeper(&url).await;
    let head = server.client.branch("app", "main").await.unwrap().head_lsn;
    server.client.reset_branch("app", "main", Some(dormouse::At::Lsn(head))).await.unwrap();
    assert!(error_message(client.simple_query("SELECT 1").await).contains("was reset"));

    let client = sleeper(&url).await;
    let url = server.cli(&["rotate-password", "app"]).await.ok();
    assert_eq!(sqlstate(client.simple_query("SELECT 1").await), "28P01");

    server.cli(&["set", "app", "idle_connection_timeout=5s"]).await.ok();
    let client = sleeper(url.trim()).await;
    eventually("it has been idle too long", async || client.is_closed()).await;
}
