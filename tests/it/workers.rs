//! Worker processes, and a gateway that runs alone.

use std::fs;
use std::time::Duration;

use dormouse::LifecycleState;
use dormouse_testkit::eventually;
use serde_json::json;

use crate::load::Load;
use crate::server::{CommandOutput, Server, Setup, Signal, dormouse};

const SHOP: &str = "shop/main";

fn with_workers(flags: &[&str]) -> Setup {
    Setup::new().flags(&["--launcher", "process", "--spare-workers", "1"]).flags(flags)
}

async fn epoch(server: &Server, db: &str) -> u64 {
    server.client.status(db, "main").await.unwrap().lease.unwrap().epoch.get()
}

#[tokio::test]
async fn no_query_fails_while_every_controller_is_dead_and_a_new_one_adopts_every_worker() {
    const LEASE_TTL: Duration = Duration::from_secs(3);
    let setup = with_workers(&["--no-gateway", "--lease-ttl", "3s"]);
    let setups = [(); 2].map(|()| setup.clone().fixed_address());
    let (mut one, mut two) = tokio::join!(setups[0].start(), setups[1].start());
    let gateway = setup.gateway(&[&one, &two]).await;
    let databases = ["a", "b", "c"];
    let load = Load::new(&gateway, &databases).await;
    let workers = setup.workers();
    assert_eq!(workers.len(), 3);

    let outage = async {
        tokio::join!(one.kill(), two.kill());
        // The outage's length is what is tested.
        tokio::time::sleep(LEASE_TTL * 3).await;
        load.wait_for_writes().await;
        setups[0].start().await
    };
    let restarted = load.during(&gateway, outage).await;
    assert_eq!(load.failures.take(), [] as [serde_json::Value; 0]);
    eventually("it watches every worker", async || restarted.client.instances().await.unwrap().len() == 3)
        .await;
    assert_eq!(setup.workers(), workers);
    for db in databases {
        assert_eq!(epoch(&restarted, db).await, 1);
        assert_eq!(restarted.client.stop(db, "main").await.unwrap().state, LifecycleState::Cold);
    }
    eventually("the workers exit", async || setup.workers().is_empty()).await;
    load.verify(&gateway).await;
}

#[tokio::test]
async fn a_killed_worker_is_replaced_without_a_wait_for_its_lease_and_harms_no_other() {
    // A wait for this lease would outlast the test's deadline.
    let setup = with_workers(&["--lease-ttl", "10m"]);
    let server = setup.start().await;
    let alone = setup.gateway(&[&server]).await;
    let load = Load::new(&server, &["other", "shop"]).await;
    let kills = async {
        for gateway in [&server, &alone, &server] {
            gateway.sql(SHOP, "SELECT 1").await;
            let worker = setup.workers().remove(1);
            worker.signal(Signal::KILL);
            eventually("the worker is dead", async || !worker.exists()).await;
            assert_eq!(gateway.sql(SHOP, "SELECT 'next'").await, [["next"]]);
            load.wait_for_writes().await;
        }
    };
    load.during(&server, kills).await;
    for failure in load.failures.take() {
        let is_in_flight =
            ["outcome_unknown", "transaction_lost"].contains(&failure["code"].as_str().unwrap());
        assert!(is_in_flight && !failure.to_string().contains("other/main"), "{failure}");
    }
    assert_eq!((epoch(&server, "other").await, epoch(&server, "shop").await), (1, 4));
    load.verify(&server).await;
}

#[tokio::test]
async fn a_frozen_worker_delays_a_query_and_is_then_ended() {
    let setup = with_workers(&["--lease-ttl", "2s"]);
    let server = setup.start().await;
    let alone = setup.gateway(&[&server]).await;
    server.client.create_database("shop").await.unwrap();
    server.sql(SHOP, "CREATE TABLE t (v)").await;
    for gateway in [&server, &alone] {
        gateway.sql(SHOP, "INSERT INTO t VALUES ('before')").await;
        let frozen = setup.workers().remove(0);
        frozen.signal(Signal::STOP);
        // Until each thread has been scheduled, one could still take the request.
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        };
        let threads = || fs::read_dir(format!("/proc/{}/task", frozen.pid())).unwrap().flatten();
        eventually("the worker has stopped", async || threads().all(is_stopped)).await;
        gateway.sql(SHOP, "INSERT INTO t VALUES ('during')").await;
        eventually("the frozen worker is ended", async || !frozen.exists()).await;
    }
    assert_eq!(server.sql(SHOP, "SELECT v FROM t").await.concat(), ["before", "during", "before", "during"]);
}

