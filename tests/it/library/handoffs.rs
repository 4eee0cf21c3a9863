//! Changing a running branch's writer: by hand, by the autoscaler, and by a drain.

use std::cell::{Cell, RefCell};

use dormouse::{Blocker, ErrorCode, LifecycleState, ScaleState};
use dormouse_store::StoreExt;
use dormouse_testkit::{OnStart, RunningCounters, Verb, eventually};
use tokio::time::Instant;

use super::cluster::*;
use super::*;

impl Node {
    async fn scale(&self, profile: &str) {
        self.controller.scale("db", "main", profile).await.unwrap();
    }

    async fn reaches(&self, state: ScaleState) {
        eventually(&format!("db is {state}"), async || self.status("db").await.scale_state == state).await;
    }

    async fn runs_as(&self, profile: &str) {
        let is_done = async || self.status("db").await.current_profile.as_deref() == Some(profile);
        eventually(&format!("db runs as {profile}"), is_done).await;
    }
}

/// Adds through each node until `test` ends, checks that each add counted once, and gives the longest.
async fn under_load(nodes: &[&Node], test: impl Future<Output = ()>) -> Duration {
    let is_over = Cell::new(false);
    let longest = Cell::new(Duration::ZERO);
    let client = async |key: usize| {
        let node = nodes[key % nodes.len()];
        let mut last = node.hold("db").await.call(&[key as u8]).await.unwrap()[0];
        while !is_over.get() {
            let began = Instant::now();
            let next = node.hold("db").await.call(&[key as u8]).await.unwrap()[0];
            assert_eq!(next, last.wrapping_add(1));
            last = next;
            longest.set(longest.get().max(began.elapsed()));
        }
    };
    let clients = futures::future::join_all((0..4).map(client));
    let test = async {
        sleep_secs(1.0).await;
        test.await;
        sleep_secs(1.0).await;
        is_over.set(true);
    };
    tokio::join!(clients, test);
    longest.get()
}

#[tokio::test(start_paused = true)]
async fn ten_handoffs_lose_no_call_and_each_stalls_for_a_few_round_trips() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let other = cluster.join(|it| it).await;
    let mut events = node.controller.events();
    node.add("db").await;
    let handoffs = async |from: &Node| {
        for profile in ["large", "small"].repeat(5) {
            from.scale(profile).await;
            from.runs_as(profile).await;
        }
    };
    assert!(under_load(&[&node], handoffs(&node)).await <= 5 * L + L + L / 4);
    let states: Vec<_> = std::iter::from_fn(|| events.try_recv().ok()).map(|it| it.state).collect();
    assert!(states[1..].iter().all(|state| matches!(state, LifecycleState::Active | LifecycleState::Idle)));

    under_load(&[&node, &other], handoffs(&other)).await;
    let lease = other.status("db").await.lease.unwrap();
    assert_eq!((lease.epoch.get(), lease.holder.as_str()), (21, node.controller.id()));
    assert_eq!(node.hold("db").await.engine::<RunningCounters>().unwrap().context.profile.name, "small");
}

