//! What goes wrong: with a request, with a host, and at the worst moment.

use std::collections::{BTreeMap, BTreeSet};

use dormouse::BranchRef;
use tokio::sync::oneshot;

use crate::bucket::{Action, Answer, Condition};
use crate::coverage::Hit;
use crate::oracle::OpId;
use crate::plan::Scenario;
use crate::world::{Request, World};

/// Just under the time after which the product gives a request up.
const LONGEST_STALL: u64 = 4800;
/// How many injected races may be under way at once.
const MAX_RACES: usize = 2;

/// What the sender of a request hears.
pub(crate) enum Reply {
    Truth,
    Instead(Answer),
    Never,
    Panic,
}

/// A request's verb, the kind of its key, and the kind of operation that sent it.
type Step = (&'static str, &'static str, &'static str);

#[derive(Default)]
pub(crate) struct Faults {
    /// Each sender's last step.
    last_step: BTreeMap<(usize, Option<OpId>), Step>,
    /// How often one step has followed another.
    seen: BTreeMap<(Option<Step>, Step), u64>,
    /// When each race that is under way ends.
    races: Vec<u64>,
    /// When each record was last sent a write.
    last_write: BTreeMap<String, u64>,
    /// The keys that have met a 409.
    conflicts: BTreeSet<String>,
    /// Until when writes fail for keys with `full_keys` in them.
    full_until: u64,
    full_keys: &'static str,
}

impl World {
    /// Whether `fault` is injected now, by its chance in the plan.
    pub fn injects(&mut self, host: usize, fault: Hit) -> bool {
        let chance = self.plan.chance_of(fault);
        let is_injected = chance > 0 && self.in_fault_phase() && self.rng.per_mille(chance);
        if is_injected {
            self.record_fault(host, fault);
        }
        is_injected
    }

    fn record_fault(&mut self, host: usize, fault: Hit) {
        self.hit(fault);
        self.log(host, format_args!("FAULT {fault:?}"));
    }

    /// Decides a request's fate, and says what its sender hears and after how long.
    pub fn send(&mut self, request: Request, reply: oneshot::Sender<Answer>) -> (u64, Reply) {
        let host = request.host;
        let now = self.now;
        let latency = self.plan.latency;
        let mut there = self.rng.within(1..=latency);
        let mut back = self.rng.within(0..=latency);
        let failed = |why| Reply::Instead(Answer::Failed(why));
        self.request_sent(&request);
        if let Some(listener) = &self.hosts[host].on_request {
            listener.notify_waiters();
        }
        let fault = self.fault_for(&request);
        if fault.is_some() && request.key == "records/reconciler" {
            self.hosts[host].lease_faults_until = now + 4 * LONGEST_STALL;
        }
        let (lands, how) = match fault {
            None => (true, Reply::Truth),
            Some(Hit::HostOutage) if self.rng.percent(10) => (false, Reply::Never),
            Some(Hit::HostOutage | Hit::FailBefore) => (false, failed("connection refused")),
            Some(Hit::Full) => (false, failed("507 Insufficient Storage")),
            Some(Hit::Throttle) => (false, failed("503 Slow Down")),
            Some(Hit::Conflict) => {
                self.faults.conflicts.insert(request.key.clone());
                (false, Reply::Instead(Answer::Exists))
            }
            Some(Hit::FailAfter) => (true, failed("connection reset")),
            Some(Hit::NoAnswer) => (self.rng.percent(50), Reply::Never),
            Some(Hit::StorePanic) => (self.rng.percent(50), Reply::Panic),
            Some(Hit::Delay) => {
                let delay = self.rng.up_to(LONGEST_STALL);
                if self.rng.percent(50) {
                    there += delay;
                } else {
                    back += delay;
                }
                (true, Reply::Truth)
            }
            Some(Hit::LandLate) => {
                let late = there + back + self.rng.up_to(3 * LONGEST_STALL);
                self.land_at(now + late, request.clone(), None);
                (false, failed("502 Bad Gateway"))
            }
            Some(Hit::Echo) => {
                let late = there + self.rng.up_to(3 * LONGEST_STALL);
                self.land_at(now + late, request.clone(), None);
                (true, Reply::Truth)
            }
            Some(Hit::Repeat) => {
                self.land_at(now + there, request.clone(), None);
                there += 1 + self.rng.up_to(1000);
                (true, Reply::Truth)
            }
            Some(kind) => return self.inject_race(kind, request, reply, there, back),
        };
        if lands {
            self.land_at(now + there, request, Some(reply));
        } else {
            self.log(host, format_args!("    {} {}: does not land now", request.action.verb(), request.key));
        }
        (there + back, how)
    }

    fn fault_for(&mut self, request: &Request) -> Option<Hit> {
        let host = request.host;
        if !self.in_fault_phase() {
            return None;
        }
        if self.now < self.hosts[self.hosts[host].machine].cut_off_until {
            return Some(Hit::HostOutage);
        }
        if self.now < self.faults.full_until
            && matches!(request.action, Action::Put(..))
            && request.key.contains(self.faults.full_keys)
        {
            return Some(Hit::Full);
        }
        if self.is_worth_a_race(request) {
            use Hit::*;
            let (holds, pauses) = match self.plan.scenario {
                Scenario::Anywhere | Scenario::Handoffs => (5, 7),
                Scenario::Branches | Scenario::Undeletes => (50, 7),
                Scenario::Backups => return Some(HoldRequest),
                Scenario::HostLeases => (20, 7),
                Scenario::Takeovers => (5, 70),
                Scenario::Unpins => return Some(HoldAnswer),
                Scenario::LostAnswers => return Some(LoseHeldAnswer),
            };
            let kind =
                self.rng.weighted(&[(HoldRequest, holds), (HoldAnswer, 2), (Pause, pauses), (Crash, 1)]);
            return Some(kind);
        }
        let (writes, conditional) = match &request.action {
            Action::Put(_, condition) => (true, !matches!(condition, Condition::None)),
            Action::Delete => (true, false),
            Action::Get | Action::List(_) => (false, false),
        };
        // Some stores take about one write a second to a key.
        let hot = writes
            && request.key.starts_with("records/")
            && self
                .faults
                .last_write
                .insert(request.key.clone(), self.now)
                .is_some_and(|at| self.now < at + 100);
        let conflicted = self.faults.conflicts.contains(&request.key);
        [
            (Hit::Delay, true),
            (Hit::FailBefore, true),
            (Hit::FailAfter, true),
            (Hit::NoAnswer, true),
            (Hit::StorePanic, true),
            (Hit::LandLate, writes),
            (Hit::Echo, writes),
            (Hit::Repeat, writes),
            // A probe has no rivals, so one that kept meeting conflicts would rightly be taken for a bad store.
            (Hit::Conflict, conditional && !(request.key.contains("/probes/") && conflicted)),
            (Hit::Throttle, hot),
        ]
        .into_iter()
        .find(|(fault, applies)| *applies && self.injects(host, *fault))
        .map(|(fault, _)| fault)
    }

    /// The rarer a step is in this run, the likelier. So the one step of a reset where a race matters is
    /// chosen about as often as all the heartbeats together.
    fn is_worth_a_race(&mut self, request: &Request) -> bool {
        let sender = request.op.map_or("", |op| self.oracle.op(op).name());
        self.faults.races.retain(|end| *end > self.now);
        if self.plan.scenario == Scenario::Takeovers {
            let wanted = [("/log/", 15), ("fence", 80)].get(self.faults.races.len()).copied();
            let writes = matches!(request.action, Action::Put(..));
            return wanted.is_some_and(|(kind, chance)| {
                writes && kind_of(request) == kind && self.rng.percent(chance)
            });
        }
        if self.plan.scenario == Scenario::Branches {
            let decides = matches!(request.action, Action::Put(..)) && !request.key.starts_with("due/");
            return sender == "branch" && decides && self.rng.percent(35);
        }
        if self.plan.scenario == Scenario::LostAnswers {
            let writes =
                matches!(request.action, Action::Put(..)) && request.key.starts_with("records/branches/");
            let publishes = writes && ["reset", "branch", "create"].contains(&sender);
            return publishes && self.faults.races.is_empty() && self.rng.percent(50);
        }
        if self.plan.scenario == Scenario::Unpins {
            let lists_pins = matches!(request.action, Action::List(_)) && kind_of(request) == "pins/";
            return lists_pins && self.faults.races.is_empty() && self.rng.percent(50);
        }
        if self.plan.scenario == Scenario::Undeletes {
            let is_party = ["delete", "undelete", "gc"].contains(&sender);
            return is_party && self.faults.races.is_empty() && self.rng.percent(6);
        }
        if self.plan.scenario == Scenario::Backups {
            let reads_source = sender == "backup" && !request.key.starts_with(crate::backup::FOLDER);
            return reads_source && self.faults.races.is_empty() && self.rng.percent(8);
        }
        if self.plan.race_chance == 0 {
            return false;
        }
        let step = (request.action.verb(), kind_of(request), sender);
        let before = self.faults.last_step.insert((request.host, request.op), step);
        if !request.key.contains(self.plan.race_keys) || step.1.is_empty() {
            return false;
        }
        let seen = self.faults.seen.entry((before, step)).or_default();
        *seen += 1;
        let narrow = if self.plan.race_keys.is_empty() { 1 } else { 2 };

        self.faults.races.len() < MAX_RACES
            && self.rng.per_mille(narrow * self.plan.race_chance / (1 + *seen).min(20))
    }

    /// Stalls one request, or its whole host, and has a rival client work on the same branch meanwhile.
    ///
    /// `there` and `back` are how long the request would take each way.
    fn inject_race(
        &mut self,
        kind: Hit,
        request: Request,
        reply: oneshot::Sender<Answer>,
        there: u64,
        back: u64,
    ) -> (u64, Reply) {
        let host = request.host;
        let now = self.now;
        let stall = match kind {
            Hit::Pause => self.pause(host),
            Hit::Crash => self.crash(host),
            _ => {
                self.record_fault(host, kind);
                self.rng.within(LONGEST_STALL / 10..=LONGEST_STALL)
            }
        };
        let (lands, wait) = match kind {
            Hit::HoldRequest => (stall, stall + back),
            Hit::HoldAnswer | Hit::LoseHeldAnswer => (there, stall),
            // The host stopped just before the request left, or just after.
            _ if self.rng.percent(65) => (stall.max(there), there + back),
            _ => (there, there + back),
        };
        self.trace.detail(format_args!("for {stall} ms, at {} {}", request.action.verb(), request.key));
        self.faults.races.push(now + stall);

        let running = |other: &usize| *other != host || !matches!(kind, Hit::Pause | Hit::Crash);
        let others: Vec<usize> = (0..self.plan.hosts).filter(running).collect();
        let victim = self.victim_of(&request);
        if !others.is_empty()
            && let Some(rivals) = &self.hosts[self.rng.pick(&others)].rivals
        {
            // A host that is down has nobody to send.
            let _ = rivals.send((victim, now + stall));
        }
        self.land_at(now + lands, request, Some(reply));
        match kind {
            Hit::LoseHeldAnswer => (wait, Reply::Instead(Answer::Failed("connection reset"))),
            _ => (wait, Reply::Truth),
        }
    }

    /// The branch that a request is about.
    fn victim_of(&mut self, request: &Request) -> BranchRef {
        if self.plan.scenario == Scenario::Unpins {
            let mut children = self.oracle.usable_branches();
            children
                .retain(|it| !it.branch.is_main() && request.key.split('/').nth(1) == Some(it.db.as_str()));
            if !children.is_empty() {
                return self.rng.pick(&children);
            }
        }
        let mut names = request
            .key
            .trim_start_matches(crate::backup::FOLDER)
            .trim_start_matches("records/")
            .split('/')
            .skip(1);
        let named = names.next().zip(names.next()).and_then(|(db, branch)| BranchRef::new(db, branch).ok());
        let source = request.op.and_then(|op| self.oracle.op(op).source().cloned());
        let either = if self.rng.percent(70) { source.or(named) } else { named };
        either.unwrap_or_else(|| self.any_live_branch())
    }

    /// Pauses a host from its next await on, and says for how long.
    fn pause(&mut self, host: usize) -> u64 {
        let ttl = self.plan.lease_ttl;
        let suspended = self.rng.percent(50);
        let length =
            if self.rng.percent(75) { ttl + self.rng.within(500..=4000) } else { self.rng.up_to(ttl) };
        self.record_fault(host, if suspended { Hit::Suspend } else { Hit::Pause });
        self.hit_if(length > ttl, Hit::LongPause);
        let state = &mut self.hosts[host];
        state.paused_until = state.paused_until.max(self.now + length);
        state.suspended = suspended;
        length
    }

    pub fn crash(&mut self, host: usize) -> u64 {
        self.record_fault(
            host,
            if self.hosts[host].worker.is_some() { Hit::WorkerCrash } else { Hit::Crash },
        );
        if self.plan.advertise && self.rng.percent(30) {
            self.record_fault(host, Hit::SilentCrash);
            self.connections.silence(host);
        }
        let down = 1 + self.rng.up_to(4000);
        self.hosts[host].restart_after = Some(down);
        down
    }

    pub fn set_clocks(&mut self) {
        for host in 0..self.hosts.len() {
            if self.injects(host, Hit::Skew) {
                self.jump_clock(host);
            }
        }
    }

    /// The larger errors pass the allowance for skew, and then the grace that a branch in the making gets.
    fn jump_clock(&mut self, host: usize) {
        let most = self.rng.pick(&[0, 2400, 30_000, 600_000]);
        let skew = self.rng.within(0..=2 * most) as i64 - most as i64;
        self.set_skew(host, skew);
    }

    /// Puts a host's clock so far ahead that it takes a branch in the making for abandoned.
    pub fn jump_clock_far_ahead(&mut self, host: usize) {
        if self.in_fault_phase() && !self.plan.leaves_writers_alone() {
            self.record_fault(host, Hit::ClockJump);
            self.set_skew(host, self.hosts[host].skew + 400_000);
        }
    }

    /// The faults that come by the clock. This is called about once a second.
    pub fn inject_timed_faults(&mut self) {
        let host = self.rng.next_u64() as usize % self.plan.machines();
        let outage = self.now + self.rng.up_to(2 * self.plan.lease_ttl + 2000);
        if self.injects(host, Hit::HostOutage) {
            self.hosts[host].cut_off_until = outage;
        }
        if self.injects(host, Hit::FullOutage) {
            for state in &mut self.hosts {
                state.cut_off_until = outage;
            }
        }
        if self.injects(host, Hit::Full) {
            self.faults.full_until = outage + 1000;
            self.faults.full_keys = self.rng.pick(&["data/", "/layers/"]);
        }
        if self.injects(host, Hit::ClockJump) {
            self.jump_clock(host);
        }
        if self.injects(host, Hit::Partition) {
            self.hosts[host].partitioned_until = outage;
        }
        if host < self.plan.hosts && self.injects(host, Hit::Shutdown) {
            self.hosts[host].shutting_down = true;
        }
        if self.injects(host, Hit::ControllersDown) {
            let down = Some(3 * self.plan.lease_ttl.min(4000));
            for state in &mut self.hosts[..self.plan.hosts] {
                state.restart_after = down;
            }
        }
        let workers: Vec<usize> = self.workers().map(|(worker, ..)| worker).collect();
        let worker = if workers.is_empty() { None } else { Some(self.rng.pick(&workers)) };
        if let Some(worker) = worker.filter(|worker| self.injects(*worker, Hit::WorkerHang)) {
            self.hosts[worker].paused_until = u64::MAX;
        }
        let host = worker.filter(|_| self.rng.percent(25)).unwrap_or(host);
        if self.rng.per_mille(self.plan.chance_of(Hit::Pause)) {
            self.pause(host);
        }
        if self.rng.per_mille(self.plan.chance_of(Hit::Crash)) {
            self.crash(host);
        }
    }
}

/// What a request is for, or nothing if no race depends on it.
fn kind_of(request: &Request) -> &'static str {
    let key = request.key.as_str();
    match &request.action {
        Action::Put(bytes, _) if key.starts_with("records/branches/") => {
            let text = std::str::from_utf8(bytes).unwrap_or_default();
            ["\"clean\":true", "\"lease\":null", "\"renewals\":0"]
                .into_iter()
                .find(|it| text.contains(it))
                .unwrap_or("renewal")
        }
        Action::Put(bytes, _) if key.contains("/log/") && crate::oracle::is_fence(bytes) => "fence",
        _ => ["/log/", "/layers/", "data/", "pins/", "records/branches/", "records/databases/"]
            .into_iter()
            .find(|kind| key.contains(kind))
            .unwrap_or_default(),
    }
}
