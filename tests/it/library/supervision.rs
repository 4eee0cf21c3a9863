//! Every actor of a controller can end, and nobody is left waiting.

use std::sync::Arc;

use dormouse::actors::control::{Admission, WarmPermit};
use dormouse::actors::ractor::{Actor, ActorProcessingErr, ActorRef};
use dormouse::{At, ErrorCode, LifecycleEvent, LifecycleState, NewBranch};
use dormouse_control::SupervisorExt;
use dormouse_store::BranchExt;
use dormouse_testkit::{Fault, OnStart, Verb, target};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::cluster::*;
use super::*;

/// A host's actor, which keeps the events that it is sent.
struct Host;

type Heard = Arc<Mutex<Vec<LifecycleState>>>;

impl Actor for Host {
    type Msg = LifecycleEvent;
    type State = Heard;
    type Arguments = Heard;

    async fn pre_start(
        &self,
        _: ActorRef<LifecycleEvent>,
        heard: Heard,
    ) -> Result<Heard, ActorProcessingErr> {
        Ok(heard)
    }

    async fn handle(
        &self,
        _: ActorRef<LifecycleEvent>,
        event: LifecycleEvent,
        heard: &mut Heard,
    ) -> Result<(), ActorProcessingErr> {
        heard.lock().push(event.state);
        Ok(())
    }
}

async fn create(node: &Node, names: &[&str]) {
    for name in names {
        node.controller.create_database(name).await.unwrap();
    }
}

async fn is_released_clean(node: &Node, db: &str) -> bool {
    let branch = node.controller.supervisor().options().store.find(&target(db)).await.unwrap();
    branch.record().lease.is_none() && branch.record().clean
}

#[tokio::test(start_paused = true)]
async fn however_the_root_ends_waiters_get_the_cause_writers_release_and_a_restart_mends_it() {
    for (way, cause) in
        [("kill", "was killed"), ("stop", "was stopped"), ("drain", "was stopped"), ("parent", "was killed")]
    {
        let (host, _) = Actor::spawn(None, Host, Heard::default()).await.unwrap();
        let (cluster, node) =
            Cluster::new(|it| it.max_concurrent_warms(1).supervised_by(host.get_cell())).await;
        create(&node, &["warming", "queued"]).await;
        let held = node.hold("db").await;
        assert_eq!(node.add("db").await, 1);
        assert!(node.controller.is_ready());
        cluster.engine.on_start(OnStart::Take(Duration::from_secs(5)));

        let end = async {
            sleep_secs(1.0).await;
            let root = node.controller.supervisor().supervisor_actor();
            match way {
                "kill" => root.kill(),
                "stop" => root.stop(None),
                "drain" => root.drain().unwrap(),
                _ => host.stop(None),
            }
        };
        let starts = join_all(["warming", "queued"].map(|db| node.controller.start(db, "main")));
        let began = Instant::now();
        let (refused, ()) = tokio::join!(starts, end);
        assert_eq!(began.elapsed(), Duration::from_secs(1), "{way}");
        let ended = node.controller.ended().await;
        assert!(ended.retryable() && ended.message().contains(cause), "{way}: {ended}");
        assert!(refused.into_iter().all(|start| start.unwrap_err() == ended), "{way}");
        assert_eq!(node.controller.start("db", "main").await.unwrap_err(), ended);
        assert!(!node.controller.is_ready());

        sleep_secs(1.0).await;
        assert!(is_released_clean(&node, "db").await && is_released_clean(&node, "warming").await, "{way}");

        cluster.engine.on_start(OnStart::Work);
        node.controller.restart(None).await.unwrap();
        assert!(node.controller.is_ready());
        assert_eq!([node.add("db").await, node.add("warming").await, node.add("queued").await], [2, 1, 1]);
        sleep_secs(100.0).await;
        assert_eq!(node.awake(), "db/main", "the handle holds on, and the others sleep");
        drop(held);
        node.controller.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_after_the_root_has_ended_waits_for_the_writers_and_no_longer() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    node.add("db").await;
    node.controller.supervisor().supervisor_actor().kill();
    node.controller.shutdown().await.unwrap();
    assert!(is_released_clean(&node, "db").await);
    assert!(node.controller.restart(None).await.unwrap_err().message().contains("shutting down"));
}

#[tokio::test(start_paused = true)]
async fn a_restart_replaces_a_root_that_was_just_killed_and_no_other() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let root = || node.controller.supervisor().supervisor_actor();
    let first = root();
    node.controller.restart(None).await.unwrap();
    assert_eq!(root().get_id(), first.get_id());

    first.kill();
    node.controller.restart(None).await.unwrap();
    assert_ne!(root().get_id(), first.get_id());
    assert_eq!(node.add("db").await, 1);

    node.controller.shutdown().await.unwrap();
    assert!(node.controller.restart(None).await.unwrap_err().message().contains("shutting down"));
}

