//! Listing the deleted databases and branches that can be undeleted, and giving them up.

use std::collections::{BTreeMap, BTreeSet};

use dormouse_core::{BranchRef, DatabaseName, Id, Timestamp, boxed};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::catalog::{Catalog, Listing, Page};
use crate::io::{FAN_OUT, paths};
use crate::record::{BranchRecord, Deleted, Kept, MAX_RACES, Stored, Swap};
use crate::{Error, Result};

/// What one delete took, and an undelete would bring back.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeletedBranch {
    /// The branch that the delete named. For a database that is its `main`.
    pub target: BranchRef,
    /// The id that it had.
    pub id: Id,
    /// Its last record.
    pub record: BranchRecord,
    /// How many branches went, itself included.
    pub branches: usize,
    /// When.
    pub deleted_at: Timestamp,
    /// When it is given up.
    pub expires_at: Timestamp,
}

impl Catalog {
    /// What can be undeleted in a page of databases, by name and then oldest first. The page's limit counts databases.
    #[boxed]
    pub async fn list_deleted(&self, page: &Page) -> Result<Listing<DeletedBranch>> {
        let limit = page.checked_limit()?;
        let [prefix, after] = page.bounds();
        let mut by_database: BTreeMap<DatabaseName, BTreeSet<BranchRef>> = BTreeMap::new();
        for target in self.names_with_copies(&paths::deleted()).await? {
            if target.db.as_str().starts_with(&prefix) && target.db.as_str() > after.as_str() {
                by_database.entry(target.db.clone()).or_default().insert(target);
            }
        }
        let next =
            by_database.keys().nth(limit - 1).filter(|_| by_database.len() > limit).map(ToString::to_string);
        let targets = by_database.into_values().take(limit).flatten().collect();
        Ok(Listing { items: self.describe_kept(self.read_kept(targets).await?), next })
    }

    /// The names that have a copy of a record under `folder`. Their records say whether those still count.
    pub(crate) async fn names_with_copies(&self, folder: &Path) -> Result<BTreeSet<BranchRef>> {
        let listed = self.objects.list(folder).await?;
        Ok(listed.iter().filter_map(|object| Some(paths::parse_deleted(&object.location)?.0)).collect())
    }

    /// The branches of one database that can be undeleted.
    pub(crate) async fn kept_in(&self, db: &DatabaseName) -> Result<Vec<Kept>> {
        self.read_kept(self.names_with_copies(&paths::database_deleted(db)).await?).await
    }

    async fn read_kept(&self, targets: BTreeSet<BranchRef>) -> Result<Vec<Kept>> {
        let read =
            |target: BranchRef| async move { Ok::<_, Error>(self.records.load_with_kept(&target).await?.1) };
        let mut kept: Vec<Kept> = stream::iter(targets).map(read).buffered(4 * FAN_OUT).try_concat().await?;
        kept.retain(|kept| !kept.entry.is_filling && !self.has_expired(&kept.entry));
        Ok(kept)
    }

    pub(crate) fn expiry_of(&self, entry: &Deleted) -> Timestamp {
        entry.deletion.expires_at(self.timelines.history_retention())
    }

    pub(crate) fn has_expired(&self, entry: &Deleted) -> bool {
        self.expiry_of(entry) <= self.env.now()
    }

    /// One for each delete. The branches of one whose root is no longer among them stand by themselves.
    pub(crate) fn describe_kept(&self, kept: Vec<Kept>) -> Vec<DeletedBranch> {
        let delete_of =
            |kept: &Kept| (kept.target.db.clone(), kept.entry.deletion.root, kept.entry.deletion.at);
        let is_root = |kept: &Kept| kept.entry.id == kept.entry.deletion.root;
        let mut sizes: BTreeMap<_, usize> =
            kept.iter().filter(|it| is_root(it)).map(|it| (delete_of(it), 0)).collect();
        for kept in &kept {
            sizes.entry(delete_of(kept)).and_modify(|size| *size += 1);
        }
        let describe = |kept: Kept| {
            let size = sizes.get(&delete_of(&kept)).copied();
            (size.is_none() || is_root(&kept)).then(|| DeletedBranch {
                id: kept.entry.id,
                branches: size.unwrap_or(1),
                deleted_at: kept.entry.deletion.at,
                expires_at: self.expiry_of(&kept.entry),
                target: kept.target,
                record: kept.record,
            })
        };
        kept.into_iter().filter_map(describe).collect()
    }

    /// Gives up the deleted branches of a name that are `spent`, and removes the copies that it no longer lists.
    /// It gives the record as it then is. GC takes their data.
    #[boxed]
    pub(crate) async fn forget_deleted(
        &self,
        target: &BranchRef,
        mut stored: Stored<BranchRecord>,
        is_spent: &(dyn Fn(&Deleted) -> bool + Sync),
    ) -> Result<Stored<BranchRecord>> {
        for attempt in 0.. {
            if !stored.deleted.iter().any(is_spent) {
                break;
            }
            if attempt == MAX_RACES {
                return Err(Error::Contended(stored.key.to_string()));
            }
            let mut new = stored.next(stored.value.clone());
            new.deleted.retain(|entry| !is_spent(entry));
            stored = self.records.swap_to(&stored, new).await.map(Swap::latest)?;
        }
        // A copy of the present version may yet be listed, by the CAS that replaces that.
        let is_garbage = |key: &Path| {
            paths::parse_deleted(key).is_some_and(|(_, revision)| revision < stored.revision)
                && stored.deleted.iter().all(|entry| entry.key(target) != *key)
        };
        let copies = self.objects.list(&paths::branch_deleted(target)).await?;
        let garbage = Vec::from_iter(copies.into_iter().map(|object| object.location).filter(is_garbage));
        self.objects.delete(&garbage).await.map(|()| stored)
    }
}
