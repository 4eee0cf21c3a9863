//! The maintenance of one database: of each branch, then of its pins, and then of its garbage.

use std::collections::BTreeSet;

use dormouse_core::{BranchName, BranchRef, DatabaseName, boxed};
use futures::{StreamExt, TryStreamExt, stream};

use crate::catalog::{DeletedBranch, Hooks};
use crate::io::{FAN_OUT, paths};
use crate::maintenance::Maintenance;
use crate::maintenance::gc::is_fence;
use crate::record::{BranchRecord, DatabaseRecord, Deleted, Kept};
use crate::{Error, Result};

/// Which of a database's deleted branches a GC gives up before their time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Purge {
    /// All.
    #[default]
    All,
    /// Those of this name, and those that were made from them.
    Branch(BranchName),
}

/// What a GC did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Collected {
    /// The size of the objects that it deleted.
    pub freed_bytes: u64,
    /// What can no longer be undeleted.
    pub purged: Vec<DeletedBranch>,
}

impl Maintenance {
    /// Does all the maintenance of one database now.
    ///
    /// It finishes deletes, removes expired branches, gives up deleted ones, drops expired history, and deletes what nothing
    /// can read. It is safe beside every other operation, on any host, and works on a deleted database too.
    #[boxed]
    pub async fn gc(&self, db: &DatabaseName, purge: &Purge, hooks: &dyn Hooks) -> Result<Collected> {
        let data = paths::data(db);
        let pins = paths::pins(db);
        let copies = paths::database_deleted(db);
        let (database, live, data, pins, deleted) = tokio::try_join!(
            self.records.load::<DatabaseRecord>(paths::database(db)),
            self.records.branch_names(db),
            self.objects.list(&data),
            self.timelines.list_pins(&pins),
            self.catalog.names_with_copies(&copies),
        )?;
        if database.revision == 0 && live.is_empty() && data.is_empty() && deleted.is_empty() {
            return Err(Error::NoDatabase(db.clone()));
        }
        let holding = data.iter().filter_map(|object| {
            paths::parse_data(&object.location).filter(|(_, kind)| !is_fence(*kind, object))
        });
        let pinning = pins.iter().map(|pin| pin.child().unwrap_or(&pin.under).branch.clone());
        let scope: BTreeSet<BranchName> = (live.iter().chain(&deleted))
            .map(|target| target.branch.clone())
            .chain(holding.map(|(home, _)| home.branch))
            .chain(pinning)
            .collect();
        let maintained = self.maintain_branches(db, &scope, hooks, true).await?;
        // Only now, since that may have finished a delete.
        let purged = self.purge(db, &scope, purge).await?;
        let freed_bytes = self.collect(db, &scope).await?;
        maintained?;
        if database.value.is_none() {
            self.drop_timers(db).await?;
        }
        self.purge_cache(db).await.map(|()| Collected { freed_bytes, purged })
    }

    /// Gives up deleted branches whose names are in `scope`, and says which.
    pub(crate) async fn purge(
        &self,
        db: &DatabaseName,
        scope: &BTreeSet<BranchName>,
        purge: &Purge,
    ) -> Result<Vec<DeletedBranch>> {
        let mut targets = self.catalog.names_with_copies(&paths::database_deleted(db)).await?;
        let mut kept = match self.catalog.kept_in(db).await {
            // What is damaged can be given up all the same.
            Err(error) if !error.retryable() && *purge == Purge::All => {
                targets
                    .extend(scope.iter().map(|branch| BranchRef { db: db.clone(), branch: branch.clone() }));
                Vec::new()
            }
            kept => kept?,
        };
        if let Purge::Branch(name) = purge {
            kept = with_descendants(kept, name);
        }
        let is_spent = |entry: &Deleted| *purge == Purge::All || kept.iter().any(|it| it.entry == *entry);
        let is_spent = &is_spent;
        let forget = |target: BranchRef| async move {
            // If this is cut short, the timer has a sweep take the data.
            let timer = self.schedule.add(&target, self.schedule.soon());
            let (stored, ()) = tokio::try_join!(self.records.load(paths::branch(&target)), timer)?;
            self.catalog.forget_deleted(&target, stored, is_spent).await.map(drop)
        };
        targets.retain(|target| scope.contains(&target.branch));
        stream::iter(targets).map(forget).buffered(FAN_OUT).try_collect::<()>().await?;
        Ok(self
            .catalog
            .describe_kept(kept.into_iter().filter(|it| scope.contains(&it.target.branch)).collect()))
    }

