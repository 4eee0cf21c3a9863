//! Which operations the clients choose.

use dormouse::{At, BranchRef, Controller, ErrorCode, Lsn, Timestamp};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::coverage::Hit;
use crate::ops::{Kind, Op, perform};
use crate::plan::Hunt;
use crate::world::{Seat, World, sleep};

/// A kind of operation, before its details are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Move {
    Write,
    Stream,
    Read,
    Export,
    Stop,
    Look,
    Branch,
    Reset,
    Update,
    Delete,
    Create,
    Drop,
    Gc,
    /// A jump of the clock, and then a GC.
    Leap,
    Linger,
    Scale,
    Drain,
    Warm,
}

impl Move {
    pub const WEIGHTS: &[(Self, u64)] = &[
        (Self::Write, 14),
        (Self::Stream, 4),
        (Self::Read, 8),
        (Self::Export, 3),
        (Self::Linger, 3),
        (Self::Stop, 6),
        (Self::Look, 4),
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
    ];

    /// What a rival does to the parent of a branch in the making.
    const PARENT_CHASES: &[&[Self]] = &[
        &[Self::Delete],
        &[Self::Delete, Self::Branch],
        &[Self::Reset, Self::Gc],
        &[Self::Gc],
        &[Self::Stop, Self::Gc],
    ];

    /// What a rival does to a timeline whose maker does not yet know that it is there.
    const OVERTAKES: &[&[Self]] = &[&[Self::Reset], &[Self::Reset, Self::Gc], &[Self::Delete], &[Self::Drop]];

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

    /// What a rival does to a branch while an ambush holds someone else up. Each moves the branch on, and
    /// then collects what the victim may still count on.
    const CHASES: &[&[Self]] = &[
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
        &[Self::Leap, Self::Write, Self::Stop, Self::Gc],
        Self::CHURN,
    ];
}

/// Runs this host's clients until faults end. False if the host shut down instead.
pub(crate) async fn run(seat: &Seat, controller: &Controller) -> bool {
    let mut clients = JoinSet::new();
    for _ in 0..seat.plan.clients_per_host {
        clients.spawn(client(seat.clone(), controller.clone()));
    }
    let (chase, mut victims) = mpsc::unbounded_channel();
    seat.world().hosts[seat.host].chase = Some(chase);
    while seat.world().is_stormy() {
        if seat.world().hosts[seat.host].shutting_down {
            let began = seat.now();
            let _ = controller.shutdown().await;
            seat.world().shut_down(seat.host, began);
            return false;
        }
        tokio::select! {
            biased;
            Some((victim, until)) = victims.recv() => {
                clients.spawn(rival(seat.clone(), controller.clone(), victim, any_chase(seat), until));
            }
            () = sleep(500) => kill_an_actor(seat, controller).await,
        }
    }
    clients.join_all().await;
    true
}

fn any_chase(seat: &Seat) -> &'static [Move] {
    seat.roll(|dice| match seat.plan.hunt {
        Hunt::Branches if dice.percent(70) => dice.pick(Move::PARENT_CHASES),
        Hunt::Takeovers if dice.percent(70) => &[Move::Write, Move::Stop, Move::Gc],
        Hunt::Unpins if dice.percent(70) => &[Move::Branch, Move::Reset, Move::Gc],
        Hunt::LostAnswers => dice.pick(Move::OVERTAKES),
        _ => dice.pick(Move::CHASES),
    })
}

async fn kill_an_actor(seat: &Seat, controller: &Controller) {
    let awake = controller.instances();
    if !awake.is_empty() && seat.strikes(Hit::ActorKill) {
        let dormouse::InstanceInfo { db, branch, .. } = seat.roll(|dice| dice.pick(&awake));
        let target = dormouse::BranchRef { db, branch };
        controller.supervisor().actor(&target).await.iter().for_each(|actor| actor.kill());
    }
}

async fn client(seat: Seat, controller: Controller) {
    while seat.world().is_stormy() {
        let op = {
            let mut world = seat.world();
            let (chosen, target) = (world.dice.weighted(&seat.plan.moves), world.any_live_branch());
            world.choose(seat.host, chosen, target)
        };
        // A snapshot that is kept for long should see its layers replaced.
        let is_long = matches!(op.kind, Kind::Read { wait } | Kind::Export { wait } if wait > 500);
        let moves = if is_long && seat.roll(|dice| dice.percent(40)) { Move::CHURN } else { &[] };
        // A handoff should have clients to freeze.
        let moves = if matches!(op.kind, Kind::Scale { .. }) { &[Move::Stream, Move::Read] } else { moves };
        let churn = rival(seat.clone(), controller.clone(), op.target.clone(), moves, 0);
        // The oracle has judged it.
        let _ = tokio::join!(perform(&seat, &controller, op), churn);
        sleep(seat.roll(|dice| dice.up_to(seat.plan.rest))).await;
    }
}

async fn rival(seat: Seat, controller: Controller, victim: BranchRef, moves: &[Move], until: u64) {
    for chosen in moves {
        loop {
            let op = seat.world().choose(seat.host, *chosen, victim.clone());
            let held =
                perform(&seat, &controller, op).await.is_err_and(|e| e.code() == ErrorCode::HeldElsewhere);
            if !held || *chosen != Move::Write || seat.now() > until {
                break;
            }
            sleep(seat.plan.lease_ttl / 4).await;
        }
    }
}

