//! Handoffs and drains of real SQLite, through the real binary.

use std::fs;

use dormouse::{Blocker, InstanceStatus, ScaleState};
use dormouse_testkit::eventually;
use serde_json::{Value, json};

use crate::load::Load;
use crate::server::{Server, Setup, Signal};

const SHOP: &str = "shop/main";

impl Server {
    pub async fn status_when(
        &self,
        db: &str,
        what: &str,
        holds: impl Fn(&InstanceStatus) -> bool,
    ) -> InstanceStatus {
        let mut last = None;
        let is_reached = async || {
            let status = self.client.status(db, "main").await.unwrap();
            holds(last.insert(status))
        };
        eventually(what, is_reached).await;
        last.unwrap()
    }

    pub async fn runs_as(&self, db: &str, profile: &str) -> InstanceStatus {
        self.status_when(db, profile, |it| it.current_profile.as_deref() == Some(profile)).await
    }

    /// Asks for `profile`, and waits until status says that this postpones it.
    pub async fn postponed(&self, db: &str, profile: &str, blocker: Blocker) {
        self.client.scale(db, "main", profile).await.unwrap();
        let status = self.status_when(db, &blocker.to_string(), |it| it.postponed_by == Some(blocker)).await;
        assert_eq!((status.scale_state, status.freeze_new_checkouts), (ScaleState::Postponed, false));
    }
}

#[tokio::test]
async fn ten_handoffs_fail_no_query_and_a_stream_keeps_its_state() {
    let run = async |launcher| {
        let setup = Setup::new().flags(&["--launcher", launcher]);
        let server = setup.start().await;
        let alone = setup.gateway(&[&server]).await;
        let gateway = if launcher == "process" { &alone } else { &server };
        let load = Load::new(gateway, &["shop"]).await;
        let mut stream = gateway.stream(SHOP);
        stream.execute("PRAGMA foreign_keys = OFF").await.unwrap();
        let handoffs = async {
            for (profile, cache) in [("large", "-65536"), ("small", "-2048")].repeat(5) {
                let said = server.cli(&["scale", "shop", profile, "--wait"]).await.ok();
                assert_eq!(said.trim(), format!("shop/main runs as {profile}"));
                assert_eq!(stream.execute("PRAGMA foreign_keys").await.unwrap(), [["0"]]);
                assert_eq!(stream.execute("SELECT * FROM pragma_cache_size").await.unwrap(), [[cache]]);
                load.wait_for_writes().await;
            }
        };
        load.during(gateway, handoffs).await;
        assert_eq!(load.failures.take(), [] as [Value; 0]);
        assert_eq!(server.runs_as("shop", "small").await.lease.unwrap().epoch.get(), 11);
        load.verify(gateway).await;
    };
    tokio::join!(run("in-process"), run("process"));
}

#[tokio::test]
async fn each_blocker_postpones_a_handoff_until_it_is_gone() {
    let server = Server::with_shop(&["--launcher", "process", "--transaction-timeout", "60s"]).await;
    let mut stream = server.stream(SHOP);
    for (begin, end, blocker, profile) in [
        ("BEGIN", "COMMIT", Blocker::IdleInTransaction, "medium"),
        ("CREATE TEMP TABLE t (x)", "DROP TABLE t", Blocker::PinnedConnection, "large"),
    ] {
        stream.execute(begin).await.unwrap();
        server.postponed("shop", profile, blocker).await;
        let shown = server.cli(&["status", "shop"]).await.ok();
        assert!(shown.contains(&format!("to {profile}: postponed by {blocker}")));
        assert_eq!(server.sql(SHOP, "SELECT 1").await, [["1"]]);
        stream.execute(end).await.unwrap();
        server.runs_as("shop", profile).await;
    }
    let endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n";
    let postponed = async {
        server.until("shop", "main", dormouse::LifecycleState::Active).await;
        server.postponed("shop", "small", Blocker::LongTransaction).await;
    };
    tokio::select! { () = postponed => {}, ended = stream.execute(endless) => panic!("{ended:?}") }
    server.runs_as("shop", "small").await;
}

#[tokio::test]
async fn a_handoff_whose_controller_is_killed_leaves_its_writer_and_is_finished_by_the_next() {
    let setup = Setup::new().flags(&["--launcher", "process", "--no-gateway"]).fixed_address();
    let mut server = setup.start().await;
    let gateway = setup.gateway(&[&server]).await;
    let load = Load::new(&gateway, &["shop"]).await;
    let mut pinned = gateway.stream(SHOP);
    pinned.execute("CREATE TEMP TABLE pin (x)").await.unwrap();
    let outage = async {
        server.postponed("shop", "large", Blocker::PinnedConnection).await;
        server.kill().await;
        pinned.execute("DROP TABLE pin").await.unwrap();
        load.wait_for_writes().await;
        let server = setup.start().await;
        assert_eq!(server.runs_as("shop", "large").await.lease.unwrap().epoch.get(), 2);
        server
    };
    let _server = load.during(&gateway, outage).await;
    assert_eq!(load.failures.take(), [] as [Value; 0]);
    load.verify(&gateway).await;
}

