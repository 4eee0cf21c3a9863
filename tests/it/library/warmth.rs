//! What keeps a branch awake, wakes it early, or stops it early.

use dormouse::{At, LifecycleState};
use dormouse_testkit::OnStart;
use tokio::time::Instant;

use super::cluster::*;
use super::*;

const MINUTE: Duration = Duration::from_secs(60);

async fn create(node: &Node, databases: &[&str]) {
    for db in databases {
        node.controller.create_database(*db).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_branchs_own_idle_timeout_holds_on_any_replica_and_for_a_writer_that_is_idle_already() {
    let (cluster, node) = Cluster::new(|it| it).await;
    node.set("db", "idle_timeout", "5m").await;
    let other = cluster.join(|it| it).await;
    other.add("db").await;
    sleep_secs(299.0).await;
    assert!(!node.is_cold("db").await);
    sleep_secs(2.0).await;
    assert!(node.is_cold("db").await);

    other.add("db").await;
    sleep_secs(60.0).await;
    node.set("db", "idle_timeout", "none").await;
    sleep_secs(0.5).await;
    assert!(node.is_cold("db").await);
}

#[tokio::test(start_paused = true)]
async fn the_most_recently_used_branches_of_each_database_outlive_their_timeout() {
    let (_cluster, node) = Cluster::new(|it| it.warm_pool_size(1)).await;
    create(&node, &["none", "other"]).await;
    node.set("db", "warm_pool_size", "2").await;
    node.set("none", "warm_pool_size", "0").await;
    for branch in ["a", "b", "c"] {
        node.controller.create_branch("db", branch, "main", At::Head).await.unwrap();
    }
    for target in ["db/c", "db/a", "db/b", "none", "other"] {
        node.add(target).await;
    }
    sleep_secs(3600.0).await;
    assert_eq!(node.awake(), "db/a,db/b,other/main");
    node.add("db/a").await;
    node.add("db").await;
    sleep_secs(3600.0).await;
    assert_eq!(node.awake(), "db/a,db/main,other/main");
}

#[tokio::test(start_paused = true)]
async fn a_ping_keeps_a_branch_awake_and_wakes_it_after_a_restart() {
    let (cluster, node) = Cluster::new(|it| it).await;
    node.set("db", "keep_warm_ping", "5m").await;
    sleep_secs(3600.0).await;
    assert_eq!(node.status("db").await.lease.unwrap().epoch.get(), 1);
    node.controller.shutdown().await.unwrap();
    let node = cluster.join(|it| it).await;
    sleep_secs(301.0).await;
    assert_eq!(node.awake(), "db/main");

    node.set("db", "keep_warm_ping", "off").await;
    sleep_secs(601.0).await;
    assert_eq!((node.awake().as_str(), cluster.bucket.list("due").await), ("", vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_prewarm_lasts_its_time_across_a_restart() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let status = node.controller.prewarm("db", "main", 10 * MINUTE).await.unwrap();
    assert_eq!(status.state, LifecycleState::Idle);
    node.controller.prewarm("db", "main", MINUTE).await.unwrap();
    sleep_secs(200.0).await;
    assert_eq!(node.awake(), "db/main");
    node.controller.shutdown().await.unwrap();
    let node = cluster.join(|it| it).await;
    sleep_secs(390.0).await;
    assert_eq!(node.awake(), "db/main");
    sleep_secs(15.0).await;
    assert_eq!(node.awake(), "");
}

#[tokio::test(start_paused = true)]
async fn a_schedule_warms_a_branch_at_each_time_and_costs_nothing_between() {
    // The clock starts at midnight.
    let (_cluster, node) = Cluster::new(|it| it).await;
    node.try_set("db", &[("prewarm_schedule", "30 * * * *"), ("prewarm_for", "5m")]).await.unwrap();
    for _ in 0..2 {
        node.faults.take_requests();
        sleep_secs(29.5 * 60.0).await;
        assert!(node.faults.take_requests().iter().all(|request| !request.key.contains("db")));
        for (seconds, awake) in [(0.0, ""), (32.0, "db/main"), (295.0, "db/main"), (5.0, ""), (1498.0, "")] {
            sleep_secs(seconds).await;
            assert_eq!(node.awake(), awake);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_prewarm_never_delays_a_client() {
    for limit in [ControllerBuilder::max_concurrent_warms, ControllerBuilder::max_instances] {
        let (cluster, node) = Cluster::new(|it| limit(it, 1)).await;
        create(&node, &["a", "b", "joined"]).await;
        cluster.engine.on_start(OnStart::Take(Duration::from_secs(5)));
        let prewarm = async |db| {
            node.controller.prewarm(db, "main", 10 * MINUTE).await.unwrap();
        };
        let clients = async {
            for db in ["db", "joined"] {
                sleep_secs(1.0).await;
                let began = Instant::now();
                node.add(db).await;
                assert!(began.elapsed() < Duration::from_secs(5) + 10 * L, "{db}: {:?}", began.elapsed());
            }
        };
        tokio::join!(prewarm("a"), prewarm("b"), prewarm("joined"), clients);
        node.controller.stop("joined", "main").await.unwrap();
        sleep_secs(15.0).await;
        assert!(node.status("a").await.lease.is_some() || node.status("b").await.lease.is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn at_the_cap_a_start_that_will_be_refused_stops_nobody() {
    let (_cluster, node) = Cluster::new(|it| it.max_instances(1)).await;
    create(&node, &["blocked"]).await;
    let block = dormouse::BranchUpdate::default().access(Some(dormouse::Access::Blocked));
    node.controller.update_branch("blocked", "main", block).await.unwrap();
    node.add("db").await;
    sleep_secs(1.0).await;
    for (db, branch) in [("blocked", "main"), ("db", "absent")] {
        node.controller.start(db, branch).await.unwrap_err();
        sleep_secs(1.0).await;
        assert_eq!(node.awake(), "db/main");
    }
}

#[tokio::test(start_paused = true)]
async fn at_the_cap_the_longest_idle_is_stopped_and_with_none_idle_a_start_queues() {
    let (_cluster, node) = Cluster::new(|it| it.max_instances(2)).await;
    create(&node, &["a", "b"]).await;
    for (db, awake) in
        [("db", "db/main"), ("a", "a/main,db/main"), ("db", "a/main,db/main"), ("b", "b/main,db/main")]
    {
        node.add(db).await;
        sleep_secs(1.0).await;
        assert_eq!(node.awake(), awake);
    }
    let db_hold = node.hold("db").await;
    let b_hold = node.hold("b").await;
    let release = async {
        sleep_secs(100.0).await;
        assert_eq!(node.status("a").await.state, LifecycleState::Warming);
        // A handoff keeps its instance permit.
        node.controller.scale("db", "main", "large").await.unwrap();
        sleep_secs(5.0).await;
        assert_eq!(node.status("db").await.current_profile.unwrap(), "large");
        drop(b_hold);
        Instant::now()
    };
    let (count, released) = tokio::join!(node.add("a"), release);
    assert_eq!((count, node.awake().as_str()), (2, "a/main,db/main"));
    assert!(released.elapsed() < Duration::from_secs(1));

    drop(db_hold);
    let counts =
        futures::future::join_all(["a", "b", "db"].repeat(20).into_iter().map(|db| node.add(db))).await;
    assert_eq!((counts.len(), node.controller.instances().len()), (60, 2));
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_timeout_learns_across_sleeps_and_replicas_and_stays_within_its_bounds() {
    let (cluster, node) = Cluster::new(|it| it.lease_ttl(10 * MINUTE)).await;
    let other = cluster.join(|it| it.lease_ttl(10 * MINUTE)).await;
    node.set("db", "adaptive_idle_timeout", "5s..10m").await;
    for turn in 0..20 {
        assert_eq!([&node, &other][turn % 2].hold("db").await.epoch().get(), 4.min(turn as u64 + 1));
        sleep_secs(240.0).await;
    }
    for _ in 0..32 {
        node.add("db").await;
        sleep_secs(601.0).await;
        assert!(node.is_cold("db").await);
        sleep_secs(3600.0).await;
    }
    node.add("db").await;
    sleep_secs(4.0).await;
    assert!(!node.is_cold("db").await);
    sleep_secs(2.0).await;
    assert!(node.is_cold("db").await);
}

#[tokio::test(start_paused = true)]
async fn a_bad_setting_is_refused_with_its_cure_and_changes_nothing() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let before = node.controller.create_branch("db", "b", "main", At::Head).await.unwrap();
    for (key, value, cure) in [
        ("idle_timout", "5s", "idle_timeout"),
        ("adaptive_idle_timeout", "true", "5s..15m"),
        ("adaptive_idle_timeout", "1h..5s", "least first"),
        ("keep_warm_ping", "0s", "such as 1m"),
        ("warm_pool_size", "1", "its branch main"),
        ("warm_pool_size", "-1", "such as 2"),
        ("prewarm_schedule", "every day", "MON-FRI"),
        ("prewarm_for", "0s", "such as 10m"),
        ("max_profile", "huge", "small, medium, large"),
    ] {
        let refusal = node.try_set("db/b", &[("protected", "true"), (key, value)]).await.unwrap_err();
        assert!(refusal.message().contains(cure), "{key}: {refusal}");
    }
    assert_eq!(node.controller.branch("db", "b").await.unwrap(), before);
}