#[tokio::test(start_paused = true)]
async fn status_shows_each_step_on_every_replica() {
    let (cluster, node) = Cluster::new(|it| it.scale_cooldown(Duration::from_secs(1))).await;
    let other = cluster.join(|it| it).await;
    other.faults.set_latency(Duration::ZERO, None);
    let engine = node.hold("db").await.engine::<RunningCounters>().unwrap();
    let work = engine.context.activity.work().unwrap();
    let seen = [(); 2].map(|()| RefCell::new(Vec::new()));
    let watch = async |node: &Node, seen: &RefCell<Vec<String>>| {
        loop {
            let it = node.status("db").await;
            let profiles = [it.current_profile, it.target_profile, it.candidate_profile];
            let profiles = profiles.map(|name| name.unwrap_or("-".into())).join(" ");
            let current = it.current_scale;
            let target = it.target_scale;
            let frozen = it.freeze_new_checkouts;
            seen.borrow_mut().push(format!("{} {current} {target} {profiles} {frozen}", it.scale_state));
            seen.borrow_mut().dedup();
            sleep_secs(0.001).await;
        }
    };
    let handoff = async {
        cluster.engine.block(Some(Blocker::PinnedConnection));
        node.scale("large").await;
        node.reaches(ScaleState::Postponed).await;
        cluster.engine.block(None);
        node.reaches(ScaleState::Draining).await;
        sleep_secs(0.1).await;
        drop(work);
        node.reaches(ScaleState::Steady).await;
        sleep_secs(0.1).await;
    };
    let watch_both = async { tokio::join!(watch(&node, &seen[0]), watch(&other, &seen[1])) };
    tokio::select! {
        () = handoff => {}
        _ = watch_both => {}
    }
    let expected = [
        "steady 1 1 small small - false",
        "preparing 1 1 small large large false",
        "postponed 1 1 small large large false",
        "draining 1 1 small large large true",
        "switching 1 1 small large large true",
        "promoting 0 1 - large large true",
        "cooldown 1 1 large large - false",
        "steady 1 1 large large - false",
    ];
    let [mut own, theirs] = seen.map(RefCell::into_inner);
    own.retain(|step| !step.starts_with("pending"));
    own.dedup();
    assert_eq!(own, expected);
    // No writer runs during the promotion, so only its controller knows of that.
    assert!(
        expected.iter().all(|step| step.starts_with("promoting") || theirs.contains(&step.to_string())),
        "{theirs:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_cold_branch_only_records_its_profile_and_a_wrong_one_is_refused() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let status = node.controller.scale("db", "main", "Large").await.unwrap();
    assert_eq!((status.state, status.current_profile), (LifecycleState::Cold, None));
    assert_eq!((status.target_profile.as_deref(), status.scale_state), (Some("large"), ScaleState::Steady));
    let refusal = node.controller.scale("db", "main", "huge").await.unwrap_err();
    assert!(refusal.message().contains("use one of small, medium, large"), "{refusal}");
    let _hold = node.hold("db").await;
    sleep_secs(5.0).await;
    let status = node.status("db").await;
    assert_eq!((status.current_profile.unwrap().as_str(), status.lease.unwrap().epoch.get()), ("large", 1));
}

#[tokio::test(start_paused = true)]
async fn a_freeze_that_passes_its_deadline_backs_out_and_is_tried_again() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let engine = node.hold("db").await.engine::<RunningCounters>().unwrap();
    let work = engine.context.activity.work().unwrap();
    node.scale("large").await;
    node.reaches(ScaleState::Draining).await;
    let began = Instant::now();
    let queued = node.hold("db").await;
    assert_eq!((began.elapsed().as_secs_f64().round(), queued.epoch().get()), (2.0, 1));
    let status = node.status("db").await;
    assert_eq!((status.postponed_by, status.freeze_new_checkouts), (Some(Blocker::FreezeDeadline), false));
    drop(work);
    node.runs_as("large").await;
}

#[tokio::test(start_paused = true)]
async fn a_postponed_handoff_follows_a_change_of_mind_and_ends_with_a_stop() {
    let (cluster, node) = Cluster::new(|it| it).await;
    node.add("db").await;
    cluster.engine.block(Some(Blocker::LongTransaction));
    for (profile, state) in
        [("large", ScaleState::Postponed), ("small", ScaleState::Steady), ("medium", ScaleState::Postponed)]
    {
        node.scale(profile).await;
        sleep_secs(3.0).await;
        let status = node.status("db").await;
        assert_eq!((status.scale_state, status.lease.unwrap().epoch.get()), (state, 1));
        assert_eq!(status.candidate_profile.as_deref(), (state == ScaleState::Postponed).then_some(profile));
    }
    assert_eq!(node.controller.stop("db", "main").await.unwrap().state, LifecycleState::Cold);
    sleep_secs(5.0).await;
    assert_eq!((node.awake().as_str(), node.add("db").await), ("", 2));
    node.runs_as("medium").await;
}

#[tokio::test(start_paused = true)]
async fn a_stop_in_the_middle_of_the_switch_promotes_nobody() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let _hold = node.hold("db").await;
    node.scale("large").await;
    node.reaches(ScaleState::Switching).await;
    node.controller.force_stop("db", "main").await.unwrap();
    sleep_secs(1.0).await;
    assert!(node.is_cold("db").await);
}

