//! A host's record: one heartbeat for all of a process's writers.

use std::collections::BTreeMap;

use dormouse_core::{Id, Timestamp};
use serde::{Deserialize, Serialize};

use crate::record::{Document, Unknown};

/// Tells the leases that have joined one host's record apart. No number is given twice.
pub(crate) type MemberId = u64;

/// What a branch's lease says of the host's record that renews it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Membership {
    /// Names the host's record.
    pub id: Id,
    pub member: MemberId,
    /// The age of the host's record when the branch's `awake_ms` was counted.
    pub age_ms: u64,
}

/// `records/hosts/{id}`. Its host renews it. Others only leave notices in it, or revoke it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HostRecord {
    /// The revision that its host last wrote.
    pub renewed_in: u64,
    /// When it runs out unless renewed, by its host's clock.
    pub expires_at: Timestamp,
    /// How long it had been in use at that renewal.
    pub age_ms: u64,
    /// It renews nobody any more. This is final.
    pub revoked: bool,
    /// The members whose branches someone means to change, each with its lease's `renewals` as that one read them.
    pub notices: BTreeMap<MemberId, u64>,
    /// How far members' logs reach, where that is further than their branches' records say.
    pub logged: BTreeMap<MemberId, u64>,
    /// The members that ended with no release, each with `age_ms` at its last renewal.
    pub ended: BTreeMap<MemberId, u64>,
    #[serde(flatten)]
    pub unknown: Unknown,
}

impl HostRecord {
    /// Whether it has stopped renewing this member, for good.
    pub fn has_dropped(&self, membership: &Membership) -> bool {
        self.revoked || self.ended.contains_key(&membership.member)
    }

    /// How long the member has been awake beyond what its branch's record counts.
    pub fn uncounted_awake_ms(&self, membership: &Membership) -> u64 {
        let age_ms = self.ended.get(&membership.member).unwrap_or(&self.age_ms);
        age_ms.saturating_sub(membership.age_ms)
    }

    /// How far the member's log is known to reach. Zero if its branch's record says that.
    pub fn logged_by(&self, membership: &Membership) -> u64 {
        self.logged.get(&membership.member).copied().unwrap_or_default()
    }
}

impl Document for HostRecord {
    const IS_TEMPORARY: bool = true;

    fn largest_count(&self) -> u64 {
        self.logged.values().copied().fold(self.renewed_in, u64::max)
    }
}
