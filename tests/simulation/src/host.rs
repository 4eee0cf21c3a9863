//! One process: a controller and its clients, a gateway or a worker, on a tokio runtime of their own with a paused clock.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use dormouse::{Controller, ControllerBuilder};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, Sleep};

use crate::engine::Registers;
use crate::launcher::CountingLauncher;
use crate::store_client::StoreClient;
use crate::world::{Sim, sleep};

pub(crate) struct HostRuntime {
    runtime: Runtime,
    sim: Sim,
    /// The time at which its tasks next have something to do.
    due: u64,
    /// During a step, the instant that it is for, and who to wake once the clock has left that.
    stepping: Arc<Mutex<Option<(Instant, Waker)>>>,
}

impl HostRuntime {
    /// A host that starts at `due`, with nothing in its cache.
    pub fn new(sim: Sim, due: u64) -> Self {
        let stepping = Arc::<Mutex<Option<(Instant, Waker)>>>::default();
        let watched = stepping.clone();
        let runtime = Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .on_thread_unpark(move || {
                let has_clock_moved = |(instant, _): &mut (Instant, Waker)| Instant::now() > *instant;
                if let Some((_, waker)) = watched.lock().take_if(has_clock_moved) {
                    waker.wake();
                }
            })
            .build()
            .expect("a runtime with no I/O can be built");
        let arguments = sim.world().hosts[sim.host].worker.as_mut().and_then(|it| it.arguments.take());
        match arguments {
            Some(arguments) => runtime.spawn(crate::worker::run(sim.clone(), arguments)),
            None if sim.host < sim.plan.hosts => runtime.spawn(run(sim.clone())),
            None => runtime.spawn(crate::gateway::run(sim.clone())),
        };
        Self { runtime, sim, due, stepping }
    }

    pub fn index(&self) -> usize {
        self.sim.host
    }

    pub fn due(&self) -> u64 {
        self.due
    }

    /// Runs its tasks until all of them wait, and finds when they are next due.
    ///
    /// An idle runtime moves its paused clock to its next timer. The step ends there, before the tasks that
    /// the timer woke have run, so that they run only once the rest of the world has got that far.
    pub fn step(&mut self, now: u64, suspended: bool) {
        let missed = Duration::from_millis(if suspended { 0 } else { now - self.due });
        let idle = self.runtime.block_on(async {
            let instant = Instant::now() + missed;
            if !missed.is_zero() {
                tokio::time::advance(missed).await;
            }
            let mut limit = pin!(None::<Sleep>);
            std::future::poll_fn(|context| {
                if Instant::now() > instant {
                    return Poll::Ready(());
                }
                *self.stepping.lock() = Some((instant, context.waker().clone()));
                let mut world = self.sim.world();
                world.hosts[self.sim.host].stepper = Some(context.waker().clone());
                let until = instant + Duration::from_millis(world.look_ahead(self.sim.host));
                if limit.as_ref().as_pin_ref().is_none_or(|limit| until < limit.deadline()) {
                    limit.set(Some(tokio::time::sleep_until(until)));
                }
                limit.as_mut().as_pin_mut().expect("it was just set").poll(context)
            })
            .await;
            instant.elapsed()
        });
        self.due = now + idle.as_millis() as u64;
    }
}

/// A controller's main task.
async fn run(sim: Sim) {
    let controller = loop {
        // On a task of its own, since the store may panic.
        match tokio::spawn(builder(&sim).build()).await {
            Ok(Ok(controller)) => break controller,
            Ok(Err(error)) if !error.retryable() => {
                return sim.world().judge(Err(format!("a sound store was refused: {error}")));
            }
            _ => sleep(200).await,
        }
    };
    sim.world().mark_up(sim.host, controller.id());
    tokio::spawn(crate::gateway::answer(sim.clone(), controller.clone()));
    // This task, that one, the supervisor, the task that waits for its end, and its admission; an actor and a task each for
    // the reconciler and the drainer; and the link's listener.
    let idle_tasks = 9 + usize::from(sim.plan.advertise);
    if crate::workload::run(&sim, &controller).await {
        return crate::audit::run(&sim, &controller, idle_tasks).await;
    }
    sim.world().hosts[sim.host].restart_after = Some(1);
}

fn builder(sim: &Sim) -> ControllerBuilder {
    let plan = &sim.plan;
    let millis = Duration::from_millis;
    let launching = sim.clone();
    let builder = Controller::builder_with_store(Arc::new(StoreClient(sim.clone())))
        .env(sim.env())
        .network(Arc::new(sim.clone()))
        .default_engine(Arc::new(Registers(sim.clone())))
        .launcher(move |options| Arc::new(CountingLauncher::new(launching, options)))
        .lease_ttl(millis(plan.lease_ttl))
        .idle_timeout(millis(plan.idle_timeout))
        .warm_deadline(millis(plan.warm_deadline))
        .drain_deadline(millis(plan.drain_deadline))
        .history_retention(millis(plan.history_retention))
        .reconcile_interval(millis(plan.reconcile_interval))
        .reconciler_lease_ttl(millis(plan.reconciler_lease_ttl))
        .orphan_grace(millis(plan.orphan_grace))
        .single_replica(plan.single_replica)
        .max_concurrent_warms(plan.max_concurrent_warms)
        .max_instances(plan.max_instances)
        .freeze_deadline(millis(plan.freeze_deadline))
        .scale_cooldown(millis(1000))
        .layer_sizes(plan.layer_sizes)
        .memory_cache_size(plan.memory_cache_size);
    if plan.advertise { builder.advertise_url(sim.endpoint()) } else { builder }
}
