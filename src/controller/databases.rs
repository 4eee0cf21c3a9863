//! Making, listing and deleting databases, and moving them in and out.

use dormouse_store::{BranchExt, DatabaseRecord, Error as StoreError, StoreExt};
use futures::{StreamExt, stream};

use super::Controller;
use crate::engine::{Export, Import};
use crate::{BranchRef, CheckReport, DatabaseInfo, DatabaseList, DatabaseName, NewDatabase, Page, Result};

/// How many databases of a page are described at once.
const READS_AT_ONCE: usize = 32;

impl Controller {
    /// Creates a database with the branch `main`. It is durable on return, and nothing runs.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// let limits = dormouse::BranchUpdate::default().max_size(Some(10 << 20));
    /// let tenant = dormouse::NewDatabase::new("cus_AbC").settings(limits).if_not_exists();
    /// assert_eq!(controller.create_database(tenant.clone()).await?.created, Some(true));
    /// assert_eq!(controller.create_database(tenant).await?.created, Some(false));
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn create_database(&self, new: impl Into<NewDatabase>) -> Result<DatabaseInfo> {
        let new = new.into();
        let info = self.storage().create_database(new.clone()).await?;
        self.warm_new_database(&info, &new).await;
        Ok(info)
    }

    /// Creates a database from a file, in bounded memory. For SQLite that is a database file or a SQL dump.
    ///
    /// If this fails, or the future is dropped, there is no database.
    pub async fn import(&self, new: impl Into<NewDatabase>, file: Import) -> Result<DatabaseInfo> {
        let new = new.into();
        let info = self.storage().import(new.clone(), file).await?;
        self.warm_new_database(&info, &new).await;
        Ok(info)
    }

    /// Acts on a new database's settings now. If this fails, the next sweep does so.
    async fn warm_new_database(&self, info: &DatabaseInfo, new: &NewDatabase) {
        if new.settings.keeps_warm()
            && let Ok(main) = self.store().find(&BranchRef::main(info.name.clone())).await
        {
            self.schedule_due_work(&main);
            self.warm_if_due(&main);
        }
    }

    /// A file with every commit that was acknowledged before the call, and no part of a later one.
    ///
    /// This wakes nothing, and the branch may take writes meanwhile. For PostgreSQL it has the hashes of roles' passwords.
    pub async fn export(&self, db: &str, branch: &str) -> Result<Export> {
        self.storage().export(&BranchRef::new(db, branch)?, true).await
    }

    /// A page of databases. This wakes nothing.
    pub async fn list_databases(&self, page: &Page) -> Result<DatabaseList> {
        let listing = self.store().catalog().list_databases(page).await?;
        let described: Vec<_> =
            listing.items.into_iter().map(|(name, record)| self.describe_database(name, record)).collect();
        Ok(DatabaseList {
            databases: stream::iter(described).buffered(READS_AT_ONCE).collect().await,
            next: listing.next,
        })
    }

    async fn describe_database(
        &self,
        name: DatabaseName,
        record: Result<DatabaseRecord, StoreError>,
    ) -> DatabaseInfo {
        let record = match record {
            Ok(record) => record,
            Err(error) => {
                return DatabaseInfo { error: Some(error.into()), ..DatabaseInfo::new(name, "", None) };
            }
        };
        let mut version = record.engine_version;
        // A database of format 1 has its version only in the record of each branch that has run since.
        if version.is_none() && record.engine == "postgres" {
            let main = self.store().find(&BranchRef::main(name.clone())).await.ok();
            version = main.and_then(|main| main.record().settings.engine_version);
        }
        DatabaseInfo::new(name, &record.engine, version)
    }

    /// Deletes a database and all its branches, unless one is protected. Their writers are fenced, and the
    /// name is free on return. GC takes the data later. If it has tokens, this takes two seconds, as a revoke does.
    ///
    /// If the future is dropped, the database is either untouched, or hidden and then removed by a sweep.
    pub async fn delete_database(&self, db: &str) -> Result<()> {
        let db = db.parse()?;
        self.store().catalog().delete_database(&db, self.0.reconciler.hooks()).await?;
        // Otherwise a gateway could still take one of its tokens for a new database of this name.
        if self.store().catalog().lists_tokens(&db).await.unwrap_or(true) {
            tokio::time::sleep(crate::storage::TOKEN_CACHE_TTL).await;
        }
        Ok(())
    }

    /// Reads and verifies every object that a database needs.
    pub async fn check(&self, db: &str) -> Result<CheckReport> {
        Ok(self.store().maintenance().check(&db.parse()?).await?)
    }
}
