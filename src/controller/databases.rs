//! Making, listing and deleting databases, and moving them in and out.

use dormouse_control::SupervisorExt;
use dormouse_store::{Branch, BranchExt, StoreExt};

use super::Controller;
use crate::engine::{Export, Import};
use crate::{At, BranchRef, CheckReport, DatabaseInfo, DatabaseList, NewDatabase, Page, Result, Selection};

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
        self.export_at(db, branch, At::Head).await
    }

    /// The same for any state in the branch's history.
    pub async fn export_at(&self, db: &str, branch: &str, at: At) -> Result<Export> {
        self.storage()
            .export(&BranchRef::new(db, branch)?, at, crate::storage::Exported::All { with_passwords: true })
            .await
    }

    /// A page of databases. This wakes nothing.
    pub async fn list_databases(&self, page: &Page) -> Result<DatabaseList> {
        let listing = self.store().catalog().list_databases(page).await?;
        let databases = listing.items.into_iter().map(|(name, main)| match main {
            Ok(main) => self.describe_database(&main),
            Err(error) => DatabaseInfo { error: Some(error.into()), ..DatabaseInfo::new(name, "", None) },
        });
        Ok(DatabaseList { databases: databases.collect(), next: listing.next })
    }

    /// One database. This wakes nothing.
    pub async fn database(&self, db: &str) -> Result<DatabaseInfo> {
        Ok(self.describe_database(&self.store().find(&BranchRef::new(db, "main")?).await?))
    }

    /// All the databases that `selection` has, by name. This wakes nothing.
    pub async fn select(&self, selection: &Selection) -> Result<Vec<DatabaseInfo>> {
        selection.collect(|page| async move { self.list_databases(&page).await }).await
    }

    fn describe_database(&self, main: &Branch) -> DatabaseInfo {
        let record = main.record();
        let writer =
            self.supervisor().writer(main.target()).filter(|it| it.info().timeline == record.timeline);
        let recorded = (record.usage.size_bytes, record.usage.last_used);
        let (size_bytes, last_used) =
            writer.and_then(|writer| writer.size_and_last_use()).unwrap_or(recorded);
        let is_empty = record.clean && record.manifest.layer_count() == 0;
        DatabaseInfo {
            labels: record.settings.labels.clone(),
            size_bytes: size_bytes.or(is_empty.then_some(0)),
            last_used,
            migrated: record.settings.migrated.clone(),
            ..DatabaseInfo::new(main.target().db.clone(), &record.engine, record.settings.engine_version)
        }
    }

    /// Deletes a database and all its branches, unless one is protected. Their writers are fenced, and the
    /// name is free on return. It can be [undeleted](Self::undelete) for `history_retention`, or until a [`gc`](Self::gc).
    /// If it has tokens, this takes two seconds, as a revoke does.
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
