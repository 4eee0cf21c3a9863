//! The end of a run. Faults have stopped, so everything must recover, and nothing may be left over.
//!
//! Every host goes through the same steps, and waits for the others between them.

use std::collections::BTreeSet;

use dormouse::{At, BranchRef, Controller, ErrorCode, LifecycleState, Lsn};

use crate::ops::{Kind, Op, perform};
use crate::oracle::{is_fence, is_tombstone};
use crate::plan::{Hunt, Plan};
use crate::world::{Seat, sleep};

/// How long a delete or a reset keeps writers out, and how long a crashing branch is backed off.
const OTHER_WAITS: u64 = 5000 + 5000;
/// Past this, every reader's pin and all history have expired.
const LONG_AFTER: i64 = 3 * 24 * 3_600_000;
const POLL: u64 = 250;

type Verdict = Result<(), String>;

struct Audit<'a> {
    seat: &'a Seat,
    controller: &'a Controller,
    /// Whether this host is the one that does what only one need do.
    leads: bool,
}

pub(crate) async fn run(seat: &Seat, controller: &Controller, tasks_at_rest: usize) {
    let audit = Audit { seat, controller, leads: seat.host == seat.plan.duration as usize % seat.plan.hosts };
    let verdict = audit.run(tasks_at_rest).await;
    let mut world = seat.world();
    world.judge(verdict);
    world.done = true;
}

/// A gateway keeps nothing of branches that sleep.
pub(crate) async fn of_gateway(seat: &Seat, tasks_at_rest: usize) {
    meet(seat, "every branch wakes").await;
    meet(seat, "nothing has leaked").await;
    let verdict = eventually(seat, || only_has_tasks(tasks_at_rest)).await;
    seat.world().judge(verdict);
    meet(seat, "everything is deleted").await;
    meet(seat, "the end").await;
}

