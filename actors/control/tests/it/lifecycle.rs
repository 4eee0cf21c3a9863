use dormouse_core::ErrorCode;
use dormouse_store::BranchExt;
use dormouse_testkit::{OnStart, Verb};
use futures::future::join_all;
use tokio::time::sleep;

use crate::*;

#[tokio::test(start_paused = true)]
async fn a_branch_wakes_idles_sleeps_and_then_costs_nothing() {
    let (_bucket, node) = Node::first().await;
    let mut events = node.supervisor.events();
    let tasks = alive_tasks();
    assert_eq!(node.status("db").await.phase, Phase::Stopped);

    let handle = node.start("db").await.unwrap();
    counters(&handle).add(0).await.unwrap();
    sleep(IDLE * 3).await;
    let status = node.status("db").await;
    assert_eq!(
        (status.state, status.lease.unwrap().epoch.get(), status.head_lsn.unwrap().get()),
        (LifecycleState::Active, 1, 1)
    );

    drop(handle);
    sleep(IDLE - L).await;
    assert_eq!(node.status("db").await.state, LifecycleState::Idle);
    sleep(2 * L).await;
    assert_eq!(states(&mut events), "warming active idle stopping cold");
    assert_eq!((node.actors().await, node.supervisor.instances().len(), alive_tasks()), (0, 0, tasks));
    node.host.faults.take_requests();
    sleep(IDLE * 1000).await;
    assert_eq!(node.host.faults.take_requests(), []);

    let status = node.status("db").await;
    assert_eq!((status.state, status.lease, status.head_lsn.unwrap().get()), (LifecycleState::Cold, None, 1));
    assert_eq!((node.add("db").await, node.start("db").await.unwrap().epoch().get()), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_starts_share_one_warm_and_one_epoch() {
    let node = Node::join(&Node::first().await.0, |_| {}).await;
    node.host.faults.set_latency(L, None);
    let mut events = node.supervisor.events();
    let handles: Vec<_> =
        join_all((0..1000).map(|_| node.start("db"))).await.into_iter().map(Result::unwrap).collect();
    assert_eq!(states(&mut events), "warming active");
    assert!(handles.iter().all(|handle| handle.epoch().get() == 1 && handle.timing().cache_warm_ms == 40.0));
    assert_eq!(handles.iter().filter(|handle| !handle.coalesced()).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn start_and_status_of_an_awake_branch_make_no_request_and_each_use_restarts_the_idle_clock() {
    let (_bucket, node) = Node::first().await;
    node.add("db").await;
    for _ in 0..5 {
        sleep(IDLE - Duration::from_secs(1)).await;
        node.host.faults.take_requests();
        assert_eq!(node.start("db").await.unwrap().epoch().get(), 1);
        node.status("db").await;
        assert_eq!(node.host.faults.take_requests(), []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_database_that_does_not_exist_leaves_nothing_behind() {
    let (bucket, node) = Node::first().await;
    let objects = bucket.list("").await;
    let tasks = alive_tasks();
    for name in ["absent", "db/absent"] {
        assert_eq!(node.start(name).await.unwrap_err().code(), ErrorCode::NotFound);
        assert_eq!(node.supervisor.status(&target(name)).await.unwrap_err().code(), ErrorCode::NotFound);
    }
    settle().await;
    assert_eq!((bucket.list("").await, alive_tasks(), node.actors().await), (objects, tasks, 0));
    node.create("absent").await;
    assert_eq!(node.status("absent").await.last_error, None);
}

#[tokio::test(start_paused = true)]
async fn a_start_after_a_create_does_not_share_an_earlier_starts_not_found() {
    let (bucket, node) = Node::first().await;
    let gate = dormouse_testkit::Gate::default();
    let other = Node::join(&bucket, |_| {}).await;
    let slow = dormouse_testkit::Fault::StallReply(gate.clone());
    node.host.faults.once(dormouse_testkit::Verb::Get, "branches/new", slow);
    let late = async {
        gate.reached().await;
        other.create("new").await;
        tokio::join!(node.start("new"), async {
            settle().await;
            gate.open()
        })
        .0
    };
    let (early, late) = tokio::join!(node.start("new"), late);
    assert_eq!(early.unwrap_err().code(), ErrorCode::NotFound);
    late.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_connection_while_draining_cancels_the_stop() {
    let (_bucket, node) = Node::first().await;
    let _held = node.start("db").await.unwrap();
    let connect = async {
        sleep(Duration::from_secs(1)).await;
        assert_eq!(node.status("db").await.state, LifecycleState::Stopping);
        node.start("db").await.unwrap()
    };
    let (ended_in, handle) = tokio::join!(node.stop("db", StopMode::Gentle), connect);
    assert_eq!((ended_in, handle.epoch().get()), (LifecycleState::Active, 1));
    sleep(IDLE * 2).await;
    counters(&handle).add(0).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_connection_past_the_point_of_no_return_gets_a_fresh_warm() {
    let (_bucket, node) = Node::first().await;
    node.add("db").await;
    let flush = node.host.faults.stall(Verb::Put, "/layers/");
    let connect = async {
        flush.reached().await;
        let open_later = async {
            sleep(Duration::from_secs(1)).await;
            flush.open();
        };
        tokio::join!(node.start("db"), open_later).0.unwrap()
    };
    let (ended_in, handle) = tokio::join!(node.stop("db", StopMode::Gentle), connect);
    assert_eq!(
        (ended_in, handle.epoch().get(), counters(&handle).get(0).await),
        (LifecycleState::Cold, 2, Ok(1))
    );
}

#[tokio::test(start_paused = true)]
async fn no_start_is_lost_or_fails_however_it_races_with_a_stop_or_a_retirement() {
    let (bucket, _) = Node::first().await;
    let node = Node::join(&bucket, |options| options.idle_timeout = Duration::ZERO).await;
    for yields in 0..120 {
        assert_eq!(node.add("db").await, yields + 1);
        tokio::time::advance(Duration::from_millis(1)).await;
        for _ in 0..yields % 60 {
            tokio::task::yield_now().await;
        }
    }
    sleep(L).await;
    assert_eq!(node.actors().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_stop_while_warming_serves_the_waiters_first() {
    let (_bucket, node) = Node::first().await;
    node.engine.on_start(OnStart::Take(Duration::from_secs(2)));
    let stop = async {
        sleep(Duration::from_secs(1)).await;
        assert_eq!(node.status("db").await.phase, Phase::Booting);
        node.stop("db", StopMode::Gentle).await
    };
    assert_eq!(tokio::join!(node.add("db"), stop), (1, LifecycleState::Cold));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_releases_every_lease_and_refuses_what_is_queued() {
    let (bucket, _) = Node::first().await;
    let node = Node::join(&bucket, |options| options.max_concurrent_warms = 1).await;
    join_all(["warming", "queued"].map(|name| node.create(name))).await;
    let held = node.start("db").await.unwrap();
    counters(&held).add(0).await.unwrap();
    node.engine.on_start(OnStart::Take(Duration::from_secs(2)));
    let shut_down = async {
        sleep(Duration::from_secs(1)).await;
        node.supervisor.shutdown().await.unwrap();
    };
    let second = async {
        settle().await;
        node.start("queued").await
    };
    let (warming, queued, ()) = tokio::join!(node.start("warming"), second, shut_down);
    assert!(warming.is_ok() && queued.unwrap_err().retryable());
    for name in ["db", "warming", "queued"] {
        assert!(node.host.store.find(&target(name)).await.unwrap().record().clean);
    }
    assert!(node.start("db").await.unwrap_err().message().contains("shutting down"));
}

#[tokio::test(start_paused = true)]
async fn a_supervisor_that_is_dropped_leaves_no_task_and_no_lease() {
    let (bucket, node) = Node::first().await;
    node.add("db").await;
    drop(node);
    settle().await;
    assert_eq!(alive_tasks(), 0);
    assert!(bucket.host().await.store.find(&target("db")).await.unwrap().record().clean);
}
