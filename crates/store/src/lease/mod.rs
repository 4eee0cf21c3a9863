//! Who may write a branch, and until when. Start at [`Leases`], which gives a [`HeldLease`].
//!
//! | file | subject |
//! |---|---|
//! | `take`, `displace` | taking a lease, and changing a record under its holder |
//! | `held` | renewing and releasing one that is ours |
//! | `holding`, `host_lease` | the leases of this process, and the one write that renews them all |
//! | `expiry`, `dead_holders` | when someone else's lease stops standing in the way |

mod dead_holders;
mod displace;
mod expiry;
mod held;
mod holding;
mod host_lease;
mod take;

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Env, Id};
pub use expiry::SKEW_ALLOWANCE;
pub use held::HeldLease;
pub(crate) use holding::Holding;
use holding::Holdings;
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
    holdings: Arc<Holdings>,
    dead_holders: dead_holders::DeadHolders,
    /// Others' leases by nonce, and hosts' records by id: the most renewals seen, and when that count was first seen.
    seen: quick_cache::sync::Cache<Id, (u64, Duration)>,
}

impl Leases {
    pub(crate) fn new(timelines: Arc<Timelines>, holder: String) -> Self {
        Self {
            env: timelines.env.clone(),
            records: timelines.records.clone(),
            holdings: Holdings::new(timelines.env.clone(), timelines.records.clone()),
            timelines,
            holder,
            dead_holders: Default::default(),
            seen: quick_cache::sync::Cache::new(WATCHED_LEASES),
        }
    }

    /// The UUID that this host's leases carry. Each open store has a fresh one.
    pub fn holder(&self) -> &str {
        &self.holder
    }
}
