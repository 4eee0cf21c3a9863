//! The end of a run. Faults have stopped, so everything must recover, and nothing may be left over.
//!
//! Every host goes through the same steps, and waits for the others between them.

use std::collections::BTreeSet;

use dormouse::{At, BranchRef, Controller, ErrorCode, LifecycleState, Lsn};
use dormouse_control::SupervisorExt;

use crate::ops::{Kind, Op, perform};
use crate::oracle::{is_fence, is_tombstone};
use crate::plan::{Plan, Scenario};
use crate::world::{Sim, sleep};

/// How long a delete or a reset keeps writers out, and how long a crashing branch is backed off.
const OTHER_WAITS: u64 = 5000 + 5000;
/// Past this, every reader's pin and all history have expired.
const LONG_AFTER: i64 = 3 * 24 * 3_600_000;
/// How long a backup that was cut short keeps the next one out.
const BACKUP_LOCK_ENDS: u64 = 35_000;
const POLL: u64 = 250;

type Verdict = Result<(), String>;

struct Audit<'a> {
    sim: &'a Sim,
    controller: &'a Controller,
    /// Whether this host is the one that does what only one need do.
    leads: bool,
}

pub(crate) async fn run(sim: &Sim, controller: &Controller, idle_tasks: usize) {
    let audit = Audit { sim, controller, leads: sim.host == sim.plan.duration as usize % sim.plan.hosts };
    let verdict = audit.run(idle_tasks).await;
    let mut world = sim.world();
    world.judge(verdict);
    world.done = true;
}

/// A gateway keeps nothing of branches that sleep.
pub(crate) async fn of_gateway(sim: &Sim, idle_tasks: usize) {
    barrier(sim, "every branch wakes").await;
    barrier(sim, "nothing has leaked").await;
    let verdict = eventually(sim, || only_has_tasks(idle_tasks)).await;
    sim.world().judge(verdict);
    barrier(sim, "everything is deleted").await;
    barrier(sim, "the end").await;
}

