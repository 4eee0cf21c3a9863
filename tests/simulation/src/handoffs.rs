//! Following each handoff from step to step, and crashing one of its parties at any of them.

use dormouse::BranchRef;

use crate::coverage::Hit;
use crate::world::World;

/// How late a writer's own timer may be.
const SLACK: u64 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Preparing,
    Postponed,
    Frozen,
    Switching,
    Promoting,
    Cooldown,
}

/// The processes of a branch's latest handoff. In process, several are one.
#[derive(Clone, Copy)]
pub(crate) struct Parties {
    pub controller: usize,
    pub candidate: usize,
    pub old: usize,
    pub is_promoted: bool,
}

impl World {
    pub fn handoff_began(&mut self, target: &BranchRef, controller: usize, candidate: usize) {
        let Some(old) = self.serving(target).map(|writer| writer.host) else { return };
        self.handoffs.insert(target.clone(), Parties { controller, candidate, old, is_promoted: false });
        self.handoff_reached(target, Step::Preparing);
    }

    pub fn handoff_reached(&mut self, target: &BranchRef, step: Step) {
        use Hit::*;
        let Some(parties) = self.handoffs.get(target).copied() else { return };
        let Parties { controller, candidate, old, is_promoted } = parties;
        if step == Step::Promoting && !is_promoted {
            return;
        }
        self.log(controller, format_args!("  the handoff of {target}: {step:?}"));
        self.hit_if(step == Step::Cooldown && self.hosts[old].machine != controller, HandedAcross);
        if step == Step::Cooldown {
            self.handoffs.remove(target);
        }
        let hits: &[Hit] = match step {
            Step::Preparing => &[ControllerPreparing, CandidatePreparing, GatewayPreparing, OldPreparing],
            Step::Postponed => &[ControllerPostponed, CandidatePostponed, GatewayPostponed, OldPostponed],
            Step::Frozen => &[ControllerFrozen, CandidateFrozen, GatewayFrozen, OldFrozen],
            Step::Switching => &[ControllerSwitching, CandidateSwitching, GatewaySwitching, OldSwitching],
            Step::Promoting => &[ControllerPromoting, CandidatePromoting, GatewayPromoting, OldPromoting],
            Step::Cooldown => &[ControllerCooldown, CandidateCooldown, GatewayCooldown],
        };
        let victims = [controller, candidate, self.plan.hosts, old];
        let (hit, victim) = self.rng.pick(&Vec::from_iter(hits.iter().copied().zip(victims)));
        let is_absent = victim == self.plan.hosts && hit == hits[2] && !self.plan.gateway;
        let has_ended = || self.hosts[victim].worker.as_ref().is_some_and(|worker| worker.has_ended);
        if !is_absent && !has_ended() && self.injects(victim, HandoffCrash) {
            // Only a process of its own shows what the crash of that one party does.
            self.hit_if(self.plan.workers, hit);
            self.crash(victim);
        }
    }

    /// A writer ends its freeze by the deadline, whatever became of its controller.
    pub fn freeze_ended(&mut self, host: usize, began: u64, has_handed_over: bool) {
        let length = self.now - began;
        let deadline = self.plan.freeze_deadline;
        self.hit(match has_handed_over {
            true => Hit::HandedOver,
            false if length >= deadline => Hit::BackedOut,
            false => Hit::Thawed,
        });
        if length > deadline + SLACK && self.hosts[host].paused_until < began {
            self.judge(Err(format!("a freeze lasted {length} ms, and its deadline was {deadline}")));
        }
    }
}
