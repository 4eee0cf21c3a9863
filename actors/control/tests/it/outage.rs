use dormouse_core::ErrorCode;
use dormouse_testkit::{Fault, Verb};
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until};

use crate::*;

const DATABASES: u32 = 100;
const OUTAGE: Duration = Duration::from_secs(15);

/// Refuses every request during the outage, and afterwards those beyond `cap` a second.
fn push_back(node: &Node, outage_ends: Instant, cap: usize) {
    let mut tenth = 0;
    let mut taken = 0;
    node.host.faults.inject(move |_| {
        let Some(since) = Instant::now().checked_duration_since(outage_ends) else {
            return Some(Fault::Fail);
        };
        if tenth != since.as_millis() / 100 {
            tenth = since.as_millis() / 100;
            taken = 0;
        }
        taken += 1;
        (taken > cap / 10).then_some(Fault::Fail)
    });
}

/// Commits every two seconds, and gives the time of its last error.
async fn client(node: &Node, number: u32, until: Instant) -> Option<Instant> {
    let interval = Duration::from_secs(2);
    let mut last_error = None;
    sleep(interval * number / DATABASES).await;
    while Instant::now() < until {
        let next = Instant::now() + interval;
        let commit = async { counters(&node.start(&format!("db{number}")).await?).add(0).await };
        if commit.await.is_err() {
            last_error = Some(Instant::now());
        }
        sleep_until(next).await;
    }
    last_error
}

#[tokio::test(start_paused = true)]
async fn an_outage_brings_no_storm_of_requests_and_errors_end_soon_after_it() {
    let (_bucket, node) = Node::first().await;
    for number in 0..DATABASES {
        node.create(&format!("db{number}")).await;
    }
    node.host.faults.set_latency(L, None);
    let requests_a_second = async |time: Duration| {
        node.host.faults.take_requests();
        sleep(time).await;
        node.host.faults.take_requests().len() / time.as_secs() as usize
    };
    let outage_ends = Instant::now() + 2 * TTL + OUTAGE;
    let store = async {
        sleep(TTL).await;
        let usual = requests_a_second(TTL).await;
        push_back(&node, outage_ends, 2 * usual);
        (usual, requests_a_second(OUTAGE).await)
    };
    let clients = join_all((0..DATABASES).map(|number| client(&node, number, outage_ends + 3 * TTL)));
    let ((usual, during), last_errors) = tokio::join!(store, clients);
    let recovery = last_errors.into_iter().flatten().max().unwrap().saturating_duration_since(outage_ends);
    assert!(during <= 2 * usual, "{during} a second, against {usual}");
    assert!(recovery <= Duration::from_secs(5), "{recovery:?}");
}

#[tokio::test(start_paused = true)]
async fn a_fleet_that_outgrows_its_stores_write_rate_wakes_and_loses_no_lease() {
    const FLEET: usize = 600;
    let bucket = Bucket::memory();
    let node = Node::join(&bucket, |options| options.warm_deadline = 6 * TTL).await;
    for number in 0..FLEET {
        node.create(&format!("db{number}")).await;
    }
    node.host.faults.set_latency(L, None);
    // Heartbeats of their own would need 240 a second.
    push_back(&node, Instant::now(), 100);
    let wake = async |number| node.start(&format!("db{number}")).await;
    let held: Vec<_> = stream::iter(0..FLEET).map(wake).buffered(64).try_collect().await.unwrap();
    sleep(3 * TTL).await;
    node.host.faults.take_requests();
    sleep(TTL).await;
    assert_eq!(node.host.faults.take_requests().len(), 4);
    for instance in &held {
        assert_eq!((counters(instance).add(0).await.unwrap(), instance.epoch().get()), (1, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_renewal_of_the_host_stops_the_new_writes_of_all_its_writers() {
    let (_bucket, node) = Node::first().await;
    node.create("other").await;
    let held = [node.start("db").await.unwrap(), node.start("other").await.unwrap()];
    sleep(TTL + L).await;
    node.host.faults.always(Verb::Put, "records/hosts", Fault::Fail);
    sleep(TTL * 6 / 10).await;
    for instance in &held {
        assert_eq!(counters(instance).add(0).await.unwrap_err().code(), ErrorCode::Unavailable);
    }
    node.host.faults.heal();
    sleep(TTL).await;
    for instance in &held {
        assert_eq!(counters(instance).add(0).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sparse_commit_costs_little_more_than_its_own_write() {
    const COMMITS: usize = 1280;
    let (_bucket, node) = Node::first().await;
    node.create("other").await;
    let held = [node.start("db").await.unwrap(), node.start("other").await.unwrap()];
    node.host.faults.take_requests();
    for _ in 0..COMMITS {
        counters(&held[0]).add(0).await.unwrap();
        sleep(Duration::from_secs(10)).await;
    }
    let writes =
        node.host.faults.take_requests().iter().filter(|request| request.is(Verb::Put, "db/")).count();
    println!("{writes} writes");
    assert!(writes < COMMITS * 106 / 100, "{writes}");
}

#[tokio::test(start_paused = true)]
async fn writers_that_share_a_heartbeat_bear_as_slow_a_store_as_a_lone_one() {
    let (_bucket, node) = Node::first().await;
    node.create("other").await;
    let held = [node.start("db").await.unwrap(), node.start("other").await.unwrap()];
    node.host.faults.set_latency(TTL * 3 / 10, None);
    // Enough for some flushes, which the branch's own record must list.
    for count in 1..=300 {
        assert_eq!(counters(&held[0]).add(0).await.unwrap(), count);
    }
    assert_eq!(counters(&held[1]).add(0).await.unwrap(), 1);
}
