//! A gateway in a process of its own: its clients, and its calls to controllers for a wake.

use std::sync::Arc;

use async_trait::async_trait;
use dormouse::{BranchRef, Controller, Error, ErrorCode, Result};
use dormouse_core::sql::Waker;
use dormouse_link::{Peers, RemoteWaker, Routes};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::client::Client;
use crate::coverage::Hit;
use crate::ops::{Kind, Op, judged};
use crate::oracle::OpId;
use crate::workload::Choice;
use crate::world::{Sim, sleep};

/// How long a controller holds a branch for the gateway to connect.
const HANDOVER: u64 = 250;
/// How long it takes to find that a controller is silent.
const PROBE: u64 = 1250;

/// A branch to wake, and where to send its endpoint.
pub(crate) type WakeRequest = (BranchRef, oneshot::Sender<Result<String>>);

/// A gateway's main task.
pub(crate) async fn run(sim: Sim) {
    let peers = loop {
        sleep(200).await;
        let is_early = sim.world().hosts.iter().all(|host| host.wake_requests.is_none());
        // On a task of its own, since the store may panic.
        if !is_early
            && let Ok(Ok(peers)) =
                tokio::spawn(Peers::new(sim.open_store().await, Arc::new(sim.clone()))).await
        {
            break peers;
        }
    };
    sim.world().mark_up(sim.host, "a gateway");
    let idle_tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let routes = Arc::new(Routes::new(peers, Arc::new(sim.clone())));
    while sim.world().in_fault_phase() {
        let op = {
            let mut world = sim.world();
            let choices = [(Choice::Write, 8), (Choice::Stream, 2), (Choice::Read, 2), (Choice::Linger, 1)];
            let chosen = world.rng.weighted(&choices);
            let target = world.any_live_branch();
            world.choose(sim.host, chosen, target)
        };
        if matches!(op.kind, Kind::Write { .. } | Kind::Read { .. } | Kind::Linger { .. }) {
            // The oracle has judged it.
            let _ = judged(&sim, op.clone(), |id| call(sim.clone(), routes.clone(), id, op)).await;
        }
        sleep(100 + sim.random(|rng| rng.up_to(sim.plan.think_time))).await;
    }
    crate::audit::of_gateway(&sim, idle_tasks).await;
}

async fn call(sim: Sim, routes: Arc<Routes>, id: OpId, Op { target, kind }: Op) -> Result<()> {
    let client = match sim.random(|rng| rng.percent(50)) {
        true => Client::of_route(sim.clone(), id, routes.wake(&target).await?),
        false => Client::of_sessions(sim.clone(), id, routes, target),
    };
    client.perform(kind).await?;
    let mut world = sim.world();
    let is_alone = world
        .hosts
        .iter()
        .all(|host| host.wake_requests.as_ref().is_none_or(|wake_requests| wake_requests.is_closed()));
    world.hit(Hit::GatewayServed);
    world.hit_if(is_alone, Hit::GatewayAlone);
    Ok(())
}

#[async_trait]
impl RemoteWaker for Sim {
    async fn wake(&self, target: &BranchRef) -> Result<String> {
        let first = self.random(|rng| rng.next_u64()) as usize % self.plan.hosts;
        for host in (first..self.plan.hosts).chain(0..first) {
            let (reply, answer) = oneshot::channel();
            // With no controller there, the reply is dropped.
            let controller = self.world().hosts[host].wake_requests.clone();
            match controller {
                Some(controller) => {
                    let _ = controller.send((target.clone(), reply));
                }
                None => drop(reply),
            }
            self.world().expect_reply(self.host);
            let silence = async {
                sleep(PROBE).await;
                while !self.world().is_paused(host) {
                    sleep(PROBE).await;
                }
            };
            tokio::select! {
                biased;
                answer = answer => match answer {
                    Ok(Err(error)) if error.code() == ErrorCode::Unavailable => {}
                    Ok(woken) => return woken,
                    Err(_) => {}
                },
                () = silence => {}
            }
        }
        Err(Error::new(ErrorCode::Unavailable, "no controller answers"))
    }
}

/// A controller's side of those calls.
pub(crate) async fn answer(sim: Sim, controller: Controller) {
    let (wake_requests, mut requests) = mpsc::unbounded_channel::<WakeRequest>();
    let mut wakes = JoinSet::new();
    sim.world().hosts[sim.host].wake_requests = Some(wake_requests);
    while let Some((target, reply)) = requests.recv().await {
        let sim = sim.clone();
        let controller = controller.clone();
        wakes.spawn(async move {
            let hold = controller.supervisor().start(&target).await;
            let endpoint = hold.as_ref().map(|hold| hold.endpoint().expect("it advertises").to_owned());
            let _ = reply.send(endpoint.map_err(Error::clone));
            sim.world().expect_reply(sim.host);
            sleep(HANDOVER).await;
        });
    }
}
