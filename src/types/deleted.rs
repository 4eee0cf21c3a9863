//! What has been deleted and is still kept, and what becomes of it.

use dormouse_core::rfc3339;
use dormouse_store::DeletedBranch;
use serde::{Deserialize, Serialize};

use crate::{BranchName, DatabaseName, Timestamp};

/// A deleted database or branch that can be undeleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DeletedInfo {
    /// The database.
    pub db: DatabaseName,
    /// None if the whole database was deleted.
    pub branch: Option<BranchName>,
    /// Tells it from others that have had its name.
    pub id: String,
    /// Its kind of engine.
    pub engine: String,
    /// How many branches went with the delete, itself included.
    pub branches: usize,
    /// Its size as its engine counts that, if that is known.
    pub size_bytes: Option<u64>,
    /// When it was deleted.
    #[serde(with = "rfc3339")]
    #[cfg_attr(feature = "server", schemars(with = "String"))]
    pub deleted_at: Timestamp,
    /// When it goes for good.
    #[serde(with = "rfc3339")]
    #[cfg_attr(feature = "server", schemars(with = "String"))]
    pub expires_at: Timestamp,
}

impl DeletedInfo {
    pub(crate) fn new(deleted: DeletedBranch) -> Self {
        let DeletedBranch { target, id, record, branches, deleted_at, expires_at, .. } = deleted;
        Self {
            db: target.db,
            branch: Some(target.branch).filter(|branch| !branch.is_main()),
            id: id.to_string(),
            engine: record.engine,
            branches,
            size_bytes: record.usage.size_bytes,
            deleted_at,
            expires_at,
        }
    }

    /// `DB` or `DB/BRANCH`.
    pub fn name(&self) -> String {
        self.branch.as_ref().map_or(self.db.to_string(), |branch| format!("{}/{branch}", self.db))
    }
}

/// What can be undeleted in a page of databases, by name and then oldest first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DeletedList {
    /// Those on this page.
    pub deleted: Vec<DeletedInfo>,
    /// The next page's `after`, unless this is the last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// What an undelete has brought back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Undeleted {
    /// The branches, each after its parent.
    pub branches: Vec<BranchName>,
}

/// What a GC did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct GcReport {
    /// The size of the objects that it deleted.
    pub freed_bytes: u64,
    /// What it has removed that could have been undeleted until now.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub purged: Vec<DeletedInfo>,
}
