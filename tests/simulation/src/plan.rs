//! What a seed chooses before its run begins. Times are in milliseconds.
//!
//! Each seed switches most kinds of work and fault off, and makes a few common. A bug that needs three
//! rare things at once shows sooner in such a swarm than in one even mix.

use dormouse_store::LayerSizes;

use crate::coverage::Hit;
use crate::rng::Rng;
use crate::workload::Choice;

#[derive(Debug)]
pub(crate) struct Plan {
    pub hosts: usize,
    pub clients_per_host: u64,
    pub databases: &'static [&'static str],
    pub branches: &'static [&'static str],
    /// How long work and faults go on.
    pub duration: u64,
    /// The longest that a client waits between operations.
    pub think_time: u64,
    pub choices: Vec<(Choice, u64)>,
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
    /// Whether hosts reach each other's writers. Workers and a gateway need that.
    pub advertise: bool,
    /// Whether each writer has a process of its own.
    pub workers: bool,
    /// How many workers each controller keeps started.
    pub spare_workers: usize,
    /// Whether there is a gateway with no controller. It is the host after the last controller.
    pub gateway: bool,

    /// The longest that a request takes each way, without a fault.
    pub latency: u64,
    /// How many objects a listing reads in one step.
    pub page_size: usize,
    /// The faults that are switched on, each with its chance in a thousand.
    pub faults: Vec<(Hit, u64)>,
    /// The chance in a thousand that a step which has not been seen before is stalled, while a rival races it.
    pub race_chance: u64,
    /// If set, only requests for keys with this in them are raced.
    pub race_keys: &'static str,
    pub scenario: Scenario,
}

