//! When someone else's lease stops standing in the way.

use std::time::Duration;

use dormouse_core::{Id, Timestamp, boxed};

use crate::Result;
use crate::conflict::{LeaseConflict, Purpose};
use crate::lease::Leases;
use crate::record::{Branch, BranchExt, HostVersion, Lease};

/// How far past its expiry a lease must be, by our clock, before that alone frees it.
pub const SKEW_ALLOWANCE: Duration = Duration::from_secs(5);

/// How a lease stands, by the record that renews it: its branch's or its host's.
pub(super) struct Observed {
    /// How long until it can be taken, if it is not renewed.
    pub free_in: Duration,
    pub renewals: u64,
    pub expires_at: Timestamp,
    /// The version of its host's record that says so.
    pub host: Option<HostVersion>,
}

impl Observed {
    pub fn conflict(&self, branch: &Branch, lease: &Lease, purpose: Purpose) -> Option<LeaseConflict> {
        (!yields(lease, purpose) && !self.free_in.is_zero()).then(|| LeaseConflict {
            target: branch.target().clone(),
            holder: lease.holder.clone(),
            endpoint: lease.endpoint.clone(),
            purpose: lease.purpose,
            free_in: self.free_in,
            nonce: lease.nonce,
            renewals: self.renewals,
        })
    }
}

/// Whether a claim for `purpose` takes the lease even from a live holder.
fn yields(lease: &Lease, purpose: Purpose) -> bool {
    match (lease.purpose, purpose) {
        (Purpose::Compact, purpose) => purpose != Purpose::Compact,
        (Purpose::Serve | Purpose::Import, Purpose::Manage) => true,
        _ => false,
    }
}

impl Leases {
    /// How long until the lease can be taken from a holder that does not renew it. Zero if it can now.
    pub(crate) async fn free_in(&self, lease: Option<&Lease>) -> Result<Duration> {
        match lease {
            Some(lease) if !self.has_ended(lease) => Ok(self.observe(lease).await?.free_in),
            _ => Ok(Duration::ZERO),
        }
    }

    /// Reads the record of the lease's host, if it names one.
    #[boxed]
    pub(super) async fn observe(&self, lease: &Lease) -> Result<Observed> {
        let mut observed = Observed {
            free_in: Duration::ZERO,
            renewals: lease.renewals,
            expires_at: lease.expires_at,
            host: None,
        };
        let mut watched = lease.nonce;
        if let Some(membership) = &lease.host {
            let host = observed.host.insert(self.records.host(membership.id).await?).clone();
            match &host.value {
                Some(record) if record.has_dropped(membership) => return Ok(observed),
                Some(record) => {
                    watched = membership.id;
                    observed.renewals = record.renewed_in;
                    observed.expires_at = record.expires_at;
                }
                // Most likely the lease has been released since it was read. Only watching it tells.
                None => observed.expires_at = self.env.now().plus(lease.ttl()),
            }
        }
        if !self.has_ended(lease) {
            let by_watching = lease.ttl().saturating_sub(self.unchanged_for(watched, observed.renewals));
            observed.free_in =
                by_watching.min(observed.expires_at.plus(SKEW_ALLOWANCE).since(self.env.now()));
        }
        Ok(observed)
    }

    /// For how long this host has seen no more than these renewals of a lease or a host's record.
    fn unchanged_for(&self, watched: Id, renewals: u64) -> Duration {
        let now = self.env.monotonic();
        match self.seen.get(&watched) {
            Some((most, since)) if most >= renewals => now.saturating_sub(since),
            _ => {
                self.seen.insert(watched, (renewals, now));
                Duration::ZERO
            }
        }
    }

    /// Whether this host knows that the lease's holder has ended.
    pub(crate) fn has_ended(&self, lease: &Lease) -> bool {
        if lease.holder == self.holder {
            return !self.holdings.is_live(lease.nonce);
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
    pub async fn conflict(&self, branch: &Branch, purpose: Purpose) -> Result<Option<LeaseConflict>> {
        match &branch.record().lease {
            Some(lease) if !yields(lease, purpose) && !self.has_ended(lease) => {
                Ok(self.observe(lease).await?.conflict(branch, lease, purpose))
            }
            _ => Ok(None),
        }
    }

    /// The lease of the engine that serves the branch, as of its last renewal, if one does as far as the store shows.
    pub async fn live_writer(&self, branch: &Branch) -> Result<Option<Lease>> {
        match &branch.record().lease {
            Some(lease) if lease.purpose == Purpose::Serve && !self.has_ended(lease) => {
                let Observed { free_in, expires_at, .. } = self.observe(lease).await?;
                Ok((!free_in.is_zero()).then(|| Lease { expires_at, ..lease.clone() }))
            }
            _ => Ok(None),
        }
    }
}