impl Audit<'_> {
    async fn run(&self, tasks_at_rest: usize) -> Verdict {
        self.controller.cancel_drain();
        while self.seat.world().has_stragglers(self.seat.plan.duration) {
            sleep(POLL).await;
        }
        meet(self.seat, "every branch wakes").await;
        let elected_by = self.seat.now() + self.seat.plan.reconciler_lease_ttl * 11 / 10 + OTHER_WAITS;
        if self.leads {
            self.wake_everything().await?;
        }
        self.find_the_reconciler(elected_by).await?;
        meet(self.seat, "nothing has leaked").await;
        self.come_to_rest(tasks_at_rest).await?;
        meet(self.seat, "everything is deleted").await;
        self.seat.world().is_at_rest = true;
        if self.leads {
            self.delete_everything().await?;
        }
        meet(self.seat, "the end").await;
        Ok(())
    }

    /// One live replica has the reconciler's lease by `deadline`, and this one is ready and knows which.
    async fn find_the_reconciler(&self, deadline: u64) -> Verdict {
        loop {
            let named = self.controller.reconciler().await.map_err(|error| error.to_string())?;
            let (ready, agrees) =
                (self.controller.is_ready(), named.as_deref() == self.seat.world().reconciler());
            if ready && named.is_some() && (agrees || self.seat.plan.single_replica) {
                return Ok(());
            }
            if self.seat.now() > deadline {
                return Err(format!(
                    "long after faults ended, the reconciler is {named:?}, and ready is {ready}"
                ));
            }
            sleep(4 * POLL).await;
        }
    }

    /// Repeats an operation until it succeeds. The oracle judges a refusal, such as of a branch that expired.
    async fn insist(&self, target: &BranchRef, kind: Kind) -> Verdict {
        let (op, deadline) =
            (Op { target: target.clone(), kind }, self.seat.now() + patience(&self.seat.plan));
        loop {
            match perform(self.seat, self.controller, op.clone()).await {
                Err(error) if error.retryable() || error.code() == ErrorCode::OutcomeUnknown => {
                    if self.seat.now() > deadline {
                        return Err(format!("{op} still fails, long after faults ended: {error}"));
                    }
                    sleep(2 * POLL).await;
                }
                _ => return Ok(()),
            }
        }
    }

    fn mains(&self) -> Vec<BranchRef> {
        self.seat.plan.databases.iter().flat_map(|db| BranchRef::new(db, "main")).collect()
    }

    async fn wake_everything(&self) -> Verdict {
        let branches = self.seat.world().oracle.usable_branches();
        for target in &branches {
            self.insist(target, Kind::Read { wait: 0 }).await?;
            self.insist(target, Kind::Write { rounds: 1, width: 1, gap: 0 }).await?;
            if self.seat.plan.hunt == Hunt::Handoffs {
                self.finish_handoffs(target).await?;
            }
            let (_, before_reset) = self.seat.world().oracle.heads_of(target);
            if let Some(lsn) = before_reset {
                self.insist(target, Kind::Reset { at: Some(At::Lsn(Lsn::new(lsn))) }).await?;
                self.insist(target, Kind::Read { wait: 0 }).await?;
            }
        }
        for main in self.mains() {
            self.insist(&main, Kind::Check).await?;
        }
        Ok(())
    }

    /// A branch that is held awake comes to the profile that it was last given, and is not left frozen.
    async fn finish_handoffs(&self, target: &BranchRef) -> Verdict {
        let (db, branch) = (target.db.as_str(), target.branch.as_str());
        let (_hold, deadline) =
            (self.controller.start(db, branch).await, self.seat.now() + patience(&self.seat.plan));
        // It may have expired, or lost its writer to what is left of the faults.
        while let Ok(status) = self.controller.status(db, branch).await
            && status.state != LifecycleState::Cold
            && (status.current_profile != status.target_profile || status.freeze_new_checkouts)
        {
            if self.seat.now() > deadline {
                return Err(format!("long after faults ended, {target} is {}", status.scale_state));
            }
            sleep(POLL).await;
        }
        Ok(())
    }

    /// A sweep may be at work at any one moment, so each of these need only hold at some moment.
    async fn come_to_rest(&self, tasks_at_rest: usize) -> Verdict {
        let supervisor = self.controller.supervisor();
        eventually(self.seat, || {
            let (actors, admission) = (supervisor.instances(), supervisor.admission());
            let slots = admission.slots_in_use() + admission.queue_depth();
            if !actors.is_empty() || slots > 0 {
                return Err(format!("an idle host has the actors {actors:?} and {slots} admissions"));
            }
            let world = self.seat.world();
            if let Some((process, _, worker)) = world.workers().next() {
                return Err(format!("the worker h{process} of {} is left", worker.target));
            }
            world.wires.are_all_closed()?;
            only_has_tasks(tasks_at_rest)?;
            world.oracle.no_writer_has_a_lease()
        })
        .await
    }

    async fn delete_everything(&self) -> Verdict {
        let protected = self.seat.world().oracle.protected_branches();
        for target in protected {
            self.insist(&target, Kind::Update { protected: false, ttl: None }).await?;
        }
        for main in self.mains() {
            self.insist(&main, Kind::DeleteDatabase).await?;
        }
        for host in 0..self.seat.plan.machines() {
            self.seat.world().set_skew(host, LONG_AFTER);
        }
        let before: BTreeSet<String> =
            self.seat.world().bucket.objects().map(|(key, _)| key.to_owned()).collect();
        for main in self.mains() {
            self.insist(&main, Kind::Gc).await?;
        }
        // A sweep that began before the deletes may still add something.
        self.only_remains(|key| {
            key.starts_with("due/") || key.starts_with("awake/") || !before.contains(key)
        })?;
        // The reconciler uses up the hints and marks, and tells the engine of any delete that it has not heard of.
        eventually(self.seat, || self.only_remains(|_| false)).await?;
        self.seat.world().oracle.engines_know_of_deletes()
    }

    fn only_remains(&self, also: impl Fn(&str) -> bool) -> Verdict {
        let world = self.seat.world();
        let mut left = world.bucket.objects().filter(|(key, bytes)| match key.split('/').nth(1) {
            _ if also(key) || key.starts_with("replicas/") => false,
            Some("installation" | "probes" | "reconciler") => false,
            Some("branches" | "databases") => !is_tombstone(bytes),
            _ => !(key.contains("/log/") && is_fence(bytes)),
        });
        left.next().map_or(Ok(()), |(key, _)| {
            Err(format!("{key} is left, after every database was deleted and collected"))
        })
    }
}

/// The longer a wait has lasted, the less often it looks.
async fn pause(seat: &Seat, began: u64) {
    sleep(POLL + (seat.now() - began) / 8).await;
}

async fn meet(seat: &Seat, step: &str) {
    let reached = {
        let mut world = seat.world();
        world.note(seat.host, format_args!("AUDIT: {step}"));
        world.hosts[seat.host].audited += 1;
        world.hosts[seat.host].audited
    };
    let began = seat.now();
    while seat.world().hosts[..seat.plan.machines()].iter().any(|host| host.audited < reached) {
        pause(seat, began).await;
    }
}

/// The longest that another's lease, or a writer that is still awake, can stand in the way.
fn patience(plan: &Plan) -> u64 {
    plan.idle_timeout + 2 * plan.lease_ttl + plan.drain_deadline + OTHER_WAITS
}

async fn eventually(seat: &Seat, check: impl Fn() -> Verdict) -> Verdict {
    let (plan, began) = (&seat.plan, seat.now());
    let deadline = began + patience(plan) + 2 * plan.orphan_grace + 8 * plan.reconcile_interval;
    loop {
        match check() {
            Err(_) if seat.now() < deadline => pause(seat, began).await,
            verdict => return verdict,
        }
    }
}

fn only_has_tasks(at_rest: usize) -> Verdict {
    match tokio::runtime::Handle::current().metrics().num_alive_tasks() {
        tasks if tasks > at_rest => Err(format!("an idle host has {tasks} tasks, where it needs {at_rest}")),
        _ => Ok(()),
    }
}
