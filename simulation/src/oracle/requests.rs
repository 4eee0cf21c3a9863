//! SQL requests and holds, whose client may be in another process than their writer.

use dormouse::{ErrorCode, Result};

use super::{CommitId, OpId, Tenant, Verdict};
use crate::coverage::Hit;
use crate::wires::{EndId, Standing};
use crate::world::World;

pub(crate) type RequestId = usize;

#[derive(Default)]
pub(super) struct SqlRequest {
    /// Its client's.
    host: usize,
    /// The last engine that was given it, and the link that brought it.
    reached: Option<(Tenant, Option<EndId>)>,
    /// Each commit that was staged for it, with its LSN.
    commits: Vec<(Tenant, CommitId, u64)>,
    /// The commit that an engine named in its answer.
    answer: Option<CommitId>,
    /// Its client heard that it had no effect.
    denied: bool,
}

impl World {
    pub fn asked(&mut self, host: usize) -> RequestId {
        self.oracle.requests.push(SqlRequest { host, ..SqlRequest::default() });
        self.oracle.requests.len() - 1
    }

    pub fn request_reached(&mut self, id: RequestId, tenant: Tenant) {
        self.note(tenant.host, format_args!("  request {id} reaches epoch {}", tenant.epoch));
        let link = self.wires.attended_by_this_task();
        let again = self.oracle.requests[id].reached.replace((tenant, link)).is_some();
        self.hit_if(again, Hit::RequestRepeated);
    }

    /// A request commits once at most, and not at all once its client has heard that it did not.
    pub fn request_staged(&mut self, id: RequestId, tenant: Tenant, commit: CommitId, lsn: u64) {
        let (request, commits) = (&mut self.oracle.requests[id], &mut self.oracle.commits);
        let rival = request.commits.iter().map(|(_, earlier, _)| *earlier).find(|it| !commits[*it].refused);
        commits[commit].refused |= request.denied;
        request.commits.push((tenant, commit, lsn));
        if let Some(rival) = rival {
            self.judge(Err(format!("request {id} ran twice, as the commits {rival} and {commit}")));
        }
    }

    pub fn request_answered(&mut self, id: RequestId, commit: CommitId) {
        self.oracle.requests[id].answer = Some(commit);
    }

    /// A client hears how its request went. `holder` has held the writer since before it asked.
    pub fn heard(&mut self, id: RequestId, answer: &Result<CommitId>, holder: Option<OpId>) {
        let answer = answer.as_ref().map_err(|error| error.code());
        self.note(self.oracle.requests[id].host, format_args!("  request {id}: {answer:?}"));
        let SqlRequest { reached, commits, answer: given, .. } = &self.oracle.requests[id];
        let (reached, given) = (*reached, *given);
        let is_durable = |(tenant, commit, lsn): &(Tenant, CommitId, u64)| {
            self.oracle.timelines[tenant.timeline].state(*lsn).is_some_and(|state| state.commit == *commit)
        };
        let (durable, writes) = (commits.iter().any(is_durable), !commits.is_empty());
        let verdict = match answer {
            Ok(commit) if given != Some(*commit) => {
                Err(format!("request {id} was answered with commit {commit}, but its engine said {given:?}"))
            }
            Ok(_) => {
                if let Some((tenant, Some(link))) = reached {
                    self.hit(if writes { Hit::RemoteCommit } else { Hit::RemoteRead });
                    holder.into_iter().for_each(|op| self.holds(op, tenant, Some(link)));
                }
                Ok(())
            }
            Err(ErrorCode::OutcomeUnknown)
                if self.plan.spares_writers()
                    && reached.is_some_and(|(tenant, _)| !self.was_seized(tenant)) =>
            {
                Err(format!("request {id} has an unknown outcome with no fault"))
            }
            Err(ErrorCode::OutcomeUnknown) => {
                self.hit_if(durable && given.is_some(), Hit::AnswerLost);
                self.hit_if(reached.is_none(), Hit::RequestLost);
                Ok(())
            }
            Err(code) if durable => Err(format!("request {id} is durable, but its client heard {code:?}")),
            Err(code) => {
                self.hit_if(code == ErrorCode::Stopped && reached.is_none(), Hit::NotRun);
                let request = &mut self.oracle.requests[id];
                request.denied = true;
                request.commits.iter().for_each(|(_, commit, _)| self.oracle.commits[*commit].refused = true);
                Ok(())
            }
        };
        self.judge(verdict);
    }

    fn was_seized(&self, tenant: Tenant) -> bool {
        let timeline = &self.oracle.timelines[tenant.timeline];
        timeline.ended.is_some() || timeline.leases[&tenant.epoch].seized
    }

    /// An operation has a hold that its writer knows of. Over a link, an answer shows that.
    pub fn holds(&mut self, op: OpId, tenant: Tenant, link: Option<EndId>) {
        self.oracle.holds.insert(op, (tenant, link));
    }

    pub fn lets_go(&mut self, op: OpId) {
        self.oracle.holds.remove(&op);
    }

    /// A writer stops for idleness only with no work, and no hold but those whose link is gone or has lapsed.
    pub fn stopped_as_idle(&mut self, tenant: Tenant, work: usize) {
        self.note(tenant.host, format_args!("  epoch {} stops as idle", tenant.epoch));
        let verdict = self.was_idle(tenant, work);
        let branch = &self.oracle.timelines[tenant.timeline].branch;
        self.judge(
            verdict.map_err(|why| format!("epoch {} of {branch} stopped as idle, {why}", tenant.epoch)),
        );
    }

    fn was_idle(&mut self, tenant: Tenant, work: usize) -> Verdict {
        ensure!(work == 0, "with {work} requests under way");
        for (op, (_, link)) in self.oracle.holds.iter().filter(|(_, (held, _))| *held == tenant) {
            match link.map_or(Standing::Open, |link| self.wires.standing(link)) {
                Standing::Open => return Err(format!("while op {op} held it")),
                Standing::Lapsed(silence) => {
                    ensure!(
                        silence >= self.plan.lease_ttl,
                        "as op {op}'s hold lapsed after only {silence} ms"
                    );
                    ensure!(!self.plan.spares_writers(), "as op {op}'s hold lapsed with no fault");
                    self.coverage.hit(Hit::HoldLapsed);
                }
                Standing::Gone => {}
            }
        }
        Ok(())
    }
}
