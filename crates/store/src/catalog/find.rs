//! From a name to its branch, in one round trip.

use dormouse_core::{BranchRef, DatabaseName, ErrorCode, Id, boxed};

use crate::catalog::Catalog;
use crate::io::paths;
use crate::record::{Branch, BranchExt, BranchRecord, DatabaseRecord, MAX_RACES, Stored};
use crate::{Error, Result};

/// What a name stands for.
#[derive(Clone, Debug)]
pub enum Found {
    /// A branch that can be used.
    Ready(Branch),
    /// A database that an import is still filling.
    Creating(Branch),
    /// A branch that is being deleted.
    Deleting(Branch),
}

impl Catalog {
    /// Reads a branch that can be used, in one round trip. This wakes nothing.
    pub async fn find(&self, target: &BranchRef) -> Result<Branch> {
        match self.lookup(target).await? {
            Found::Ready(branch) => Ok(branch),
            Found::Deleting(branch) if branch.record().deleting => Err(Error::NoBranch(target.clone())),
            Found::Creating(_) | Found::Deleting(_) => Err(Error::NoDatabase(target.db.clone())),
        }
    }

    /// As [`find`](Self::find), but it also shows a branch that is being made or deleted.
    pub async fn lookup(&self, target: &BranchRef) -> Result<Found> {
        self.look_up(target, true).await
    }

    /// As [`find`](Self::find) for a database's `main`, but it writes nothing. None if there is no such database yet.
    pub(crate) async fn find_untouched(&self, db: &DatabaseName) -> Result<Option<Branch>> {
        match self.look_up(&BranchRef::main(db.clone()), false).await {
            Ok(Found::Ready(main)) => Ok(Some(main)),
            Ok(Found::Creating(_) | Found::Deleting(_)) | Err(Error::NoDatabase(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// With `finishes_creates`, it writes the record of a database whose maker has not got that far.
    #[boxed]
    async fn look_up(&self, target: &BranchRef, finishes_creates: bool) -> Result<Found> {
        let mut before = None;
        for _ in 0..MAX_RACES {
            let (database, stored) = self.load_both(target).await?;
            // Records that disagree may have been read on either side of a change, unless they stay so.
            let database_revision = database.revision;
            let branch_revision = stored.revision;
            let revisions = (database_revision, branch_revision);
            let steady = before.replace(revisions) == Some(revisions);
            let is_main = target.branch.is_main();
            match (database.value, Branch::of(target, stored)) {
                (_, Some(branch)) if branch.record().importing => return Ok(Found::Creating(branch)),
                (Some(database), Some(branch)) if database.id == branch.record().database => {
                    let deleting = database.deleting || branch.record().deleting;
                    return Ok(if deleting { Found::Deleting(branch) } else { Found::Ready(branch) });
                }
                (None, Some(main)) if is_main && !finishes_creates => match main.record().fresh {
                    true => return Ok(Found::Creating(main)),
                    false if steady => return Err(Error::missing(paths::database(&target.db))),
                    false => {}
                },
                (None, Some(_)) if is_main => {
                    self.ensure_database_record(&target.db).await?;
                }
                (None, Some(_)) if steady && database_revision == 0 => {
                    return Err(Error::missing(paths::database(&target.db)));
                }
                (Some(database), None) if is_main && !database.deleting => {
                    if steady {
                        return Err(Error::missing(paths::branch(target)));
                    }
                }
                (_, Some(_)) if !steady => {}
                (database, _) => {
                    self.records.refuse_if_lost(target, branch_revision).await?;
                    return Err(match database {
                        Some(database) if !database.deleting => Error::NoBranch(target.clone()),
                        _ => Error::NoDatabase(target.db.clone()),
                    });
                }
            }
        }
        Err(Error::Contended(paths::branch(target).to_string()))
    }

    /// The id of a database that is not being deleted.
    #[boxed]
    pub(crate) async fn live_database(&self, db: &DatabaseName) -> Result<Id> {
        let mut database = self.records.load::<DatabaseRecord>(paths::database(db)).await?;
        if database.value.is_none() && self.ensure_database_record(db).await? {
            database = self.records.load(paths::database(db)).await?;
        }
        let live = database.value.filter(|database| !database.deleting);
        live.map(|database| database.id).ok_or_else(|| Error::NoDatabase(db.clone()))
    }

    /// Both records, read side by side, so that either may be the newer.
    pub(crate) async fn load_both(
        &self,
        target: &BranchRef,
    ) -> Result<(Stored<DatabaseRecord>, Stored<BranchRecord>)> {
        tokio::try_join!(
            self.records.load(paths::database(&target.db)),
            self.records.load(paths::branch(target))
        )
    }

    /// Passes on what was read through `branch`'s record, unless something was missing and the record has
    /// changed since. GC may then have taken it, so `branch` is brought up to date for another try.
    pub(crate) async fn unless_stale<T>(&self, branch: &mut Branch, read: Result<T>) -> Result<Option<T>> {
        let missed = read
            .as_ref()
            .is_err_and(|error| matches!(error.code(), ErrorCode::Corrupt | ErrorCode::OutOfRange));
        if !missed {
            return read.map(Some);
        }
        let fresh = self.find(branch.target()).await?;
        let old = branch.record();
        let new = fresh.record();
        if (old.timeline, &old.manifest, old.kept_from) == (new.timeline, &new.manifest, new.kept_from) {
            return read.map(Some);
        }
        *branch = fresh;
        Ok(None)
    }

    /// What was read through `branch`'s record, or none if that failed because the branch has changed or gone.
    pub(crate) async fn unless_changed<T>(&self, branch: &Branch, read: Result<T>) -> Result<Option<T>> {
        match self.unless_stale(&mut branch.clone(), read).await {
            Err(Error::NoBranch(_) | Error::NoDatabase(_)) => Ok(None),
            read => read,
        }
    }
}