/// Where a run injects its races. Most of them need too many things at once to be left to chance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scenario {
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
    /// Many branches stay awake on few hosts, and are changed under their writers.
    HostLeases,
    /// Branches and databases are deleted and undeleted often, beside GC.
    Undeletes,
    /// Backups are made often, and held up as they copy.
    Backups,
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
    (Hit::ActorKill, 200),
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
    pub fn new(rng: &mut Rng) -> Self {
        let targets_handoffs = rng.percent(6);
        let advertise = targets_handoffs || rng.percent(48);
        let workers = targets_handoffs || (advertise && rng.percent(25));
        let fault_free = !targets_handoffs && rng.percent(if workers { 20 } else { 6 });
        let share = if fault_free {
            0
        } else if targets_handoffs {
            10
        } else {
            rng.pick(&[10, 25, 25, 50])
        };
        let mut faults = Vec::new();
        for (fault, most) in FAULTS.iter().chain(if advertise { LINK_FAULTS } else { &[] }) {
            if rng.percent(share) {
                faults.push((*fault, rng.within(most / 6..=*most)));
            }
        }
        if targets_handoffs {
            faults.insert(0, (Hit::HandoffCrash, 150));
        } else if workers && rng.percent(60) {
            faults.push((Hit::ControllersDown, 100));
        }
        let scenario = if fault_free {
            Scenario::Anywhere
        } else if targets_handoffs {
            Scenario::Handoffs
        } else {
            rng.weighted(&[
                (Scenario::Anywhere, 60),
                (Scenario::HostLeases, if workers { 0 } else { 10 }),
                (Scenario::LostAnswers, 3),
                (Scenario::Unpins, 5),
                (Scenario::Branches, 15),
                (Scenario::Takeovers, 10),
                (Scenario::Undeletes, 10),
                (Scenario::Backups, 8),
            ])
        };
        // The audit waits for a few sweeps, and a short lease would be renewed very often meanwhile.
        let (reconcile_interval, reconciler_lease_ttl) = rng.pick(&[
            (2000, 2000),
            (2000, 6000),
            (5000, 4000),
            (5000, 10_000),
            (25_000, 30_000),
            (25_000, 30_000),
        ]);
        let block_size = rng.weighted(&[(0, 20), (300, 10), (40_000, 1)]);
        let choices = Choice::WEIGHTS.iter().map(|(kind, weight)| {
            let factor = match kind {
                Choice::Write => 2,
                Choice::Scale if scenario == Scenario::Handoffs => 12,
                Choice::Scale | Choice::Drain | Choice::Warm if scenario != Scenario::Anywhere => 0,
                Choice::Branch if scenario == Scenario::Branches => 6,
                Choice::Branch | Choice::Reset if scenario == Scenario::LostAnswers => 4,
                Choice::Branch | Choice::Gc if scenario == Scenario::Unpins => 2,
                Choice::Linger | Choice::Update if scenario == Scenario::HostLeases => 8,
                Choice::Branch | Choice::Reset if scenario == Scenario::HostLeases => 2,
                Choice::Undelete | Choice::Purge | Choice::Drop if scenario == Scenario::Undeletes => 8,
                Choice::Branch | Choice::Delete if scenario == Scenario::Undeletes => 3,
                Choice::Gc if scenario == Scenario::Undeletes => rng.pick(&[0, 0, 1]),
                Choice::Backup if scenario == Scenario::Backups => 30,
                Choice::Backup => rng.pick(&[0, 0, 0, 0, 0, 0, 0, 2]),
                _ => rng.pick(&[0, 0, 1, 1, 2, 5]),
            };
            (*kind, weight * factor)
        });
        let mut plan = Self {
            choices: choices.collect(),
            scenario,
            hosts: rng.pick(&[1, 2, 2, 2, 3, 3, 3]),
            clients_per_host: rng.within(1..=3),
            databases: rng.pick(&[&["db"][..], &["db"], &["db", "other"]]),
            branches: rng.pick(&[&["main", "a"][..], &["main", "a", "b"], &["main", "a", "b", "c"]]),
            duration: rng.within(8_000..=25_000),
            think_time: rng.pick(&[1500, 3000, 6000]),
            block_size,
            layer_sizes: if block_size == 300 && rng.percent(70) {
                LayerSizes::TINY
            } else {
                LayerSizes::NORMAL
            },
            lease_ttl: rng.pick(&[1000, 1000, 2000, 4000, 10_000]),
            idle_timeout: rng.pick(&[20, 200, 1000, 5000]),
            warm_deadline: rng.pick(&[2000, 10_000]),
            drain_deadline: rng.pick(&[0, 300, 2000]),
            // A timeline that a reset ended keeps its pin for as long as this.
            history_retention: rng.pick(match scenario {
                Scenario::Unpins => &[0],
                Scenario::Undeletes => &[3000, 10_000, 86_400_000],
                _ => &[0, 0, 3000, 10_000, 86_400_000],
            }),
            reconcile_interval,
            reconciler_lease_ttl,
            orphan_grace: rng.pick(&[0, 1000, 7000]),
            single_replica: rng.percent(25),
            max_concurrent_warms: rng.pick(&[1, 2, 64]),
            max_instances: rng.pick(&[1, 2, 99, 99, 99, 99]),
            freeze_deadline: rng.pick(&[50, 500, 2000]),
            sees_blockers: rng.percent(50),
            memory_cache_size: rng.pick(&[0, 8000, 1 << 20, 64 << 20]),
            advertise,
            workers,
            gateway: targets_handoffs || (advertise && rng.percent(if workers { 60 } else { 20 })),
            latency: rng.pick(&[1, 3, 3, 10, 20]),
            page_size: rng.pick(&[2, 6, 1000, 1000]),
            faults,
            race_chance: if fault_free { 0 } else { rng.pick(&[0, 30, 100, 200, 400]) },
            race_keys: rng.pick(&["", "", "/log", "records/branches", "pins/", "data/"]),
            spare_workers: if workers { rng.pick(&[0, 0, 1]) } else { 0 },
        };
        if scenario == Scenario::HostLeases {
            plan.hosts = rng.pick(&[2, 2, 3]);
            plan.databases = &["db", "other"];
            plan.lease_ttl = rng.pick(&[1000, 1000, 2000]);
            plan.idle_timeout = 5000;
            plan.max_instances = 99;
            plan.race_keys = rng.pick(&["records/hosts", "records/branches"]);
        }
        plan
    }

    /// Whether nothing goes wrong at all, so that errors have no excuse.
    pub fn is_fault_free(&self) -> bool {
        self.faults.is_empty() && self.leaves_writers_alone()
    }

    /// Whether nothing goes wrong but that the controllers of workers crash, which no writer should notice.
    pub fn leaves_writers_alone(&self) -> bool {
        self.faults.iter().all(|(fault, _)| *fault == Hit::ControllersDown)
            && self.race_chance == 0
            && self.scenario == Scenario::Anywhere
    }

    /// How many controllers and gateways there are.
    pub fn machines(&self) -> usize {
        self.hosts + usize::from(self.gateway)
    }

    pub fn chance_of(&self, fault: Hit) -> u64 {
        self.faults.iter().find(|(kind, _)| *kind == fault).map_or(0, |(_, chance)| *chance)
    }
}
