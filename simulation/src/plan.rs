//! What a seed chooses before its run begins. Times are in milliseconds.
//!
//! Each seed switches most kinds of work and fault off, and makes a few common. A bug that needs three
//! rare things at once shows sooner in such a swarm than in one even mix.

use dormouse_store::LayerSizes;

use crate::coverage::Hit;
use crate::dice::Dice;
use crate::workload::Move;

#[derive(Debug)]
pub(crate) struct Plan {
    pub hosts: usize,
    pub clients_per_host: u64,
    pub databases: &'static [&'static str],
    pub branches: &'static [&'static str],
    /// How long work and faults go on.
    pub duration: u64,
    /// The longest that a client rests between operations.
    pub rest: u64,
    pub moves: Vec<(Move, u64)>,
    /// The size of the largest blocks, in bytes.
    pub block_size: usize,
    pub layer_sizes: LayerSizes,

    pub lease_ttl: u64,
    pub idle_timeout: u64,
    pub warm_deadline: u64,
    pub drain_deadline: u64,
    pub history_retention: u64,
    pub reconcile_interval: u64,
    pub max_concurrent_warms: usize,
    pub max_instances: usize,
    pub freeze_deadline: u64,
    /// Whether the engine names a long read as a blocker, or leaves it to the freeze's deadline.
    pub sees_blockers: bool,
    pub memory_cache_size: u64,
    pub reconciler_lease_ttl: u64,
    pub orphan_grace: u64,
    pub single_replica: bool,
    /// Whether hosts reach each other's writers. The next two need that.
    pub advertise: bool,
    /// Whether each writer has a process of its own.
    pub workers: bool,
    /// Whether there is a gateway with no controller. It is the host after the last controller.
    pub gateway: bool,

    /// The longest that a request takes each way, without a fault.
    pub latency: u64,
    /// How many objects a listing reads in one step.
    pub page_size: usize,
    /// The faults that are switched on, each with its chance in a thousand.
    pub faults: Vec<(Hit, u64)>,
    /// The chance in a thousand that a step which has not been seen before is ambushed.
    pub ambush: u64,
    /// If set, only requests for keys with this in them are ambushed.
    pub ambush_keys: &'static str,
    pub hunt: Hunt,
}

/// Where a run sets its ambushes. Five races need too many things at once to be left to chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hunt {
    /// At any step, and the rarer the likelier.
    Anywhere,
    /// Branches are made often, and held up as they pin and as they publish.
    Branches,
    /// A writer is paused at an append, and then its successor at its fence.
    Takeovers,
    /// GC's list of pins is held up, while a child gets a child of its own and is reset.
    Unpins,
    /// A create or a reset lands and loses its answer, and is overtaken before it hears of that.
    LostAnswers,
    /// Branches are scaled often, and a party crashes at a step of the handoff.
    Handoffs,
}

/// Each kind of fault, and its highest chance in a thousand: for each request, each second or each call.
const FAULTS: &[(Hit, u64)] = &[
    (Hit::Delay, 30),
    (Hit::FailBefore, 80),
    (Hit::FailAfter, 80),
    (Hit::NoAnswer, 6),
    (Hit::LandLate, 40),
    (Hit::Repeat, 150),
    (Hit::Echo, 100),
    (Hit::Conflict, 80),
    (Hit::Throttle, 600),
    (Hit::StorePanic, 6),
    (Hit::HostOutage, 150),
    (Hit::FullOutage, 80),
    (Hit::Full, 150),
    (Hit::Pause, 200),
    (Hit::Crash, 200),
    (Hit::Shutdown, 100),
    (Hit::Skew, 1000),
    (Hit::ClockJump, 300),
    (Hit::Cancel, 200),
    (Hit::EnginePanic, 100),
    (Hit::EngineFailure, 150),
    (Hit::ActorKill, 100),
    (Hit::HandoffCrash, 200),
];

/// The same for each packet, dial or second, in a run that has links.
const LINK_FAULTS: &[(Hit, u64)] = &[
    (Hit::SlowPacket, 60),
    (Hit::LinkCut, 40),
    (Hit::BlackHole, 25),
    (Hit::DialRefused, 400),
    (Hit::Partition, 250),
    (Hit::WorkerHang, 150),
];

