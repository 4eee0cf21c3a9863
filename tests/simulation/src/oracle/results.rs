//! What operations return: a success has had its effect, and a refusal has its reason.

use bytes::Bytes;
use dormouse::{At, BranchInfo, BranchRef, Error, ErrorCode, InstanceStatus, LifecycleState, Result};

use super::{Call, OpId, Verdict, WriterId};
use crate::coverage::Hit;
use crate::ops::{Kind, Op};
use crate::world::World;

impl World {
    pub fn began(&mut self, host: usize, op: Op) -> OpId {
        let id = self.oracle.calls.len();
        let began = self.oracle.tick();
        self.log(host, format_args!("op {id} begins: {op}"));
        self.oracle.calls.push(Call {
            op,
            host,
            began,
            ended: None,
            timelines_started: 0,
            pins: 0,
            has_backed_up: false,
        });
        id
    }

    pub fn ended(&mut self, id: OpId, outcome: &Result<()>) {
        let code = outcome.as_ref().map_err(Error::code);
        self.log(self.oracle.calls[id].host, format_args!("op {id} ends: {code:?}"));
        self.hit_if(code == Err(ErrorCode::OutOfRange), Hit::OutOfRange);
        self.hit_if(code == Err(ErrorCode::WarmTimeout), Hit::WarmTimeout);
        self.hit_if(code == Err(ErrorCode::HeldElsewhere), Hit::HeldElsewhere);
        let call = &self.oracle.calls[id];
        let was_overtaken = self.oracle.timelines.iter().any(|it| it.maker == id && it.reset_at.is_some());
        let reset_late = code.is_ok() && was_overtaken && matches!(call.op.kind, Kind::Reset { .. });
        let is_in_doubt = call.timelines_started > 0 && code == Err(ErrorCode::OutcomeUnknown);
        let is_backup = matches!(call.op.kind, Kind::Backup { .. });
        self.hit_if(code.is_err() && call.has_backed_up, Hit::BackupCutShort);
        self.hit_if(is_backup && code.is_ok(), Hit::BackedUp);
        self.hit_if(is_backup && code == Err(ErrorCode::HeldElsewhere), Hit::BackupLockedOut);
        self.oracle.calls[id].ended = code.is_ok().then(|| self.oracle.tick());
        self.hit_if(reset_late, Hit::ResetOvertaken);
        self.hit_if(is_in_doubt, Hit::OutcomeUnknown);
        let call = &self.oracle.calls[id];
        let verdict = match outcome {
            Ok(()) => self.had_its_effect(call),
            Err(error) => {
                self.trace.detail(format_args!("{error}"));
                self.has_a_reason(call, error).map_err(|why| format!("{why}: {error}"))
            }
        };
        self.judge(verdict.map_err(|why| format!("op {id}, {}, {why}", call.op)));
    }

    fn had_its_effect(&self, call: &Call) -> Verdict {
        let target = &call.op.target;
        let is_still_there = |target: &BranchRef| {
            self.oracle
                .names
                .get(target)
                .is_some_and(|name| name.record.is_some() && name.changed < call.began)
        };
        match call.op.kind {
            Kind::Branch { .. }
            | Kind::Reset { .. }
            | Kind::CreateDatabase
            | Kind::Import { .. }
            | Kind::Undelete { .. }
            | Kind::Copy { .. } => {
                ensure!(call.timelines_started > 0, "succeeded, but started no timeline");
            }
            Kind::Delete { .. } => {
                ensure!(!is_still_there(target), "succeeded, but the branch is still there")
            }
            Kind::DeleteDatabase => {
                let main = BranchRef::main(target.db.clone());
                ensure!(!is_still_there(&main), "succeeded, but {main} is still there");
            }
            Kind::Backup { .. } => self.backup_is_fresh(call)?,
            _ => {}
        }
        Ok(())
    }

