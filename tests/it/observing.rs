//! Metrics, traces, events, and what keeps a branch awake.

use std::collections::BTreeMap;

use dormouse::{At, AwakeReason, LifecycleState, WakeCause};
use dormouse_testkit::{assert_listed, eventually};
use futures::TryStreamExt;
use serde_json::Value;

use crate::server::{Server, Setup, Signal};

pub async fn scrape(server: &Server) -> BTreeMap<String, f64> {
    let response = server.http.get(format!("{}/metrics", server.control_url)).send().await.unwrap();
    let page = response.text().await.unwrap();
    let series = page.lines().filter_map(|line| line.strip_prefix("dormouse_")?.rsplit_once(' '));
    series.map(|(name, value)| (name.to_owned(), value.parse().unwrap())).collect()
}

#[tokio::test]
async fn metrics_count_the_same_in_process_and_in_workers_and_name_no_database() {
    for launcher in ["in-process", "process"] {
        let server = Server::with_shop(&["--launcher", launcher, "--heartbeat-interval", "100ms"]).await;
        let before = scrape(&server).await;
        server.client.create_branch("shop", "pr-7", "main", At::Head).await.unwrap();
        for sql in ["CREATE TABLE t (v)", "INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (2)"] {
            server.sql("shop/main", sql).await;
        }
        server.client.stop("shop", "main").await.unwrap();
        server.sql("shop/main", "SELECT * FROM t").await;
        server.sql("shop/pr-7", "SELECT 1").await;
        server.client.delete_branch("shop", "pr-7", false).await.unwrap();
        server.until("shop", "main", LifecycleState::Idle).await;
        eventually("a lease is renewed", async || {
            scrape(&server).await["lease_renewals_total{outcome=\"ok\"}"] > 0.0
        })
        .await;

        let after = scrape(&server).await;
        assert!(after.keys().eq(before.keys()), "the series are fixed");
        for (series, value) in [
            ("instances{state=\"idle\"}", 1.0),
            ("wake_seconds_count", 3.0),
            ("wake_phase_seconds_bucket{le=\"+Inf\",phase=\"cache_warm\"}", 3.0),
            ("commit_seconds_count", 3.0),
            ("fencings_total", 1.0),
            ("wake_failures_total", 0.0),
            ("warm_queue_depth", 0.0),
            ("store_errors_total{action=\"write\"}", 0.0),
        ] {
            assert_eq!(after.get(series), Some(&value), "{series} with {launcher}: {after:?}");
        }
        for series in [
            "store_requests_total{action=\"write\"}",
            "cache_hits_total{tier=\"memory\"}",
            "commit_seconds_sum",
        ] {
            assert!(after[series] > before[series], "{series} with {launcher}");
        }
        let manual = include_str!("../../docs/reference/metrics.md");
        for series in after.keys() {
            let name = series.split('{').next().unwrap();
            let name =
                ["_bucket", "_sum", "_count"].iter().find_map(|part| name.strip_suffix(part)).unwrap_or(name);
            assert!(manual.contains(&format!("`dormouse_{name}`")), "{name} is not in the manual");
        }
    }
}

#[tokio::test]
async fn a_store_that_fails_shows_in_the_metrics() {
    let server = Server::with_shop(&[]).await;
    std::fs::rename(server.setup.path("store"), server.setup.path("moved")).unwrap();
    server.client.start("shop", "main").await.unwrap_err();
    let after = scrape(&server).await;
    assert!(
        after["store_errors_total{action=\"read\"}"] + after["store_errors_total{action=\"write\"}"] > 0.0
    );
    assert_eq!((after["wake_failures_total"], after["wake_seconds_count"]), (1.0, 0.0));
}

#[tokio::test]
async fn spans_follow_a_wake_from_the_request_to_the_store() {
    let server =
        Setup::new().env("DORMOUSE_LOG", "dormouse=debug").flags(&["--log-format", "json"]).start().await;
    server.client.create_database("shop").await.unwrap();
    server.sql("shop/main", "SELECT 1").await;
    let log = server.log();
    let lines = log
        .lines()
        .filter(|line| line.starts_with('{'))
        .filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let chain = |line: &Value| {
        let spans = line["spans"].as_array().into_iter().flatten().chain([&line["span"]]);
        Vec::from_iter(spans.filter_map(|span| span["name"].as_str())).join(" ")
    };
    let write = lines.into_iter().find(|line| {
        chain(line) == "request wake writer_start lease store" && line["span"]["action"] == "write"
    });
    let write = write.unwrap_or_else(|| panic!("{log}"));
    assert_eq!(
        (&write["span"]["key"], &write["spans"][1]["branch"]),
        (&"records/branches/shop/main".into(), &"shop/main".into())
    );
}