impl Audit<'_> {
    async fn run(&self, idle_tasks: usize) -> Verdict {
        self.controller.cancel_drain();
        while self.sim.world().has_requests_in_flight(self.sim.plan.duration) {
            sleep(POLL).await;
        }
        while self.sim.world().has_late_timers() {
            sleep(POLL).await;
        }
        barrier(self.sim, "every branch wakes").await;
        let elected_by = self.sim.now() + self.sim.plan.reconciler_lease_ttl * 11 / 10 + OTHER_WAITS;
        if self.leads {
            self.wake_everything().await?;
        }
        self.find_the_reconciler(elected_by).await?;
        if self.leads && self.sim.world().oracle.has_tried_backup() {
            self.finish_backup().await?;
        }
        barrier(self.sim, "nothing has leaked").await;
        self.until_idle(idle_tasks).await?;
        barrier(self.sim, "everything is deleted").await;
        self.sim.world().is_all_cold = true;
        if self.leads {
            self.delete_everything().await?;
        }
        barrier(self.sim, "the end").await;
        Ok(())
    }

    /// One live replica has the reconciler's lease by `deadline`, and this one is ready and knows which.
    async fn find_the_reconciler(&self, deadline: u64) -> Verdict {
        loop {
            let named = self.controller.reconciler().await.map_err(|error| error.to_string())?;
            let ready = self.controller.is_ready();
            let agrees = named.as_deref() == self.sim.world().reconciler();
            if ready && named.is_some() && (agrees || self.sim.plan.single_replica) {
                return Ok(());
            }
            if self.sim.now() > deadline {
                return Err(format!(
                    "long after faults ended, the reconciler is {named:?}, and ready is {ready}"
                ));
            }
            sleep(4 * POLL).await;
        }
    }

    /// Repeats an operation until it succeeds. The oracle judges a refusal, such as of a branch that expired.
    async fn retry(&self, target: &BranchRef, kind: Kind) -> Verdict {
        let op = Op { target: target.clone(), kind };
        let deadline = self.sim.now() + longest_wait(&self.sim.plan);
        loop {
            match perform(self.sim, self.controller, op.clone()).await {
                Err(error) if error.retryable() || error.code() == ErrorCode::OutcomeUnknown => {
                    if self.sim.now() > deadline {
                        return Err(format!("{op} still fails, long after faults ended: {error}"));
                    }
                    sleep(2 * POLL).await;
                }
                _ => return Ok(()),
            }
        }
    }

    fn mains(&self) -> Vec<BranchRef> {
        self.sim.plan.databases.iter().flat_map(|db| BranchRef::new(db, "main")).collect()
    }

    /// The copy is whole as the faults left it, and one more backup brings it up to date.
    async fn finish_backup(&self) -> Verdict {
        let any = &self.mains()[0];
        if !self.sim.world().oracle.backed_up_branches().is_empty() {
            self.retry(any, Kind::ReadBackup).await?;
        }
        let backup = Op { target: any.clone(), kind: Kind::Backup { prune: false } };
        if perform(self.sim, self.controller, backup.clone()).await.is_err() {
            sleep(BACKUP_LOCK_ENDS).await;
            if let Err(error) = perform(self.sim, self.controller, backup).await {
                let is_excused =
                    error.code() == ErrorCode::HeldElsewhere && self.sim.world().oracle.clocks_disagree();
                return is_excused
                    .then_some(())
                    .ok_or(format!("a backup fails, long after faults ended: {error}"));
            }
        }
        self.retry(any, Kind::ReadBackup).await
    }

    async fn wake_everything(&self) -> Verdict {
        let mut kept = self.sim.world().oracle.kept_branches();
        kept.sort_by_key(|target| !target.branch.is_main());
        for target in &kept {
            self.retry(target, Kind::Undelete { earliest: false }).await?;
        }
        let branches = self.sim.world().oracle.usable_branches();
        for target in &branches {
            self.retry(target, Kind::Read { wait: 0 }).await?;
            self.retry(target, Kind::Write { rounds: 1, width: 1, gap: 0 }).await?;
            if self.sim.plan.scenario == Scenario::Handoffs {
                self.finish_handoffs(target).await?;
            }
            let (_, before_reset) = self.sim.world().oracle.heads_of(target);
            if let Some(lsn) = before_reset {
                self.retry(target, Kind::Reset { at: Some(At::Lsn(Lsn::new(lsn))) }).await?;
                self.retry(target, Kind::Read { wait: 0 }).await?;
            }
        }
        for main in self.mains() {
            self.retry(&main, Kind::Check).await?;
        }
        Ok(())
    }

    /// A branch that is held awake comes to the profile that it was last given, and is not left frozen.
    async fn finish_handoffs(&self, target: &BranchRef) -> Verdict {
        let db = target.db.as_str();
        let branch = target.branch.as_str();
        let _hold = self.controller.start(db, branch).await;
        let deadline = self.sim.now() + longest_wait(&self.sim.plan);
        // It may have expired, or lost its writer to what is left of the faults.
        while let Ok(status) = self.controller.status(db, branch).await
            && status.state != LifecycleState::Cold
            && (status.current_profile != status.target_profile || status.freeze_new_checkouts)
        {
            if self.sim.now() > deadline {
                return Err(format!("long after faults ended, {target} is {}", status.scale_state));
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    /// A sweep may be at work at any one moment, so each of these need only hold at some moment.
    async fn until_idle(&self, idle_tasks: usize) -> Verdict {
        let supervisor = self.controller.supervisor();
        eventually(self.sim, || {
            let actors = supervisor.instances();
            let admission = supervisor.admission();
            let slots = admission.slots_in_use() + admission.queue_depth();
            if !actors.is_empty() || slots > 0 {
                return Err(format!("an idle host has the actors {actors:?} and {slots} admissions"));
            }
            let world = self.sim.world();
            world.only_spares_are_left()?;
            world.connections.are_all_closed()?;
            only_has_tasks(idle_tasks)?;
            world.oracle.no_writer_has_a_lease()
        })
        .await
    }

    async fn delete_everything(&self) -> Verdict {
        let protected = self.sim.world().oracle.protected_branches();
        for target in protected {
            self.retry(&target, Kind::Update { protected: false, ttl: None }).await?;
        }
        for main in self.mains() {
            self.retry(&main, Kind::DeleteDatabase).await?;
        }
        for host in 0..self.sim.plan.machines() {
            self.sim.world().set_skew(host, LONG_AFTER);
        }
        let before: BTreeSet<String> =
            self.sim.world().bucket.objects().map(|(key, _)| key.to_owned()).collect();
        for main in self.mains() {
            self.retry(&main, Kind::Gc).await?;
        }
        // A sweep that began before the deletes may still add something.
        self.only_remains(|key| {
            key.starts_with("due/") || key.starts_with("awake/") || !before.contains(key)
        })?;
        // The reconciler uses up the timers and marks, and tells the engine of any delete that it has not heard of.
        eventually(self.sim, || self.only_remains(|_| false)).await?;
        self.sim.world().oracle.engines_know_of_deletes()
    }

    fn only_remains(&self, also: impl Fn(&str) -> bool) -> Verdict {
        let world = self.sim.world();
        let mut left = world.bucket.objects().filter(|(key, bytes)| match key.split('/').nth(1) {
            _ if also(key) || key.starts_with("replicas/") || key.starts_with(crate::backup::FOLDER) => false,
            Some("installation" | "probes" | "reconciler") => false,
            // One stays for each host that crashed, or had a writer that did.
            Some("hosts") => self.sim.plan.is_fault_free(),
            Some("branches" | "databases") => !is_tombstone(bytes),
            _ => !(key.contains("/log/") && is_fence(bytes)),
        });
        left.next().map_or(Ok(()), |(key, _)| {
            Err(format!("{key} is left, after every database was deleted and collected"))
        })
    }
}

/// The longer a wait has lasted, the less often it looks.
async fn pause(sim: &Sim, began: u64) {
    sleep(POLL + (sim.now() - began) / 8).await;
}

async fn barrier(sim: &Sim, step: &str) {
    let reached = {
        let mut world = sim.world();
        world.log(sim.host, format_args!("AUDIT: {step}"));
        world.hosts[sim.host].audited += 1;
        world.hosts[sim.host].audited
    };
    let began = sim.now();
    while sim.world().hosts[..sim.plan.machines()].iter().any(|host| host.audited < reached) {
        pause(sim, began).await;
    }
}

/// The longest that another's lease, or a writer that is still awake, can stand in the way.
fn longest_wait(plan: &Plan) -> u64 {
    plan.idle_timeout + 2 * plan.lease_ttl + plan.drain_deadline + OTHER_WAITS
}

async fn eventually(sim: &Sim, check: impl Fn() -> Verdict) -> Verdict {
    let plan = &sim.plan;
    let began = sim.now();
    let deadline = began + longest_wait(plan) + 2 * plan.orphan_grace + 8 * plan.reconcile_interval;
    loop {
        match check() {
            Err(_) if sim.now() < deadline => pause(sim, began).await,
            verdict => return verdict,
        }
    }
}

fn only_has_tasks(idle_tasks: usize) -> Verdict {
    match tokio::runtime::Handle::current().metrics().num_alive_tasks() {
        tasks if tasks > idle_tasks => {
            Err(format!("an idle host has {tasks} tasks, where it needs {idle_tasks}"))
        }
        _ => Ok(()),
    }
}
