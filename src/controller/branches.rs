//! Making, listing, resetting and deleting branches. None of it wakes one.

use std::sync::atomic::{AtomicBool, Ordering};

use dormouse_control::SupervisorExt;
use dormouse_core::boxed;
use dormouse_store::{Branch, BranchExt, Error as StoreError, Initial, Settings, StoreExt};

use super::Controller;
use crate::unlogged::UnloggedHold;
use crate::{
    At, BranchInfo, BranchList, BranchRef, BranchUpdate, DivergeStats, Error, ErrorCode, NewBranch, Page,
    Result, Usage,
};

impl Controller {
    /// Makes a branch of `from`, which may be running on any host or Cold. It copies no data.
    ///
    /// At [`At::Head`] it has every commit that was acknowledged before the call.
    pub async fn create_branch(
        &self,
        db: &str,
        branch: impl Into<NewBranch>,
        from: &str,
        at: At,
    ) -> Result<BranchInfo> {
        self.create_new_branch(db, branch.into(), from, at).await
    }

    #[boxed]
    async fn create_new_branch(&self, db: &str, new: NewBranch, from: &str, at: At) -> Result<BranchInfo> {
        let parent = BranchRef::new(db, from)?;
        let target = parent.sibling(new.name.parse()?);
        let update = new.all_settings()?;
        let change = self.storage().settings_change(&update, &target);
        let settings = |settings: &mut Settings| {
            settings.is_scratch = new.is_scratch;
            change(settings)
        };
        let initial = Initial { spelling: Some(&new.name), settings: &settings };
        // The parent's record shows whether it must be held, and to read that first would cost every branch a round trip.
        // So the first attempt goes without a hold, and `allow` refuses it if one is needed.
        let mut hold = None;
        let must_hold = AtomicBool::new(false);
        let made = loop {
            let is_held = hold.is_some() || at != At::Head;
            let allow = |parent: &Branch| {
                self.storage().require(&parent.record().engine, "branched", |can| can.branch)?;
                self.storage().require_limits(&parent.record().engine, &update)?;
                must_hold.store(!is_held && self.storage().needs_hold(parent), Ordering::Relaxed);
                if must_hold.load(Ordering::Relaxed) {
                    Err(Error::invalid("it must be held"))
                } else {
                    Ok(())
                }
            };
            let made =
                self.store().catalog().create_branch(&parent, &target.branch, at, initial, allow).await;
            if !must_hold.swap(false, Ordering::Relaxed) {
                break made;
            }
            hold = Some(self.storage().hold_unlogged(self.store().find(&parent).await?).await?);
        };
        drop(hold);
        let created = new.if_not_exists.then_some(made.is_ok());
        let branch = match made {
            Ok(branch) => {
                self.warm_if_due(&branch);
                branch
            }
            Err(taken @ StoreError::AlreadyExists(_)) => {
                let found = self.store().find(&target).await;
                if let Ok(existing) = &found {
                    existing.check_branch_spelling(&new.name)?;
                }
                if new.if_not_exists { found? } else { return Err(taken.into()) }
            }
            Err(error) => return Err(error.into()),
        };
        Ok(BranchInfo { created, ..self.describe_changed(branch).await? })
    }

    /// One branch.
    pub async fn branch(&self, db: &str, branch: &str) -> Result<BranchInfo> {
        let branch = self.store().find(&BranchRef::new(db, branch)?).await?;
        Ok(BranchInfo::new(&self.store().catalog().summarize(branch).await?))
    }

    /// A page of a database's branches.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// # controller.create_database("shop").await?;
    /// controller.create_branch("shop", "pr-7", "main", dormouse::At::Head).await?;
    /// let page = controller.list_branches("shop", &dormouse::Page::default().prefix("pr-").limit(50)).await?;
    /// assert_eq!((page.branches[0].name.as_str(), page.next), ("pr-7", None));
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn list_branches(&self, db: &str, page: &Page) -> Result<BranchList> {
        let listing = self.store().catalog().list_branches(&db.parse()?, page).await?;
        let branches = listing.items.into_iter().map(|(target, summary)| match summary {
            Ok(summary) => BranchInfo::new(&summary),
            Err(error) => BranchInfo::unreadable(target, error.into()),
        });
        Ok(BranchList { branches: branches.collect(), next: listing.next })
    }

    /// How far a branch has moved from its parent.
    pub async fn divergence(&self, db: &str, branch: &str) -> Result<DivergeStats> {
        Ok(self.branch(db, branch).await?.divergence)
    }

    /// What a branch has used since it was made. [`list_branches`](Self::list_branches) has it for each.
    pub async fn usage(&self, db: &str, branch: &str) -> Result<Usage> {
        Ok(self.branch(db, branch).await?.usage)
    }

