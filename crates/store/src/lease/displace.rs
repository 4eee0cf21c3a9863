//! Changing a record whose lease is someone else's, so that its holder learns of it.
//!
//! A holder that renews its branch's record meets every change there. One that its host's record renews does not, so
//! that record is changed first: it is revoked, or gets a notice.

use dormouse_core::{BranchRef, boxed};

use crate::io::paths;
use crate::lease::Leases;
use crate::lease::expiry::Observed;
use crate::record::{Branch, BranchExt, BranchRecord, HostRecord, Lease, MAX_RACES, Swap};
use crate::{Error, Result};

impl Leases {
    /// Must come before each CAS on this version of a record that changes what its holder acts on.
    pub(crate) async fn notify_holder(&self, record: &BranchRecord) -> Result<()> {
        let Some(lease) = record.lease.as_ref().filter(|lease| !self.has_ended(lease)) else { return Ok(()) };
        match &lease.host {
            Some(membership) if !self.holdings.take_notice(membership, lease.renewals) => {
                self.records.post_notice(membership, lease.renewals).await
            }
            Some(_) | None => Ok(()),
        }
    }

    /// Makes way for a CAS that takes or clears the lease, and gives the record without it. None if the host's record
    /// has changed since it was `observed`.
    #[boxed]
    pub(super) async fn displace(
        &self,
        record: &BranchRecord,
        lease: &Lease,
        observed: Observed,
    ) -> Result<Option<BranchRecord>> {
        let host = observed.host.as_ref().and_then(|stored| Some((stored, stored.value.as_ref()?)));
        if let Some(((stored, host), membership)) = host.zip(lease.host.as_ref())
            && !host.has_dropped(membership)
            && !self.has_ended(lease)
        {
            if observed.free_in.is_zero() {
                // On the very version that was seen to run out, so no renewal can have come between.
                let revoked = HostRecord { revoked: true, ..host.clone() };
                let swap = self.records.swap(stored, Some(revoked)).await?;
                self.records.set_own_host(membership.id, None);
                if let Swap::Lost(_) = swap {
                    return Ok(None);
                }
            } else {
                self.notify_holder(record).await?;
            }
        }
        Ok(Some(BranchRecord { lease: None, ..record.with_report_of(host.map(|(_, host)| host)) }))
    }

    /// Clears the branch's lease if its holder was on this host and has ended, so that other hosts do
    /// not wait for it. The record stays unclean, so the next holder fences the log.
    #[boxed]
    pub async fn reclaim(&self, target: &BranchRef) -> Result<()> {
        let Some(branch) = self.records.branch(target).await? else { return Ok(()) };
        self.clear_if(branch, |lease| lease.holder == self.holder() && self.has_ended(lease)).await.map(drop)
    }

    /// Clears the branch's lease if this host has seen it run out or knows its holder dead, so that no other
    /// host waits for it. The record stays unclean, so the next holder fences the log.
    #[boxed]
    pub async fn clear_lapsed(&self, branch: Branch) -> Result<Option<Branch>> {
        self.clear_if(branch, |_| true).await
    }

    async fn clear_if(&self, mut branch: Branch, wanted: impl Fn(&Lease) -> bool) -> Result<Option<Branch>> {
        let target = branch.target().clone();
        for _ in 0..MAX_RACES {
            let Some(lease) = branch.record().lease.as_ref().filter(|lease| wanted(lease)) else {
                return Ok(Some(branch));
            };
            let observed = self.observe(lease).await?;
            if !observed.free_in.is_zero() {
                return Ok(Some(branch));
            }
            let Some(cleared) = self.displace(branch.record(), lease, observed).await? else { continue };
            let stored = self.records.swap(&branch.stored, Some(cleared)).await?.latest();
            let Some(latest) = Branch::of(&target, stored) else { return Ok(None) };
            branch = latest;
        }
        Err(Error::Contended(paths::branch(&target).to_string()))
    }
}