#[tokio::test(start_paused = true)]
async fn handles_on_any_replica_hold_the_next_writer_awake_until_they_are_dropped() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let other = cluster.join(|it| it).await;
    node.add("db").await;
    for holder in [&node, &other] {
        let handle = holder.hold("db").await;
        for profile in ["large", "medium"] {
            node.scale(profile).await;
            node.runs_as(profile).await;
        }
        sleep_secs(100.0).await;
        assert_eq!(node.status("db").await.state, LifecycleState::Active);
        handle.call(&[0]).await.unwrap();
        drop(handle);
        sleep_secs(31.0).await;
        assert!(node.is_cold("db").await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_candidate_that_cannot_warm_leaves_the_writer_and_one_that_cannot_start_is_followed_by_a_wake() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let _hold = node.hold("db").await;
    cluster.engine.block(Some(Blocker::LongTransaction));
    node.faults.always(Verb::Get, "records/databases", dormouse_testkit::Fault::Fail);
    let other = cluster.join(|it| it).await;
    other.scale("large").await;
    eventually("status says why", async || node.status("db").await.last_error.is_some()).await;
    assert!(node.status("db").await.last_error.unwrap().contains("the present one goes on"));
    assert_eq!(node.add("db").await, 1);
    node.faults.heal();

    cluster.engine.on_start(OnStart::Fail);
    cluster.engine.block(None);
    node.reaches(ScaleState::Promoting).await;
    let mut events = node.controller.events();
    let mended = async {
        while events.recv().await.unwrap().error.is_none() {}
        cluster.engine.on_start(OnStart::Work);
    };
    let (count, ()) = tokio::join!(node.add("db"), mended);
    assert_eq!(count, 2);
}

#[tokio::test(start_paused = true)]
async fn a_load_step_scales_up_once_and_down_once_and_cooldown_holds_back_only_the_autoscaler() {
    let (cluster, node) = Cluster::new(|it| it.scale_down_delay(Duration::from_secs(10))).await;
    let hold = node.hold("db").await;
    let size = async || {
        let status = node.status("db").await;
        format!("{} in epoch {}", status.current_profile.unwrap(), status.lease.unwrap().epoch)
    };
    cluster.engine.load(3.0);
    sleep_secs(60.0).await;
    assert_eq!(size().await, "small in epoch 1");
    node.set("db", "max_profile", "large").await;
    sleep_secs(7.0).await;
    assert_eq!(size().await, "large in epoch 2");
    sleep_secs(600.0).await;
    cluster.engine.load(0.0);
    sleep_secs(9.0).await;
    assert_eq!(size().await, "large in epoch 2");
    sleep_secs(600.0).await;
    assert_eq!(size().await, "small in epoch 3");

    for profile in ["large", "medium"] {
        node.scale(profile).await;
        node.runs_as(profile).await;
    }
    sleep_secs(25.0).await;
    assert_eq!(size().await, "medium in epoch 5");
    sleep_secs(10.0).await;
    assert_eq!(size().await, "small in epoch 6");

    node.set("db", "min_profile", "medium").await;
    node.runs_as("medium").await;
    assert_eq!(
        node.controller.scale("db", "main", "small").await.unwrap_err().code(),
        ErrorCode::InvalidArgument
    );
    assert!(
        node.try_set("db", &[("max_profile", "small")]).await.unwrap_err().message().contains("swap them")
    );
    node.set("db", "idle_timeout", "5s").await;
    node.scale("large").await;
    node.runs_as("large").await;
    drop(hold);
    sleep_secs(7.0).await;
    let status = node.status("db").await;
    assert_eq!((status.state, status.target_profile.as_deref()), (LifecycleState::Cold, Some("medium")));
}

#[tokio::test(start_paused = true)]
async fn a_drain_moves_what_is_in_use_stops_what_is_idle_and_sends_wakes_elsewhere() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let other = cluster.join(|it| it).await;
    let dead = cluster.join(|it| it).await;
    drop(dead);
    for db in ["idle", "cold"] {
        node.controller.create_database(db).await.unwrap();
    }
    node.add("idle").await;
    let holder = async |db| node.status(db).await.lease.map(|lease| lease.holder);
    let drain = async {
        cluster.engine.block(Some(Blocker::IdleInTransaction));
        let status = node.controller.drain().await.unwrap();
        assert_eq!((status.draining, status.other_replicas, status.remaining.len()), (true, 1, 2));
        sleep_secs(20.0).await;
        let [left] = &node.controller.drain_status().remaining[..] else {
            panic!("the idle one has not stopped")
        };
        assert_eq!(left.postponed_by, Some(Blocker::IdleInTransaction));
        cluster.engine.block(None);
        eventually("it has drained", async || node.controller.drain_status().remaining.is_empty()).await;
    };
    assert!(under_load(&[&node], drain).await < 10 * L);
    node.add("cold").await;
    let theirs = Some(other.controller.id().to_owned());
    assert_eq!(
        [holder("db").await, holder("cold").await, holder("idle").await],
        [theirs.clone(), theirs, None]
    );

    node.controller.cancel_drain();
    node.add("idle").await;
    assert_eq!(holder("idle").await.as_deref(), Some(node.controller.id()));
    other.controller.shutdown().await.unwrap();
    assert_eq!(cluster.bucket.list("replicas").await.len(), 2);
    sleep_secs(4.0 * 3600.0).await;
    assert_eq!(cluster.bucket.list("replicas").await.len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_host_does_not_drain_to_itself_by_the_mark_of_its_earlier_life() {
    let (cluster, node) = Cluster::new(|it| it).await;
    let earlier = cluster.bucket.host().await.store;
    let endpoint = node.hold("db").await.endpoint().unwrap().to_owned();
    earlier.cluster().mark_replica(&earlier.cluster().new_replica_mark(), &endpoint).await.unwrap();
    assert_eq!(node.controller.drain().await.unwrap().other_replicas, 0);
}

#[tokio::test(start_paused = true)]
async fn a_lone_host_that_drains_replaces_each_writer_once() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let drain = async {
        assert_eq!(node.controller.drain().await.unwrap().other_replicas, 0);
        sleep_secs(30.0).await;
    };
    under_load(&[&node], drain).await;
    assert_eq!((node.hold("db").await.epoch().get(), node.controller.drain_status().remaining.len()), (2, 0));
}