#[tokio::test]
async fn with_no_controller_a_new_gateway_reaches_what_runs_and_refuses_what_sleeps() {
    let setup = with_workers(&[]).fixed_address();
    let mut server = setup.start().await;
    let _load = Load::new(&server, &["asleep", "shop"]).await;
    server.client.stop("asleep", "main").await.unwrap();
    // A graceful stop leaves the workers too.
    server.signal(Signal::TERM);
    assert!(server.exit().await.success());

    let gateway = setup.gateway(&[&server]).await;
    gateway.sql(SHOP, "INSERT INTO t VALUES ('x')").await;
    let body = json!({"requests": [{"type": "execute", "stmt": {"sql": "SELECT 1"}}]});
    let url = format!("{}/db/asleep/main/v2/pipeline", gateway.sql_url);
    let refused = gateway.http.post(url).json(&body).send().await.unwrap();
    assert_eq!((refused.status().as_u16(), refused.headers().contains_key("retry-after")), (503, true));
    assert!(refused.text().await.unwrap().contains("no controller woke it"));
    let ready = gateway.http.get(format!("{}/readyz", gateway.sql_url)).send().await.unwrap();
    assert_eq!(ready.status(), 200);

    let server = setup.start().await;
    assert_eq!(server.client.instances().await.unwrap().len(), 1, "it adopts before it serves");
    assert_eq!(gateway.sql("asleep/main", "SELECT count(*) FROM t").await, [["0"]]);
}

#[tokio::test]
async fn with_no_controller_a_worker_sleeps_once_its_gateway_has_died() {
    let setup = with_workers(&["--idle-timeout", "300ms"]);
    let mut server = setup.start().await;
    let mut gateway = setup.gateway(&[&server]).await;
    server.client.create_database("shop").await.unwrap();
    let mut stream = gateway.stream(SHOP);
    stream.execute("CREATE TABLE t AS SELECT 'kept' AS v").await.unwrap();
    stream.execute("BEGIN IMMEDIATE").await.unwrap();
    server.kill().await;
    stream.execute("INSERT INTO t VALUES ('rolled back')").await.unwrap();
    gateway.kill().await;
    eventually("the worker exits", async || setup.workers().is_empty()).await;

    let server = setup.start().await;
    assert_eq!(server.client.status("shop", "main").await.unwrap().state, LifecycleState::Cold);
    assert_eq!(server.sql(SHOP, "SELECT v FROM t").await, [["kept"]]);
}

#[tokio::test]
async fn a_gateway_lets_an_open_transaction_commit_before_it_exits() {
    let server = Server::with_shop(&["--manual-control", "false"]).await;
    let mut gateway = server.setup.gateway(&[&server]).await;
    let mut stream = gateway.stream(SHOP);
    stream.execute("BEGIN").await.unwrap();
    stream.execute("CREATE TABLE t AS SELECT 'kept' AS v").await.unwrap();
    gateway.signal(Signal::TERM);
    let ready =
        async || gateway.http.get(format!("{}/readyz", gateway.sql_url)).send().await.unwrap().status();
    eventually("it is not ready", async || ready().await == 503).await;
    stream.execute("COMMIT").await.unwrap();
    assert!(gateway.exit().await.success());
    assert_eq!(server.sql(SHOP, "SELECT v FROM t").await, [["kept"]]);
}