    fn has_a_reason(&self, call: &Call, error: &Error) -> Verdict {
        let oracle = &self.oracle;
        let Op { target, kind } = &call.op;
        let subject = call.op.source().unwrap_or(target);
        if matches!(kind, Kind::Reset { .. }) && call.timelines_started > 0 {
            let was_dropped = error.code() == ErrorCode::Crashed;
            ensure!(was_dropped || !error.retryable(), "took effect, but invites a retry");
        }
        match error.code() {
            // Nothing damages the store.
            ErrorCode::Corrupt | ErrorCode::NewerFormat | ErrorCode::Unsupported => {
                return Err("found damage".into());
            }
            ErrorCode::NotFound if matches!(kind, Kind::Undelete { .. }) => {
                ensure!(!self.was_kept_throughout(call), "did not find what is kept");
            }
            // It may be the name of a branch that went with the target.
            ErrorCode::AlreadyExists if matches!(kind, Kind::Undelete { .. }) => {}
            ErrorCode::NotFound => {
                // The missing one may be the parent that a reset needs, or the branch that the call has just made.
                let needs_parent = matches!(kind, Kind::Reset { at: None })
                    && !error.message().contains(&format!("\"{target}\""));
                let made_and_deleted = call.timelines_started > 0
                    && oracle
                        .timelines
                        .iter()
                        .any(|it| it.branch == target.to_string() && it.ended > Some(call.began));
                ensure!(
                    needs_parent || made_and_deleted || !oracle.usable_since(subject, call.began),
                    "did not find {subject}"
                );
            }
            ErrorCode::AlreadyExists => {
                let name = oracle.names.get(target);
                ensure!(
                    name.is_some_and(|name| name.record.is_some() || name.changed > call.began),
                    "found a free name taken"
                );
            }
            ErrorCode::OutOfRange => {
                if let Kind::Branch { at, .. } | Kind::Reset { at: Some(at) } = kind {
                    ensure!(!self.is_retained(subject, *at, call), "was refused a state that must be kept");
                }
            }
            ErrorCode::Unavailable | ErrorCode::Crashed | ErrorCode::WarmTimeout => {
                // A client follows only so many writers that are ended before it gets its turn.
                let ended = oracle
                    .timelines
                    .iter()
                    .filter(|it| it.branch == target.to_string() && it.ended > Some(call.began));
                let was_outrun = match ended.count() {
                    count if error.message().contains("stops as soon as it wakes") => count >= 4,
                    // And a reset loses only so many races to other resets.
                    count => error.message().contains("kept changing") && count >= 12,
                };
                ensure!(was_outrun || !self.plan.is_fault_free(), "failed with no fault");
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether `at` was a state of the branch before the call, and is within `history_retention` by every clock.
    fn is_retained(&self, target: &BranchRef, at: At, call: &Call) -> bool {
        let retention = self.plan.history_retention;
        let cutoff = if retention == 0 { u64::MAX } else { self.latest_wall_clock() - retention };
        let At::Lsn(lsn) = at else { return false };
        self.oracle.usable_since(target, call.began)
            && self.oracle.past_of(target).any(|timeline| {
                let left_at = timeline.state(lsn.get() + 1).map(|next| next.time).or(timeline.reset_at);
                timeline.state(lsn.get()).is_some_and(|state| state.durable < call.began)
                    && left_at.is_none_or(|time| time > cutoff)
            })
    }

    /// The engine of the writer that the branch's record names, once that has started.
    pub fn serving(&self, target: &BranchRef) -> Option<WriterId> {
        let record = self.oracle.record(target).filter(|record| record.lease.is_some())?;
        let timeline = &self.oracle.timelines[self.oracle.timeline(&record.timeline).ok()?];
        timeline.leases.get(&record.epoch)?.engine.filter(|_| self.oracle.names[target].usable.is_some())
    }

    /// With no fault, a stop that says Cold has ended the writer that served when it began, on whichever host.
    pub fn stopped(&mut self, id: OpId, writer: WriterId) {
        let Call { op, host, .. } = &self.oracle.calls[id];
        let serves_on = self.serving(&op.target) == Some(writer);
        let is_remote = self.is_remote(*host, writer);
        if serves_on && self.plan.is_fault_free() {
            self.judge(Err(format!("op {id}, {op}, says Cold, but epoch {} serves on", writer.epoch)));
        }
        self.hit_if(is_remote && !serves_on, Hit::RemoteStop);
    }

    /// With no fault, every host's status shows a writer that served throughout the call.
    pub fn status_shown(&mut self, id: OpId, writer: WriterId, status: &InstanceStatus) {
        let Call { op, host, .. } = &self.oracle.calls[id];
        let serves_on = self.serving(&op.target) == Some(writer);
        let is_remote = self.is_remote(*host, writer);
        if serves_on && self.plan.is_fault_free() && status.state == LifecycleState::Cold {
            self.judge(Err(format!("op {id}, {op}, says Cold, but epoch {} serves", writer.epoch)));
        }
        self.hit_if(is_remote && serves_on && status.lease.is_some(), Hit::RemoteStatus);
    }

    pub(super) fn is_remote(&self, host: usize, writer: WriterId) -> bool {
        self.plan.advertise && self.hosts[writer.host].machine != host
    }

    /// An export is one whole state, with every commit that was acknowledged before the call.
    pub fn exported(&mut self, id: OpId, blocks: &[Bytes]) {
        self.hit(Hit::Export);
        let Call { op, began, .. } = &self.oracle.calls[id];
        let verdict = self.identify(blocks).and_then(|commit| {
            ensure!(
                self.oracle.was_head(&op.target, commit, *began),
                "op {id}, {op}, gave the stale state {commit}"
            );
            Ok(())
        });
        self.judge(verdict);
    }

    /// A list has every branch that was there throughout, each at a head that it had during the call.
    pub fn listed(&mut self, id: OpId, listed: &[BranchInfo]) {
        let oracle = &self.oracle;
        let Call { op, began, .. } = &self.oracle.calls[id];
        let check = |target: &BranchRef| {
            let info = listed.iter().find(|info| info.name == target.branch);
            let head = info.ok_or_else(|| format!("op {id}, {op}, left out {target}"))?.head_lsn.get();
            let fresh = oracle.past_of(target).any(|timeline| timeline.is_fresh(head, *began));
            ensure!(fresh, "op {id}, {op}, gave LSN {head} as the head of {target}");
            Ok(())
        };
        let mut expected =
            oracle.names.keys().filter(|it| it.db == op.target.db && oracle.usable_since(it, *began));
        let verdict = expected.try_for_each(check);
        self.judge(verdict);
    }
}
