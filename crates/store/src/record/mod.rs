//! The JSON objects that say what exists, and changing them by compare-and-swap. Start at [`Records`].

mod branch;
mod database;
mod deleted;
pub(crate) mod envelope;
mod found;
mod host;
mod hosts;
mod idle_history;
mod lease;
mod manifest;
mod passwords;
mod record_cache;
mod settings;
mod swap;
mod usage;

use std::sync::Arc;

pub use branch::{BranchRecord, Parent};
pub(crate) use branch::{CopiedState, Life};
pub use database::DatabaseRecord;
pub(crate) use deleted::{Deleted, Deletion, Kept};
use dormouse_core::{BranchRef, DatabaseName, Env, boxed};
pub(crate) use envelope::{Document, HOST_LEASE, MAX_TTL, RETENTION, ROLES, Unknown};
pub use found::{Branch, BranchExt};
pub(crate) use host::{HostRecord, MemberId, Membership};
use hosts::Hosts;
pub(crate) use hosts::{HostVersion, interrupted};
pub use idle_history::IdleHistory;
pub use lease::Lease;
pub(crate) use manifest::{Extent, ExtentObjects, HotRef, LayerRef};
pub use manifest::{Manifest, Point};
pub use passwords::{Password, Passwords, Role};
use record_cache::RecordCache;
pub use settings::{DEFAULT_PREWARM_FOR, MigrationMark, Settings, SettingsExt, Tuning};
pub(crate) use swap::{Change, MAX_RACES, Stored, Swap, parse};
pub use usage::UsageCounters;

use crate::io::{Objects, paths};
use crate::{Error, Result};

/// Reads and writes records.
pub struct Records {
    env: Env,
    objects: Arc<Objects>,
    cache: RecordCache,
    hosts: Hosts,
}

impl Records {
    pub(crate) fn new(objects: Arc<Objects>) -> Self {
        Self { env: objects.env.clone(), objects, cache: RecordCache::new(), hosts: Hosts::new() }
    }

    /// The branch's record alone, in whatever state it is. None if there is no such branch.
    #[boxed]
    pub async fn branch(&self, target: &BranchRef) -> Result<Option<Branch>> {
        Ok(Branch::of(target, self.load(paths::branch(target)).await?))
    }

    /// Whether the record is known to have no lease that leads to `endpoint`.
    pub async fn has_left(&self, target: &BranchRef, endpoint: &str) -> bool {
        let leads_there = |branch: Branch| {
            branch.record().lease.as_ref().is_some_and(|lease| lease.endpoint.as_deref() == Some(endpoint))
        };
        self.branch(target).await.is_ok_and(|branch| !branch.is_some_and(leads_there))
    }

    /// Fails if a name has data but no record. Records come first and are never deleted, so that is damage,
    /// and a new branch of that name would have GC take the data.
    #[boxed]
    pub(crate) async fn refuse_if_lost(&self, target: &BranchRef, revision: u64) -> Result<()> {
        let is_ours = |object: &object_store::ObjectMeta| Some(paths::parse_data(&object.location).is_some());
        if revision > 0
            || self.objects.list_while(&paths::branch_data(target), None, 1, &is_ours).await?.is_empty()
        {
            return Ok(());
        }
        // It may have been made since the caller looked.
        let stored = self.load::<BranchRecord>(paths::branch(target)).await?;
        if stored.revision == 0 { Err(Error::missing(stored.key)) } else { Ok(()) }
    }

    /// The names that have a branch, or a deleted one that is kept.
    #[boxed]
    pub(crate) async fn branch_names(&self, db: &DatabaseName) -> Result<Vec<BranchRef>> {
        let listed = self.objects.list(&paths::branches(db)).await?;
        let live = listed.iter().filter(|object| !envelope::is_bare_tombstone(object));
        Ok(live
            .filter_map(|object| {
                Some(BranchRef { db: db.clone(), branch: object.location.filename()?.parse().ok()? })
            })
            .collect())
    }
}