#[tokio::test]
async fn a_runaway_query_holds_up_no_other_database_nor_its_own_heartbeat() {
    let setup = with_workers(&["--statement-timeout", "3s", "--lease-ttl", "2s"]);
    let server = setup.start().await;
    server.client.create_database("shop").await.unwrap();
    let load = Load::new(&server, &["other"]).await;
    let mut stream = server.stream(SHOP);
    let runaway = stream
        .execute("WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n");
    let error = load.during(&server, runaway).await.unwrap_err();
    assert!(
        error["message"].as_str().unwrap().contains("3s"),
        "the worker has the server's settings: {error}"
    );
    assert_eq!((load.failures.take().len(), epoch(&server, "shop").await), (0, 1));
}

#[tokio::test]
async fn a_worker_has_no_secret_in_its_command_line_or_its_environment() {
    let setup = with_workers(&[]).env("DORMOUSE_TOKEN", "the-admin-token");
    let server = setup.start().await;
    let client = server.client.clone().with_token("the-admin-token").unwrap();
    client.create_database("shop").await.unwrap();
    let started = client.start("shop", "main").await.unwrap();
    let read = |file: &str| fs::read_to_string(format!("/proc/{}/{file}", setup.workers()[0].pid())).unwrap();
    assert_eq!(read("cmdline").split('\0').skip(1).collect::<Vec<_>>(), ["worker", ""]);
    assert!(read("environ").contains("DORMOUSE_STORE=") && !read("environ").contains("the-admin-token"));

    let direct =
        server.http.get(started.endpoint.unwrap()).bearer_auth("the-admin-token").send().await.unwrap();
    assert_eq!(direct.status(), 401);
    let wake = server.http.post(format!("{}/v1/wake/shop/main", server.control_url));
    assert_eq!(wake.bearer_auth("the-admin-token").send().await.unwrap().status(), 401);
}

#[tokio::test]
async fn a_wrong_call_names_its_cure() {
    let setup = with_workers(&[]);
    setup.clone().store("memory://").refused().await.fails(2, &["memory://", "folder"]);
    let wildcard = setup.clone().flags(&["--advertise-url", "http://0.0.0.0:1"]);
    wildcard.refused().await.fails(2, &["--advertise-url", "http://HOST:PORT"]);
    let run = async |args: &[&str]| CommandOutput::of(dormouse(&setup.path("")).args(args), b"").await;
    run(&["worker"]).await.fails(2, &["not by hand", "--launcher process"]);
    run(&["gateway"]).await.fails(2, &["--control"]);
    run(&["gateway", "--control", "ftp://x"]).await.fails(2, &["--control"]);
    run(&["gateway", "--control", "127.0.0.1:1", "--sql-listen", "0.0.0.0:0"]).await.fails(2, &["token"]);
}

/// It runs in a process of its own, which adopts orphans as a container's first process does. Under any other, the kernel
/// itself continues a stopped orphan.
#[tokio::test]
async fn a_spare_that_a_signal_has_stopped_exits_when_its_controller_dies() {
    use rustix::process::{Pid, WaitOptions, getpid, kill_process, set_child_subreaper, waitpid};
    const ALONE: &str = "TEST_RUNS_ALONE";
    if std::env::var_os(ALONE).is_none() {
        let name = "workers::a_spare_that_a_signal_has_stopped_exits_when_its_controller_dies";
        let mut again = tokio::process::Command::new(std::env::current_exe().unwrap());
        let output = CommandOutput::of(again.args(["--exact", name]).env(ALONE, "1"), b"").await;
        return assert!(output.code == Some(0) && output.stdout.contains("1 passed"), "{output:?}");
    }
    set_child_subreaper(Some(getpid())).unwrap();
    let mut server = with_workers(&[]).start().await;
    let status = |pid: i32| fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let mut processes =
        fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let spare = processes.find(|pid| status(*pid).contains(&format!("PPid:\t{}\n", server.pid()))).unwrap();
    let pid = Pid::from_raw(spare).unwrap();
    kill_process(pid, Signal::STOP).unwrap();
    eventually("the spare is stopped", async || status(spare).contains("(stopped)")).await;

    server.kill().await;
    eventually("the spare has exited", async || {
        matches!(waitpid(Some(pid), WaitOptions::NOHANG), Ok(Some(_)))
    })
    .await;
}
