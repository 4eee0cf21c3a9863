//! Which operations the clients choose.

use dormouse::{At, BranchRef, Controller, ErrorCode, Lsn, Timestamp};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::ops::{Kind, Op, perform};
use crate::plan::Scenario;
use crate::world::{Sim, World, sleep};

/// A kind of operation, before its details are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    Write,
    Stream,
    Read,
    Export,
    Stop,
    Inspect,
    Branch,
    Reset,
    Update,
    Delete,
    Create,
    Drop,
    Gc,
    /// A jump of the clock, and then a GC.
    JumpClock,
    Linger,
    Scale,
    Drain,
    Warm,
    Purge,
    Undelete,
    Backup,
}

impl Choice {
    pub const WEIGHTS: &[(Self, u64)] = &[
        (Self::Write, 14),
        (Self::Stream, 4),
        (Self::Read, 8),
        (Self::Export, 3),
        (Self::Linger, 3),
        (Self::Stop, 6),
        (Self::Inspect, 4),
        (Self::Branch, 10),
        (Self::Reset, 5),
        (Self::Update, 2),
        (Self::Delete, 4),
        (Self::Create, 2),
        (Self::Drop, 1),
        (Self::Gc, 8),
        (Self::Scale, 4),
        (Self::Drain, 1),
        (Self::Warm, 2),
        (Self::Purge, 1),
        (Self::Undelete, 3),
        (Self::Backup, 1),
    ];

    /// What a rival does to the parent of a branch in the making.
    const PARENT_RIVALS: &[&[Self]] = &[
        &[Self::Delete],
        &[Self::Delete, Self::Branch],
        &[Self::Reset, Self::Gc],
        &[Self::Gc],
        &[Self::Stop, Self::Gc],
    ];

    /// What a rival does to a timeline whose maker does not yet know that it is there.
    const OVERTAKES: &[&[Self]] = &[&[Self::Reset], &[Self::Reset, Self::Gc], &[Self::Delete], &[Self::Drop]];

    /// What a rival does while a delete, an undelete or a GC is held up.
    const UNDELETE_RIVALS: &[&[Self]] = &[
        &[Self::Delete, Self::Undelete],
        &[Self::Delete, Self::Undelete, Self::Write],
        &[Self::Drop, Self::Undelete, Self::Write],
        &[Self::Undelete, Self::Write, Self::Stop, Self::Delete],
        &[Self::Undelete],
        &[Self::Delete],
        &[Self::Drop],
        &[Self::Gc],
        &[Self::Purge],
    ];

    /// Enough flushes for a merge.
    const CHURN: &[Self] = &[
        Self::Write,
        Self::Gc,
        Self::Write,
        Self::Gc,
        Self::Write,
        Self::Gc,
        Self::Write,
        Self::Gc,
        Self::Gc,
    ];

    /// What a rival does to a branch while an injected race holds someone else up. Each moves the branch on, and
    /// then collects what the victim may still count on.
    const RIVALS: &[&[Self]] = &[
        &[Self::Write, Self::Stop, Self::Gc],
        &[Self::Write, Self::Gc, Self::Write, Self::Gc],
        &[Self::Write, Self::Stop, Self::Gc, Self::Write],
        &[Self::Write, Self::Stop, Self::Write, Self::Stop, Self::Gc],
        &[Self::Write],
        &[Self::Gc, Self::Write],
        &[Self::Reset, Self::Gc],
        &[Self::Reset, Self::Write, Self::Gc],
        &[Self::Delete, Self::Gc, Self::Branch],
        &[Self::Branch, Self::Delete, Self::Gc],
        &[Self::Branch, Self::Reset, Self::Gc],
        &[Self::Branch, Self::Stop],
        &[Self::Branch, Self::Write, Self::Stop],
        &[Self::Delete],
        &[Self::Gc],
        &[Self::JumpClock, Self::Write, Self::Stop, Self::Gc],
        Self::CHURN,
    ];
}

