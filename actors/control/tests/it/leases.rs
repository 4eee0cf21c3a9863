use dormouse_core::ErrorCode;
use dormouse_store::StoreExt;
use tokio::time::{Instant, sleep};

use crate::*;

#[tokio::test(start_paused = true)]
async fn a_controller_is_rebuilt_from_the_store_alone_and_waits_out_a_silent_holder_with_no_slot() {
    let (bucket, dead) = Node::first().await;
    dead.add("db").await;
    dead.host.faults.freeze();

    let tight = |options: &mut SupervisorOptions| {
        options.warm_deadline = Duration::from_secs(1);
        options.max_concurrent_warms = 1;
    };
    let node = Node::join(&bucket, tight).await;
    node.create("other").await;
    let began = Instant::now();
    let other = async {
        sleep(Duration::from_secs(1)).await;
        node.add("other").await;
        began.elapsed()
    };
    assert_eq!(tokio::join!(node.add("db"), other), (2, Duration::from_secs(1)));
    assert_eq!(began.elapsed(), TTL);
}

#[tokio::test(start_paused = true)]
async fn of_two_controllers_that_race_one_wins_and_the_other_names_it() {
    let (bucket, first) = Node::first().await;
    let second = Node::join(&bucket, |_| {}).await;
    for node in [&first, &second] {
        node.host.faults.set_latency(L, None);
    }
    let just_after = async {
        sleep(L / 4).await;
        second.start("db").await
    };
    let (won, lost) = tokio::join!(first.start("db"), just_after);
    let won = won.unwrap();
    let lost = lost.unwrap_err();
    assert_eq!((won.epoch().get(), lost.code()), (1, ErrorCode::HeldElsewhere));
    assert!(
        lost.message().contains(first.host.store.leases().holder())
            && lost.message().contains("http://127.0.0.1:1"),
        "{lost}"
    );
    let status = second.status("db").await;
    assert_eq!(
        (status.state, status.lease.unwrap().holder.as_str()),
        (LifecycleState::Active, first.host.store.leases().holder())
    );
}

#[tokio::test(start_paused = true)]
async fn a_live_holder_with_no_endpoint_is_an_error_at_once() {
    let (bucket, node) = Node::first().await;
    let _embedded = bucket.host().await.start(Counters::new(), "db").await.unwrap();
    let began = Instant::now();
    assert_eq!(
        (node.start("db").await.unwrap_err().code(), began.elapsed()),
        (ErrorCode::HeldElsewhere, Duration::ZERO)
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiting_start_is_served_soon_after_the_holder_releases() {
    let (bucket, first) = Node::first().await;
    let second = Node::join(&bucket, |_| {}).await;
    first.add("db").await;
    let began = Instant::now();
    let release = async {
        sleep(Duration::from_secs(1)).await;
        first.stop("db", StopMode::Gentle).await
    };
    assert_eq!(tokio::join!(second.add("db"), release).0, 2);
    assert!(began.elapsed() <= Duration::from_millis(1250));
}
