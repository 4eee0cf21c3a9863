//! One write renews all of a host's writers, and each still learns what concerns it.

use std::time::Duration;

use dormouse_core::ErrorCode;
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, Fault, TestHost, Verb, target};
use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};

use crate::test_writer::*;

const INTERVAL: Duration = Duration::from_millis(2500);

/// A host with a writer on each of `db0`, `db1` and so on.
struct Fleet {
    host: TestHost,
    writers: Vec<TestWriter>,
}

impl Fleet {
    /// Its writers have had their first heartbeat.
    async fn joined(bucket: &Bucket, size: usize) -> Self {
        let host = bucket.host().await;
        let mut writers = Vec::new();
        for number in 0..size {
            let name = format!("db{number}");
            host.store.create_database(&target(&name).db, "test").await.unwrap();
            writers.push(TestWriter::take(&host.store, &name).await);
        }
        let mut fleet = Self { host, writers };
        fleet.beat(1).await;
        fleet.host.faults.take_requests();
        fleet
    }

    async fn beat(&mut self, times: u32) {
        for _ in 0..times {
            sleep(INTERVAL).await;
            try_join_all(self.writers.iter_mut().map(heartbeat)).await.unwrap();
        }
    }

    /// The kinds of object that it has written since it was last asked, such as `hosts` or `branches`.
    fn writes(&self) -> Vec<String> {
        let requests = self.host.faults.take_requests().into_iter();
        let writes = requests.filter(|request| request.is(Verb::Put, "records/"));
        writes.map(|request| request.key.split('/').nth(1).unwrap().to_owned()).collect()
    }
}

async fn heartbeat(writer: &mut TestWriter) -> Result<()> {
    writer.lease = writer.lease.heartbeat(INTERVAL, Some(&writer.timeline.publication()), false).await?;
    Ok(())
}

async fn protect(store: &Store, name: &str) {
    let protect = |settings: &mut Settings| {
        settings.protected = true;
        Ok(())
    };
    store.catalog().update_settings(&target(name), protect).await.unwrap();
}

async fn summary(store: &Store, name: &str) -> Result<Summary> {
    store.catalog().summarize(store.find(&target(name)).await?).await
}

async fn is_held(store: &Store, name: &str) -> bool {
    let branch = store.find(&target(name)).await.unwrap();
    store.leases().conflict(&branch, Purpose::Serve).await.unwrap().is_some()
}

#[tokio::test(start_paused = true)]
async fn writers_share_one_write_and_the_last_to_stop_removes_the_record() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 50).await;
    fleet.beat(400).await;
    assert_eq!(fleet.writes(), vec!["hosts"; 400]);
    assert!(is_held(&bucket.host().await.store, "db7").await);
    join_all(fleet.writers.into_iter().map(TestWriter::close)).await;
    assert_eq!(bucket.list("records/hosts").await, []);
}

#[tokio::test(start_paused = true)]
async fn a_lone_writer_renews_its_own_record_and_nothing_else() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 1).await;
    fleet.beat(3).await;
    assert_eq!(fleet.writes(), ["branches"; 3]);
    assert_eq!(bucket.list("records/hosts").await, []);
}

