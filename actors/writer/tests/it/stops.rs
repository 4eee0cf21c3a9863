use dormouse_core::ErrorCode;
use dormouse_testkit::{Fault, OnStart, Verb};
use dormouse_writer::{ActivityExt, Phase};
use tokio::time::{Instant, sleep};

use crate::*;

const DRAIN: Duration = Duration::from_secs(5);

#[tokio::test(start_paused = true)]
async fn a_stop_waits_for_an_append_in_flight_even_past_the_drain_deadline() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    let append = dormouse_testkit::Gate::default();
    host.faults.always(Verb::Put, "/log/", Fault::Stall(append.clone()));
    let stopping = async {
        append.reached().await;
        writer.activity().drain(Drain::Force);
        sleep(DRAIN + Duration::from_secs(2)).await;
        assert_eq!(writer.activity().reports().borrow().phase, Phase::Closing);
        append.open();
        writer.ended().await
    };
    assert_eq!(tokio::join!(counters.add(0), stopping), (Ok(1), Exit::Released));
    assert!(is_clean(&host).await);
    assert_eq!(stored_count(&bucket).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_stop_whose_append_never_settles_is_not_clean() {
    let (_bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    host.faults.always(Verb::Put, "/log/", Fault::Fail);
    let (commit, exit) = tokio::join!(counters.add(0), stop(&writer));
    assert!(commit.is_err() && exit != Exit::Released);
    assert!(!is_clean(&host).await);
}

#[tokio::test(start_paused = true)]
async fn a_stop_whose_flush_fails_is_not_clean_and_loses_nothing() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    counters.add(0).await.unwrap();
    host.faults.always(Verb::Put, "/layers/", Fault::Fail);
    assert_eq!(stop(&writer).await, Exit::Released);
    assert!(!is_clean(&host).await);
    assert_eq!(stored_count(&bucket).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_gentle_stop_waits_for_holds_and_a_forced_one_only_for_work() {
    for (drain, work, waited) in
        [(Drain::Gently, false, DRAIN), (Drain::Force, false, Duration::ZERO), (Drain::Force, true, DRAIN)]
    {
        let (_bucket, host) = setup().await;
        let (writer, counters) = wake(&host).await;
        let _claim = if work { writer.activity().work().ok() } else { writer.activity().hold() };
        let began = Instant::now();
        writer.activity().drain(drain);
        assert!(writer.activity().hold().is_none());
        assert_eq!((writer.ended().await, began.elapsed()), (Exit::Released, waited));
        assert_eq!(counters.add(0).await.unwrap_err().code(), ErrorCode::Stopped);
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_gentle_drain_can_be_resumed_and_its_deadline_goes_with_it() {
    let (_bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    let activity = writer.activity();
    let _hold = writer.activity().hold();
    assert!(!activity.drain(Drain::IfIdle(1)));
    activity.drain(Drain::Gently);
    sleep(DRAIN / 2).await;
    assert!(activity.resume());
    sleep(DRAIN * 2).await;
    counters.add(0).await.unwrap();
    activity.drain(Drain::Force);
    assert!(!activity.resume());
}

#[tokio::test(start_paused = true)]
async fn an_engine_that_crashes_loses_no_staged_commit() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    host.faults.set_latency(L, None);
    let crash = async {
        sleep(L / 2).await;
        counters.context.blocks.crash("out of tea");
        writer.ended().await
    };
    let (commit, exit) = tokio::join!(counters.add(0), crash);
    assert_eq!(commit, Ok(1));
    assert!(matches!(exit, Exit::Failed(cause) if cause.message().contains("out of tea")));
    assert_eq!(stored_count(&bucket).await, 1);
}

#[tokio::test(start_paused = true)]
async fn an_engine_that_cannot_start_gives_the_lease_back() {
    for (behaviour, cause) in [(OnStart::Fail, "told to fail"), (OnStart::Panic, "told to panic")] {
        let (bucket, host) = setup().await;
        let engine = Counters::new();
        engine.on_start(behaviour);
        assert!(host.start(engine, "db").await.unwrap_err().to_string().contains(cause));
        assert!(!is_clean(&host).await, "it never served");
        wake(&bucket.host().await).await;
    }
}