#[tokio::test]
async fn a_drain_moves_workers_to_another_replica_or_onto_the_new_binary() {
    let setup = Setup::new().flags(&["--launcher", "process"]).installed();
    let mut one = setup.start().await;
    let gateway = setup.gateway(&[&one]).await;
    let load = Load::new(&gateway, &["a", "b"]).await;
    let programs =
        || setup.workers().into_iter().map(|it| fs::read_link(format!("/proc/{}/exe", it.pid())).ok());
    let drains = async {
        let upgraded = setup.install();
        assert!(programs().all(|program| program.as_ref() != Some(&upgraded)));
        assert!(one.cli(&["drain", "--wait"]).await.ok().starts_with("Drained. There is no other replica"));
        eventually("both run the new one", async || {
            programs().eq([Some(upgraded.clone()), Some(upgraded.clone())])
        })
        .await;
        assert_eq!(one.call("DELETE", "/v1/drain", "").await.0, 204);

        let two = setup.clone().flags(&["--cache-dir", "other"]).start().await;
        let before = setup.workers();
        eventually("it finds the other", async || {
            one.call("POST", "/v1/drain", "").await.1["other_replicas"] == 1
        })
        .await;
        assert!(
            one.cli(&["drain", "--wait"]).await.ok().starts_with("Drained. Writers go to 1 other replica")
        );
        eventually("the old workers are gone", async || before.iter().all(|it| !it.exists())).await;
        // The gateway knows only the first controller, and needs it until it has found the new writers.
        load.wait_for_writes().await;
        one.signal(Signal::TERM);
        assert!(one.exit().await.success());
        assert_eq!(two.client.instances().await.unwrap().len(), 2);
        two
    };
    let _two = load.during(&gateway, drains).await;
    assert_eq!(load.failures.take(), [] as [Value; 0]);
    load.verify(&gateway).await;
}

#[tokio::test]
async fn with_no_manual_control_a_branch_still_wakes_scales_and_sleeps_by_itself() {
    let config = "manual_control = false\nidle_timeout = \"500ms\"\ndefault_profile = \"tiny\"\n\n\
                  [profiles.tiny]\nmemory = \"64MiB\"\ncpus = 0.01\n";
    let setup = Setup::new().flags(&["--config", "dormouse.toml", "--launcher", "process"]);
    fs::write(setup.path("dormouse.toml"), config).unwrap();
    let server = setup.start().await;
    server.client.create_database("shop").await.unwrap();
    for (route, body) in [("start", ""), ("stop", ""), ("scale", r#"{"profile": "large"}"#)] {
        assert_eq!(server.call("POST", &format!("/v1/db/shop/main/{route}"), body).await.0, 403);
    }
    assert!(server.cli(&["set", "shop", "max_profile=small"]).await.ok().ends_with("  max_profile=small\n"));
    let work = async {
        loop {
            let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 100000) SELECT max(i) FROM n";
            assert_eq!(server.sql(SHOP, sql).await, [["100000"]]);
        }
    };
    tokio::select! { _ = server.runs_as("shop", "small") => {}, () = work => {} }
    server
        .status_when("shop", "it sleeps", |it| {
            it.lease.is_none() && it.target_profile.as_deref() == Some("tiny")
        })
        .await;
}

#[tokio::test]
async fn prewarm_and_scale_answer_as_documented_and_bad_input_is_refused() {
    let server = Server::with_shop(&["--idle-timeout", "0s"]).await;
    let (code, status) = server.call("POST", "/v1/db/shop/main/scale", r#"{"profile": "medium"}"#).await;
    assert_eq!((code, &status["state"], &status["target_profile"]), (202, &json!("cold"), &json!("medium")));
    server.cli(&["scale", "shop", "huge"]).await.fails(1, &["no profile \"huge\"", "medium"]);
    server.cli(&["set", "shop", "keep_warm=1m"]).await.fails(2, &["keep_warm_ping"]);

    let output = server.cli(&["prewarm", "missing", "shop", "--for", "1h"]).await;
    assert_eq!(output.stdout, "shop/main is awake, and will not sleep for 1h\n");
    output.fails(1, &["missing"]);
    server.until("shop", "main", dormouse::LifecycleState::Idle).await;
    let (code, branch) = server
        .call("PATCH", "/v1/db/shop/branches/main", r#"{"warm_pool_size": 2, "idle_timeout": "1m"}"#)
        .await;
    assert_eq!(
        (code, &branch["warm_pool_size"], &branch["idle_timeout_ms"]),
        (200, &json!(2), &json!(60_000))
    );
    assert!(branch["warm_until"].is_string());

    for (flag, value, words) in [
        ("--profiles", "big.cpus=8", ["big", "memory"]),
        ("--profiles", "large.memory=1MiB", ["large", "below its memory"]),
        ("--profiles", "large.cpu=8", ["large.cpu", "cpus"]),
        ("--default-profile", "big", ["--default-profile", "small, medium, large"]),
    ] {
        Setup::new().flags(&[flag, value]).refused().await.fails(2, &words);
    }
}
