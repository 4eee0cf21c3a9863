use dormouse_core::ErrorCode;
use dormouse_testkit::OnStart;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tokio_test::{assert_pending, assert_ready, task};

use crate::*;

#[tokio::test(start_paused = true)]
async fn slots_go_in_order_and_a_caller_that_gives_up_leaves_the_queue() {
    let admission = Admission::spawn(1, 10).await;
    let first = admission.enter().await.unwrap();
    let [second, mut third, mut fourth] = [(); 3].map(|()| task::spawn(admission.enter()));
    settle().await;
    assert_eq!(admission.queue_depth(), 3);

    drop((second, first));
    settle().await;
    assert_pending!(fourth.poll());
    drop(assert_ready!(third.poll()).unwrap());
    drop(fourth.await.unwrap());
    settle().await;
    assert_eq!((admission.queue_depth(), admission.slots_in_use()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn past_the_default_limit_the_answer_is_429_at_once() {
    const { assert!(SupervisorOptions::WARM_QUEUE_LIMIT > 10_000) };
    let admission = Admission::spawn(2, SupervisorOptions::WARM_QUEUE_LIMIT).await;
    let _waiting: Vec<_> = (0..SupervisorOptions::WARM_QUEUE_LIMIT + 2).map(|_| admission.enter()).collect();
    let began = Instant::now();
    assert_eq!(admission.enter().await.unwrap_err().code().http_status(), 429);
    assert_eq!(
        (began.elapsed(), admission.queue_depth()),
        (Duration::ZERO, SupervisorOptions::WARM_QUEUE_LIMIT)
    );
}

#[tokio::test(start_paused = true)]
async fn warms_are_bounded_and_first_come_first_served_and_queueing_is_not_against_the_deadline() {
    let limits = |options: &mut SupervisorOptions| {
        options.max_concurrent_warms = 2;
        options.warm_queue_limit = 6;
    };
    let node = Node::join(&Bucket::memory(), limits).await;
    let names: Vec<String> = (0..9).map(|number| format!("db{number}")).collect();
    join_all(names.iter().map(|name| node.create(name))).await;
    node.engine.on_start(OnStart::Take(Duration::from_secs(8)));
    let look = async {
        sleep(Duration::from_secs(1)).await;
        node.status("db0").await.warm_queue_depth
    };
    let (mut started, depth) = tokio::join!(join_all(names.iter().map(|name| node.start(name))), look);
    assert_eq!((started.pop().unwrap().unwrap_err().code(), depth), (ErrorCode::Overloaded, 6));
    let queued: Vec<_> =
        started.into_iter().map(|handle| handle.unwrap().timing().queued_ms as u64 / 1000).collect();
    assert_eq!(queued, [0, 0, 8, 8, 16, 16, 24, 24]);
}

#[tokio::test(start_paused = true)]
async fn a_start_that_is_dropped_at_any_point_leaks_nothing() {
    let (bucket, _) = Node::first().await;
    let node = Node::join(&bucket, |options| options.max_concurrent_warms = 1).await;
    node.create("slow").await;
    node.engine.on_start(OnStart::Take(Duration::from_secs(8)));
    assert!(timeout(L, node.start("slow")).await.is_err());
    for polls in 0..12 {
        let mut start = task::spawn(node.start("db"));
        for _ in 0..polls {
            assert_pending!(start.poll());
            tokio::task::yield_now().await;
        }
        drop(start);
        settle().await;
        assert_eq!(
            (node.supervisor.admission().queue_depth(), node.actors().await),
            (0, 1),
            "after {polls} polls"
        );
    }
    sleep(IDLE * 2).await;
    assert_eq!((node.supervisor.admission().slots_in_use(), node.actors().await), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_warms_is_spread_out_but_a_few_are_not_held() {
    let admission = Admission::spawn(128, 0).await;
    let began = tokio::time::Instant::now();
    let enter = async |_| (admission.enter().await.unwrap(), began.elapsed().as_millis());
    let admitted = futures::future::join_all((0..128).map(enter)).await;
    let by = |ms| admitted.iter().filter(|(_, waited)| *waited <= ms).count();
    assert_eq!([by(0), by(10), by(29)], [12, 52, 128]);
}
