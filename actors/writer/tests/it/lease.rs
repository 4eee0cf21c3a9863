use dormouse_core::ErrorCode;
use dormouse_store::BranchExt;
use dormouse_testkit::{Fault, Verb};
use dormouse_writer::{LeaseHandle, LeaseOptions, LeaseStatus, Timing};
use tokio::time::{Instant, sleep};

use crate::*;

#[tokio::test(start_paused = true)]
async fn the_actor_by_itself_raises_the_epoch_heartbeats_and_releases() {
    let (_bucket, host) = setup().await;
    let record = async || host.store.find(&target("db")).await.unwrap();
    for epoch in 1..=2 {
        let lease =
            LeaseHandle::spawn(LeaseOptions::new(host.store.clone(), target("db"), Timing::default())).await;
        let log = lease.acquire(record().await).await.unwrap();
        assert_eq!(log.epoch().get(), epoch);
        assert!(lease.acquire(record().await).await.is_err(), "an actor acquires once");

        host.faults.take_requests();
        sleep(TTL * 10 + L).await;
        assert_eq!(
            host.faults.take_requests().len(),
            41,
            "the awake mark, a PUT for each heartbeat, and no more"
        );
        assert!(matches!(*lease.status().borrow(), LeaseStatus::Held { last_error: None, .. }));

        lease.release(false).await.unwrap();
        assert_eq!(*lease.status().borrow(), LeaseStatus::Released);
        assert_eq!(record().await.record().lease, None);
        host.faults.take_requests();
        sleep(TTL).await;
        assert_eq!(host.faults.take_requests(), []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_renewal_refuses_writes_and_one_in_time_resumes_them() {
    let (_bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    counters.add(0).await.unwrap();
    host.faults.always(Verb::Put, "records/", Fault::Fail);
    sleep(TTL * 6 / 10).await;
    assert_eq!(counters.add(0).await.unwrap_err().code(), ErrorCode::Unavailable);
    assert_eq!(counters.get(0).await.unwrap(), 1);

    host.faults.heal();
    sleep(TTL * 2).await;
    assert_eq!(counters.add(0).await.unwrap(), 2);
}

#[tokio::test(start_paused = true)]
async fn past_its_deadline_a_writer_answers_no_reads_and_this_host_takes_over_at_once() {
    let (_bucket, host) = setup().await;
    let began = Instant::now();
    let (writer, counters) = wake(&host).await;
    counters.add(0).await.unwrap();
    host.faults.outage();
    let cause = counters.context.blocks.fenced().await;
    assert_eq!((cause.code(), began.elapsed()), (ErrorCode::Fenced, TTL));
    assert!(cause.message().contains("the test made this request fail"), "{cause}");
    assert!(counters.get(0).await.is_err());
    writer.ended().await;

    host.faults.heal();
    assert_eq!(wake(&host).await.1.get(0).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_heartbeat_that_hangs_or_loses_its_reply_does_not_cost_the_lease() {
    let (_bucket, host) = setup().await;
    let (_writer, counters) = wake(&host).await;
    let hung = host.faults.stall(Verb::Put, "records/");
    host.faults.once(Verb::Put, "records/", Fault::LoseReply);
    sleep(TTL * 2).await;
    hung.open();
    sleep(TTL * 2).await;
    assert_eq!(counters.add(0).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_idle_writer_learns_at_its_next_heartbeat_that_it_was_replaced() {
    let (bucket, host) = setup().await;
    let (writer, _) = wake(&host).await;
    let began = Instant::now();
    stored_count(&bucket).await;
    assert!(matches!(writer.ended().await, Exit::Failed(cause) if cause.code() == ErrorCode::Fenced));
    assert_eq!(began.elapsed(), TTL / 4);
}

#[test]
fn a_heartbeat_at_a_third_of_the_ttl_is_refused_with_the_cure() {
    let seconds = Duration::from_secs;
    let message = Timing::new(seconds(12), Some(seconds(4)), seconds(5)).unwrap_err().to_string();
    assert!(message.contains("heartbeat_interval is 4s") && message.contains("set it to 3s"), "{message}");
    assert!(Timing::new(seconds(12), Some(Duration::ZERO), seconds(5)).is_err());
    assert!(Timing::new(seconds(12), Some(Duration::from_millis(3999)), seconds(5)).is_ok());
}
