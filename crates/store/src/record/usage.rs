//! What a branch has used since it was made. It is kept in the record, by writes that happen anyway.

use dormouse_core::{Lsn, Timestamp};
use serde::{Deserialize, Serialize};

use crate::record::{Branch, BranchExt, BranchRecord, Unknown};

/// What a branch has used. A reset leaves it as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UsageCounters {
    /// How long writers have served it, as of their last write of the record.
    pub awake_ms: u64,
    /// How many have.
    pub wakes: u64,
    /// The size of its database, as its engine counts that. None if no engine has said, as after a reset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size_bytes: Option<u64>,
    /// When its engine last began a piece of work.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_used: Option<Timestamp>,
    /// The commits of the timelines that resets have ended.
    earlier_commits: u64,
    /// Where the present timeline began. Its commits are counted by its head, so a crash loses none.
    counted_from: Lsn,
    #[serde(flatten)]
    unknown: Unknown,
}

impl UsageCounters {
    /// For a new branch that starts at `start`.
    pub(crate) fn starting(start: Lsn) -> Self {
        Self { counted_from: start, ..Self::default() }
    }

    /// After a reset that takes the branch from `head` to `start`.
    pub(crate) fn restarted(&self, head: Lsn, start: Lsn) -> Self {
        Self { earlier_commits: self.commits(head), counted_from: start, size_bytes: None, ..self.clone() }
    }

    /// How many commits the branch has made, if it is at `head`.
    pub fn commits(&self, head: Lsn) -> u64 {
        self.earlier_commits.saturating_add(head.get().saturating_sub(self.counted_from.get()))
    }
}

impl Branch {
    /// For a host's bill, just before the record goes. A delete that is tried again, or follows an undelete, logs it again
    /// under the same id.
    pub(crate) fn log_last_usage(&self) {
        let BranchRecord { usage, manifest, .. } = self.record();
        let id = self.record().first_id();
        let UsageCounters { awake_ms, wakes, .. } = usage;
        let commits = usage.commits(manifest.flushed.lsn);
        tracing::info!(target: "dormouse::usage", branch = %self.target(), %id, awake_ms, wakes, commits, "deleted");
    }
}
