use async_trait::async_trait;
use dormouse_core::{BranchRef, Result};
use dormouse_store::{BranchExt, StoreExt};
use dormouse_testkit::Verb;
use dormouse_writer::{Exit, Progress};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::replica::{Cluster, Replica};
use crate::*;

const LEASE: Duration = Duration::from_secs(30);
/// How often a standby looks.
const RETRY: Duration = Duration::from_secs(3);
const INTERVAL: Duration = Duration::from_secs(60);
const GRACE: Duration = Duration::from_secs(300);

async fn reconcilers(cluster: &Cluster, count: usize) -> Vec<(Replica, Reconciler)> {
    let replicas = join_all((0..count).map(|_| cluster.replica())).await;
    let stand = |replica: Replica| {
        replica.host.faults.set_latency(L, None);
        let reconciler = replica.reconciler(ReconcilerOptions::default());
        (replica, reconciler)
    };
    replicas.into_iter().map(stand).collect()
}

/// Whether it has swept or repaired since this was last asked.
fn has_worked(replica: &Replica) -> bool {
    replica.host.faults.take_requests().iter().any(|request| request.verb == Verb::List)
}

/// Takes the one that works out of `replicas`, once there is one.
async fn take_leader(replicas: &mut Vec<(Replica, Reconciler)>) -> (Replica, Reconciler) {
    let mut leaders = Vec::new();
    dormouse_testkit::eventually("a replica leads", async || {
        leaders.extend((0..replicas.len()).filter(|at| has_worked(&replicas[*at].0)));
        !leaders.is_empty()
    })
    .await;
    assert_eq!(leaders.len(), 1);
    replicas.remove(leaders[0])
}

#[tokio::test(start_paused = true)]
async fn of_replicas_that_race_one_leads_and_renews_and_the_standbys_never_sweep() {
    let cluster = Cluster::new().await;
    let mut standbys = reconcilers(&cluster, 8).await;
    assert!(standbys.iter().all(|(_, reconciler)| !reconciler.is_ready()));
    let (leader, reconciler) = take_leader(&mut standbys).await;
    sleep(Duration::from_secs(1)).await;
    leader.host.faults.take_requests();
    sleep(LEASE * 10).await;

    let requests = leader.host.faults.take_requests();
    let count = |verb, key| requests.iter().filter(|request| request.is(verb, key)).count();
    assert_eq!(
        (count(Verb::Put, "reconciler"), count(Verb::List, "due"), count(Verb::List, "awake")),
        (30, 5, 5)
    );
    assert!(reconciler.is_ready());
    for (standby, reconciler) in &standbys {
        assert!(!has_worked(standby) && reconciler.is_ready());
        assert_eq!(reconciler.leader().await, Ok(Some(leader.id())));
    }
}