#[tokio::test]
async fn the_usage_of_a_branch_that_is_deleted_is_logged() {
    let server = Setup::new().env("DORMOUSE_LOG", "dormouse::usage=info").start().await;
    server.client.create_database("shop").await.unwrap();
    server.sql("shop/main", "CREATE TABLE t (v)").await;
    server.client.stop("shop", "main").await.unwrap();
    server.client.delete_database("shop").await.unwrap();
    assert!(
        ["deleted branch=shop/main", "wakes=1 commits=1"].iter().all(|words| server.log().contains(words)),
        "{}",
        server.log()
    );
}

#[tokio::test]
async fn status_names_what_woke_a_branch_and_what_holds_it() {
    for launcher in ["in-process", "process"] {
        let server = Server::with_shop(&["--launcher", launcher, "--idle-timeout", "1h"]).await;
        let status = async || server.client.status("shop", "main").await.unwrap();
        let mut stream = server.stream("shop/main");
        stream.execute("BEGIN").await.unwrap();
        let busy = status().await;
        assert_eq!(busy.woken_by, Some(WakeCause::Query));
        assert!(matches!(
            busy.awake_for[..],
            [AwakeReason::Work { count: 1, .. }, AwakeReason::Holds { count: 1, .. }]
        ));
        let shown = server.cli(&["status", "shop"]).await.ok();
        assert!(
            shown.contains("woken by   a query\nawake for  1 request or open transaction; 1 connection"),
            "{shown}"
        );

        stream.execute("COMMIT").await.unwrap();
        server.until("shop", "main", LifecycleState::Idle).await;
        assert!(matches!(
            status().await.awake_for[..],
            [AwakeReason::IdleTimeout { left_ms: 3_000_000..=3_600_000, .. }]
        ));
        server.cli(&["set", "shop", "idle_timeout=1ms", "warm_pool_size=1"]).await.ok();
        eventually("the pool keeps it", async || status().await.awake_for == [AwakeReason::WarmPool]).await;

        let cold = server.client.stop("shop", "main").await.unwrap();
        assert_eq!((cold.woken_by, cold.awake_for), (None, vec![]));
        server.cli(&["prewarm", "shop", "--for", "1h"]).await.ok();
        server.until("shop", "main", LifecycleState::Idle).await;
        let listed = server.client.instances().await.unwrap().remove(0);
        assert!(matches!(
            (listed.woken_by, &listed.awake_for[..]),
            (Some(WakeCause::Prewarm), [AwakeReason::Prewarm { .. }])
        ));
    }
}

#[tokio::test]
async fn events_stream_until_the_server_has_shut_down() {
    use LifecycleState::{Active, Cold, Stopping, Warming};
    let mut server = Server::with_shop(&["--idle-timeout", "1h"]).await;
    let events = server.client.events().await.unwrap();
    server.client.start("shop", "main").await.unwrap();
    server.signal(Signal::TERM);
    let mut events: Vec<_> = events.try_collect().await.unwrap();
    events.retain(|event| event.state != LifecycleState::Idle);
    assert_eq!(Vec::from_iter(events.iter().map(|event| event.state)), [Warming, Active, Stopping, Cold]);
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| event.timing.is_some())),
        [false, true, false, false]
    );
    assert_eq!(
        (events[1].target.to_string(), events[1].woken_by),
        ("shop/main".into(), Some(WakeCause::Start))
    );
    assert!(server.exit().await.success() && !server.log().contains("cut off"), "{}", server.log());
}

#[tokio::test]
async fn an_operator_finds_the_busiest_tenant_and_curbs_it() {
    const HEAVY: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000000) SELECT sum(i) FROM n";
    let server = Server::with_shop(&["--launcher", "process", "--idle-timeout", "1h"]).await;
    for db in ["aaa", "zzz"] {
        server.client.create_database(db).await.unwrap();
        server.client.start(db, "main").await.unwrap();
    }
    for _ in 0..3 {
        server.sql("shop/main", HEAVY).await;
    }
    let listed = server.cli(&["instances", "--limit", "1"]).await.ok();
    assert!(listed.lines().count() == 2 && listed.contains("\nshop/main "), "{listed}");

    server.cli(&["set", "shop", "access=read-only"]).await.ok();
    server.cli(&["sql", "shop", "CREATE TABLE t (v)"]).await.fails(1, &["shop/main is read-only"]);
    server.cli(&["set", "shop", "access=blocked"]).await.ok();
    assert_eq!(server.client.status("shop", "main").await.unwrap().state, LifecycleState::Cold);
    server.cli(&["sql", "shop", "SELECT 1"]).await.fails(1, &["shop/main is blocked", "access=read-write"]);
    assert_eq!(server.cli(&["usage", "shop", "--json"]).await.json()["branches"][0]["usage"]["wakes"], 1);
    server.cli(&["set", "shop", "access=read-write"]).await.ok();
    server.cli(&["sql", "shop", "CREATE TABLE t (v)"]).await.ok();
}

#[tokio::test]
async fn the_routes_are_those_that_are_listed() {
    let (_, spec) = Setup::new().start().await.call("GET", "/openapi.json", "").await;
    assert_listed(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/api/openapi.json"), &format!("{spec:#}\n"));
}
