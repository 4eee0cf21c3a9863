use dormouse_core::ErrorCode;
use dormouse_store::BranchExt;
use dormouse_testkit::OnStart;
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::*;

#[tokio::test(start_paused = true)]
async fn a_crash_in_warming_gives_each_waiter_the_cause_and_frees_the_lease() {
    for (behaviour, code, cause) in [
        (OnStart::Fail, ErrorCode::Crashed, "told to fail"),
        (OnStart::Panic, ErrorCode::Crashed, "told to panic"),
        (OnStart::Take(TTL * 9), ErrorCode::WarmTimeout, "db/main did not warm in 10s"),
    ] {
        let (_bucket, node) = Node::first().await;
        node.host.faults.set_latency(L, None);
        node.engine.on_start(behaviour);
        for error in join_all((0..3).map(|_| node.start("db"))).await.into_iter().map(Result::unwrap_err) {
            assert!(error.code() == code && error.message().contains(cause), "{error}");
        }
        assert_eq!(node.host.store.find(&target("db")).await.unwrap().record().lease, None);
        let status = node.status("db").await;
        assert_eq!(
            (status.state, status.phase, node.supervisor.admission().slots_in_use()),
            (LifecycleState::Cold, Phase::Error, 0)
        );
        assert!(status.last_error.unwrap().contains(cause));

        node.engine.on_start(OnStart::Work);
        assert_eq!((node.add("db").await, node.status("db").await.last_error), (1, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_restore_that_reports_progress_may_outlast_the_deadline_and_the_lease() {
    let (_bucket, node) = Node::first().await;
    node.engine.on_start(OnStart::Restore(60));
    assert_eq!(node.add("db").await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_warm_that_is_stuck_in_the_store_times_out_and_status_still_answers() {
    let (bucket, _) = Node::first().await;
    let node = Node::join(&bucket, |options| options.warm_deadline = Duration::from_secs(2)).await;
    let cas = node.host.faults.stall(dormouse_testkit::Verb::Put, "records/");
    let look = async {
        cas.reached().await;
        let frozen = node.host.faults.freeze();
        let state = node.status("db").await.state;
        frozen.open();
        state
    };
    let (started, state) = tokio::join!(node.start("db"), look);
    assert_eq!((started.unwrap_err().code(), state), (ErrorCode::WarmTimeout, LifecycleState::Warming));
    cas.open();
    settle().await;
    let began = Instant::now();
    assert_eq!(
        (node.add("db").await, began.elapsed()),
        (1, Duration::ZERO),
        "the lease that landed late is known to be dead"
    );
}

#[tokio::test(start_paused = true)]
async fn a_crashed_actor_restarts_into_cold_and_other_databases_do_not_notice() {
    let (_bucket, node) = Node::first().await;
    join_all(["warming", "bystander"].map(|name| node.create(name))).await;
    let serving = node.start("db").await.unwrap();
    let bystander = node.start("bystander").await.unwrap();
    counters(&serving).add(0).await.unwrap();
    node.engine.on_start(OnStart::Take(Duration::from_secs(5)));
    let crash = async {
        sleep(Duration::from_secs(1)).await;
        for name in ["db", "warming"] {
            node.supervisor.actor(&target(name)).await.unwrap().kill();
        }
    };
    let (waiter, ()) = tokio::join!(node.start("warming"), crash);
    assert!(waiter.unwrap_err().message().contains("the actor of warming/main crashed"));
    settle().await;

    for name in ["db", "warming"] {
        let status = node.status(name).await;
        assert_eq!((status.state, status.phase), (LifecycleState::Cold, Phase::Error));
        assert_eq!(node.host.store.find(&target(name)).await.unwrap().record().lease, None);
    }
    assert!(counters(&serving).add(0).await.is_err());
    assert_eq!((node.actors().await, node.supervisor.admission().slots_in_use()), (1, 0));
    assert_eq!((counters(&bystander).add(0).await, node.add("db").await), (Ok(1), 2));
}

#[tokio::test(start_paused = true)]
async fn a_branch_that_keeps_crashing_is_backed_off() {
    let (_bucket, node) = Node::first().await;
    node.engine.on_start(OnStart::Fail);
    let mut waits = Vec::new();
    for _ in 0..10 {
        let began = Instant::now();
        node.start("db").await.unwrap_err();
        waits.push(began.elapsed().as_millis());
    }
    assert_eq!(waits, [0, 0, 100, 200, 400, 800, 1600, 3200, 5000, 5000]);
}

#[tokio::test(start_paused = true)]
async fn after_an_outage_service_resumes_by_itself_with_nothing_lost() {
    let (_bucket, node) = Node::first().await;
    let handle = node.start("db").await.unwrap();
    counters(&handle).add(0).await.unwrap();
    node.host.faults.outage();
    assert_eq!(counters(&handle).add(0).await.unwrap_err().code(), ErrorCode::OutcomeUnknown);
    assert_eq!(node.start("db").await.unwrap_err().code(), ErrorCode::Unavailable);
    node.host.faults.heal();
    assert_eq!(node.add("db").await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_new_supervisor_adopts_a_running_writer_with_no_new_epoch() {
    let (_bucket, node) = Node::first().await;
    node.add("db").await;
    let Node { supervisor, host, launcher, .. } = node;
    drop(supervisor);
    sleep(IDLE * 2).await;

    let supervisor = Supervisor::spawn(SupervisorOptions::new(host.store, launcher)).await.unwrap();
    let mut events = supervisor.events();
    assert_eq!(supervisor.start(&target("db")).await.unwrap().epoch().get(), 1);
    sleep(IDLE * 2).await;
    assert!(states(&mut events).ends_with("idle stopping cold"));
}