#[tokio::test(start_paused = true)]
async fn a_record_has_the_feature_only_while_its_lease_is_shared() {
    let bucket = Bucket::memory();
    let features = async || {
        let record = bucket.get("records/branches/db0/main").await;
        serde_json::from_slice::<serde_json::Value>(&record).unwrap()["features"].to_string()
    };
    let mut fleet = Fleet::joined(&bucket, 2).await;
    assert_eq!(features().await, r#"["host_lease"]"#);
    fleet.writers.remove(0).close().await;
    assert_eq!(features().await, "[]");
}

#[tokio::test(start_paused = true)]
async fn settings_and_deletes_reach_a_writer_at_its_next_heartbeat_and_disturb_no_other() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 5).await;
    let other = bucket.host().await;
    protect(&other.store, "db0").await;
    protect(&fleet.host.store, "db1").await;
    other.store.catalog().delete_database(&target("db4").db, &NoHooks).await.unwrap();
    let mut deleted = fleet.writers.pop().unwrap();
    fleet.beat(1).await;
    assert!(matches!(heartbeat(&mut deleted).await, Err(Error::Fenced(_))));
    let protected = fleet.writers.iter().map(|writer| writer.lease.record().settings.protected);
    assert_eq!(protected.collect::<Vec<_>>(), [true, true, false, false]);
    fleet.writes();
    fleet.beat(2).await;
    assert_eq!(fleet.writes(), ["hosts"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_change_that_lands_long_after_its_notice_is_not_missed() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 2).await;
    let other = bucket.host().await;
    let gate = other.faults.stall(Verb::Put, "records/branches");
    let meanwhile = async {
        gate.reached().await;
        fleet.beat(1).await;
        gate.open();
    };
    tokio::join!(protect(&other.store, "db0"), meanwhile);
    fleet.beat(1).await;
    assert!(fleet.writers[0].lease.record().settings.protected);
}

#[tokio::test(start_paused = true)]
async fn a_silent_host_is_waited_for_once_and_learns_of_it_when_it_resumes() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 3).await;
    let other = bucket.host().await;
    assert!(is_held(&other.store, "db0").await);
    sleep(TTL - Duration::from_millis(1)).await;
    assert!(is_held(&other.store, "db0").await);
    sleep(Duration::from_millis(1)).await;
    for name in ["db0", "db1"] {
        assert_eq!(TestWriter::take(&other.store, name).await.lease.epoch().get(), 2);
    }
    assert!(matches!(heartbeat(&mut fleet.writers[0]).await, Err(Error::Fenced(_))));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_a_wrong_clock_revokes_loses_only_the_branch_that_was_taken() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 3).await;
    let other = bucket.host().await;
    other.clock.set_skew_ms(60_000);
    let _taken = TestWriter::take(&other.store, "db2").await;
    let mut replaced = fleet.writers.pop().unwrap();
    fleet.beat(1).await;
    assert!(matches!(heartbeat(&mut replaced).await, Err(Error::Fenced(_))));
    fleet.beat(1).await;
    fleet.writes();
    fleet.beat(2).await;
    assert_eq!(fleet.writes(), ["hosts"; 2]);
    assert!(is_held(&bucket.host().await.store, "db0").await);
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_is_stuck_or_gone_is_replaced_while_its_host_lives() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 4).await;
    let other = bucket.host().await;
    drop(fleet.writers.pop());
    let _stuck = fleet.writers.pop().unwrap();
    fleet.beat(1).await;
    assert!(!is_held(&other.store, "db3").await);
    fleet.beat(2).await;
    assert!(is_held(&other.store, "db2").await);
    fleet.beat(1).await;
    let successor = TestWriter::take(&other.store, "db2").await;
    assert_eq!(successor.lease.record().usage.awake_ms, 2500);
    assert!(is_held(&other.store, "db0").await);
}

