use dormouse_testkit::Verb;
use dormouse_writer::{Drain, Exit, Phase};

use crate::*;

#[tokio::test(start_paused = true)]
async fn a_hold_is_renewed_for_as_long_as_it_is_kept() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    let hold = remote.hold().unwrap();
    caller.host.faults.take_requests();
    sleep(TTL * 10).await;
    assert!(worker.is_busy());
    assert_eq!(caller.host.faults.take_requests(), [], "a writer that answers costs its caller no request");
    drop(hold);
    sleep(Duration::from_millis(100)).await;
    assert!(!worker.is_busy() && !remote.reports().borrow().is_busy());
}

#[tokio::test(start_paused = true)]
async fn the_hold_of_a_caller_that_goes_silent_runs_out() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    let _hold = remote.hold().unwrap();
    settle().await;
    caller.network.set_silent(true);
    sleep(TTL - Duration::from_millis(10)).await;
    assert!(worker.is_busy());
    sleep(Duration::from_millis(20)).await;
    assert!(!worker.is_busy());
}

#[tokio::test(start_paused = true)]
async fn a_cut_link_counts_as_busy_and_comes_back_with_its_hold() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    assert!(!remote.reports().borrow().is_busy());
    caller.network.set_silent(true);
    caller.network.cut();
    settle().await;
    assert!(remote.reports().borrow().is_busy(), "unknown activity was taken for none");

    let _hold = remote.hold().unwrap();
    caller.network.set_silent(false);
    assert_eq!(add(&*remote).await, Ok(1));
    assert!(worker.is_busy());
    assert_eq!(remote.status().epoch.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_answer_is_lost_is_not_sent_again() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    let append = worker.host.faults.stall(Verb::Put, "/log/");
    let cut = async {
        append.reached().await;
        caller.network.cut();
        settle().await;
        append.open();
    };
    let (lost, ()) = tokio::join!(add(&*remote), cut);
    assert_eq!(lost.unwrap_err().code(), ErrorCode::OutcomeUnknown);
    assert_eq!(add(&*remote).await, Ok(2));
}

#[tokio::test(start_paused = true)]
async fn a_request_for_a_frozen_writer_is_given_back_unsent_once_its_lease_has_run_out() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    let began = Instant::now();
    caller.network.set_silent(true);
    let frozen = worker.host.faults.freeze();
    assert_eq!(add(&*remote).await.unwrap_err().code(), ErrorCode::Stopped);
    assert!((TTL..TTL + Duration::from_millis(300)).contains(&began.elapsed()), "{:?}", began.elapsed());
    assert_eq!(remote.ending(), Some(Ending::Presumed));

    // This host has not watched the lease, and need not.
    let next = caller.worker().await;
    caller.network.set_silent(false);
    frozen.open();
    worker.writer.ended().await;
    assert_eq!(next.counters.get(0).await, Ok(0));
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_renews_but_cannot_be_heard_is_left_running() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    caller.network.set_silent(true);
    remote.ended().await;
    assert_eq!(remote.ending(), Some(Ending::LeftRunning));
    let Phase::Ended(Exit::Failed(cause)) = remote.reports().borrow().phase.clone() else { panic!() };
    assert!(
        cause.code() == ErrorCode::HeldElsewhere && cause.message().contains(&worker.endpoint),
        "{cause}"
    );
    assert_eq!(worker.counters.add(0).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn an_idle_stop_yields_to_a_use_that_its_sender_had_not_heard_of() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let remote = caller.connect(&worker).await;
    let uses = remote.reports().borrow().uses;
    caller.network.set_silent(true);
    worker.counters.add(0).await.unwrap();
    remote.drain(Drain::IfIdle(uses));
    caller.network.set_silent(false);
    settle().await;
    let report = remote.reports().borrow().clone();
    assert_eq!(report.phase, Phase::Open);

    remote.drain(Drain::IfIdle(report.uses));
    assert!(matches!(worker.writer.ended().await, Exit::Released));
    remote.ended().await;
    assert_eq!(
        (remote.ending(), add(&*remote).await.unwrap_err().code()),
        (Some(Ending::Reported), ErrorCode::Stopped)
    );
}

#[tokio::test(start_paused = true)]
async fn a_writer_knows_whether_a_controller_watches_it() {
    let caller = Caller::new().await;
    let worker = caller.worker().await;
    let _client = caller.connect(&worker).await;
    let supervisor = caller.peers.connect(&target("db"), &worker.endpoint, Role::Supervisor).await.unwrap();
    assert_eq!(*worker.server.supervisors().borrow(), 1);
    drop(supervisor);
    settle().await;
    assert_eq!(*worker.server.supervisors().borrow(), 0);
}