#[tokio::test(start_paused = true)]
async fn a_parent_that_has_ended_is_refused() {
    let (host, ended) = Actor::spawn(None, Host, Heard::default()).await.unwrap();
    host.stop(None);
    ended.await.unwrap();
    let refusal = Controller::builder("memory://").supervised_by(host.get_cell()).build().await.unwrap_err();
    assert!(refusal.message().contains("give it a parent that is running"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn a_restarted_admission_keeps_its_bounds_and_its_queue() {
    for limit in [ControllerBuilder::max_concurrent_warms, ControllerBuilder::max_instances] {
        let (cluster, node) = Cluster::new(|it| limit(it, 1)).await;
        create(&node, &["a", "b"]).await;
        cluster.engine.on_start(OnStart::Take(Duration::from_secs(4)));
        let admission = node.controller.supervisor().admission();
        let began = Instant::now();
        let start = async |db| {
            node.hold(db).await;
            began.elapsed().as_secs()
        };
        let kill = async {
            for _ in 0..3 {
                sleep_secs(1.5).await;
                admission.actor().kill();
            }
        };
        assert_eq!(tokio::join!(join_all(["db", "a", "b"].map(start)), kill).0, [4, 8, 12]);
        sleep_secs(1.0).await;
        assert_eq!((admission.slots_in_use(), admission.queue_depth()), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn an_admission_with_no_supervisor_tells_its_waiters_of_its_end() {
    let admission = Admission::spawn(1, 10).await;
    let _first: WarmPermit = admission.enter().await.unwrap();
    let second = admission.enter();
    admission.actor().kill();
    assert_eq!(second.await.unwrap_err().code(), ErrorCode::Crashed);
}

#[tokio::test(start_paused = true)]
async fn the_reconciler_and_the_drainer_are_restarted() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let services = node.controller.supervisor().services();
    assert_eq!(Vec::from_iter(services.iter().map(|(name, _)| *name)), ["drainer", "reconciler"]);
    for (_, actor) in services {
        actor.kill();
    }
    let brief = NewBranch::new("brief").ttl(Duration::from_secs(5));
    node.controller.create_branch("db", brief, "main", At::Head).await.unwrap();
    let held = node.hold("db").await;
    node.controller.drain().await.unwrap();
    sleep_secs(10.0).await;
    assert_eq!(node.controller.branch("db", "brief").await.unwrap_err().code(), ErrorCode::NotFound);
    assert_eq!(node.hold("db").await.epoch().get(), held.epoch().get() + 1);
}

#[tokio::test(start_paused = true)]
async fn a_subscribed_actor_hears_every_change_also_across_a_restart() {
    use LifecycleState::*;
    let heard = Heard::default();
    let (host, _) = Actor::spawn(None, Host, heard.clone()).await.unwrap();
    let (_cluster, node) = Cluster::new(|it| it).await;
    node.controller.subscribe(host);
    let held = node.hold("db").await;
    node.controller.supervisor().supervisor_actor().kill();
    node.controller.ended().await;
    drop(held);
    node.controller.restart(None).await.unwrap();
    node.add("db").await;
    sleep_secs(60.0).await;
    assert_eq!(*heard.lock(), [Warming, Active, Cold, Warming, Active, Idle, Stopping, Cold]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_reports_a_flush_or_a_release_that_failed() {
    for (key, complaint) in [
        ("/layers/", "the log of db/main was not flushed"),
        ("records/branches/", "db/main was not released cleanly"),
        ("records/reconciler", "the reconciler's lease"),
    ] {
        let (cluster, node) = Cluster::new(|it| it).await;
        node.add("db").await;
        node.faults.always(Verb::Put, key, Fault::Fail);
        let error = node.controller.shutdown().await.unwrap_err();
        assert!(error.message().contains(complaint), "{error}");
        assert_eq!(cluster.join(|it| it).await.add("db").await, 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_does_not_report_a_writer_whose_branch_was_deleted_under_it() {
    let (cluster, node) = Cluster::new(|it| it).await;
    node.add("db").await;
    let gate = node.faults.stall(Verb::Put, "records/branches/");
    let delete = async {
        gate.reached().await;
        cluster.join(|it| it).await.controller.delete_database("db").await.unwrap();
        gate.open();
    };
    tokio::join!(node.controller.shutdown(), delete).0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_handle_holds_its_branch_after_any_crash_and_until_a_stop() {
    for crash in ["actor", "lease", "reset"] {
        let (_cluster, node) = Cluster::new(|it| it).await;
        let held = node.hold("db").await;
        for _ in 0..2 {
            match crash {
                "actor" => node.controller.supervisor().actor(&target("db")).await.unwrap().kill(),
                "lease" => node.faults.outage(),
                _ => drop(node.controller.reset_branch("db", "main", Some(At::Head)).await.unwrap()),
            }
            sleep_secs(20.0).await;
            node.faults.heal();
            let next = node.hold("db").await.epoch();
            sleep_secs(100.0).await;
            let status = node.status("db").await;
            assert_eq!(
                (status.state, status.lease.unwrap().epoch),
                (LifecycleState::Active, next),
                "{crash}"
            );
        }
        let other = node.hold("db").await;
        drop(held);
        node.controller.force_stop("db", "main").await.unwrap();
        node.add("db").await;
        sleep_secs(100.0).await;
        assert!(node.is_cold("db").await, "{crash}");
        drop(other);
    }
}

#[tokio::test(start_paused = true)]
async fn a_branch_sleeps_once_the_handle_on_its_crashed_writer_is_dropped() {
    let (_cluster, node) = Cluster::new(|it| it).await;
    let held = node.hold("db").await;
    node.controller.supervisor().actor(&target("db")).await.unwrap().kill();
    sleep_secs(1.0).await;
    node.add("db").await;
    drop(held);
    sleep_secs(31.0).await;
    assert!(node.is_cold("db").await);
}

#[tokio::test(start_paused = true)]
async fn a_prewarm_that_gives_way_at_any_step_leaves_a_clean_record() {
    for steps in 0..8 {
        let (cluster, node) = Cluster::new(|it| it.max_concurrent_warms(1)).await;
        cluster.join(|it| it).await.controller.create_database("ahead").await.unwrap();
        cluster.engine.on_start(OnStart::Take(Duration::from_secs(5)));
        let prewarm = node.controller.supervisor().prewarm(&target("ahead"));
        tokio::time::sleep(steps * L / 2).await;
        let look = async {
            sleep_secs(1.0).await;
            is_released_clean(&node, "ahead").await
        };
        assert!(tokio::join!(node.hold("db"), look).1, "after {steps} steps");
        prewarm.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_drain_that_is_cancelled_at_any_moment_forwards_no_later_wake() {
    for steps in 0..8 {
        let (cluster, node) = Cluster::new(|it| it).await;
        let _other = cluster.join(|it| it).await;
        let cancel = async {
            tokio::time::sleep(steps * L / 2).await;
            node.controller.cancel_drain();
        };
        tokio::join!(node.controller.drain(), cancel).0.unwrap();
        sleep_secs(3.0).await;
        let drain = node.controller.drain_status();
        assert_eq!((drain.draining, drain.other_replicas), (false, 0), "after {steps} steps");
        node.add("db").await;
        assert_eq!(node.status("db").await.lease.unwrap().holder, node.controller.id());
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_sweep_delays_no_prewarm_and_no_expiry() {
    let (cluster, node) = Cluster::new(|it| it.reconcile_interval(Duration::from_secs(5))).await;
    create(&node, &["slow", "ahead"]).await;
    // The sweep that follows a delete is held up, request by request, for minutes.
    node.add("slow").await;
    node.controller.delete_database("slow").await.unwrap();
    let gate = dormouse_testkit::Gate::default();
    let stall = Fault::Stall(gate.clone());
    node.faults.inject(move |request| {
        (request.verb == Verb::List && request.key.contains("/slow")).then(|| stall.clone())
    });
    gate.reached().await;

    let other = cluster.join(|it| it).await;
    let brief = NewBranch::new("brief").ttl(Duration::from_secs(2));
    other.controller.create_branch("db", brief, "main", At::Head).await.unwrap();
    other.set("ahead", "keep_warm_ping", "1s").await;
    other.controller.shutdown().await.unwrap();
    sleep_secs(6.0).await;
    assert_eq!(node.awake(), "ahead/main");
    assert_eq!(node.controller.branch("db", "brief").await.unwrap_err().code(), ErrorCode::NotFound);
}
