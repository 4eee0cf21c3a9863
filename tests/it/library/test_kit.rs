//! `dormouse::testing`, by its public names alone.

use std::time::Duration;

use dormouse::testing::{Fault, FaultyStore, TestClock, Verb};
use dormouse::{At, BranchUpdate, Controller, ErrorCode, InstanceControl, LifecycleState, NewBranch};
use tokio::time::{Instant, sleep};

const MINUTE: Duration = Duration::from_secs(60);

async fn controller(store: &FaultyStore, clock: &TestClock) -> Controller {
    Controller::builder_with_store(store.objects()).clock(clock.clone()).build().await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_lease_runs_out_in_paused_time() {
    let clock = TestClock::new();
    let store = FaultyStore::memory();
    let first = controller(&store, &clock).await;
    let second = controller(&store.another_host(), &clock.another_host()).await;
    first.create_database("db").await.unwrap();
    let held = first.start("db", "main").await.unwrap();
    held.sqlite().execute("CREATE TABLE t (v)", ()).await.unwrap();

    let _cut_off = store.freeze();
    sleep(MINUTE).await;
    assert_eq!(second.status("db", "main").await.unwrap().state, LifecycleState::Cold);
    let began = Instant::now();
    let taken = second.start("db", "main").await.unwrap();
    assert_eq!((taken.epoch().get(), began.elapsed()), (2, Duration::ZERO));
    taken.sqlite().execute("INSERT INTO t VALUES (1)", ()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_ttl_and_a_schedule_follow_paused_time() {
    let controller = controller(&FaultyStore::memory(), &TestClock::new()).await;
    controller.create_database("db").await.unwrap();
    controller.create_branch("db", NewBranch::new("brief").ttl(30 * MINUTE), "main", At::Head).await.unwrap();
    let mut update = BranchUpdate::default();
    update.set("prewarm_schedule", "0 1 * * *").unwrap();
    controller.update_branch("db", "main", update).await.unwrap();
    let state = async || controller.status("db", "main").await.unwrap().state;

    sleep(29 * MINUTE).await;
    controller.branch("db", "brief").await.unwrap();
    sleep(30 * MINUTE).await;
    assert_eq!(controller.branch("db", "brief").await.unwrap_err().code(), ErrorCode::NotFound);
    assert_eq!(state().await, LifecycleState::Cold);
    sleep(2 * MINUTE).await;
    assert_eq!(state().await, LifecycleState::Idle);
    sleep(15 * MINUTE).await;
    assert_eq!(state().await, LifecycleState::Cold);
}

#[tokio::test(start_paused = true)]
async fn sqlite_waits_for_a_failed_delayed_or_stalled_read_in_paused_time() {
    let clock = TestClock::new();
    let store = FaultyStore::memory();
    let writer = controller(&store, &clock).await;
    writer.create_database("db").await.unwrap();
    let fill = "CREATE TABLE t (v); WITH n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
                INSERT INTO t SELECT randomblob(3000) FROM n";
    let began = Instant::now();
    writer.start("db", "main").await.unwrap().sqlite().batch(fill).await.unwrap();
    assert!(began.elapsed() < Duration::from_millis(50), "the clock stands still while SQLite computes");
    writer.shutdown().await.unwrap();

    for fault in ["fail", "delay", "stall"] {
        let store = store.another_host();
        let reader = controller(&store, &clock).await;
        let db = reader.start("db", "main").await.unwrap();
        match fault {
            "fail" => store.once(Verb::Get, "/layers/", Fault::Fail),
            "delay" => store.set_latency(Duration::from_millis(300), None),
            _ => store.always(Verb::Get, "/layers/", Fault::Stall(Default::default())),
        }
        let began = Instant::now();
        let total = db.sqlite().query_one::<i64>("SELECT sum(length(hex(v))) FROM t", ()).await;
        assert_eq!(total.ok(), (fault != "stall").then_some(6_000_000), "{fault}");
        assert!(
            began.elapsed() > Duration::ZERO && began.elapsed() <= MINUTE / 2,
            "{fault}: {:?}",
            began.elapsed()
        );
        // So that no hot set is stored for the next reader.
        store.heal();
        store.always(Verb::Put, "/hot", Fault::Fail);
        reader.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_controller_can_stand_behind_the_trait_that_a_host_mocks() {
    let controller = controller(&FaultyStore::memory(), &TestClock::new()).await;
    controller.create_database("db").await.unwrap();
    let control: &dyn InstanceControl = &controller;
    let awake = control.start("db", "main").await.unwrap();
    sleep(MINUTE).await;
    assert_eq!(
        (awake.epoch.get(), control.status("db", "main").await.unwrap().state),
        (1, LifecycleState::Active)
    );
    assert_eq!(control.force_stop("db", "main").await.unwrap().state, LifecycleState::Cold);
}

#[tokio::test]
async fn writers_in_process_conform() {
    let store = FaultyStore::memory();
    dormouse::testing::check_launcher(|| Controller::builder_with_store(store.objects())).await.unwrap();
}
