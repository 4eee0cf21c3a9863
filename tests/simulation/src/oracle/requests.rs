//! SQL requests and holds, whose client may be in another process than their writer.

use dormouse::{ErrorCode, Result};

use super::{CommitId, OpId, Verdict, WriterId};
use crate::connections::{ConnectionState, EndId};
use crate::coverage::Hit;
use crate::world::World;

pub(crate) type RequestId = usize;

#[derive(Default)]
pub(super) struct SqlRequest {
    /// Its client's.
    host: usize,
    /// The last engine that was given it, and the link that brought it.
    reached: Option<(WriterId, Option<EndId>)>,
    /// Each commit that was staged for it, with its LSN.
    commits: Vec<(WriterId, CommitId, u64)>,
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

    pub fn request_reached(&mut self, id: RequestId, writer: WriterId) {
        self.log(writer.host, format_args!("  request {id} reaches epoch {}", writer.epoch));
        let link = self.connections.served_by_this_task();
        let again = self.oracle.requests[id].reached.replace((writer, link)).is_some();
        self.hit_if(again, Hit::RequestRepeated);
    }

    /// A request commits once at most, and not at all once its client has heard that it did not.
    pub fn request_staged(&mut self, id: RequestId, writer: WriterId, commit: CommitId, lsn: u64) {
        let request = &mut self.oracle.requests[id];
        let commits = &mut self.oracle.commits;
        let rival = request.commits.iter().map(|(_, earlier, _)| *earlier).find(|it| !commits[*it].refused);
        commits[commit].refused |= request.denied;
        request.commits.push((writer, commit, lsn));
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
        self.log(self.oracle.requests[id].host, format_args!("  request {id}: {answer:?}"));
        let SqlRequest { reached, commits, answer: given, .. } = &self.oracle.requests[id];
        let reached = *reached;
        let given = *given;
        let is_durable = |(writer, commit, lsn): &(WriterId, CommitId, u64)| {
            self.oracle.timelines[writer.timeline].state(*lsn).is_some_and(|state| state.commit == *commit)
        };
        let durable = commits.iter().any(is_durable);
        let writes = !commits.is_empty();
        let verdict = match answer {
            Ok(commit) if given != Some(*commit) => {
                Err(format!("request {id} was answered with commit {commit}, but its engine said {given:?}"))
            }
            Ok(_) => {
                if let Some((writer, Some(link))) = reached {
                    self.hit(if writes { Hit::RemoteCommit } else { Hit::RemoteRead });
                    if let Some(op) = holder {
                        self.holds(op, writer, Some(link));
                    }
                }
                Ok(())
            }
            Err(ErrorCode::OutcomeUnknown)
                if self.plan.leaves_writers_alone()
                    && reached.is_some_and(|(writer, _)| !self.was_seized(writer)) =>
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
                for (_, commit, _) in &request.commits {
                    self.oracle.commits[*commit].refused = true;
                }
                Ok(())
            }
        };
        self.judge(verdict);
    }

    fn was_seized(&self, writer: WriterId) -> bool {
        let timeline = &self.oracle.timelines[writer.timeline];
        timeline.ended.is_some()
            || timeline.undeleted_in > Some(writer.epoch)
            || timeline.leases[&writer.epoch].seized
    }

    /// An operation has a hold that its writer knows of. Over a link, an answer shows that.
    pub fn holds(&mut self, op: OpId, writer: WriterId, link: Option<EndId>) {
        self.oracle.holds.insert(op, (writer, link));
    }

    pub fn releases_hold(&mut self, op: OpId) {
        self.oracle.holds.remove(&op);
    }

    /// A writer stops for idleness only with no work, and no hold but those whose link is gone or has lapsed.
    pub fn stopped_as_idle(&mut self, writer: WriterId, work: usize) {
        self.log(writer.host, format_args!("  epoch {} stops as idle", writer.epoch));
        let verdict = self.was_idle(writer, work);
        let branch = &self.oracle.timelines[writer.timeline].branch;
        self.judge(
            verdict.map_err(|why| format!("epoch {} of {branch} stopped as idle, {why}", writer.epoch)),
        );
    }

    fn was_idle(&mut self, writer: WriterId, work: usize) -> Verdict {
        ensure!(work == 0, "with {work} requests under way");
        for (op, (_, link)) in self.oracle.holds.iter().filter(|(_, (held, _))| *held == writer) {
            match link.map_or(ConnectionState::Open, |link| self.connections.state_of(link)) {
                ConnectionState::Open => return Err(format!("while op {op} held it")),
                ConnectionState::Lapsed(silence) => {
                    ensure!(
                        silence >= self.plan.lease_ttl,
                        "as op {op}'s hold lapsed after only {silence} ms"
                    );
                    ensure!(!self.plan.leaves_writers_alone(), "as op {op}'s hold lapsed with no fault");
                    self.coverage.hit(Hit::HoldLapsed);
                }
                ConnectionState::Gone => {}
            }
        }
        Ok(())
    }
}
