//! Taking a branch's lease: one compare-and-swap that raises its epoch.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Id, boxed, millis};

use crate::conflict::Purpose;
use crate::io::LayerName;
use crate::lease::{HeldLease, Holding, Leases};
use crate::record::{Branch, BranchExt, BranchRecord, Lease, MAX_RACES, Stored};
use crate::{Error, Result};

/// What a lease is wanted for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Claim {
    /// [`Purpose::Manage`] takes the lease even from a live writer.
    pub purpose: Purpose,
    /// How long each renewal lasts.
    pub ttl: Duration,
    /// Where others can reach the holder.
    pub endpoint: Option<String>,
}

impl Claim {
    /// A claim with no endpoint.
    pub fn new(purpose: Purpose, ttl: Duration) -> Self {
        Self { purpose, ttl, endpoint: None }
    }
}

impl Leases {
    /// Raises the epoch by CAS, and says whether the record was clean.
    #[boxed]
    pub(crate) async fn take(&self, branch: Branch, claim: &Claim) -> Result<(HeldLease, bool)> {
        let id = branch.record().id;
        let mut branch = branch;
        for _ in 0..MAX_RACES {
            let Some(free) = self.make_way(&branch, claim.purpose).await? else { continue };
            if claim.purpose == Purpose::Serve {
                // The CAS is on this very record, so a block that has landed is never missed.
                branch.record().settings.tuning.access.admit(branch.target())?;
            }
            // A new one for each try: a host that watched an earlier try's lease would think this one stale.
            let holding = self.new_holding(claim);
            let sent = self.env.monotonic();
            let was_clean = branch.record().clean;
            let record = self.leased(BranchRecord { fresh: false, ..free }, claim, holding.nonce);
            let stored = self.records.swap(&branch.stored, Some(record)).await?.latest();
            // The nonce settles it: a rival may have written the same epoch.
            match &stored.value {
                Some(record) if record.lease.as_ref().is_some_and(|lease| lease.nonce == holding.nonce) => {
                    return Ok((
                        HeldLease::new(&self.timelines, branch.target(), stored, claim.ttl, sent, holding),
                        was_clean,
                    ));
                }
                Some(record) if record.id == id => branch.stored = stored,
                _ => return Err(Error::Fenced(branch.target().clone())),
            }
        }
        Err(Error::Contended(branch.stored.key.to_string()))
    }

    /// Writes `record` over `old` with the lease already taken, for a branch that nobody else may see yet.
    #[boxed]
    pub(crate) async fn create_leased(
        &self,
        target: &BranchRef,
        old: &Stored<BranchRecord>,
        record: BranchRecord,
        claim: &Claim,
    ) -> Result<Option<HeldLease>> {
        let sent = self.env.monotonic();
        let holding = self.new_holding(claim);
        let stored = self.records.swap(old, Some(self.leased(record, claim, holding.nonce))).await?.latest();
        let ours = stored
            .value
            .as_ref()
            .and_then(|record| record.lease.as_ref())
            .is_some_and(|lease| lease.nonce == holding.nonce);
        Ok(ours.then(|| HeldLease::new(&self.timelines, target, stored, claim.ttl, sent, holding)))
    }

    /// The branch's record with no lease, for a CAS that takes it for `purpose`. None if that must be tried again.
    async fn make_way(&self, branch: &Branch, purpose: Purpose) -> Result<Option<BranchRecord>> {
        let record = branch.record();
        let Some(lease) = &record.lease else { return Ok(Some(record.clone())) };
        let observed = self.observe(lease).await?;
        match observed.conflict(branch, lease, purpose) {
            Some(conflict) => Err(Error::Held(Box::new(conflict))),
            None => self.displace(record, lease, observed).await,
        }
    }

    pub(crate) fn new_holding(&self, claim: &Claim) -> Arc<Holding> {
        self.holdings.add(claim.purpose)
    }

    fn leased(&self, mut record: BranchRecord, claim: &Claim, nonce: Id) -> BranchRecord {
        record.epoch = record.epoch.next();
        record.clean = false;
        record.mark = LayerName(record.epoch, 0);
        record.retired.clear();
        record.usage.wakes = record.usage.wakes.saturating_add((claim.purpose == Purpose::Serve).into());
        record.lease = Some(self.new_lease(claim, nonce));
        record
    }

    pub(crate) fn new_lease(&self, claim: &Claim, nonce: Id) -> Lease {
        Lease {
            nonce,
            holder: self.holder().to_owned(),
            purpose: claim.purpose,
            endpoint: claim.endpoint.clone(),
            process: self.env.process().cloned(),
            ttl_ms: millis(claim.ttl),
            expires_at: self.env.now().plus(claim.ttl),
            renewals: 0,
            host: None,
            unknown: Default::default(),
        }
    }
}
