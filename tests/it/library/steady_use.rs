//! What the control plane hears of a branch that is in use, and what a start is told of its wait.

use dormouse::LifecycleEvent;
use dormouse::LifecycleState::{self, *};
use dormouse_testkit::OnStart;
use futures::future::join_all;
use tokio::sync::broadcast::Receiver;
use tokio::time::{Instant, sleep};

use super::cluster::*;
use super::*;

fn states(events: &mut Receiver<LifecycleEvent>) -> Vec<LifecycleState> {
    std::iter::from_fn(|| events.try_recv().ok()).map(|event| event.state).collect()
}

#[tokio::test(start_paused = true)]
async fn steady_use_at_any_rate_makes_no_events_and_the_branch_still_sleeps_on_time() {
    for (gap_ms, uses) in [(1, 2000), (300, 200), (20_000, 20)] {
        let (_cluster, node) = Cluster::new(|it| it).await;
        let mut events = node.controller.events();
        for _ in 0..uses {
            sleep(Duration::from_millis(gap_ms)).await;
            node.add("db").await;
        }
        sleep_secs(0.001).await;
        assert_eq!(states(&mut events), [Warming, Active, Idle, Active], "{gap_ms} ms apart");
        assert_eq!((node.status("db").await.state, node.controller.instances()[0].state), (Idle, Idle));

        sleep_secs(29.9).await;
        assert!(!node.is_cold("db").await);
        sleep_secs(0.5).await;
        assert_eq!(states(&mut events), [Idle, Stopping, Cold], "{gap_ms} ms apart");
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_watches_a_writer_elsewhere_hears_nothing_of_its_steady_use() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let watcher = cluster.join(|it| it).await;
    node.add("db").await;
    watcher.add("db").await;
    let mut events = watcher.controller.events();
    for _ in 0..2000 {
        sleep_secs(0.005).await;
        node.add("db").await;
    }
    let heard = states(&mut events);
    assert!(heard.len() <= 4, "{heard:?}");
}

#[tokio::test(start_paused = true)]
async fn a_branch_between_its_queries_makes_room_for_a_client_at_once() {
    let (_cluster, node) = Cluster::new(|it| it.max_instances(1)).await;
    node.controller.create_database("other").await.unwrap();
    for _ in 0..3 {
        sleep_secs(10.0).await;
        node.add("db").await;
    }
    let began = Instant::now();
    node.add("other").await;
    assert!(began.elapsed() < 15 * L, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn each_start_is_told_what_it_waited_whenever_it_joined() {
    let (cluster, node) = Cluster::new(|it| it.max_concurrent_warms(1)).await;
    node.controller.create_database("first").await.unwrap();
    cluster.engine.on_start(OnStart::Take(Duration::from_secs(2)));
    let start = async |db, after: f64| {
        sleep_secs(after).await;
        let began = Instant::now();
        let timing = node.hold(db).await.timing();
        assert!((timing.total_ms() - began.elapsed().as_secs_f64() * 1000.0).abs() < 0.01, "{timing:?}");
        (timing.queued_ms / 500.0).round() as u32
    };
    let starts = [start("first", 0.0), start("db", 0.5), start("db", 1.5), start("db", 3.0)];
    assert_eq!(join_all(starts).await, [0, 3, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn the_queues_depth_counts_a_herd_from_its_first_moment() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let names = Vec::from_iter((0..500).map(|number| format!("db{number}")));
    let twice = names.iter().chain(&names);
    let mut starts =
        Vec::from_iter(twice.map(|db| {
            tokio_test::task::spawn(tokio::task::unconstrained(node.controller.start(db, "main")))
        }));
    assert!(starts.iter_mut().all(|start| start.poll().is_pending()));
    let admission = node.controller.supervisor().admission();
    assert_eq!(admission.queue_depth(), 500);
    drop(starts);
    sleep_secs(1.0).await;
    assert_eq!(admission.queue_depth(), 0);
}
