//! Killing a controller's actors, of every kind, at any step.

use std::sync::Arc;

use dormouse::{BranchRef, Controller, InstanceInfo};
use dormouse_control::SupervisorExt;
use tokio::sync::Notify;

use crate::coverage::Hit;
use crate::world::{Sim, sleep};

/// How long after a kill the reconciler's lease may be in any state.
const RECOVERY: u64 = 20_000;

/// Until faults end, kills an actor now and then: by the clock, or a few steps after a request to the store.
pub(crate) async fn run(sim: Sim, controller: Controller) {
    if sim.plan.chance_of(Hit::ActorKill) == 0 {
        return;
    }
    let requested = Arc::new(Notify::new());
    sim.world().hosts[sim.host].on_request = Some(requested.clone());
    while sim.world().in_fault_phase() {
        let wait = sim.random(|rng| rng.within(1..=600));
        if sim.random(|rng| rng.percent(50)) {
            tokio::select! {
                biased;
                () = requested.notified() => {}
                () = sleep(600) => {}
            }
            // Often the moment at which the answer comes.
            sleep(sim.random(|rng| rng.up_to(2 * sim.plan.latency) * rng.within(0..=1))).await;
        } else {
            sleep(wait).await;
        }
        for _ in 0..sim.random(|rng| rng.within(0..=8)) {
            tokio::task::yield_now().await;
        }
        if sim.injects(Hit::ActorKill) {
            kill_one(&sim, &controller).await;
        }
    }
}

async fn kill_one(sim: &Sim, controller: &Controller) {
    use Hit::{AdmissionKill, DrainerKill, InstanceKill, LeaseActorKill, ReconcilerKill, SupervisorKill};
    let supervisor = controller.supervisor();
    let kinds = [
        (InstanceKill, 4),
        (LeaseActorKill, 3),
        (AdmissionKill, 3),
        (SupervisorKill, 2),
        (ReconcilerKill, 1),
        (DrainerKill, 1),
    ];
    let kind = sim.random(|rng| rng.weighted(&kinds));
    let awake = controller.instances();
    let target = (!awake.is_empty()).then(|| {
        let InstanceInfo { db, branch, .. } = sim.random(|rng| rng.pick(&awake));
        BranchRef { db, branch }
    });
    let service =
        |wanted| supervisor.services().into_iter().find(|(name, _)| *name == wanted).map(|(_, actor)| actor);
    let victim = match (kind, target) {
        (InstanceKill, Some(target)) => supervisor.actor(&target).await.ok().map(|actor| actor.get_cell()),
        (LeaseActorKill, Some(target)) => {
            let writers = sim.world().hosts[sim.host].writers.clone();
            writers.find(&target).and_then(|writer| writer.lease_actor().cloned())
        }
        (AdmissionKill, _) => Some(supervisor.admission().actor().get_cell()),
        (SupervisorKill, _) => Some(supervisor.supervisor_actor().get_cell()),
        (ReconcilerKill, _) => service("reconciler"),
        (DrainerKill, _) => service("drainer"),
        _ => None,
    };
    let Some(victim) = victim else { return };
    {
        let mut world = sim.world();
        world.hit(kind);
        world.log(sim.host, format_args!("FAULT {kind:?}"));
        if matches!(kind, SupervisorKill | ReconcilerKill) {
            world.hosts[sim.host].lease_faults_until = world.now + RECOVERY;
        }
    }
    // A stop discards the mailbox as a kill does, but lets the present message end.
    if sim.random(|rng| rng.percent(70)) {
        victim.kill();
    } else {
        victim.stop(None);
    }
    if kind == SupervisorKill {
        // The root's end kills them too, but in the order of a hash map, so the run would not repeat.
        let mut children = victim.get_children();
        children.sort_by_key(|child| child.get_id());
        children.iter().for_each(|child| child.kill());
        restart(sim, controller).await;
    }
}

/// Does what a host's own supervisor would, at once or after a while.
async fn restart(sim: &Sim, controller: &Controller) {
    controller.ended().await;
    if controller.is_ready() {
        sim.world().judge(Err("a controller whose supervisor has ended says that it is ready".into()));
    }
    sleep(sim.random(|rng| rng.pick(&[0, 0, 50, 1500]))).await;
    if let Err(error) = controller.restart(None).await
        && !sim.world().hosts[sim.host].shutting_down
    {
        sim.world().judge(Err(format!("the supervisor did not restart: {error}")));
    }
}