    /// Changes a branch's settings, which are stored with it. Its writer, on any host, is told before this returns.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// # controller.create_database("shop").await?;
    /// use dormouse::{Access, BranchUpdate};
    ///
    /// let update = BranchUpdate::default().max_size(Some(1 << 30)).access(Some(Access::ReadOnly));
    /// controller.update_branch("shop", "main", update).await?;
    /// let shop = controller.start("shop", "main").await?;
    /// let refusal = shop.sqlite().execute("CREATE TABLE t (v)", ()).await.unwrap_err();
    /// assert_eq!(refusal.sql_code(), Some("SQLITE_READONLY"));
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn update_branch(&self, db: &str, branch: &str, update: BranchUpdate) -> Result<BranchInfo> {
        let target = BranchRef::new(db, branch)?;
        if update.sets_a_limit() {
            self.storage().require_limits(&self.store().find(&target).await?.record().engine, &update)?;
        }
        let change = self.storage().settings_change(&update, &target);
        // These mean nothing to a writer.
        let is_for_writer =
            BranchUpdate { protected: None, ttl: None, labels: Default::default(), ..update.clone() }
                != BranchUpdate::default();
        let branch = if is_for_writer {
            self.change_settings(&target, change).await?
        } else {
            self.store().catalog().update_settings(&target, change).await?
        };
        if update.keeps_warm() {
            self.warm_if_due(&branch);
        }
        if update.access == Some(Some(crate::Access::Blocked)) {
            // Its writer stops by itself, and this only waits for that.
            let _ = self.force_stop(db, target.branch.as_str()).await;
            return self.branch(db, target.branch.as_str()).await;
        }
        self.describe_changed(branch).await
    }

    /// Moves a branch to its parent's head, dropping its own writes, or with `at` back to a state in its own
    /// history. Its writer is fenced, and its children are not affected.
    ///
    /// To undo it within `history_retention`, reset to the LSN that was its head. It is applied once at most, and
    /// after a [retryable](Error::retryable) error it was not applied.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// # tokio_test::block_on(async {
    /// # let controller = dormouse::Controller::builder("memory://").build().await?;
    /// # controller.create_database("shop").await?;
    /// let shop = controller.start("shop", "main").await?;
    /// shop.sqlite().execute("CREATE TABLE orders AS SELECT 'tea' AS item", ()).await?;
    /// let before = controller.branch("shop", "main").await?.head_lsn;
    /// shop.sqlite().execute("DELETE FROM orders", ()).await?;
    ///
    /// controller.reset_branch("shop", "main", Some(dormouse::At::Lsn(before))).await?;
    /// assert_eq!(shop.sqlite().query::<String>("SELECT item FROM orders", ()).await?, ["tea"]);
    /// # Ok::<(), dormouse::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn reset_branch(&self, db: &str, branch: &str, at: Option<At>) -> Result<BranchInfo> {
        let allow = |record: &dormouse_store::BranchRecord| {
            self.storage().require(&record.engine, "reset", |can| can.reset)
        };
        let target = BranchRef::new(db, branch)?;
        let hold = if at.is_none() { self.hold_parent(&target).await? } else { None };
        let branch =
            self.store().catalog().reset_branch(&target, at, self.0.reconciler.hooks(), allow).await?;
        drop(hold);
        // The reset has taken effect, so no error may invite a retry.
        self.describe_changed(branch).await.map_err(|cause| {
            let message = format!("{target} was reset, but could not be read afterwards: {cause}");
            Error::new(ErrorCode::OutcomeUnknown, message).with_source(cause)
        })
    }

    /// If the branch or its parent cannot be found, the reset says why.
    async fn hold_parent(&self, target: &BranchRef) -> Result<Option<UnloggedHold>> {
        let find = async |target: &BranchRef| match self.store().find(target).await {
            Err(error) if error.retryable() => Err(Error::from(error)),
            found => Ok(found.ok()),
        };
        let branch = find(target).await?.filter(|branch| branch.record().engine == "postgres");
        let Some(parent) = branch.and_then(|branch| branch.record().parent.clone()) else { return Ok(None) };
        let Some(parent) = find(&target.sibling(parent.branch)).await? else { return Ok(None) };
        let (_, hold) = self.storage().hold_unlogged(parent).await?;
        Ok(hold)
    }

    /// Deletes a branch. One that has children is refused, unless `cascade` takes them too. Writers are
    /// fenced, on any host, and the names are free on return. They can be [undeleted](Self::undelete) for `history_retention`.
    ///
    /// If the future is dropped, the branch is either untouched, or hidden and then removed by a sweep.
    pub async fn delete_branch(&self, db: &str, branch: &str, cascade: bool) -> Result<()> {
        self.delete_branch_if(&BranchRef::new(db, branch)?, cascade, &|_| Ok(())).await
    }

    #[boxed]
    pub(crate) async fn delete_branch_if(
        &self,
        target: &BranchRef,
        cascade: bool,
        allow: &(dyn Fn(&Branch) -> Result<()> + Sync),
    ) -> Result<()> {
        Ok(self.store().catalog().delete_branch_if(target, cascade, self.0.reconciler.hooks(), allow).await?)
    }

    /// Wakes a branch whose settings want it awake now. A failure shows in its status.
    pub(super) fn warm_if_due(&self, branch: &Branch) {
        if branch.record().settings.kept_warm_for(self.store().env().now()).is_some() {
            // The wake goes on without a waiter.
            drop(self.supervisor().prewarm(branch.target()));
        }
    }

    async fn describe_changed(&self, branch: Branch) -> Result<BranchInfo> {
        self.schedule_due_work(&branch);
        Ok(BranchInfo::new(&self.store().catalog().summarize(branch).await?))
    }
}
