//! What goes wrong: with a request, with a host, and at the worst moment.

use std::collections::{BTreeMap, BTreeSet};

use dormouse::BranchRef;
use tokio::sync::oneshot;

use crate::bucket::{Action, Answer, Condition};
use crate::coverage::Hit;
use crate::oracle::OpId;
use crate::plan::Hunt;
use crate::world::{Request, World};

/// Just under the time after which the product gives a request up.
const PATIENCE: u64 = 4800;
/// How many ambushes may be under way at once.
const AMBUSHES: usize = 2;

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
    /// When each ambush ends.
    ambushes: Vec<u64>,
    /// When each record was last sent a write.
    last_write: BTreeMap<String, u64>,
    /// The keys that have met a 409.
    conflicts: BTreeSet<String>,
    /// Until when writes fail for keys with this in them.
    full: (u64, &'static str),
}

impl World {
    /// Whether `fault` strikes now, by its chance in the plan.
    pub fn strikes(&mut self, host: usize, fault: Hit) -> bool {
        let chance = self.plan.chance_of(fault);
        let strikes = chance > 0 && self.is_stormy() && self.dice.per_mille(chance);
        if strikes {
            self.struck(host, fault);
        }
        strikes
    }

    fn struck(&mut self, host: usize, fault: Hit) {
        self.hit(fault);
        self.note(host, format_args!("FAULT {fault:?}"));
    }

    /// Decides a request's fate, and says what its sender hears and after how long.
    pub fn send(&mut self, request: Request, reply: oneshot::Sender<Answer>) -> (u64, Reply) {
        let (host, now, latency) = (request.host, self.now, self.plan.latency);
        let (mut there, mut back) = (self.dice.within(1..=latency), self.dice.within(0..=latency));
        let failed = |why| Reply::Instead(Answer::Failed(why));
        self.request_sent(&request);
        let fault = self.fault_for(&request);
        if fault.is_some() && request.key == "records/reconciler" {
            self.hosts[host].troubled_until = now + 4 * PATIENCE;
        }
        let (lands, how) = match fault {
            None => (true, Reply::Truth),
            Some(Hit::HostOutage) if self.dice.percent(10) => (false, Reply::Never),
            Some(Hit::HostOutage | Hit::FailBefore) => (false, failed("connection refused")),
            Some(Hit::Full) => (false, failed("507 Insufficient Storage")),
            Some(Hit::Throttle) => (false, failed("503 Slow Down")),
            Some(Hit::Conflict) => {
                self.faults.conflicts.insert(request.key.clone());
                (false, Reply::Instead(Answer::Exists))
            }
            Some(Hit::FailAfter) => (true, failed("connection reset")),
            Some(Hit::NoAnswer) => (self.dice.percent(50), Reply::Never),
            Some(Hit::StorePanic) => (self.dice.percent(50), Reply::Panic),
            Some(Hit::Delay) => {
                *(if self.dice.percent(50) { &mut there } else { &mut back }) += self.dice.up_to(PATIENCE);
                (true, Reply::Truth)
            }
            Some(Hit::LandLate) => {
                let late = there + back + self.dice.up_to(3 * PATIENCE);
                self.land_at(now + late, request.clone(), None);
                (false, failed("502 Bad Gateway"))
            }
            Some(Hit::Echo) => {
                let late = there + self.dice.up_to(3 * PATIENCE);
                self.land_at(now + late, request.clone(), None);
                (true, Reply::Truth)
            }
            Some(Hit::Repeat) => {
                self.land_at(now + there, request.clone(), None);
                there += 1 + self.dice.up_to(1000);
                (true, Reply::Truth)
            }
            Some(ambush) => return self.ambush(ambush, request, reply, (there, back)),
        };
        if lands {
            self.land_at(now + there, request, Some(reply));
        } else {
            self.note(host, format_args!("    {} {}: does not land now", request.action.verb(), request.key));
        }
        (there + back, how)
    }