/// Runs this host's clients until faults end. False if the host shut down instead.
pub(crate) async fn run(sim: &Sim, controller: &Controller) -> bool {
    let mut clients = JoinSet::new();
    for _ in 0..sim.plan.clients_per_host {
        clients.spawn(client(sim.clone(), controller.clone()));
    }
    clients.spawn(crate::kills::run(sim.clone(), controller.clone()));
    let (rivals, mut victims) = mpsc::unbounded_channel();
    sim.world().hosts[sim.host].rivals = Some(rivals);
    while sim.world().in_fault_phase() {
        if sim.world().hosts[sim.host].shutting_down {
            let began = sim.now();
            let _ = controller.shutdown().await;
            sim.world().shut_down(sim.host, began);
            return false;
        }
        tokio::select! {
            biased;
            Some((victim, until)) = victims.recv() => {
                clients.spawn(rival(sim.clone(), controller.clone(), victim, any_rival(sim), until));
            }
            () = sleep(500) => {}
        }
    }
    clients.join_all().await;
    true
}

fn any_rival(sim: &Sim) -> &'static [Choice] {
    sim.random(|rng| match sim.plan.scenario {
        Scenario::Branches if rng.percent(70) => rng.pick(Choice::PARENT_RIVALS),
        Scenario::Takeovers if rng.percent(70) => &[Choice::Write, Choice::Stop, Choice::Gc],
        Scenario::Unpins if rng.percent(70) => &[Choice::Branch, Choice::Reset, Choice::Gc],
        Scenario::LostAnswers => rng.pick(Choice::OVERTAKES),
        Scenario::Undeletes if rng.percent(85) => rng.pick(Choice::UNDELETE_RIVALS),
        _ => rng.pick(Choice::RIVALS),
    })
}

async fn client(sim: Sim, controller: Controller) {
    while sim.world().in_fault_phase() {
        let op = {
            let mut world = sim.world();
            let chosen = world.rng.weighted(&sim.plan.choices);
            let target = world.any_live_branch();
            world.choose(sim.host, chosen, target)
        };
        // A snapshot that is kept for long should see its layers replaced.
        let is_long = matches!(op.kind, Kind::Read { wait } | Kind::Export { wait } if wait > 500);
        let choices = if is_long && sim.random(|rng| rng.percent(40)) { Choice::CHURN } else { &[] };
        // A handoff should have clients to freeze.
        let choices =
            if matches!(op.kind, Kind::Scale { .. }) { &[Choice::Stream, Choice::Read] } else { choices };
        let churn = rival(sim.clone(), controller.clone(), op.target.clone(), choices, 0);
        // The oracle has judged it.
        let _ = tokio::join!(perform(&sim, &controller, op), churn);
        sleep(sim.random(|rng| rng.up_to(sim.plan.think_time))).await;
    }
}

async fn rival(sim: Sim, controller: Controller, victim: BranchRef, choices: &[Choice], until: u64) {
    for chosen in choices {
        loop {
            let op = sim.world().choose(sim.host, *chosen, victim.clone());
            let held =
                perform(&sim, &controller, op).await.is_err_and(|e| e.code() == ErrorCode::HeldElsewhere);
            if !held || *chosen != Choice::Write || sim.now() > until {
                break;
            }
            sleep(sim.plan.lease_ttl / 4).await;
        }
    }
}

impl World {
    fn any_name(&mut self) -> BranchRef {
        let db = self.rng.pick(self.plan.databases);
        let branch = self.rng.pick(self.plan.branches);
        BranchRef::new(db, branch).expect("the plan's names are valid")
    }

    /// Mostly a branch that exists.
    pub fn any_live_branch(&mut self) -> BranchRef {
        let live = self.oracle.usable_branches();
        if live.is_empty() || self.rng.percent(5) { self.any_name() } else { self.rng.pick(&live) }
    }