#[tokio::test(start_paused = true)]
async fn usage_is_kept_up_to_the_last_heartbeat_before_a_crash() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 2).await;
    fleet.beat(39).await;
    let other = bucket.host().await;
    assert_eq!(summary(&other.store, "db0").await.unwrap().usage.awake_ms, 100_000);
    sleep(HOUR).await;
    let crashed = summary(&other.store, "db0").await.unwrap();
    assert_eq!((crashed.usage.awake_ms, crashed.has_writer), (100_000, false));
    TestWriter::take(&other.store, "db0").await.close().await;
    other.store.leases().clear_lapsed(other.store.find(&target("db1")).await.unwrap()).await.unwrap();
    for name in ["db0", "db1"] {
        assert_eq!(summary(&other.store, name).await.unwrap().usage.awake_ms, 100_000);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_end_of_the_log_is_noticed_though_only_the_hosts_record_knew_of_it() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 2).await;
    for value in ["first", "second"] {
        fleet.writers[0].put(1, value).await;
        fleet.writes();
        fleet.beat(1).await;
    }
    assert_eq!(fleet.writes(), ["hosts"]);
    let (last, _) = bucket.list("data/db0").await.pop().unwrap();
    bucket.remove(&last).await;
    sleep(HOUR).await;

    let other = bucket.host().await;
    let report = other.store.maintenance().check(&target("db0").db).await.unwrap();
    assert!(report.problems.concat().contains(&last), "{report:?}");
    assert_eq!(
        branch_at(&other.store, "db0", "child", At::Head).await.unwrap_err().code(),
        ErrorCode::Corrupt
    );
    for _ in 0..2 {
        let woken = TestWriter::try_take(&other.store, "db0", Purpose::Serve).await;
        assert_eq!(woken.err().unwrap().code(), ErrorCode::Corrupt);
    }
}

#[tokio::test(start_paused = true)]
async fn sparse_commits_reach_the_branchs_record_once_in_ten_minutes() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 2).await;
    fleet.writers[0].put(1, "the first write is news").await;
    fleet.beat(1).await;
    fleet.writes();
    for _ in 0..180 {
        fleet.writers[0].put(1, "again").await;
        fleet.beat(4).await;
    }
    assert_eq!(fleet.writes().iter().filter(|kind| *kind == "branches").count(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_failed_renewal_fails_every_writer_with_a_few_requests() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 200).await;
    fleet.host.faults.always(Verb::Put, "records/hosts", Fault::Fail);
    sleep(INTERVAL).await;
    let renewed = join_all(fleet.writers.iter_mut().map(heartbeat)).await;
    assert!(renewed.iter().all(|result| result.as_ref().is_err_and(Error::retryable)));
    assert!(fleet.writes().len() < 30);
    fleet.host.faults.heal();
    fleet.beat(1).await;
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_notices_from_many_hosts_starves_no_heartbeat() {
    let bucket = Bucket::memory();
    let mut fleet = Fleet::joined(&bucket, 400).await;
    let round_trip = Duration::from_millis(80);
    fleet.host.faults.set_latency(round_trip, None);
    let change_forty = async |first: usize| {
        let other = bucket.host().await;
        other.faults.set_latency(round_trip, None);
        for number in first..first + 40 {
            protect(&other.store, &format!("db{number}")).await;
        }
    };
    let mut slowest = Duration::ZERO;
    let beating = async {
        loop {
            let began = Instant::now();
            fleet.beat(1).await;
            slowest = slowest.max(began.elapsed() - INTERVAL);
        }
    };
    tokio::select! {
        _ = join_all((0..400).step_by(40).map(change_forty)) => {}
        () = beating => {}
    }
    assert!(slowest < INTERVAL, "{slowest:?}");
    fleet.beat(1).await;
    assert!(fleet.writers.iter().all(|writer| writer.lease.record().settings.protected));
}

/// In real time, so with a heartbeat that is always due.
async fn a_hosts_record_is_made_noticed_and_removed(bucket: &Bucket) {
    let host = bucket.host().await;
    let mut writers = Vec::new();
    for name in ["db0", "db1"] {
        host.store.create_database(&target(name).db, "test").await.unwrap();
        writers.push(TestWriter::take(&host.store, name).await);
    }
    for round in 0..2 {
        for writer in &mut writers {
            writer.lease = writer.lease.heartbeat(Duration::ZERO, None, false).await.unwrap();
        }
        assert_eq!(writers[1].lease.record().settings.protected, round == 1);
        protect(&bucket.host().await.store, "db1").await;
    }
    assert_eq!(bucket.list("records/hosts").await.len(), 1);
    join_all(writers.into_iter().map(TestWriter::close)).await;
    assert_eq!(bucket.list("records/hosts").await, []);
}

on_every_store!(a_hosts_record_is_made_noticed_and_removed);
