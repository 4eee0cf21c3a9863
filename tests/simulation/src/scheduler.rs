//! One run: whatever is due first happens next, be it a landing, a host's step or a timed fault.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::host::HostRuntime;
use crate::world::{Sim, World};
use crate::{Coverage, panics, warnings};

/// A run that has not ended this long after its faults did, in milliseconds, never will.
const TIME_LIMIT: u64 = 1_800_000;

/// What came of one seed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The first check that failed.
    pub failure: Option<String>,
    /// Of every request, fault and result, and its time.
    pub digest: u64,
    /// The same, to read. It is empty unless this is a [`replay`].
    pub trace: String,
    /// What the run reached.
    pub coverage: Coverage,
}

/// Runs one seed. Call it outside any tokio runtime.
pub fn run(seed: u64) -> Outcome {
    simulate(seed, false)
}

/// As [`run`], and keeps the trace.
pub fn replay(seed: u64) -> Outcome {
    simulate(seed, true)
}

/// The command that prints a seed's trace.
pub fn replay_command(seed: u64) -> String {
    format!("cargo run --profile simulation -p dormouse-simulation -- --replay {seed}")
}

fn simulate(seed: u64, keep_text: bool) -> Outcome {
    let world = Arc::new(Mutex::new(World::new(seed, keep_text)));
    let panics = panics::Watch::begin();
    // A panic is a failure like any other, and the watch has its message.
    let _ = std::panic::catch_unwind(AssertUnwindSafe(|| schedule(&world, &panics)));
    let mut world = world.lock();
    Outcome {
        failure: panics.first().or(world.failure.take()),
        digest: world.trace.digest(),
        trace: world.trace.take_text(),
        coverage: world.coverage.clone(),
    }
}

impl World {
    /// Forgets a process, and says when it starts afresh, if it does.
    fn end_process(&mut self, host: usize) -> Option<u64> {
        let state = &mut self.hosts[host];
        let down = state.restart_after.take().unwrap_or_default();
        state.paused_until = 0;
        state.shutting_down = false;
        state.audited = 0;
        state.leads_until = 0;
        state.id = String::new();
        state.stepper = None;
        state.restarts += 1;
        let Some(worker) = &mut state.worker else { return Some(self.now + down) };
        worker.has_ended = true;
        self.log(host, format_args!("has ended"));
        None
    }
}

fn schedule(shared: &Arc<Mutex<World>>, panics: &panics::Watch) {
    warnings::listen();
    let plan = shared.lock().plan.clone();
    let boot = |host, due| HostRuntime::new(Sim { host, plan: plan.clone(), world: shared.clone() }, due);
    shared.lock().set_clocks();
    // Those that run, and how many processes there have been.
    let mut hosts = Vec::<HostRuntime>::new();
    let mut booted = 0;
    let mut next_faults = 0;
    loop {
        let mut world = shared.lock();
        if world.now > plan.duration + TIME_LIMIT {
            world.judge(Err("the run did not end: something waits for ever".into()));
        }
        if world.done || world.failure.is_some() || panics.first().is_some() {
            world.trace.close();
            return;
        }
        if booted < world.hosts.len() {
            let due = world.now;
            drop(world);
            hosts.push(boot(booted, due));
            booted += 1;
            continue;
        }
        if let Some(place) = hosts.iter().position(|it| world.hosts[it.index()].restart_after.is_some()) {
            let host = hosts[place].index();
            let restart = world.end_process(host);
            world.close_all_ends(host);
            drop(world);
            drop(hosts.remove(place));
            if let Some(due) = restart {
                hosts.insert(place, boot(host, due));
            }
            continue;
        }

        let due = |host: &HostRuntime| host.due().max(world.hosts[host.index()].paused_until);
        let next = hosts.iter_mut().min_by_key(|host| due(host)).expect("there is a host");
        let host = next.index();
        let due = due(next);
        let faults_due = if next_faults < plan.duration { next_faults } else { u64::MAX };
        // A landing goes before a step at the same time, which may be waiting for its answer.
        if let Some(landing) = world.next_landing().filter(|landing| *landing <= due.min(faults_due)) {
            world.now = landing;
            world.land_next();
        } else if faults_due < due {
            world.now = faults_due;
            world.inject_timed_faults();
            next_faults += world.rng.within(1..=2000);
        } else {
            world.now = due;
            let suspended = world.hosts[host].suspended;
            world.connections.deliver(host, due);
            drop(world);
            next.step(due, suspended);
            for warning in warnings::take() {
                shared.lock().warned(host, &warning);
            }
        }
    }
}