    fn fault_for(&mut self, request: &Request) -> Option<Hit> {
        let host = request.host;
        if !self.is_stormy() {
            return None;
        }
        if self.now < self.hosts[self.hosts[host].machine].cut_off_until {
            return Some(Hit::HostOutage);
        }
        if self.now < self.faults.full.0
            && matches!(request.action, Action::Put(..))
            && request.key.contains(self.faults.full.1)
        {
            return Some(Hit::Full);
        }
        if self.is_worth_an_ambush(request) {
            use Hit::*;
            let (holds, pauses) = match self.plan.hunt {
                Hunt::Anywhere | Hunt::Handoffs => (5, 7),
                Hunt::Branches => (50, 7),
                Hunt::Takeovers => (5, 70),
                Hunt::Unpins => return Some(HoldAnswer),
                Hunt::LostAnswers => return Some(LoseHeldAnswer),
            };
            let kind =
                self.dice.weighted(&[(HoldRequest, holds), (HoldAnswer, 2), (Pause, pauses), (Crash, 1)]);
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
        .find(|(fault, applies)| *applies && self.strikes(host, *fault))
        .map(|(fault, _)| fault)
    }

    /// The rarer a step is in this run, the likelier. So the one step of a reset where a race matters is
    /// chosen about as often as all the heartbeats together.
    fn is_worth_an_ambush(&mut self, request: &Request) -> bool {
        let sender = request.op.map_or("", |op| self.oracle.op(op).name());
        self.faults.ambushes.retain(|end| *end > self.now);
        if self.plan.hunt == Hunt::Takeovers {
            let wanted = [("/log/", 15), ("fence", 80)].get(self.faults.ambushes.len()).copied();
            let writes = matches!(request.action, Action::Put(..));
            return wanted.is_some_and(|(kind, chance)| {
                writes && kind_of(request) == kind && self.dice.percent(chance)
            });
        }
        if self.plan.hunt == Hunt::Branches {
            let decides = matches!(request.action, Action::Put(..)) && !request.key.starts_with("due/");
            return sender == "branch" && decides && self.dice.percent(35);
        }
        if self.plan.hunt == Hunt::LostAnswers {
            let writes =
                matches!(request.action, Action::Put(..)) && request.key.starts_with("records/branches/");
            let publishes = writes && ["reset", "branch", "create"].contains(&sender);
            return publishes && self.faults.ambushes.is_empty() && self.dice.percent(50);
        }
        if self.plan.hunt == Hunt::Unpins {
            let lists_pins = matches!(request.action, Action::List(_)) && kind_of(request) == "pins/";
            return lists_pins && self.faults.ambushes.is_empty() && self.dice.percent(50);
        }
        if self.plan.ambush == 0 {
            return false;
        }
        let step = (request.action.verb(), kind_of(request), sender);
        let before = self.faults.last_step.insert((request.host, request.op), step);
        if !request.key.contains(self.plan.ambush_keys) || step.1.is_empty() {
            return false;
        }
        let seen = self.faults.seen.entry((before, step)).or_default();
        *seen += 1;
        let narrow = if self.plan.ambush_keys.is_empty() { 1 } else { 2 };

        self.faults.ambushes.len() < AMBUSHES
            && self.dice.per_mille(narrow * self.plan.ambush / (1 + *seen).min(20))
    }

    /// Stalls one request, or its whole host, and sets another client on the same branch meanwhile.
    fn ambush(
        &mut self,
        kind: Hit,
        request: Request,
        reply: oneshot::Sender<Answer>,
        (there, back): (u64, u64),
    ) -> (u64, Reply) {
        let (host, now) = (request.host, self.now);
        let stall = match kind {
            Hit::Pause => self.pause(host),
            Hit::Crash => self.crash(host),
            _ => {
                self.struck(host, kind);
                self.dice.within(PATIENCE / 10..=PATIENCE)
            }
        };
        let (lands, wait) = match kind {
            Hit::HoldRequest => (stall, stall + back),
            Hit::HoldAnswer | Hit::LoseHeldAnswer => (there, stall),
            // The host stopped just before the request left, or just after.
            _ if self.dice.percent(65) => (stall.max(there), there + back),
            _ => (there, there + back),
        };
        self.trace.detail(format_args!("for {stall} ms, at {} {}", request.action.verb(), request.key));
        self.faults.ambushes.push(now + stall);

        let running = |other: &usize| *other != host || !matches!(kind, Hit::Pause | Hit::Crash);
        let rivals: Vec<usize> = (0..self.plan.hosts).filter(running).collect();
        let victim = self.victim_of(&request);
        if !rivals.is_empty()
            && let Some(chase) = &self.hosts[self.dice.pick(&rivals)].chase
        {
            // A host that is down has nobody to send.
            let _ = chase.send((victim, now + stall));
        }
        self.land_at(now + lands, request, Some(reply));
        match kind {
            Hit::LoseHeldAnswer => (wait, Reply::Instead(Answer::Failed("connection reset"))),
            _ => (wait, Reply::Truth),
        }
    }

    /// The branch that a request is about.
    fn victim_of(&mut self, request: &Request) -> BranchRef {
        if self.plan.hunt == Hunt::Unpins {
            let mut children = self.oracle.usable_branches();
            children
                .retain(|it| !it.branch.is_main() && request.key.split('/').nth(1) == Some(it.db.as_str()));
            if !children.is_empty() {
                return self.dice.pick(&children);
            }
        }
        let mut names = request.key.trim_start_matches("records/").split('/').skip(1);
        let named = names.next().zip(names.next()).and_then(|(db, branch)| BranchRef::new(db, branch).ok());
        let source = request.op.and_then(|op| self.oracle.op(op).source().cloned());
        let either = if self.dice.percent(70) { source.or(named) } else { named };
        either.unwrap_or_else(|| self.any_live_branch())
    }

    /// Pauses a host from its next await on, and says for how long.
    fn pause(&mut self, host: usize) -> u64 {
        let (ttl, suspended) = (self.plan.lease_ttl, self.dice.percent(50));
        let length =
            if self.dice.percent(75) { ttl + self.dice.within(500..=4000) } else { self.dice.up_to(ttl) };
        self.struck(host, if suspended { Hit::Suspend } else { Hit::Pause });
        self.hit_if(length > ttl, Hit::LongPause);
        let state = &mut self.hosts[host];
        (state.paused_until, state.suspended) = (state.paused_until.max(self.now + length), suspended);
        length
    }

    pub fn crash(&mut self, host: usize) -> u64 {
        self.struck(host, if self.hosts[host].worker.is_some() { Hit::WorkerCrash } else { Hit::Crash });
        if self.plan.advertise && self.dice.percent(30) {
            self.struck(host, Hit::SilentCrash);
            self.wires.unplug(host);
        }
        let down = 1 + self.dice.up_to(4000);
        self.hosts[host].restart_after = Some(down);
        down
    }

    pub fn set_clocks(&mut self) {
        for host in 0..self.hosts.len() {
            if self.strikes(host, Hit::Skew) {
                self.jump_clock(host);
            }
        }
    }

    /// The larger errors pass the allowance for skew, and then the grace that a branch in the making gets.
    fn jump_clock(&mut self, host: usize) {
        let most = self.dice.pick(&[0, 2400, 30_000, 600_000]);
        let skew = self.dice.within(0..=2 * most) as i64 - most as i64;
        self.set_skew(host, skew);
    }

    /// Puts a host's clock so far ahead that it takes a branch in the making for abandoned.
    pub fn leap(&mut self, host: usize) {
        if self.is_stormy() && !self.plan.spares_writers() {
            self.struck(host, Hit::ClockJump);
            self.set_skew(host, self.hosts[host].skew + 400_000);
        }
    }

    /// The faults that come by the clock. This is called about once a second.
    pub fn weather(&mut self) {
        let host = self.dice.roll() as usize % self.plan.machines();
        let outage = self.now + self.dice.up_to(2 * self.plan.lease_ttl + 2000);
        if self.strikes(host, Hit::HostOutage) {
            self.hosts[host].cut_off_until = outage;
        }
        if self.strikes(host, Hit::FullOutage) {
            self.hosts.iter_mut().for_each(|state| state.cut_off_until = outage);
        }
        if self.strikes(host, Hit::Full) {
            self.faults.full = (outage + 1000, self.dice.pick(&["data/", "/layers/"]));
        }
        if self.strikes(host, Hit::ClockJump) {
            self.jump_clock(host);
        }
        if self.strikes(host, Hit::Partition) {
            self.hosts[host].partitioned_until = outage;
        }
        if host < self.plan.hosts && self.strikes(host, Hit::Shutdown) {
            self.hosts[host].shutting_down = true;
        }
        if self.strikes(host, Hit::ControllersDown) {
            let down = Some(3 * self.plan.lease_ttl.min(4000));
            self.hosts[..self.plan.hosts].iter_mut().for_each(|state| state.restart_after = down);
        }
        let workers: Vec<usize> = self.workers().map(|(worker, ..)| worker).collect();
        let worker = (!workers.is_empty()).then(|| self.dice.pick(&workers));
        if let Some(worker) = worker.filter(|worker| self.strikes(*worker, Hit::WorkerHang)) {
            self.hosts[worker].paused_until = u64::MAX;
        }
        let host = worker.filter(|_| self.dice.percent(25)).unwrap_or(host);
        if self.dice.per_mille(self.plan.chance_of(Hit::Pause)) {
            self.pause(host);
        }
        if self.dice.per_mille(self.plan.chance_of(Hit::Crash)) {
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
