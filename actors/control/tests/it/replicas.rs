use dormouse_store::StoreExt;
use dormouse_writer::{ActivityExt, Exit, Phase};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::replica::Cluster;
use crate::*;

#[tokio::test(start_paused = true)]
async fn replicas_that_race_for_a_branch_all_give_the_winners_endpoint() {
    let cluster = Cluster::new().await;
    let replicas = join_all((0..3).map(|_| cluster.replica())).await;
    replicas.iter().for_each(|replica| replica.host.faults.set_latency(L, None));
    let handles = join_all(replicas.iter().map(async |replica| replica.start("db").await.unwrap())).await;
    let found: Vec<_> =
        handles.iter().map(|handle| (handle.epoch().get(), handle.endpoint().unwrap())).collect();
    assert_eq!(found, [(1, found[0].1); 3]);
    assert_eq!(handles.iter().filter(|handle| handle.engine::<RunningCounters>().is_ok()).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn status_is_the_same_on_every_replica_and_a_stop_on_any_reaches_the_holder() {
    let cluster = Cluster::new().await;
    let replicas = join_all((0..3).map(|_| cluster.replica())).await;
    let agreed = async || {
        let statuses = join_all(replicas.iter().map(|replica| replica.status("db"))).await;
        let seen = |status: &InstanceStatus| (status.state, status.head_lsn, status.lease.clone());
        assert!(statuses.iter().all(|status| seen(status) == seen(&statuses[0])), "{statuses:#?}");
        statuses[0].state
    };
    replicas[0].add("db").await;
    assert_eq!(agreed().await, LifecycleState::Idle);
    let hold = replicas[1].start("db").await.unwrap();
    settle().await;
    assert_eq!(agreed().await, LifecycleState::Active);
    drop(hold);
    assert_eq!(
        replicas[2].supervisor.stop_anywhere(&target("db"), StopMode::Gentle).await,
        Ok(LifecycleState::Cold)
    );
    settle().await;
    assert_eq!(agreed().await, LifecycleState::Cold);
    assert!(replicas.iter().all(|replica| replica.supervisor.instances().is_empty()));
}

#[tokio::test(start_paused = true)]
async fn a_hold_on_another_replica_keeps_a_branch_awake_until_it_is_dropped() {
    let cluster = Cluster::new().await;
    let holder = cluster.replica().await;
    let other = cluster.replica().await;
    holder.add("db").await;
    let hold = other.start("db").await.unwrap();
    sleep(IDLE * 5).await;
    assert_eq!(holder.status("db").await.lease.unwrap().epoch.get(), 1);
    drop(hold);
    sleep(IDLE + Duration::from_secs(1)).await;
    assert_eq!((holder.actors().await, other.actors().await), (0, 0));
    assert_eq!(cluster.bucket.list("awake").await, []);
}

#[tokio::test(start_paused = true)]
async fn a_controller_stops_nothing_for_idleness_while_it_hears_no_reports() {
    let cluster = Cluster::new().await;
    let unsupervised = cluster.unsupervised_writer("db").await;
    let replica = cluster.replica_with(|options| options.idle_timeout = Duration::from_secs(2)).await;
    drop(replica.start("db").await.unwrap());
    sleep(Duration::from_secs(1)).await;
    // The report of this hold is lost, and the controller's idle timer runs out meanwhile.
    replica.network.set_silent(true);
    let hold = unsupervised.writer.activity().hold().unwrap();
    sleep(Duration::from_secs(4)).await;
    replica.network.set_silent(false);
    sleep(IDLE).await;
    assert_eq!(unsupervised.writer.activity().reports().borrow().phase, Phase::Open);

    drop(hold);
    let began = Instant::now();
    assert!(matches!(unsupervised.writer.ended().await, Exit::Released));
    assert_eq!(began.elapsed().as_secs(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_shuts_down_leaves_the_writers_of_others_running() {
    let cluster = Cluster::new().await;
    let unsupervised = cluster.unsupervised_writer("db").await;
    let replica = cluster.replica().await;
    let _hold = replica.start("db").await.unwrap();
    let began = Instant::now();
    replica.supervisor.shutdown().await.unwrap();
    assert!(began.elapsed() < Duration::from_millis(100));
    assert_eq!(unsupervised.counters.add(0).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_stop_on_a_replica_whose_writer_was_replaced_unawares_reaches_the_new_one() {
    let cluster = Cluster::new().await;
    let old = cluster.replica().await;
    let new = cluster.replica().await;
    old.add("db").await;
    let hooks = dormouse_store::NoHooks;
    new.host.store.catalog().delete_database(&target("db").db, &hooks).await.unwrap();
    new.create("db").await;
    new.add("db").await;
    assert_eq!(old.supervisor.stop_anywhere(&target("db"), StopMode::Force).await, Ok(LifecycleState::Cold));
    settle().await;
    assert_eq!(new.status("db").await.state, LifecycleState::Cold);
}