    /// The maintenance of some branches of one database, and then of their garbage.
    #[boxed]
    pub(crate) async fn maintain_database(
        &self,
        db: &DatabaseName,
        scope: BTreeSet<BranchName>,
        hooks: &dyn Hooks,
    ) -> Result<()> {
        let maintained = self.maintain_branches(db, &scope, hooks, false).await?;
        self.collect(db, &scope).await?;
        maintained
    }

    /// One branch that fails does not hold up the others, and its error is the inner one.
    ///
    /// `thorough` also has running writers flush their logs.
    #[boxed]
    async fn maintain_branches(
        &self,
        db: &DatabaseName,
        scope: &BTreeSet<BranchName>,
        hooks: &dyn Hooks,
        thorough: bool,
    ) -> Result<Result<()>> {
        let database = self.records.load::<DatabaseRecord>(paths::database(db)).await?.value;
        if let Some(deleting) = database.as_ref().filter(|database| database.deleting) {
            if !thorough && !hooks.is_orphan(deleting.id) {
                return self.schedule.add(&BranchRef::main(db.clone()), self.schedule.soon()).await.map(Ok);
            }
            self.catalog.finish_deleting_database(db, deleting, hooks).await?;
        }
        let database = database.filter(|database| !database.deleting).map(|database| database.id);
        let maintain_branch =
            |branch| self.maintain_branch(BranchRef { db: db.clone(), branch }, database, hooks, thorough);
        let maintained: Vec<Result<()>> =
            stream::iter(scope.clone()).map(maintain_branch).buffered(FAN_OUT / 4).collect().await;
        if database.is_none() {
            self.purge_cache(db).await?;
        }
        Ok(maintained.into_iter().collect())
    }

    /// Drops from this host's disk cache the layers and hot sets of `db` that no branch lists.
    async fn purge_cache(&self, db: &DatabaseName) -> Result<()> {
        let read = |target: BranchRef| async move {
            let record = self.records.load::<BranchRecord>(paths::branch(&target)).await?.value;
            let mut ids = Vec::new();
            if let Some(BranchRecord { manifest, .. }) = record {
                ids.extend(manifest.layers.iter().map(|layer| layer.id));
                ids.extend(manifest.hot.map(|hot| hot.id));
            }
            Ok::<_, Error>(ids)
        };
        let listed = stream::iter(self.records.branch_names(db).await?)
            .map(read)
            .buffered(FAN_OUT)
            .try_concat()
            .await?;
        let listed: BTreeSet<_> = listed.into_iter().collect();
        self.timelines.cache.purge(db, move |layer| listed.contains(&layer)).await;
        Ok(())
    }
}

/// Those of `kept` that have this name, and all that were made from them.
fn with_descendants(kept: Vec<Kept>, name: &BranchName) -> Vec<Kept> {
    let (mut chosen, mut others): (Vec<Kept>, Vec<Kept>) =
        kept.into_iter().partition(|it| it.target.branch == *name);
    loop {
        let is_child = |kept: &mut Kept| {
            kept.record
                .parent
                .as_ref()
                .is_some_and(|parent| chosen.iter().any(|it| it.record.has_had_id(parent.id)))
        };
        let children = Vec::from_iter(others.extract_if(.., is_child));
        if children.is_empty() {
            return chosen;
        }
        chosen.extend(children);
    }
}
