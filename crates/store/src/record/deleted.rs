//! Deleted branches that are kept, so that they can be undeleted.
//!
//! The record of their name lists them, whether it is a tombstone or a later branch's. So one CAS moves a branch between
//! live, deleted and gone for good, and GC, which judges by that record, needs its data without a break.

use std::time::Duration;

use dormouse_core::{BranchRef, Id, Timestamp, boxed};
use futures::future::try_join_all;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::io::paths;
use crate::record::{Branch, BranchRecord, MAX_RACES, Records, Stored, Unknown, envelope};
use crate::{Error, Result};

/// A name keeps this many of its deleted branches. Each write of its record carries their list.
const MAX_DELETED: usize = 64;

/// One call of a delete, which may take many branches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deletion {
    /// The id of the branch that was named. For a database that is its `main`.
    pub root: Id,
    pub at: Timestamp,
    /// For how long it is kept, if not for the host's `history_retention`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retention_ms: Option<u64>,
}

/// A deleted branch, as the record of its name lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deleted {
    pub id: Id,
    /// The version of the record that gave way to this entry. It names the copy.
    pub revision: u64,
    pub deletion: Deletion,
    /// A restore is still bringing its data, so it cannot be undeleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_filling: bool,
    #[serde(flatten)]
    pub unknown: Unknown,
}

/// A deleted branch, with its last record.
#[derive(Clone, Debug)]
pub(crate) struct Kept {
    pub target: BranchRef,
    pub entry: Deleted,
    pub record: BranchRecord,
}

impl Deletion {
    pub fn is(&self, other: &Self) -> bool {
        (self.root, self.at) == (other.root, other.at)
    }

    pub fn expires_at(&self, default_retention: Duration) -> Timestamp {
        self.at.plus(self.retention_ms.map_or(default_retention, Duration::from_millis))
    }
}

impl Deleted {
    /// The entry by which the version that follows `stored` would keep `record`.
    pub fn new(stored: &Stored<BranchRecord>, record: &BranchRecord, deletion: Deletion) -> Self {
        let retention_ms = deletion.retention_ms.or(record.settings.tuning.history_retention_ms);
        let deletion = Deletion { retention_ms, ..deletion };
        Self {
            id: record.id,
            revision: stored.revision,
            deletion,
            is_filling: false,
            unknown: Unknown::new(),
        }
    }

    pub fn key(&self, target: &BranchRef) -> Path {
        paths::deleted_record(target, self.revision, self.id)
    }
}

impl Kept {
    /// For reading its history. It cannot be written.
    pub fn as_branch(&self) -> Branch {
        let stored = Stored::absent(self.entry.key(&self.target)).next(Some(self.record.clone()));
        Branch::of(&self.target, stored).expect("it has a record")
    }
}

impl Stored<BranchRecord> {
    /// Lists one more deleted branch, and drops the oldest if there are too many.
    pub fn keeping(mut self, entry: Option<Deleted>) -> Self {
        self.deleted.extend(entry);
        self.deleted.drain(..self.deleted.len().saturating_sub(MAX_DELETED));
        self
    }
}

impl Records {
    /// Stores the copy that `entry` names. It must be there before a record lists the entry.
    #[boxed]
    pub(crate) async fn put_copy(
        &self,
        target: &BranchRef,
        entry: &Deleted,
        record: &BranchRecord,
    ) -> Result<()> {
        let at_rest = BranchRecord {
            lease: None,
            retired: Vec::new(),
            deleting: false,
            cascade: false,
            deletion: None,
            ..record.clone()
        };
        self.objects.put_again(&entry.key(target), envelope::encode_once(&at_rest)).await
    }

    /// A name's record, and the deleted branches that this version of it lists.
    #[boxed]
    pub(crate) async fn load_with_kept(
        &self,
        target: &BranchRef,
    ) -> Result<(Stored<BranchRecord>, Vec<Kept>)> {
        let mut stored = self.load::<BranchRecord>(paths::branch(target)).await?;
        for _ in 0..MAX_RACES {
            let read = |entry: Deleted| async move {
                let record = self.load::<BranchRecord>(entry.key(target)).await?.value;
                Ok::<_, Error>(record.map(|record| Kept { target: target.clone(), entry, record }))
            };
            let kept = try_join_all(stored.deleted.iter().cloned().map(read)).await?;
            let Some(missing) = kept.iter().position(Option::is_none) else {
                return Ok((stored, kept.into_iter().flatten().collect()));
            };
            // It may be live again, so nothing can be judged by this version.
            let missing = stored.deleted.swap_remove(missing);
            stored = self.load(stored.key).await?;
            if stored.deleted.contains(&missing) {
                return Err(Error::missing(missing.key(target)));
            }
        }
        Err(Error::Contended(stored.key.to_string()))
    }
}
