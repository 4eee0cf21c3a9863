//! The reconciler: who may be it, and what it may remove.

use dormouse::BranchRef;

use super::format::{self, Leadership, Record};
use super::{SKEW_ALLOWANCE, Verdict};
use crate::bucket::Action;
use crate::coverage::Hit;
use crate::world::{Request, World};

/// One replica's lease.
pub(super) struct Term {
    holder: String,
    nonce: String,
    began: u64,
    /// Its holder's own deadline can be no later than this.
    deadline: u64,
    /// The end that it states. A write that was tried again states one well before `deadline`.
    expires_at: u64,
}

impl World {
    /// The lease goes to another only once it is released or has run out.
    pub(super) fn leadership_landed(&mut self, request: &Request, bytes: &[u8]) -> Verdict {
        let old = self.oracle.term.take();
        let new = format::content::<Leadership>(bytes).and_then(|it| it.lease);
        let Some(new) = new else {
            self.hit(Hit::LeadReleased);
            return Ok(());
        };
        self.trace.detail(format_args!("led by {} ({} renewals)", new.holder, new.renewals));
        let mut began = self.now;
        let deadline = request.sent + new.ttl_ms;
        match old {
            None => self.hit(Hit::LeadTaken),
            Some(old) if old.nonce == new.nonce => {
                began = old.began;
                self.hit(Hit::LeadRenewed);
            }
            Some(old) if old.holder == new.holder => self.hit(Hit::LeadRetaken),
            Some(old) => {
                let has_expired =
                    self.latest_wall_clock() >= old.expires_at + SKEW_ALLOWANCE.as_millis() as u64;
                ensure!(
                    self.now >= old.deadline || has_expired || self.oracle.clocks_disagree(),
                    "the reconciler's lease was taken {} ms before it ran out",
                    old.deadline - self.now
                );
                self.hit(Hit::LeadStolen);
            }
        }
        if let Some(leader) = self.hosts.iter_mut().find(|host| host.id == new.holder) {
            leader.leads_until = leader.leads_until.max(deadline);
        }
        self.oracle.term =
            Some(Term { holder: new.holder, nonce: new.nonce, began, deadline, expires_at: new.expires_at });
        Ok(())
    }

    /// A standby neither sweeps nor repairs. One that was suspended may, until its timers tell it.
    pub fn request_sent(&mut self, request: &Request) {
        let begins_a_pass = matches!(&request.action, Action::List(after) if after.is_empty())
            && request.op.is_none()
            && ["awake/", "due/"].contains(&request.key.as_str());
        if !begins_a_pass || self.plan.single_replica {
            return;
        }
        let host = &self.hosts[request.host];
        let woke_up = host.paused_until > 0 && self.now <= host.paused_until + self.plan.reconciler_lease_ttl;
        if self.now > host.leads_until && !woke_up {
            return self
                .judge(Err(format!("h{} lists {}, but is not the reconciler", request.host, request.key)));
        }
        let overlaps = self.oracle.term.as_ref().is_some_and(|term| term.holder != host.id);
        self.hit_if(overlaps, Hit::LeadOverlap);
    }

    /// The replica whose lease is in the store and has not run out, if it is alive.
    pub fn reconciler(&self) -> Option<&str> {
        let term = self.oracle.term.as_ref().filter(|term| self.now < term.deadline)?;
        self.hosts.iter().any(|host| host.id == term.holder).then_some(&term.holder)
    }

    /// A shutdown that began at `began` gives the lease back, if the store lets it.
    pub fn shut_down(&mut self, host: usize, began: u64) {
        let state = &self.hosts[host];
        let is_kept = |term: &Term| {
            term.holder == state.id && term.began + self.plan.latency < began && self.now < term.deadline
        };
        if state.lease_faults_until.max(state.paused_until) < began
            && self.oracle.term.as_ref().is_some_and(is_kept)
        {
            self.judge(Err(format!("h{host} shut down, and kept the reconciler's lease")));
        }
    }

    pub(super) fn mark_landed(&mut self, request: &Request) {
        let mark = (self.now, request.host);
        self.oracle.marks.entry(request.key.clone()).or_insert(mark);
    }

    /// Only its writer removes a mark within `orphan_grace`.
    pub(super) fn mark_deleted(&mut self, request: &Request) -> Verdict {
        let (since, writer) = self.oracle.marks[&request.key];
        if request.host == writer {
            return Ok(());
        }
        self.hit(Hit::MarkRemoved);
        self.is_past_grace(since, &request.key)
    }

    pub fn worker_removed(&mut self, holder: &str) {
        let found = self.workers().find(|(_, host, _)| host.id == holder);
        let Some((process, assigned_at)) = found.map(|(process, _, worker)| (process, worker.assigned_at))
        else {
            return;
        };
        self.hit(Hit::WorkerRemoved);
        let verdict = self.is_past_grace(assigned_at, &format!("the worker h{process}"));
        self.judge(verdict);
    }

    /// A sweep leaves a half-made or half-deleted branch to its caller for `orphan_grace`.
    pub(super) fn branch_swept(&mut self, target: &BranchRef, record: &Record) -> Verdict {
        let oracle = &self.oracle;
        let parent = record.parent.as_ref().map(|parent| &parent.id);
        // These go for a reason of their own.
        let is_due = record.settings.expires_at.is_some()
            || parent.is_some_and(|id| oracle.cascaded.contains(id))
            || oracle.records().any(|(.., above)| Some(&above.id) == parent && above.cascade)
            || !(record.importing || oracle.is_in_live_database(target, record));
        let Some(since) = oracle.names[target].half_done_since.filter(|_| !is_due) else { return Ok(()) };
        self.hit(Hit::OrphanRemoved);
        self.is_past_grace(since, &target.to_string())
    }

    pub(super) fn is_past_grace(&self, since: u64, what: &str) -> Verdict {
        let age = self.now - since;
        ensure!(age >= self.plan.orphan_grace, "{what} was removed as an orphan after only {age} ms");
        Ok(())
    }
}
