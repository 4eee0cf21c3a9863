//! Deleting a database: its record is marked, its branches go, and its record becomes a tombstone.

use std::collections::BTreeSet;

use dormouse_core::{BranchRef, DatabaseName, Id, boxed};
use futures::{StreamExt, TryStreamExt, stream};

use crate::catalog::settings::refuse_if_protected;
use crate::catalog::{Catalog, Hooks};
use crate::io::{FAN_OUT, paths};
use crate::record::{Branch, BranchExt, Change, DatabaseRecord, Deletion, Stored};
use crate::{Error, Result};

impl Catalog {
    /// Deletes a database and all its branches, unless one is protected. Their writers are fenced, and the
    /// name is free when this returns. If it is cut short, a sweep finishes it.
    #[boxed]
    pub async fn delete_database(&self, db: &DatabaseName, hooks: &dyn Hooks) -> Result<()> {
        let mut stored = self.records.load::<DatabaseRecord>(paths::database(db)).await?;
        if stored.value.is_none() && self.ensure_database_record(db).await? {
            stored = self.records.load(paths::database(db)).await?;
        }
        let record = stored.value.clone().ok_or_else(|| Error::NoDatabase(db.clone()))?;
        let DatabaseRecord { id, deleting, .. } = record;
        if deleting {
            return self.finish_deleting_database(db, &record, hooks).await;
        }
        let branches = self.branches_of(db, id).await?;
        for branch in branches.iter().filter(|branch| !branch.record().deleting) {
            refuse_if_protected(branch.target(), branch.record())?;
        }
        let main = branches.iter().find(|branch| branch.target().branch.is_main());
        let deletion = main.and_then(|main| self.new_deletion(main.record(), hooks));
        self.mark_and_delete_database(db, stored, deletion, hooks).await
    }

    /// Deletes the database that `stored` has, protected or not. With no `deletion` it is not kept.
    pub(crate) async fn mark_and_delete_database(
        &self,
        db: &DatabaseName,
        stored: Stored<DatabaseRecord>,
        deletion: Option<Deletion>,
        hooks: &dyn Hooks,
    ) -> Result<()> {
        let id = stored.value.as_ref().map(|record| record.id);
        self.schedule.add(&BranchRef::main(db.clone()), self.schedule.soon()).await?;
        let mark = |stored: &Stored<DatabaseRecord>| {
            let unmarked = stored.value.clone().filter(|record| Some(record.id) == id && !record.deleting);
            Ok(unmarked.map_or(Change::Keep, |record| {
                Change::Set(DatabaseRecord { deleting: true, deletion, ..record })
            }))
        };
        match self.records.update(stored, mark).await?.value {
            Some(marked) if Some(marked.id) == id => self.finish_deleting_database(db, &marked, hooks).await,
            _ => Ok(()),
        }
    }

    /// Finishes the delete of a database that is marked.
    #[boxed]
    pub(crate) async fn finish_deleting_database(
        &self,
        db: &DatabaseName,
        marked: &DatabaseRecord,
        hooks: &dyn Hooks,
    ) -> Result<()> {
        let id = marked.id;
        // A branch in the making has its pin by now, or else will see the mark.
        let pins = self.timelines.list_pins(&paths::pins(db)).await?;
        let pending: BTreeSet<_> = pins.iter().filter_map(|pin| pin.child().cloned()).collect();
        let settle = |home| async move { self.settle_creation(db, &home).await.map(drop) };
        stream::iter(pending).map(settle).buffered(FAN_OUT).try_collect::<()>().await?;

        let (main, others): (Vec<_>, Vec<_>) =
            self.branches_of(db, id).await?.into_iter().partition(|branch| branch.target().branch.is_main());
        // While `main` is there, nobody takes the name for free.
        self.tombstone_in_order(vec![others, main], marked.deletion, hooks).await?;
        let tombstone = |stored: &Stored<DatabaseRecord>| {
            Ok(if stored.value.as_ref().is_some_and(|record| record.id == id) {
                Change::Tombstone
            } else {
                Change::Keep
            })
        };
        self.records.update(self.records.load(paths::database(db)).await?, tombstone).await.map(drop)
    }

    /// Every live record of the database with this id.
    async fn branches_of(&self, db: &DatabaseName, id: Id) -> Result<Vec<Branch>> {
        let read = |target: BranchRef| async move {
            Ok(Branch::of(&target, self.records.load(paths::branch(&target)).await?)
                .filter(|branch| branch.record().database == id))
        };
        let branches = stream::iter(self.records.branch_names(db).await?).map(read).buffered(FAN_OUT);
        branches.try_filter_map(async |branch| Ok(branch)).try_collect().await
    }
}
