//! Who may write a branch, and until when. Start at [`Leases`], which gives a [`HeldLease`].

mod dead_holders;
mod expiry;
mod held;
mod take;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Env, Id};
pub use expiry::SKEW_ALLOWANCE;
pub use held::HeldLease;
use parking_lot::Mutex;
pub use take::Claim;

use crate::record::Records;
use crate::timeline::Timelines;

/// How many other hosts' leases are watched at once. One that is forgotten is watched afresh.
const WATCHED_LEASES: usize = 16_384;

/// Takes leases for one host, and judges those of others.
pub struct Leases {
    env: Env,
    records: Arc<Records>,
    timelines: Arc<Timelines>,
    holder: String,
    /// The nonces of this host's leases that are still held.
    live: Arc<Mutex<BTreeSet<Id>>>,
    dead_holders: dead_holders::DeadHolders,
    /// Others' leases by nonce: the most renewals seen, and when that count was first seen.
    seen: quick_cache::sync::Cache<Id, (u64, Duration)>,
}

impl Leases {
    pub(crate) fn new(timelines: Arc<Timelines>, holder: String) -> Self {
        Self {
            env: timelines.env.clone(),
            records: timelines.records.clone(),
            timelines,
            holder,
            live: Arc::default(),
            dead_holders: Default::default(),
            seen: quick_cache::sync::Cache::new(WATCHED_LEASES),
        }
    }

    /// The UUID that this host's leases carry. Each open store has a fresh one.
    pub fn holder(&self) -> &str {
        &self.holder
    }
}

/// Lists a nonce as live for as long as it exists.
pub(crate) struct LiveNonce {
    pub nonce: Id,
    live: Arc<Mutex<BTreeSet<Id>>>,
}

impl Drop for LiveNonce {
    fn drop(&mut self) {
        self.live.lock().remove(&self.nonce);
    }
}
