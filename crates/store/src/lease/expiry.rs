//! When someone else's lease stops standing in the way.

use std::time::Duration;

use dormouse_core::{BranchRef, boxed};

use crate::Result;
use crate::conflict::{LeaseConflict, Purpose};
use crate::io::paths;
use crate::lease::Leases;
use crate::record::{Branch, BranchExt, BranchRecord, Change, Lease, Stored};

/// How far past its expiry a lease must be, by our clock, before that alone frees it.
pub const SKEW_ALLOWANCE: Duration = Duration::from_secs(5);

impl Leases {
    /// How long until the lease can be taken from a holder that does not renew it. Zero if it can now.
    pub fn free_in(&self, lease: &Lease) -> Duration {
        if self.has_ended(lease) {
            return Duration::ZERO;
        }
        let now = self.env.monotonic();
        let since = match self.seen.get(&lease.nonce) {
            Some((renewals, since)) if renewals >= lease.renewals => since,
            _ => {
                self.seen.insert(lease.nonce, (lease.renewals, now));
                now
            }
        };
        let by_watching = lease.ttl().saturating_sub(now.saturating_sub(since));
        by_watching.min(lease.expires_at.plus(SKEW_ALLOWANCE).since(self.env.now()))
    }

    /// Whether this host knows that the lease's holder has ended.
    fn has_ended(&self, lease: &Lease) -> bool {
        if lease.holder == self.holder {
            return !self.live.lock().contains(&lease.nonce);
        }
        if self.dead_holders.is_dead(&lease.holder) {
            return true;
        }
        match (&lease.process, self.env.process()) {
            (Some(holder), Some(this_process)) => holder.has_ended(this_process),
            _ => false,
        }
    }

    /// The lease that keeps a claim for `purpose` out, if there is one.
    pub fn conflict(&self, branch: &Branch, purpose: Purpose) -> Option<LeaseConflict> {
        let lease = branch.record().lease.as_ref()?;
        let yields = match (lease.purpose, purpose) {
            (Purpose::Compact, purpose) => purpose != Purpose::Compact,
            (Purpose::Serve | Purpose::Import, Purpose::Manage) => true,
            _ => false,
        };
        let free_in = self.free_in(lease);
        (!yields && !free_in.is_zero()).then(|| LeaseConflict {
            target: branch.target().clone(),
            holder: lease.holder.clone(),
            endpoint: lease.endpoint.clone(),
            purpose: lease.purpose,
            free_in,
            nonce: lease.nonce,
            renewals: lease.renewals,
        })
    }

    /// The lease of the engine that serves the branch, if one does as far as the record shows.
    pub fn live_writer<'a>(&self, branch: &'a Branch) -> Option<&'a Lease> {
        let serving = branch.record().lease.as_ref().filter(|lease| lease.purpose == Purpose::Serve);
        serving.filter(|lease| !self.free_in(lease).is_zero())
    }

    /// Clears the branch's lease if its holder was on this host and has ended, so that other hosts do
    /// not wait for it. The record stays unclean, so the next holder fences the log.
    #[boxed]
    pub async fn reclaim(&self, target: &BranchRef) -> Result<()> {
        let stored = self.records.load::<BranchRecord>(paths::branch(target)).await?;
        let ended = |lease: &Lease| lease.holder == self.holder() && !self.live.lock().contains(&lease.nonce);
        let clear = |stored: &Stored<BranchRecord>| {
            let record = stored.value.clone().filter(|record| record.lease.as_ref().is_some_and(ended));
            Ok(record.map_or(Change::Keep, |record| Change::Set(BranchRecord { lease: None, ..record })))
        };
        self.records.update(stored, clear).await.map(drop)
    }

    /// Clears the branch's lease if this host has seen it run out or knows its holder dead, so that no other
    /// host waits for it. The record stays unclean, so the next holder fences the log.
    #[boxed]
    pub async fn clear_lapsed(&self, branch: Branch) -> Result<Option<Branch>> {
        let lapsed = |lease: &Lease| self.free_in(lease).is_zero();
        let clear = |stored: &Stored<BranchRecord>| {
            let record = stored.value.clone().filter(|record| record.lease.as_ref().is_some_and(lapsed));
            Ok(record.map_or(Change::Keep, |record| Change::Set(BranchRecord { lease: None, ..record })))
        };
        let target = branch.target().clone();
        Ok(Branch::of(&target, self.records.update(branch.stored, clear).await?))
    }
}
