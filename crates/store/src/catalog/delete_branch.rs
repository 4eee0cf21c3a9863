//! Deleting a branch.
//!
//! A delete first marks its record. From then on it cannot be refused or undone, and anyone who finds the
//! mark finishes it: the writer is fenced, and the record becomes a tombstone. GC takes the data later.

use dormouse_core::{BranchRef, Error as Refusal, ErrorCode, boxed};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use crate::catalog::settings::refuse_if_protected;
use crate::catalog::{Catalog, Found, Hooks, NoHooks};
use crate::io::{FAN_OUT, Home, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Change, DatabaseRecord, MAX_RACES, Stored};
use crate::schedule::{Notice, Timer};
use crate::{Error, Result};

/// How many children an error names.
const NAMED_CHILDREN: usize = 5;

impl Catalog {
    /// Deletes a branch, and with `cascade` all that were made from it. Their writers are fenced, and their
    /// names are free when this returns. If it is cut short, a sweep finishes it.
    #[boxed]
    pub async fn delete_branch(&self, target: &BranchRef, cascade: bool, hooks: &dyn Hooks) -> Result<()> {
        self.delete_branch_if(target, cascade, hooks, |_| Ok(())).await
    }

    /// The same, unless `allow` refuses the branch or one of its descendants.
    pub async fn delete_branch_if(
        &self,
        target: &BranchRef,
        cascade: bool,
        hooks: &dyn Hooks,
        allow: impl Fn(&Branch) -> Result<(), Refusal>,
    ) -> Result<()> {
        let branch = match self.lookup(target).await? {
            Found::Ready(branch) => branch,
            Found::Deleting(branch) if branch.record().deleting => {
                return self.finish_deleting(branch, hooks).await;
            }
            Found::Creating(_) | Found::Deleting(_) => {
                return Err(Error::NoDatabase(target.db.clone()));
            }
        };
        if target.branch.is_main() {
            let message = format!("{target} cannot be deleted by itself; delete its database");
            return Err(Refusal::new(ErrorCode::Protected, message).into());
        }
        allow(&branch)?;
        refuse_if_protected(target, branch.record())?;
        let mut descendants = self.children(&branch, false).await?;
        if !cascade && !descendants.is_empty() {
            return Err(has_children(target, &descendants));
        }
        while let Some(descendant) = descendants.pop() {
            allow(&descendant)?;
            refuse_if_protected(descendant.target(), descendant.record())?;
            descendants.extend(self.children(&descendant, false).await?);
        }
        self.delete_if(branch, cascade, hooks, |record| refuse_if_protected(target, record).map(|()| true))
            .await
    }

    /// Marks the branch as deleting if `wanted` still says so at the CAS, and then finishes the delete.
    pub(crate) async fn delete_if(
        &self,
        branch: Branch,
        cascade: bool,
        hooks: &dyn Hooks,
        wanted: impl Fn(&BranchRecord) -> Result<bool>,
    ) -> Result<()> {
        let target = branch.target().clone();
        let id = branch.record().id;
        self.schedule.add(&target, self.schedule.soon()).await?;
        let mark = |stored: &Stored<BranchRecord>| match stored
            .value
            .as_ref()
            .filter(|record| record.id == id && !record.deleting)
        {
            Some(record) if wanted(record)? => {
                Ok(Change::Set(BranchRecord { deleting: true, cascade, ..record.clone() }))
            }
            _ => Ok(Change::Keep),
        };
        match Branch::of(&target, self.records.update(branch.stored, mark).await?) {
            Some(marked) if marked.record().id == id && marked.record().deleting => {
                self.finish_deleting(marked, hooks).await
            }
            _ => Ok(()),
        }
    }