    pub fn choose(&mut self, host: usize, chosen: Choice, mut target: BranchRef) -> Op {
        let live = self.oracle.usable_branches();
        let kept = self.oracle.kept_branches();
        let chosen = match live.is_empty() {
            true if !kept.is_empty() && self.rng.percent(60) => Choice::Undelete,
            true => Choice::Create,
            false => chosen,
        };
        let kind = match chosen {
            Choice::Write => {
                Kind::Write { rounds: self.rng.within(1..=2), width: self.rng.pick(&[1, 1, 3]), gap: 0 }
            }
            Choice::Stream => Kind::Write {
                rounds: self.rng.within(4..=20),
                width: self.rng.pick(&[1, 1, 2]),
                gap: self.rng.up_to(400),
            },
            Choice::Read => Kind::Read { wait: self.rng.up_to(8000) },
            Choice::Export => Kind::Export { wait: self.rng.up_to(8000) },
            Choice::Stop => Kind::Stop { force: self.rng.percent(40) },
            Choice::Inspect => self.rng.pick(&[Kind::Status, Kind::List, Kind::Check]),
            Choice::Branch => {
                let names =
                    self.plan.branches[1..].iter().flat_map(|name| BranchRef::new(target.db.as_str(), name));
                let (taken, free): (Vec<_>, Vec<_>) = names.partition(|name| live.contains(name));
                let new = self.rng.pick(if free.is_empty() { &taken } else { &free });
                if free.is_empty() && self.rng.percent(70) {
                    return Op { target: new, kind: Kind::Delete { cascade: self.rng.percent(30) } };
                }
                let from = std::mem::replace(&mut target, new);
                let from = if !taken.is_empty()
                    && live.contains(&from)
                    && self.plan.scenario == Scenario::Branches
                    && self.rng.percent(40)
                {
                    self.rng.pick(&taken)
                } else {
                    from
                };
                let from =
                    if from == target && !live.contains(&from) { self.any_live_branch() } else { from };
                target.db = from.db.clone();
                let at = if self.rng.percent(60) { At::Head } else { self.any_point(host, &from) };
                Kind::Branch { from, at, ttl: self.any_ttl() }
            }
            Choice::Reset => {
                let to_parent = !target.branch.is_main() && self.rng.percent(50);
                Kind::Reset { at: (!to_parent).then(|| self.any_point(host, &target)) }
            }
            Choice::Update => Kind::Update {
                protected: self.rng.percent(25),
                ttl: self.any_ttl().filter(|_| !target.branch.is_main()),
            },
            Choice::Delete if target.branch.is_main() && self.rng.percent(15) => Kind::DeleteDatabase,
            Choice::Delete => Kind::Delete { cascade: self.rng.percent(60) },
            Choice::Drop => Kind::DeleteDatabase,
            Choice::Gc => Kind::Gc,
            Choice::Purge => Kind::Purge,
            Choice::Undelete => {
                if !kept.is_empty() && !kept.contains(&target) {
                    target = self.rng.pick(&kept);
                }
                // Another has the name, and must make way.
                if kept.contains(&target) && live.contains(&target) && self.rng.percent(60) {
                    return Op { target, kind: Kind::Delete { cascade: true } };
                }
                Kind::Undelete { earliest: self.rng.percent(40) }
            }
            Choice::Backup => Kind::Backup { prune: self.rng.percent(30) },
            Choice::JumpClock => {
                self.jump_clock_far_ahead(host);
                Kind::Gc
            }
            Choice::Linger => Kind::Linger { times: 1 + 3000 / self.plan.lease_ttl },
            Choice::Scale => Kind::Scale {
                profile: self.rng.pick(&["small", "medium", "large"]),
                stay: self.rng.up_to(3000),
            },
            Choice::Drain => Kind::Drain { time: self.rng.within(500..=5000) },
            // A time that is stored is by the wall clock, so with a wrong one it could outlast the audit.
            Choice::Warm => {
                Kind::Warm { time: self.plan.leaves_writers_alone().then(|| self.rng.within(1..=3000)) }
            }
            Choice::Create => {
                let main = BranchRef::main(self.any_name().db);
                let from = std::mem::replace(&mut target, main);
                match self.rng.within(0..=3) {
                    0 => Kind::Import { state: self.new_commit(0).0, wait: self.rng.up_to(300) },
                    1 | 2 if live.contains(&from) => Kind::Copy { from },
                    _ => Kind::CreateDatabase,
                }
            }
        };
        Op { target, kind }
    }

    fn any_ttl(&mut self) -> Option<u64> {
        self.rng.percent(15).then(|| self.rng.within(1..=8000))
    }

    /// A point in the branch's past, or just beyond it.
    fn any_point(&mut self, host: usize, target: &BranchRef) -> At {
        let (head, before_reset) = self.oracle.heads_of(target);
        match self.rng.within(0..=9) {
            0..=2 => At::Time(Timestamp::from_millis(self.wall_clock(host) - self.rng.up_to(12_000))),
            3..=5 => At::Lsn(Lsn::new(before_reset.unwrap_or(head))),
            6..=8 => At::Lsn(Lsn::new(head.saturating_sub(self.rng.up_to(40)))),
            _ => At::Lsn(Lsn::new(head + 1)),
        }
    }
}
