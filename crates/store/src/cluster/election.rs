//! The lease that makes one replica at a time the reconciler.
//!
//! It only saves work: all that a reconciler does is safe beside another.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Env, boxed};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cluster::Cluster;
use crate::conflict::Purpose;
use crate::io::{Urgency, paths};
use crate::lease::{Claim, Holding};
use crate::record::{Change, Document, Lease, Records, Stored, Unknown};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ReconcilerRecord {
    lease: Option<Lease>,
    #[serde(flatten)]
    unknown: Unknown,
}

impl Document for ReconcilerRecord {
    fn largest_count(&self) -> u64 {
        self.lease.as_ref().map_or(0, |lease| lease.renewals)
    }
}

/// What came of one try at the reconciler's lease.
pub enum Election {
    /// It is ours.
    Won(Box<Leadership>),
    /// Another replica has it. Unless that renews it, it can be taken after this long.
    Lost(Duration),
}

/// The reconciler's lease. Once it is dropped, this host may take the lease again at once.
pub struct Leadership {
    env: Env,
    records: Arc<Records>,
    stored: Stored<ReconcilerRecord>,
    ttl: Duration,
    valid_until: Duration,
    holding: Arc<Holding>,
}

fn lease_in(stored: &Stored<ReconcilerRecord>) -> Option<&Lease> {
    stored.value.as_ref()?.lease.as_ref()
}

fn with_lease(stored: &Stored<ReconcilerRecord>, lease: Option<Lease>) -> ReconcilerRecord {
    ReconcilerRecord { lease, ..stored.value.clone().unwrap_or_default() }
}

impl Cluster {
    /// Takes the reconciler's lease, if nobody has it or it has run out.
    #[boxed]
    pub async fn elect(&self, ttl: Duration) -> Result<Election> {
        let stored = self.records.load::<ReconcilerRecord>(paths::reconciler()).await?;
        let free_in = self.leases.free_in(lease_in(&stored)).await?;
        if !free_in.is_zero() {
            return Ok(Election::Lost(free_in));
        }
        self.take(stored, ttl).await
    }

    /// The same for work that is not safe beside another. It trusts no wall clock: unless the last holder released the
    /// lease or is known to be dead, it waits to see that one's whole TTL pass with no renewal.
    #[boxed]
    pub(crate) async fn lock(&self, ttl: Duration) -> Result<Election> {
        let stored = self.records.load::<ReconcilerRecord>(paths::reconciler()).await?;
        if let Some(lease) = lease_in(&stored).filter(|lease| !self.leases.has_ended(lease)) {
            let left = self.leases.free_in(Some(lease)).await?;
            if !left.is_zero() {
                return Ok(Election::Lost(left));
            }
            tokio::time::sleep(lease.ttl()).await;
        }
        self.take(stored, ttl).await
    }

    /// Replaces that version of the record.
    async fn take(&self, stored: Stored<ReconcilerRecord>, ttl: Duration) -> Result<Election> {
        let claim = Claim::new(Purpose::Manage, ttl);
        let holding = self.leases.new_holding(&claim);
        let sent = self.env.monotonic();
        let lease = self.leases.new_lease(&claim, holding.nonce);
        let stored = self.records.swap(&stored, Some(with_lease(&stored, Some(lease)))).await?.latest();
        if lease_in(&stored).is_none_or(|lease| lease.nonce != holding.nonce) {
            return Ok(Election::Lost(self.leases.free_in(lease_in(&stored)).await?));
        }
        let leadership = Leadership {
            env: self.env.clone(),
            records: self.records.clone(),
            stored,
            ttl,
            valid_until: sent + ttl,
            holding,
        };
        Ok(Election::Won(Box::new(leadership)))
    }

    /// The id of the replica whose reconciler's lease has not run out.
    #[boxed]
    pub async fn reconciler(&self) -> Result<Option<String>> {
        let stored = self.records.load::<ReconcilerRecord>(paths::reconciler()).await?;
        let is_live = !self.leases.free_in(lease_in(&stored)).await?.is_zero();
        Ok(lease_in(&stored).filter(|_| is_live).map(|lease| lease.holder.clone()))
    }
}

impl Leadership {
    /// When it ends unless renewed, on [`Env::monotonic`](Env::monotonic).
    pub fn valid_until(&self) -> Duration {
        self.valid_until
    }

    /// Extends it. False if another replica has taken it.
    #[boxed]
    pub async fn renew(&mut self) -> Result<bool> {
        let env = &self.env;
        let sent = env.monotonic();
        let expires_at = env.now().plus(self.ttl);
        let renewed =
            |lease: &Lease| Some(Lease { expires_at, renewals: lease.renewals + 1, ..lease.clone() });
        self.stored = self.change(renewed).await?;
        let kept = self.ours(&self.stored).is_some();
        if kept {
            self.valid_until = sent + self.ttl;
        }
        Ok(kept)
    }

    /// Gives it back, so that a standby need not wait for it to run out.
    #[boxed]
    pub async fn release(self) -> Result<()> {
        self.change(|_| None).await.map(drop)
    }

    async fn change(&self, change: impl Fn(&Lease) -> Option<Lease>) -> Result<Stored<ReconcilerRecord>> {
        let if_ours = |stored: &Stored<ReconcilerRecord>| {
            Ok(self.ours(stored).map_or(Change::Keep, |lease| Change::Set(with_lease(stored, change(lease)))))
        };
        Urgency::Heartbeat.apply_to(self.records.update(self.stored.clone(), if_ours)).await
    }

    fn ours<'a>(&self, stored: &'a Stored<ReconcilerRecord>) -> Option<&'a Lease> {
        lease_in(stored).filter(|lease| lease.nonce == self.holding.nonce)
    }
}