    /// Finishes the delete of a branch that is marked. Its children go first, so that a crash orphans none.
    pub(crate) fn finish_deleting<'a>(
        &'a self,
        branch: Branch,
        hooks: &'a dyn Hooks,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            // Depth first, with a stack of our own, since branches nest to any depth.
            let mut stack = vec![branch];
            while let Some(branch) = stack.pop() {
                let children =
                    if branch.record().cascade { self.children(&branch, true).await? } else { Vec::new() };
                let marked: Vec<Branch> = stream::iter(children)
                    .map(|child| self.delete_or_mark_child(child, hooks))
                    .buffered(FAN_OUT)
                    .try_filter_map(async |marked| Ok(marked))
                    .try_collect()
                    .await?;
                if marked.is_empty() {
                    self.tombstone(branch, hooks).await?;
                } else {
                    stack.push(branch);
                    stack.extend(marked);
                }
            }
            Ok(())
        }
        .boxed()
    }

    /// Takes a child into a cascade. It is returned if it has children of its own. One that was protected
    /// after the cascade began is left, with no parent.
    async fn delete_or_mark_child(&self, child: Branch, hooks: &dyn Hooks) -> Result<Option<Branch>> {
        let target = child.target().clone();
        let id = child.record().id;
        let mark = |stored: &Stored<BranchRecord>| {
            let unmarked = stored
                .value
                .clone()
                .filter(|record| record.id == id && !record.cascade && !record.settings.protected);
            Ok(unmarked.map_or(Change::Keep, |record| {
                Change::Set(BranchRecord { deleting: true, cascade: true, ..record })
            }))
        };
        let marked = Branch::of(&target, self.records.update(child.stored, mark).await?);
        let Some(marked) = marked.filter(|marked| marked.record().id == id && marked.record().cascade) else {
            return Ok(None);
        };
        let children = self.children(&marked, true).await?;
        if children.iter().all(|child| child.record().settings.protected && !child.record().cascade) {
            return self.tombstone(marked, hooks).await.map(|()| None);
        }
        Ok(Some(marked))
    }

    /// The live branches that were made from `parent`. For a parent that is marked, `settle` also stops
    /// those that are still being made, and includes those that are being deleted.
    #[boxed]
    pub(crate) async fn children(&self, parent: &Branch, settle: bool) -> Result<Vec<Branch>> {
        let target = parent.target();
        let pins = self.timelines.list_pins(&paths::branch_pins(target)).await?;
        let mut homes: Vec<_> = pins
            .iter()
            .filter_map(|pin| pin.child().cloned())
            .filter(|home| home.branch != target.branch)
            .collect();
        // For each name, the latest timeline: settling that settles the earlier ones.
        homes.sort_by(|a, b| b.cmp(a));
        homes.dedup_by(|a, b| a.branch == b.branch);
        let read = |home: Home| async move {
            let child = target.sibling(home.branch.clone());
            let stored = if settle {
                self.settle_creation(&target.db, &home).await?
            } else {
                self.records.load(paths::branch(&child)).await?
            };
            Ok(Branch::of(&child, stored).filter(|child| {
                let record = child.record();
                record.parent.as_ref().is_some_and(|of| of.id == parent.record().id)
                    && (settle || !record.deleting)
            }))
        };
        let children = stream::iter(homes.into_iter().rev()).map(read).buffered(FAN_OUT);
        children.try_filter_map(async |child| Ok(child)).try_collect().await
    }

    /// Fences a branch that is certain to go, makes its record a tombstone, and tells its engine.
    #[boxed]
    pub(super) async fn tombstone(&self, mut branch: Branch, hooks: &dyn Hooks) -> Result<()> {
        let target = branch.target().clone();
        let BranchRecord { id, engine, mut timeline, parent, .. } = branch.record().clone();
        let notice = Notice { id, engine };
        let post = async |timeline| {
            let timer = Timer { notice: Some(timeline), ..Timer::new(&target, self.schedule.soon()) };
            self.schedule.post_notice(&timer, &notice).await.map(|()| timer.key())
        };
        let mut posted = vec![post(timeline).await?];
        let mut races = 0..MAX_RACES;
        loop {
            let stored = match self.fence_writer(branch, hooks, true).await? {
                Some(fenced) if fenced.branch.record().timeline == timeline => {
                    fenced.branch.log_last_usage();
                    self.records.swap(&fenced.branch.stored, None).await?.latest()
                }
                _ => self.records.load(paths::branch(&target)).await?,
            };
            let Some(still) = Branch::of(&target, stored).filter(|still| still.record().id == id) else {
                break;
            };
            races.next().ok_or_else(|| Error::Contended(still.stored.key.to_string()))?;
            if still.record().timeline != timeline {
                timeline = still.record().timeline;
                posted.push(post(timeline).await?);
            }
            branch = still;
        }
        hooks.evict(&target, timeline, None).await;
        // A parent whose ttl has run out waits for its last child.
        let due = self.schedule.soon();
        let schedule_parent = async {
            match parent.filter(|parent| !parent.branch.is_main()) {
                Some(parent) => self.schedule.add(&target.sibling(parent.branch), due).await,
                None => Ok(()),
            }
        };
        // If any of this fails, the notice stays, and a sweep does it all.
        let scheduled = tokio::try_join!(self.schedule.add(&target, due), schedule_parent);
        if hooks.deleted(&target, timeline, &notice.engine).await.is_ok() && scheduled.is_ok() {
            let _ = self.objects.delete(&posted).await;
        }
        Ok(())
    }

    /// Removes a branch that outlived its database, because it was made as that was being deleted.
    pub(crate) async fn delete_if_orphaned(&self, branch: Branch) -> Result<()> {
        // Read after the branch, so a database that the branch belongs to is seen.
        let database = self.records.load::<DatabaseRecord>(paths::database(&branch.target().db)).await?;
        match database.value {
            Some(database) if database.id == branch.record().database => Ok(()),
            None if database.revision == 0 => Err(Error::missing(database.key)),
            _ => self.tombstone(branch, &NoHooks).await,
        }
    }
}

fn has_children(target: &BranchRef, children: &[Branch]) -> Error {
    let mut names: Vec<String> =
        children.iter().take(NAMED_CHILDREN).map(|child| child.target().branch.to_string()).collect();
    if children.len() > NAMED_CHILDREN {
        names.push(format!("{} more", children.len() - NAMED_CHILDREN));
    }
    let message =
        format!("{target} has children ({}); delete them first, or use `cascade`", names.join(", "));
    Refusal::new(ErrorCode::HasChildren, message).into()
}
