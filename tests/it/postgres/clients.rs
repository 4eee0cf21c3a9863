//! Real clients, each from Cold and with no retry.

use std::time::Duration;

use dormouse::{BranchUpdate, Controller, LifecycleState};
use serde_json::json;

use super::*;

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_client_works_from_cold_and_sleep_leaves_no_process_on_postgres() {
    let (server, url) = with_app(setup(&["--idle-timeout", "100ms"])).await;
    assert_eq!(backends(&server.setup), [] as [PathBuf; 0], "neither create nor url starts anything");
    let client = |interpreter: &str, script: &str| {
        let mut command = Command::new(interpreter);
        command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(script)).arg(&url);
        command
    };
    let dump = server.setup.path("app.dump");
    let copy = create(&server, "copy").await;
    let dump = dump.to_str().unwrap();
    let count = "SELECT count(*) FROM pgbench_history";
    for (mut command, prints) in [
        (program("psql", &["-Atc", "SELECT current_user || '@' || current_database()", &url]), "owner@app"),
        (program("pgbench", &["-iq", &url]), ""),
        (program("pgbench", &["-nc4", "-t20", &url]), "processed: 80/80"),
        (program("pgbench", &["-nc4", "-t20", "-Mprepared", &url]), "processed: 80/80"),
        (client(&variable("DORMOUSE_TEST_PYTHON"), "psycopg_client.py"), "ok"),
        (client("node", "pg_client.js"), "ok"),
        (program("pg_dump", &["-Fc", "-f", dump, &url]), ""),
        (program("pg_restore", &["-j2", "-d", &copy, dump]), ""),
        (program("psql", &["-Atc", count, &format!("{copy}?max_protocol_version=latest")]), "160"),
    ] {
        let printed = CommandOutput::of(&mut command, b"").await.ok();
        assert!(printed.contains(prints), "{printed}");
        for db in ["app", "copy"] {
            server.until(db, "main", LifecycleState::Cold).await;
        }
        assert_eq!(backends(&server.setup), [] as [PathBuf; 0]);
    }
    assert!(!server.log().contains("WARN"), "{}", server.log());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn dormouse_sql_runs_scripts_and_names_the_line_that_fails_on_postgres() {
    let (server, _) = with_app(setup(&[])).await;
    let script =
        b"CREATE TABLE t (n int, ok bool, s text);\nCOPY t FROM stdin;\n1\tt\ta;b\n\\.\nSELECT * FROM t";
    assert_eq!(
        CommandOutput::of(&mut server.command(&["sql", "app"]), script).await.ok(),
        "n  ok  s\n1  t   a;b\n"
    );
    let rows =
        server.cli(&["--json", "sql", "app", "UPDATE t SET n = 2 RETURNING *, NULL AS z"]).await.json();
    assert_eq!((&rows["rows"], &rows["affected"]), (&json!([[2, true, "a;b", null]]), &json!(1)));
    server
        .cli(&["sql", "app", "BEGIN; DELETE FROM t;\nSELEC"])
        .await
        .fails(1, &["line 2", "SELEC", "rolled back"]);
    server.cli(&["sql", "app", "BEGIN; DELETE FROM t"]).await.fails(1, &["end it with COMMIT"]);
    server.cli(&["sql", "app", "\\! id"]).await.fails(1, &["psql"]);
    assert_eq!(server.cli(&["sql", "app", "SELECT n FROM t"]).await.ok(), "n\n2\n");
    assert!(server.cli(&["start", "app"]).await.ok().contains("at postgres://owner.app:"));
    assert!(
        server
            .stream("app/main")
            .execute("SELECT 1")
            .await
            .unwrap_err()
            .to_string()
            .contains("connect to the branch's URL")
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_client_can_verify_the_ports_certificate_on_postgres() {
    let setup = setup(&["--pg-tls-cert", "cert.pem"]);
    let mut openssl = Command::new("openssl");
    openssl.args("req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test".split(' '));
    CommandOutput::of(
        openssl.args(["-addext", "subjectAltName=IP:127.0.0.1"]).current_dir(setup.path("")),
        b"",
    )
    .await
    .ok();
    setup.refused().await.fails(2, &["pg_tls_key"]);
    setup.clone().flags(&["--pg-tls-key", "cert.pem"]).refused().await.fails(2, &["not PEM"]);
    let (server, url) = with_app(setup.flags(&["--pg-tls-key", "key.pem"])).await;
    let url = format!("{url}?sslmode=verify-full&sslrootcert={}", server.setup.path("cert.pem").display());
    assert_eq!(run("psql", &["-Atc", "SELECT repeat('x', 1000000)", &url]).await.len(), 1_000_001);
    assert_eq!(run("psql", &["-Atc", "SELECT 7", &format!("{url}&sslnegotiation=direct")]).await.trim(), "7");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_connection_that_has_been_idle_too_long_is_closed_on_postgres() {
    let (server, url) = with_app(setup(&["--idle-timeout", "50ms", "--lease-ttl", "4s"])).await;
    let forgotten = connect(&url).await;
    let busy = connect(&url).await;
    // Ten times the idle timeout, with no other work.
    value(&busy, "SELECT pg_sleep(0.5); BEGIN").await;
    assert!(!forgotten.is_closed());
    let printed = server.cli(&["set", "app", "idle_connection_timeout=200ms"]).await.ok();
    assert!(printed.contains("idle_connection_timeout=200ms"));
    eventually("the idle connection is closed", async || forgotten.is_closed()).await;
    value(&busy, "CREATE TABLE t (); COMMIT").await;
    server.until("app", "main", LifecycleState::Cold).await;
    eventually("the other is closed", async || busy.is_closed()).await;
    let zero = BranchUpdate::default().idle_connection_timeout(Some(Duration::ZERO));
    server.client.update_branch("app", "main", zero).await.unwrap_err();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_lone_gateway_reaches_a_worker_with_no_controller_and_passes_cancels_on_postgres() {
    let (mut server, url) = with_app(setup(&["--launcher", "process", "--no-gateway"])).await;
    let gateway = server.setup.gateway(&[&server]).await;
    let address =
        gateway.log().lines().find_map(|line| Some(line.split_once("PostgreSQL")?.1.trim().to_owned()));
    let url = url.replace("127.0.0.1:0", &address.unwrap());
    let client = connect(&url).await;
    server.kill().await;
    value(&client, "CREATE TABLE t AS SELECT 7").await;
    let cancel = async {
        let is_asleep = async || {
            query_once(&url, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'").await
                == "1"
        };
        eventually("the statement runs", is_asleep).await;
        client.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    let (result, ()) = tokio::join!(client.simple_query("SELECT pg_sleep(600)"), cancel);
    assert_eq!(sqlstate(result), "57014");

    server.setup.workers()[0].signal(crate::server::Signal::KILL);
    no_backend_is_left(&server.setup).await;
    eventually("the client hears of it", async || client.is_closed()).await;
    assert_eq!(sqlstate(try_connect(&url).await), "57P03");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_client_that_stops_reading_pauses_its_statement_on_postgres() {
    let (_server, url) = with_app(setup(&["--launcher", "process"])).await;
    let reader = connect(&url).await;
    let watcher = connect(&url).await;
    let _unread =
        reader.copy_out("COPY (SELECT repeat('x', 9999), generate_series(1, 2e9)) TO STDOUT").await.unwrap();
    let progress = "SELECT bytes_processed FROM pg_stat_progress_copy JOIN pg_stat_activity USING (pid) \
                    WHERE wait_event = 'ClientWrite'";
    let mut last = String::new();
    let mut times = 0;
    eventually("the statement stands still", async || {
        let now = value(&watcher, progress).await;
        times = if !now.is_empty() && now == last { times + 1 } else { 0 };
        last = now;
        times == 50
    })
    .await;
    assert!(last.parse::<u64>().unwrap() < 64 << 20, "{last} bytes have left the server");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_port_drains_idle_connections_first_on_postgres() {
    let (api, url) = embedded(Controller::builder("memory://")).await;
    let client = connect(&url).await;
    value(&client, "CREATE TABLE attempts (threshold int)").await;
    let busy = connect(&url).await;
    value(&busy, "BEGIN; INSERT INTO attempts VALUES (1)").await;
    let finish = async {
        eventually("the idle connection is closed", async || client.is_closed()).await;
        assert_eq!(sqlstate(try_connect(&url).await), "57P03");
        value(&busy, "COMMIT").await;
    };
    let (shut_down, ()) = tokio::join!(api.shutdown(), finish);
    shut_down.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_wake_hook_migrates_before_any_client_on_postgres() {
    let builder = Controller::builder("memory://").on_wake(async |wake| {
        let stream = wake.postgres().expect("the branch is PostgreSQL's");
        let (client, connection) =
            tokio_postgres::Config::new().user("owner").connect_raw(stream, NoTls).await?;
        tokio::spawn(connection);
        client
            .batch_execute(
                "CREATE TABLE IF NOT EXISTS wakes (who name); INSERT INTO wakes VALUES (current_user)",
            )
            .await?;
        Ok(())
    });
    let (api, url) = embedded(builder).await;
    let racing = (0..5).map(|_| query_once(&url, "SELECT count(*), min(who) FROM wakes"));
    assert_eq!(futures::future::join_all(racing).await, ["1|owner"; 5]);
    api.shutdown().await.unwrap();
}