impl World {
    fn any_name(&mut self) -> BranchRef {
        let (db, branch) = (self.dice.pick(self.plan.databases), self.dice.pick(self.plan.branches));
        BranchRef::new(db, branch).expect("the plan's names are valid")
    }

    /// Mostly a branch that exists.
    pub fn any_live_branch(&mut self) -> BranchRef {
        let live = self.oracle.usable_branches();
        if live.is_empty() || self.dice.percent(5) { self.any_name() } else { self.dice.pick(&live) }
    }

    pub fn choose(&mut self, host: usize, chosen: Move, mut target: BranchRef) -> Op {
        let live = self.oracle.usable_branches();
        let chosen = if live.is_empty() { Move::Create } else { chosen };
        let kind = match chosen {
            Move::Write => {
                Kind::Write { rounds: self.dice.within(1..=2), width: self.dice.pick(&[1, 1, 3]), gap: 0 }
            }
            Move::Stream => Kind::Write {
                rounds: self.dice.within(4..=20),
                width: self.dice.pick(&[1, 1, 2]),
                gap: self.dice.up_to(400),
            },
            Move::Read => Kind::Read { wait: self.dice.up_to(8000) },
            Move::Export => Kind::Export { wait: self.dice.up_to(8000) },
            Move::Stop => Kind::Stop { force: self.dice.percent(40) },
            Move::Look => self.dice.pick(&[Kind::Status, Kind::List, Kind::Check]),
            Move::Branch => {
                let names =
                    self.plan.branches[1..].iter().flat_map(|name| BranchRef::new(target.db.as_str(), name));
                let (taken, free): (Vec<_>, Vec<_>) = names.partition(|name| live.contains(name));
                let new = self.dice.pick(if free.is_empty() { &taken } else { &free });
                if free.is_empty() && self.dice.percent(70) {
                    return Op { target: new, kind: Kind::Delete { cascade: self.dice.percent(30) } };
                }
                let from = std::mem::replace(&mut target, new);
                let from = if !taken.is_empty()
                    && live.contains(&from)
                    && self.plan.hunt == Hunt::Branches
                    && self.dice.percent(40)
                {
                    self.dice.pick(&taken)
                } else {
                    from
                };
                let from =
                    if from == target && !live.contains(&from) { self.any_live_branch() } else { from };
                target.db = from.db.clone();
                let at = if self.dice.percent(60) { At::Head } else { self.any_point(host, &from) };
                Kind::Branch { from, at, ttl: self.any_ttl() }
            }
            Move::Reset => {
                let to_parent = !target.branch.is_main() && self.dice.percent(50);
                Kind::Reset { at: (!to_parent).then(|| self.any_point(host, &target)) }
            }
            Move::Update => Kind::Update {
                protected: self.dice.percent(25),
                ttl: self.any_ttl().filter(|_| !target.branch.is_main()),
            },
            Move::Delete if target.branch.is_main() && self.dice.percent(15) => Kind::DeleteDatabase,
            Move::Delete => Kind::Delete { cascade: self.dice.percent(60) },
            Move::Drop => Kind::DeleteDatabase,
            Move::Gc => Kind::Gc,
            Move::Leap => {
                self.leap(host);
                Kind::Gc
            }
            Move::Linger => Kind::Linger { times: 1 + 3000 / self.plan.lease_ttl },
            Move::Scale => Kind::Scale {
                profile: self.dice.pick(&["small", "medium", "large"]),
                stay: self.dice.up_to(3000),
            },
            Move::Drain => Kind::Drain { time: self.dice.within(500..=5000) },
            // A time that is stored is by the wall clock, so with a wrong one it could outlast the audit.
            Move::Warm => Kind::Warm { time: self.plan.spares_writers().then(|| self.dice.within(1..=3000)) },
            Move::Create => {
                let main = BranchRef::main(self.any_name().db);
                let from = std::mem::replace(&mut target, main);
                match self.dice.within(0..=3) {
                    0 => Kind::Import { state: self.draft(0).0, wait: self.dice.up_to(300) },
                    1 | 2 if live.contains(&from) => Kind::Copy { from },
                    _ => Kind::CreateDatabase,
                }
            }
        };
        Op { target, kind }
    }

    fn any_ttl(&mut self) -> Option<u64> {
        self.dice.percent(15).then(|| self.dice.within(1..=8000))
    }

    /// A point in the branch's past, or just beyond it.
    fn any_point(&mut self, host: usize, target: &BranchRef) -> At {
        let (head, before_reset) = self.oracle.heads_of(target);
        match self.dice.within(0..=9) {
            0..=2 => At::Time(Timestamp::from_millis(self.wall_clock(host) - self.dice.up_to(12_000))),
            3..=5 => At::Lsn(Lsn::new(before_reset.unwrap_or(head))),
            6..=8 => At::Lsn(Lsn::new(head.saturating_sub(self.dice.up_to(40)))),
            _ => At::Lsn(Lsn::new(head + 1)),
        }
    }
}
