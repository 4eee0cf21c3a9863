//! What has been deleted: listing it, bringing it back, and removing it for good.

use dormouse_core::{Id, boxed};
use dormouse_store::{Purge, StoreExt};

use super::Controller;
use crate::storage::TOKEN_CACHE_TTL;
use crate::{BranchRef, DeletedInfo, DeletedList, Error, GcReport, Page, Result, Undeleted};

impl Controller {
    /// The deleted databases and branches that can be undeleted. The page's prefix and limit are about databases.
    pub async fn list_deleted(&self, page: &Page) -> Result<DeletedList> {
        let listing = self.store().catalog().list_deleted(page).await?;
        Ok(DeletedList {
            deleted: listing.items.into_iter().map(DeletedInfo::new).collect(),
            next: listing.next,
        })
    }

    /// Brings a deleted branch back, with its history, its settings, and the branches that went with it. `main` stands for
    /// its whole database. If the name was deleted more than once, that is the latest, or the one that has `id`.
    ///
    /// Its tokens stay dead, and its passwords work again. If this is cut short, call it again.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// # controller.create_database("shop").await?;
    /// controller.create_branch("shop", "pr-7", "main", dormouse::At::Head).await?;
    /// controller.delete_database("shop").await?;
    /// assert_eq!(controller.undelete("shop", "main", None).await?.branches.len(), 2);
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    #[boxed]
    pub async fn undelete<'a>(
        &'a self,
        db: &'a str,
        branch: &'a str,
        id: Option<&'a str>,
    ) -> Result<Undeleted> {
        let target = BranchRef::new(db, branch)?;
        let parse = |id: &str| {
            id.trim().parse::<Id>().map_err(|_| Error::invalid("that is no id; list what is deleted"))
        };
        let catalog = self.store().catalog();
        let plan = catalog.plan_undelete(&target, id.map(parse).transpose()?).await?;
        // A token is bound to its branch's name, so a delete of the branch alone has not ended it.
        let names = Vec::from_iter(plan.targets().map(|target| target.branch.clone()));
        if !target.branch.is_main() && catalog.unbind_tokens(&target.db, &names).await? {
            tokio::time::sleep(TOKEN_CACHE_TTL).await;
        }
        let branches = catalog.undelete(plan).await?;
        for branch in &branches {
            self.schedule_due_work(branch);
            self.warm_if_due(branch);
        }
        Ok(Undeleted { branches: branches.iter().map(|branch| branch.target().branch.clone()).collect() })
    }

    /// Frees now what no live branch and no retained history of the database can read. It is safe beside every other
    /// operation, and works on a deleted database too.
    ///
    /// What has been deleted under this name can then no longer be undeleted, and the report names it. A sweep frees the
    /// same by itself, but keeps that for `history_retention`.
    pub async fn gc(&self, db: &str) -> Result<GcReport> {
        self.collect(db, Purge::All).await
    }

    /// As [`gc`](Self::gc), but of the deleted branches it removes only those of this name, and those made from them.
    pub async fn purge_branch(&self, db: &str, branch: &str) -> Result<GcReport> {
        self.collect(db, Purge::Branch(branch.parse()?)).await
    }

    async fn collect(&self, db: &str, purge: Purge) -> Result<GcReport> {
        let collected =
            self.store().maintenance().gc(&db.parse()?, &purge, self.0.reconciler.hooks()).await?;
        let purged = collected.purged.into_iter().map(DeletedInfo::new).collect();
        Ok(GcReport { freed_bytes: collected.freed_bytes, purged })
    }
}