#[tokio::test(start_paused = true)]
async fn a_standby_steals_the_lease_within_its_ttl_and_a_retry_and_the_old_leader_stands_by() {
    let cluster = Cluster::new().await;
    let mut standbys = reconcilers(&cluster, 3).await;
    let (old, old_reconciler) = take_leader(&mut standbys).await;
    sleep(LEASE * 2 + Duration::from_secs(1)).await;
    let frozen = old.host.faults.freeze();
    let began = Instant::now();
    let (new, _reconciler) = take_leader(&mut standbys).await;
    assert!((LEASE * 2 / 3..=LEASE + RETRY).contains(&began.elapsed()), "{:?}", began.elapsed());

    old.host.faults.take_requests();
    frozen.open();
    sleep(INTERVAL * 3).await;
    assert_eq!([&old, &new, &standbys[0].0].map(has_worked), [false, true, false]);
    assert_eq!(old_reconciler.leader().await, Ok(Some(new.id())));
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_cannot_renew_stops_when_its_lease_runs_out() {
    let cluster = Cluster::new().await;
    let replica = cluster.replica().await;
    let mut options = ReconcilerOptions::default();
    options.interval = Duration::from_secs(1);
    let _reconciler = replica.reconciler(options);
    settle().await;
    replica.host.faults.always(Verb::Put, "reconciler", dormouse_testkit::Fault::Fail);
    sleep(LEASE - Duration::from_secs(2)).await;
    assert!(has_worked(&replica));
    sleep(Duration::from_secs(2)).await;
    assert!(has_worked(&replica));
    sleep(LEASE).await;
    assert!(!has_worked(&replica));

    replica.host.faults.heal();
    sleep(LEASE).await;
    assert!(has_worked(&replica));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_hands_the_lease_over_within_one_retry() {
    let cluster = Cluster::new().await;
    let mut standbys = reconcilers(&cluster, 3).await;
    let (_old, reconciler) = take_leader(&mut standbys).await;
    sleep(Duration::from_secs(1)).await;
    let began = Instant::now();
    reconciler.shutdown().await.unwrap();
    take_leader(&mut standbys).await;
    assert!(began.elapsed() <= RETRY + L * 4, "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_single_replica_takes_no_lease_and_is_ready_only_after_a_whole_pass() {
    let cluster = Cluster::new().await;
    let replica = cluster.replica().await;
    let mut options = ReconcilerOptions::default();
    options.single_replica = true;
    let listing = replica.host.faults.stall(Verb::List, "awake");
    let reconciler = replica.reconciler(options);
    sleep(Duration::from_secs(1)).await;
    assert!(!reconciler.is_ready());
    listing.open();
    sleep(INTERVAL * 2).await;
    assert!(reconciler.is_ready());
    assert_eq!(reconciler.leader().await, Ok(Some(replica.id())));
    assert!(replica.host.faults.take_requests().iter().all(|request| request.verb == Verb::List));
}

#[tokio::test(start_paused = true)]
async fn a_pass_costs_a_read_for_each_awake_branch_and_nothing_for_a_cold_one() {
    let cluster = Cluster::new().await;
    let other = cluster.replica().await;
    let replica = cluster.replica().await;
    let mut holds = Vec::new();
    for number in 0..200 {
        let name = format!("db-{number}");
        other.create(&name).await;
        if number < 3 {
            holds.push(other.start(&name).await.unwrap());
        }
    }
    let mut options = ReconcilerOptions::default();
    options.single_replica = true;
    let _reconciler = replica.reconciler(options);
    sleep(INTERVAL * 5 + INTERVAL / 2).await;
    replica.host.faults.take_requests();
    sleep(INTERVAL).await;
    let mut verbs: Vec<_> = replica.host.faults.take_requests().iter().map(|request| request.verb).collect();
    verbs.sort();
    // One more read is of the record that renews all three.
    assert_eq!(verbs, [Verb::Get, Verb::Get, Verb::Get, Verb::Get, Verb::List, Verb::List]);
    assert_eq!(replica.actors().await, 0, "it adopted a writer that another replica watches");
}

#[tokio::test(start_paused = true)]
async fn the_leader_adopts_a_writer_that_nobody_watches_and_stops_it_once_it_is_idle() {
    let cluster = Cluster::new().await;
    let unsupervised = cluster.unsupervised_writer("db").await;
    let hold = unsupervised.writer.activity().hold().unwrap();
    let replicas = reconcilers(&cluster, 3).await;
    sleep(INTERVAL * 3).await;
    let watched = |(replica, _): &(Replica, Reconciler)| {
        Some(replica.supervisor.writer(&target("db"))?.info().epoch.get())
    };
    assert_eq!(replicas.iter().filter_map(watched).collect::<Vec<_>>(), [1]);
    assert_eq!(*unsupervised.server.supervisors().borrow(), 1);
    drop(hold);
    assert!(matches!(unsupervised.writer.ended().await, Exit::Released));
}

#[tokio::test(start_paused = true)]
async fn a_record_with_no_writer_is_cleared_only_after_the_grace_and_loses_nothing() {
    let cluster = Cluster::new().await;
    let unsupervised = cluster.unsupervised_writer("db").await;
    sleep(TTL).await;
    unsupervised.counters.add(0).await.unwrap();
    unsupervised.host.faults.freeze();
    sleep(TTL * 2).await;
    let (replica, _reconciler) = reconcilers(&cluster, 1).await.remove(0);
    let is_left = async || {
        let record = replica.host.store.records().branch(&target("db")).await.unwrap().unwrap();
        (record.record().lease.is_some(), cluster.bucket.list("awake").await.len())
    };
    sleep(GRACE - Duration::from_secs(1)).await;
    assert_eq!(is_left().await, (true, 1));
    sleep(INTERVAL * 2).await;
    assert_eq!(is_left().await, (false, 0));
    assert_eq!(replica.add("db").await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_half_made_and_a_half_deleted_database_are_removed_only_after_the_grace() {
    let cluster = Cluster::new().await;
    let (dying, reconciler) = reconcilers(&cluster, 1).await.remove(0);
    dying.host.faults.stall(Verb::List, "pins/db");
    let store = &dying.host.store;
    let [made, deleted] = ["half", "db"].map(target);
    let import = store
        .catalog()
        .import(&made.db, Counters::KIND, Default::default(), TTL, async |_| std::future::pending().await);
    let both =
        async { tokio::join!(import, store.catalog().delete_database(&deleted.db, reconciler.hooks())) };
    tokio::time::timeout(Duration::from_secs(1), both).await.unwrap_err();
    dying.host.faults.freeze();

    let (replica, _reconciler) = reconcilers(&cluster, 1).await.remove(0);
    let is_left = async |target| replica.host.store.records().branch(target).await.unwrap().is_some();
    sleep(GRACE).await;
    assert_eq!((is_left(&made).await, is_left(&deleted).await), (true, true));
    sleep(INTERVAL * 5).await;
    assert_eq!((is_left(&made).await, is_left(&deleted).await), (false, false));
}

/// Lists workers, and starts none.
struct Inventory(Mutex<Vec<Worker>>);

#[async_trait]
impl Launcher for Inventory {
    async fn launch(&self, _: &BranchRef, _: Progress) -> Result<Arc<dyn WriterHandle>, LaunchError> {
        unreachable!("nothing is woken")
    }

    async fn list(&self) -> Result<Vec<Arc<dyn WriterHandle>>> {
        Ok(Vec::new())
    }

    async fn reclaim(&self, _: &BranchRef) {}

    async fn workers(&self) -> Result<Vec<Worker>> {
        Ok(self.0.lock().clone())
    }

    async fn remove(&self, worker: &Worker) {
        self.0.lock().retain(|other| other != worker);
    }
}

#[tokio::test(start_paused = true)]
async fn a_worker_with_no_record_is_removed_only_after_the_grace() {
    let cluster = Cluster::new().await;
    let unsupervised = cluster.unsupervised_writer("db").await;
    let _hold = unsupervised.writer.activity().hold().unwrap();
    let named = Worker::new(target("db"), unsupervised.host.store.leases().holder());
    let all =
        vec![named.clone(), Worker::new(target("db"), "replaced"), Worker::new(target("gone"), "deleted")];
    let inventory = Arc::new(Inventory(Mutex::new(all.clone())));
    let replica = cluster.replica_with(|options| options.launcher = inventory.clone()).await;
    let _reconciler = replica.reconciler(ReconcilerOptions::default());
    sleep(GRACE - Duration::from_secs(1)).await;
    assert_eq!(*inventory.0.lock(), all);
    sleep(INTERVAL * 2).await;
    assert_eq!(*inventory.0.lock(), [named]);
}
