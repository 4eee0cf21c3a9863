//! The maintenance of one database: of each branch, then of its pins, and then of its garbage.

use std::collections::BTreeSet;

use dormouse_core::{BranchName, BranchRef, DatabaseName, boxed};
use futures::{StreamExt, TryStreamExt, stream};

use crate::catalog::Hooks;
use crate::io::{FAN_OUT, paths};
use crate::maintenance::Maintenance;
use crate::maintenance::gc::is_fence;
use crate::record::{BranchRecord, DatabaseRecord};
use crate::{Error, Result};

impl Maintenance {
    /// Does all the maintenance of one database now, and returns how many bytes that freed.
    ///
    /// It finishes deletes, removes expired branches, drops expired history, and deletes what nothing can
    /// read. It is safe beside every other operation, on any host, and works on a deleted database too.
    #[boxed]
    pub async fn gc(&self, db: &DatabaseName, hooks: &dyn Hooks) -> Result<u64> {
        let data = paths::data(db);
        let pins = paths::pins(db);
        let (database, live, data, pins) = tokio::try_join!(
            self.records.load::<DatabaseRecord>(paths::database(db)),
            self.records.branch_names(db),
            self.objects.list(&data),
            self.timelines.list_pins(&pins),
        )?;
        if database.revision == 0 && live.is_empty() && data.is_empty() {
            return Err(Error::NoDatabase(db.clone()));
        }
        let holding = data.iter().filter_map(|object| {
            paths::parse_data(&object.location).filter(|(_, kind)| !is_fence(*kind, object))
        });
        let pinning = pins.iter().map(|pin| pin.child().unwrap_or(&pin.under).branch.clone());
        let scope = live
            .into_iter()
            .map(|target| target.branch)
            .chain(holding.map(|(home, _)| home.branch))
            .chain(pinning);
        let freed = self.maintain_database(db, scope.collect(), hooks, true).await?;
        if database.value.is_none() {
            self.drop_timers(db).await?;
        }
        self.purge_cache(db).await.map(|()| freed)
    }

    /// The maintenance of some branches of one database. One that fails does not hold up the others.
    ///
    /// `thorough` also has running writers flush their logs.
    #[boxed]
    pub(crate) async fn maintain_database(
        &self,
        db: &DatabaseName,
        scope: BTreeSet<BranchName>,
        hooks: &dyn Hooks,
        thorough: bool,
    ) -> Result<u64> {
        let database = self.records.load::<DatabaseRecord>(paths::database(db)).await?.value;
        if let Some(deleting) = database.as_ref().filter(|database| database.deleting) {
            if !thorough && !hooks.is_orphan(deleting.id) {
                return self
                    .schedule
                    .add(&BranchRef::main(db.clone()), self.schedule.soon())
                    .await
                    .map(|()| 0);
            }
            self.catalog.finish_deleting_database(db, deleting.id, hooks).await?;
        }
        let database = database.filter(|database| !database.deleting).map(|database| database.id);
        let maintain_branch =
            |branch| self.maintain_branch(BranchRef { db: db.clone(), branch }, database, hooks, thorough);
        let maintained: Vec<Result<()>> =
            stream::iter(scope.clone()).map(maintain_branch).buffered(FAN_OUT / 4).collect().await;
        let freed = self.collect(db, &scope).await?;
        if database.is_none() {
            self.purge_cache(db).await?;
        }
        maintained.into_iter().collect::<Result<()>>().map(|()| freed)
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