impl Plan {
    pub fn new(dice: &mut Dice) -> Self {
        let hunts_handoffs = dice.percent(6);
        let advertise = hunts_handoffs || dice.percent(48);
        let workers = hunts_handoffs || (advertise && dice.percent(25));
        let calm = !hunts_handoffs && dice.percent(if workers { 20 } else { 6 });
        let share = if calm {
            0
        } else if hunts_handoffs {
            10
        } else {
            dice.pick(&[10, 25, 25, 50])
        };
        let mut faults = Vec::new();
        for (fault, most) in FAULTS.iter().chain(if advertise { LINK_FAULTS } else { &[] }) {
            if dice.percent(share) {
                faults.push((*fault, dice.within(most / 6..=*most)));
            }
        }
        if hunts_handoffs {
            faults.insert(0, (Hit::HandoffCrash, 150));
        } else if workers && dice.percent(60) {
            faults.push((Hit::ControllersDown, 100));
        }
        let hunt = if calm {
            Hunt::Anywhere
        } else if hunts_handoffs {
            Hunt::Handoffs
        } else {
            dice.weighted(&[
                (Hunt::Anywhere, 67),
                (Hunt::LostAnswers, 3),
                (Hunt::Unpins, 5),
                (Hunt::Branches, 15),
                (Hunt::Takeovers, 10),
            ])
        };
        // The audit waits for a few sweeps, and a short lease would be renewed very often meanwhile.
        let (reconcile_interval, reconciler_lease_ttl) = dice.pick(&[
            (2000, 2000),
            (2000, 6000),
            (5000, 4000),
            (5000, 10_000),
            (25_000, 30_000),
            (25_000, 30_000),
        ]);
        let block_size = dice.weighted(&[(0, 20), (300, 10), (40_000, 1)]);
        let moves = Move::WEIGHTS.iter().map(|(kind, weight)| {
            let factor = match kind {
                Move::Write => 2,
                Move::Scale if hunt == Hunt::Handoffs => 12,
                Move::Scale | Move::Drain | Move::Warm if hunt != Hunt::Anywhere => 0,
                Move::Branch if hunt == Hunt::Branches => 6,
                Move::Branch | Move::Reset if hunt == Hunt::LostAnswers => 4,
                Move::Branch | Move::Gc if hunt == Hunt::Unpins => 2,
                _ => dice.pick(&[0, 0, 1, 1, 2, 5]),
            };
            (*kind, weight * factor)
        });
        Self {
            moves: moves.collect(),
            hunt,
            hosts: dice.pick(&[1, 2, 2, 2, 3, 3, 3]),
            clients_per_host: dice.within(1..=3),
            databases: dice.pick(&[&["db"][..], &["db"], &["db", "other"]]),
            branches: dice.pick(&[&["main", "a"][..], &["main", "a", "b"], &["main", "a", "b", "c"]]),
            duration: dice.within(8_000..=25_000),
            rest: dice.pick(&[1500, 3000, 6000]),
            block_size,
            layer_sizes: if block_size == 300 && dice.percent(70) {
                LayerSizes::TINY
            } else {
                LayerSizes::NORMAL
            },
            lease_ttl: dice.pick(&[1000, 1000, 2000, 4000, 10_000]),
            idle_timeout: dice.pick(&[20, 200, 1000, 5000]),
            warm_deadline: dice.pick(&[2000, 10_000]),
            drain_deadline: dice.pick(&[0, 300, 2000]),
            // A timeline that a reset ended keeps its pin for as long as this.
            history_retention: dice.pick(if hunt == Hunt::Unpins {
                &[0]
            } else {
                &[0, 0, 3000, 10_000, 86_400_000]
            }),
            reconcile_interval,
            reconciler_lease_ttl,
            orphan_grace: dice.pick(&[0, 1000, 7000]),
            single_replica: dice.percent(25),
            max_concurrent_warms: dice.pick(&[1, 2, 64]),
            max_instances: dice.pick(&[1, 2, 99, 99, 99, 99]),
            freeze_deadline: dice.pick(&[50, 500, 2000]),
            sees_blockers: dice.percent(50),
            memory_cache_size: dice.pick(&[0, 8000, 1 << 20, 64 << 20]),
            advertise,
            workers,
            gateway: hunts_handoffs || (advertise && dice.percent(if workers { 60 } else { 20 })),
            latency: dice.pick(&[1, 3, 3, 10, 20]),
            page_size: dice.pick(&[2, 6, 1000, 1000]),
            faults,
            ambush: if calm { 0 } else { dice.pick(&[0, 30, 100, 200, 400]) },
            ambush_keys: dice.pick(&["", "", "/log", "records/branches", "pins/", "data/"]),
        }
    }

    /// Whether nothing goes wrong at all, so that errors have no excuse.
    pub fn is_calm(&self) -> bool {
        self.faults.is_empty() && self.spares_writers()
    }

    /// Whether nothing goes wrong but that the controllers of workers crash, which no writer should notice.
    pub fn spares_writers(&self) -> bool {
        self.faults.iter().all(|(fault, _)| *fault == Hit::ControllersDown)
            && self.ambush == 0
            && self.hunt == Hunt::Anywhere
    }

    /// How many controllers and gateways there are.
    pub fn machines(&self) -> usize {
        self.hosts + usize::from(self.gateway)
    }

    pub fn chance_of(&self, fault: Hit) -> u64 {
        self.faults.iter().find(|(kind, _)| *kind == fault).map_or(0, |(_, chance)| *chance)
    }
}
