//! The reconciler's lease.

use std::time::Duration;

use dormouse_store::{Election, StoreExt};
use dormouse_testkit::{Bucket, Fault, Gate, Verb};
use futures::future::join_all;

#[tokio::test(start_paused = true)]
async fn the_lease_is_given_back_ahead_of_requests_that_hang_after_an_outage() {
    let host = Bucket::memory().host().await;
    let cluster = host.store.cluster();
    let Election::Won(leadership) = cluster.elect(Duration::from_secs(600)).await.unwrap() else {
        panic!("nobody else has it")
    };
    host.faults.outage();
    for _ in 0..8 {
        assert!(join_all((0..8).map(|_| cluster.marks())).await.iter().all(Result::is_err));
    }
    host.faults.heal();
    host.faults.always(Verb::List, "awake", Fault::Stall(Gate::default()));
    let release = async {
        tokio::time::sleep(Duration::from_secs(2)).await;
        tokio::time::timeout(Duration::from_secs(1), leadership.release()).await
    };
    tokio::select! {
        _ = join_all((0..64).map(|_| cluster.marks())) => panic!("they hang"),
        released = release => released.expect("it does not wait for them").unwrap(),
    }
}
