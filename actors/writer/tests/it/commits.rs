use std::pin::pin;

use dormouse_core::ErrorCode;
use dormouse_testkit::{Fault, Gate, Verb};
use dormouse_writer::Changes;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::*;

#[tokio::test(start_paused = true)]
async fn a_clean_wake_takes_two_round_trips_and_a_commit_one() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    counters.add(0).await.unwrap();
    stop(&writer).await;

    let host = bucket.host().await;
    host.faults.set_latency(L, None);
    let began = Instant::now();
    let (_writer, counters) = wake(&host).await;
    assert_eq!((counters.get(0).await.unwrap(), began.elapsed()), (1, 2 * L));
    assert_eq!((counters.add(0).await.unwrap(), began.elapsed()), (2, 3 * L));
}

#[tokio::test(start_paused = true)]
async fn commits_that_arrive_during_an_append_share_the_next() {
    let (bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    host.faults.set_latency(L, None);
    let first = tokio::spawn({
        let counters = counters.clone();
        async move { counters.add(0).await }
    });
    sleep(L / 2).await;
    let others: Vec<u64> =
        join_all((0..63).map(|_| counters.add(0))).await.into_iter().map(Result::unwrap).collect();
    assert_eq!((first.await.unwrap().unwrap(), others), (1, (2..=64).collect()));
    assert_eq!(
        host.faults.take_requests().iter().filter(|request| request.is(Verb::Put, "/log/")).count(),
        2
    );
    assert_eq!(stored_count(&bucket).await, 64);
}

#[tokio::test(start_paused = true)]
async fn neither_a_commit_nor_a_read_of_it_is_answered_before_the_store_has_it() {
    let (_bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    let append = host.faults.stall(Verb::Put, "/log/");
    let mut commit = pin!(counters.add(0));
    let mut read = pin!(counters.get(0));
    assert!(timeout(Duration::from_secs(2), &mut commit).await.is_err());
    assert!(timeout(Duration::from_secs(2), &mut read).await.is_err());
    append.open();
    assert_eq!((commit.await.unwrap(), read.await.unwrap()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_stalled_writer_that_is_replaced_acknowledges_nothing() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    counters.add(0).await.unwrap();
    let frozen = host.faults.freeze();
    let replace = async {
        frozen.reached().await;
        let queued = counters.add(0);
        let rival = bucket.host().await;
        rival.clock.set_skew_ms(60_000);
        let (successor, theirs) = wake(&rival).await;
        assert_eq!(theirs.add(0).await.unwrap(), 2);
        stop(&successor).await;
        frozen.open();
        queued.await
    };
    let (in_flight, queued) = tokio::join!(counters.add(0), replace);
    assert_eq!(
        (in_flight.unwrap_err().code(), queued.unwrap_err().code()),
        (ErrorCode::OutcomeUnknown, ErrorCode::Fenced)
    );
    assert!(matches!(writer.ended().await, Exit::Failed(cause) if cause.code() == ErrorCode::Fenced));
    assert!(counters.context.blocks.snapshot().is_err(), "fenced is final");
    assert_eq!(stored_count(&bucket).await, 2);
}

#[tokio::test(start_paused = true)]
async fn an_append_that_succeeded_but_reported_failure_is_acknowledged_once() {
    let (bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    for (count, fault) in
        [Fault::LoseReply, Fault::Repeat, Fault::Conflict, Fault::Fail].into_iter().enumerate()
    {
        host.faults.once(Verb::Put, "/log/", fault);
        assert_eq!(counters.add(0).await.unwrap(), count as u64 + 1);
    }
    assert_eq!(stored_count(&bucket).await, 4);
}

#[tokio::test(start_paused = true)]
async fn a_commit_in_flight_at_a_crash_is_whole_or_absent_and_its_client_is_told_so() {
    for landed in [false, true] {
        let (bucket, host) = setup().await;
        let (writer, counters) = wake(&host).await;
        let gate = Gate::default();
        host.faults.once(
            Verb::Put,
            "/log/",
            if landed { Fault::StallReply(gate.clone()) } else { Fault::Stall(gate.clone()) },
        );
        let crash = async {
            gate.reached().await;
            writer.kill(dormouse_core::Error::new(ErrorCode::Crashed, "killed"));
            writer.ended().await
        };
        let (error, _) = tokio::join!(async { counters.add(0).await.unwrap_err() }, crash);
        assert!(error.code() == ErrorCode::OutcomeUnknown && !error.retryable());
        assert!(!is_clean(&host).await);
        assert_eq!(stored_count(&bucket).await, u64::from(landed));
        gate.open();
        sleep(L).await;
        assert_eq!(stored_count(&bucket).await, u64::from(landed), "a late request changes nothing");
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_takes_heartbeats_but_no_appends_fails_writes_with_its_own_error() {
    let (bucket, host) = setup().await;
    let (writer, counters) = wake(&host).await;
    counters.add(0).await.unwrap();
    host.faults.always(Verb::Put, "/log/", Fault::Fail);
    let next = async {
        sleep(L).await;
        counters.add(0).await
    };
    let (first, next) = tokio::join!(counters.add(0), next);
    assert_eq!(first.unwrap_err().code(), ErrorCode::OutcomeUnknown);
    let refusal = next.unwrap_err();
    assert!(
        refusal.retryable() && refusal.message().contains("the test made this request fail"),
        "{refusal}"
    );
    writer.ended().await;
    assert_eq!(stored_count(&bucket).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_block_over_the_limit_is_refused_and_changes_nothing() {
    let (_bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    let mut changes = Changes::new();
    changes.put(0, vec![0; dormouse_store::MAX_BLOCK_BYTES + 1]);
    assert_eq!(counters.context.blocks.commit(changes).await.unwrap_err().code(), ErrorCode::TooLarge);
    assert_eq!(counters.add(0).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn clients_in_a_closed_loop_share_every_append() {
    let (_bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    host.faults.set_latency(L, None);
    let began = Instant::now();
    let think = Duration::from_millis(1);
    let client = async |number: u32| {
        sleep(number * think).await;
        for _ in 0..20 {
            counters.add(0).await.unwrap();
            sleep(think).await;
        }
    };
    join_all((0..8).map(client)).await;
    // In two groups that take turns, it would be 40 round trips.
    assert!(began.elapsed() <= 22 * (L + think), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_lone_client_is_never_held_and_clients_with_their_own_pace_seldom_are() {
    let (_bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    host.faults.set_latency(L, None);
    let timed = async |after| {
        sleep(after).await;
        let began = Instant::now();
        counters.add(0).await.unwrap();
        began.elapsed()
    };
    for _ in 0..5 {
        assert_eq!(timed(L / 20).await, L);
    }
    let times = join_all((0..2000).map(|number| timed(number * L / 10))).await;
    // With no wait at all, a commit finds half an append to go and then takes its own.
    let mean = times.iter().sum::<Duration>() / 2000;
    assert!(mean < L * 16 / 10, "{mean:?}");
}
