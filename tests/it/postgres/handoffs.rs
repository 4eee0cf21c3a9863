//! Connections that live through a change of server.

use dormouse::{Blocker, ScaleState};
use dormouse_core::postgres::{Reader, frame};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::*;

async fn scale(server: &Server, profile: &str) {
    server.client.scale("app", "main", profile).await.unwrap();
    server.runs_as("app", profile).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn ten_handoffs_fail_and_double_no_transaction_on_postgres() {
    for launcher in ["in-process", "process"] {
        let (server, url) = with_app(setup(&["--launcher", launcher])).await;
        query_once(&url, "CREATE TABLE t (client int, turn int)").await;
        let is_over = std::cell::Cell::new(false);
        let write = async |number: i32| {
            let mut client = connect(&url).await;
            let mut turns = 0;
            let insert = client.prepare("INSERT INTO t VALUES ($1, $2)").await.unwrap();
            while !is_over.get() {
                let first = turns + 1;
                let second = turns + 2;
                if number % 2 == 0 {
                    // Pipelined, so that the second is often on its way as the first is answered.
                    let insert = async |turn: i32| client.execute(&insert, &[&number, &turn]).await.unwrap();
                    tokio::join!(insert(first), insert(second));
                } else {
                    let transaction = client.transaction().await.unwrap();
                    for turn in [first, second] {
                        transaction.execute(&insert, &[&number, &turn]).await.unwrap();
                    }
                    transaction.commit().await.unwrap();
                }
                turns = second;
            }
            let rows = format!("SELECT count(*), count(DISTINCT turn) FROM t WHERE client = {number}");
            assert_eq!(value(&client, &rows).await, format!("{turns}|{turns}"));
        };
        let handoffs = async {
            for (profile, sizes) in [("medium", "256MB|16MB|200"), ("small", "32MB|4MB|100")].repeat(5) {
                scale(&server, profile).await;
                let settings = ["shared_buffers", "work_mem", "max_connections"]
                    .map(|it| format!("current_setting('{it}')"));
                assert_eq!(query_once(&url, &format!("SELECT {}", settings.join(","))).await, sizes);
            }
            is_over.set(true);
        };
        tokio::join!(futures::future::join_all((0..4).map(write)), handoffs);
        assert_eq!(server.runs_as("app", "small").await.lease.unwrap().epoch.get(), 11);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_drain_takes_a_session_to_a_host_that_has_none_of_its_data_on_postgres() {
    let (one, url) = with_app(setup(&[])).await;
    let two = one.setup.clone().flags(&["--cache-dir", "other", "--cache-size", "0"]).start().await;
    let client = connect(&url).await;
    value(&client, "CREATE TABLE t AS SELECT generate_series(1, 100000) n; SET app.tenant = 'a'").await;
    let is_over = std::cell::Cell::new(false);
    let writes = async {
        let mut count = 0;
        while !is_over.get() {
            value(&client, "INSERT INTO t VALUES (0)").await;
            count += 1;
        }
        count
    };
    let drain = async {
        assert!(
            one.cli(&["drain", "--wait"]).await.ok().starts_with("Drained. Writers go to 1 other replica")
        );
        is_over.set(true);
    };
    let (count, ()) = tokio::join!(writes, drain);
    let state = value(&client, "SELECT count(*), current_setting('app.tenant') FROM t").await;
    assert_eq!(state, format!("{}|a", 100_000 + count));
    assert!(two.client.status("app", "main").await.unwrap().cache_warm_pct < 100);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn pgbench_runs_through_handoffs_in_each_mode_on_postgres() {
    let (server, url) = with_app(setup(&["--launcher", "process"])).await;
    run("pgbench", &["-i", "-q", &url]).await;
    let bench = async |mode| {
        let report = run("pgbench", &["-n", "-c2", "-T6", "-R100", "-M", mode, &url]).await;
        let done = report.split("actually processed: ").nth(1).unwrap().lines().next().unwrap();
        done.parse::<u64>().unwrap()
    };
    let handoffs = async {
        for profile in ["medium", "small"].iter().cycle() {
            scale(&server, profile).await;
        }
    };
    let done = tokio::select! {
        done = futures::future::join_all(["simple", "extended", "prepared"].map(bench)) => done,
        () = handoffs => unreachable!(),
    };
    assert_eq!(
        query_once(&url, "SELECT count(*) FROM pgbench_history").await,
        done.iter().sum::<u64>().to_string()
    );
    assert!(
        server.status_when("app", "it serves", |it| it.lease.is_some()).await.lease.unwrap().epoch.get() > 1
    );
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_idle_connection_keeps_its_parameters_settings_statements_and_cancel_key_on_postgres() {
    let (server, url) = with_app(setup(&["--launcher", "process"])).await;
    let separator = if url.contains('?') { '&' } else { '?' };
    let client =
        connect(&format!("{url}{separator}application_name=shop&options=-c%20lock_timeout%3D7s")).await;
    value(&client, "CREATE ROLE reader; GRANT reader TO owner; CREATE TABLE gone ()").await;
    let double = client.prepare("SELECT $1::int8 * 2").await.unwrap();
    let stale = client.prepare("TABLE gone").await.unwrap();
    let long = client.prepare(&format!("SELECT length('{}')", "é".repeat(50_000))).await.unwrap();
    for sql in [
        "DROP TABLE gone",
        "PREPARE three AS SELECT 3;",
        "SET TIME ZONE 'Asia/Tokyo'; SET app.tenant = 'it''s é'",
        "SET ROLE reader",
    ] {
        value(&client, sql).await;
    }
    let settings = ["application_name", "lock_timeout", "timezone", "app.tenant", "role"];
    let settings = format!("SELECT {}", settings.map(|it| format!("current_setting('{it}')")).join(","));
    for profile in ["medium", "small"] {
        scale(&server, profile).await;
    }
    assert_eq!(value(&client, &settings).await, "shop|7s|Asia/Tokyo|it's é|reader");
    assert_eq!(client.query_one(&double, &[&21_i64]).await.unwrap().get::<_, i64>(0), 42);
    assert_eq!(client.query_one(&long, &[]).await.unwrap().get::<_, i32>(0), 50_000);
    assert_eq!(value(&client, "EXECUTE three").await, "3");
    assert!(client.query(&stale, &[]).await.is_err());

    let cancel = async {
        let is_asleep = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("it sleeps", async || query_once(&url, is_asleep).await == "1").await;
        client.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    let (result, ()) = tokio::join!(client.simple_query("SELECT pg_sleep(600)"), cancel);
    assert_eq!(sqlstate(result), "57014");
    server.cli(&["set", "app", "idle_timeout=100ms"]).await.ok();
    server.until("app", "main", dormouse::LifecycleState::Cold).await;
}

/// Go's and Java's drivers prepare the unnamed statement in one round trip, and bind it in the next.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_unnamed_statement_and_a_request_that_is_half_sent_follow_too_on_postgres() {
    let (server, url) = with_app(setup(&[])).await;
    let url = url::Url::parse(&url).unwrap();
    let socket = std::net::TcpStream::connect((url.host_str().unwrap(), url.port().unwrap())).unwrap();
    socket.set_nonblocking(true).unwrap();
    let [pipe, reader, mut raw] = [(); 3].map(|()| TcpStream::from_std(socket.try_clone().unwrap()).unwrap());
    let login = [("user", url.username()), ("database", "app")];
    drop(dormouse_postgres::Connection::open(Box::new(pipe), &login, url.password().unwrap()).await.unwrap());
    let mut reader = Reader::new(reader);
    raw.write_all(&[frame(b'P', &[b"\0SELECT 42\0\0\0"]), frame(b'S', &[])].concat()).await.unwrap();
    while reader.message(999).await.unwrap().0 != b'Z' {}
    let request = [frame(b'B', &[&[0; 8]]), frame(b'E', &[&[0; 5]]), frame(b'S', &[])].concat();
    raw.write_all(&request[..7]).await.unwrap();
    for profile in ["medium", "small"] {
        scale(&server, profile).await;
    }
    raw.write_all(&request[7..]).await.unwrap();
    assert_eq!(reader.message(999).await.unwrap().0, b'2');
    assert!(reader.message(999).await.unwrap().1.ends_with(b"42"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn each_blocker_postpones_a_handoff_until_it_is_gone_on_postgres() {
    let (server, url) =
        with_app(setup(&["--profiles", "few.memory=64MiB,few.cpus=0.1,few.max_connections=10"])).await;
    let client = connect(&url).await;
    let mut profiles = ["medium", "small"].into_iter().cycle();
    for (begin, end, blocker) in [
        ("BEGIN", "COMMIT", Blocker::IdleInTransaction),
        ("CREATE TEMP TABLE t ()", "DROP TABLE t", Blocker::PinnedConnection),
        ("DO $$BEGIN EXECUTE 'LIS' || 'TEN news'; END$$", "UNLISTEN *", Blocker::PinnedConnection),
        ("SELECT pg_advisory_lock(1)", "SELECT pg_advisory_unlock(1)", Blocker::PinnedConnection),
        ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", "CLOSE c", Blocker::PinnedConnection),
        ("SELECT 1; PREPARE p AS SELECT 2", "DEALLOCATE p", Blocker::PinnedConnection),
    ] {
        let profile = profiles.next().unwrap();
        value(&client, begin).await;
        server.postponed("app", profile, blocker).await;
        assert_eq!(query_once(&url, "SELECT 1").await, "1", "{begin}");
        value(&client, end).await;
        server.runs_as("app", profile).await;
    }
    let cancel = async {
        server.postponed("app", "medium", Blocker::LongTransaction).await;
        client.cancel_token().cancel_query(NoTls).await.unwrap();
    };
    let (result, ()) = tokio::join!(client.simple_query("SELECT pg_sleep(600)"), cancel);
    assert_eq!(sqlstate(result), "57014");
    server.runs_as("app", "medium").await;

    let connections = futures::future::join_all((0..8).map(|_| connect(&url))).await;
    server.postponed("app", "few", Blocker::TooManyConnections).await;
    drop(connections);
    server.runs_as("app", "few").await;
    assert_eq!(value(&client, "SHOW max_connections").await, "10");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_load_step_scales_up_once_and_down_once_on_postgres() {
    let flags = ["--profiles", "small.cpus=0.1", "--scale-cooldown", "1s", "--scale-down-delay", "3s"];
    let (server, url) = with_app(setup(&flags)).await;
    let client = connect(&url).await;
    server.cli(&["set", "app", "max_profile=medium"]).await.ok();
    let work = async {
        loop {
            value(&client, "SELECT count(*) FROM generate_series(1, 50000)").await;
        }
    };
    let is_up = |it: &dormouse::InstanceStatus| {
        (it.current_profile.as_deref(), it.scale_state) == (Some("medium"), ScaleState::Steady)
    };
    tokio::select! { _ = server.status_when("app", "it has scaled up", is_up) => {}, () = work => {} }
    assert_eq!(server.runs_as("app", "small").await.lease.unwrap().epoch.get(), 3);
}
