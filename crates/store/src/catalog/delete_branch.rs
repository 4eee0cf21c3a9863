//! Deleting a branch.
//!
//! A delete first marks its record. From then on it cannot be refused or called off, and anyone who finds the
//! mark finishes it: the writer is fenced, and the record becomes a tombstone. That keeps the branch for an undelete,
//! and GC takes the data once it no longer does.

use std::collections::{BTreeMap, BTreeSet};

use dormouse_core::{BranchName, BranchRef, Error as Refusal, ErrorCode, Id, boxed};
use futures::{StreamExt, TryStreamExt, stream};

use crate::catalog::settings::refuse_if_protected;
use crate::catalog::{Catalog, Found, Hooks, NoHooks};
use crate::io::{FAN_OUT, Home, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Change, DatabaseRecord, Deletion, Stored};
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
        if cascade {
            for descendant in self.descendants(&branch).await? {
                allow(&descendant)?;
                refuse_if_protected(descendant.target(), descendant.record())?;
            }
        } else {
            let children = self.children(&branch, false).await?;
            if !children.is_empty() {
                return Err(has_children(target, &children));
            }
        }
        let deletion = self.new_deletion(branch.record(), hooks);
        let is_wanted = |record: &BranchRecord| refuse_if_protected(target, record).map(|()| true);
        self.delete_if(branch, cascade, deletion, hooks, is_wanted).await
    }

    /// For a delete that names `root`, unless nothing of it can be kept.
    pub(super) fn new_deletion(&self, root: &BranchRecord, hooks: &dyn Hooks) -> Option<Deletion> {
        hooks.can_undelete(&root.engine).then(|| Deletion {
            root: root.id,
            at: self.env.now(),
            retention_ms: None,
        })
    }

    /// Marks the branch as deleting if `wanted` still says so at the CAS, and then finishes the delete. With no
    /// `deletion` it is not kept.
    pub(crate) async fn delete_if(
        &self,
        branch: Branch,
        cascade: bool,
        deletion: Option<Deletion>,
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
                Ok(Change::Set(BranchRecord { deleting: true, cascade, deletion, ..record.clone() }))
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
    #[boxed]
    pub(crate) async fn finish_deleting(&self, branch: Branch, hooks: &dyn Hooks) -> Result<()> {
        let mut generations = Vec::new();
        let mut marked = vec![branch];
        while !marked.is_empty() {
            let cascading: Vec<Branch> = marked.iter().filter(|it| it.record().cascade).cloned().collect();
            let children_of = |parent: Branch| async move {
                let children = self.children(&parent, true).await?.into_iter();
                Ok::<_, Error>(Vec::from_iter(children.map(|child| (child, parent.record().deletion))))
            };
            let children: Vec<(Branch, Option<Deletion>)> =
                stream::iter(cascading).map(children_of).buffered(FAN_OUT).try_concat().await?;
            generations.push(marked);
            marked = stream::iter(children)
                .map(|(child, deletion)| self.mark_child(child, deletion))
                .buffered(FAN_OUT)
                .try_filter_map(async |marked| Ok(marked))
                .try_collect()
                .await?;
        }
        generations.reverse();
        self.tombstone_in_order(generations, None, hooks).await
    }

    /// Takes a child into a cascade. One that was protected after the cascade began is left, with no parent.
    async fn mark_child(&self, child: Branch, deletion: Option<Deletion>) -> Result<Option<Branch>> {
        let target = child.target().clone();
        let id = child.record().id;
        let mark = |stored: &Stored<BranchRecord>| {
            let unmarked = stored
                .value
                .clone()
                .filter(|record| record.id == id && !record.cascade && !record.settings.protected);
            Ok(unmarked.map_or(Change::Keep, |record| {
                let deletion = if record.deleting { record.deletion } else { deletion };
                Change::Set(BranchRecord { deleting: true, cascade: true, deletion, ..record })
            }))
        };
        let marked = Branch::of(&target, self.records.update(child.stored, mark).await?);
        Ok(marked.filter(|marked| marked.record().id == id && marked.record().cascade))
    }

    /// The live branches that a cascade from `root` would take. It costs two round trips at any depth.
    async fn descendants(&self, root: &Branch) -> Result<Vec<Branch>> {
        let target = root.target();
        let mut pinned_by: BTreeMap<BranchName, BTreeSet<BranchName>> = BTreeMap::new();
        for pin in self.timelines.list_pins(&paths::pins(&target.db)).await? {
            let child = pin.child().map(|child| child.branch.clone());
            pinned_by.entry(pin.under.branch).or_default().extend(child);
        }
        // A pin may be left from an earlier branch of the same name, so the records decide.
        let names = reachable(pinned_by, target.branch.clone(), BranchName::clone);
        let read = |name: BranchName| async move { self.records.branch(&target.sibling(name)).await };
        let names: BTreeSet<BranchName> = names.into_iter().collect();
        let found: Vec<Option<Branch>> =
            stream::iter(names).map(read).buffered(FAN_OUT).try_collect().await?;
        let mut children: BTreeMap<Id, Vec<Branch>> = BTreeMap::new();
        for branch in found.into_iter().flatten().filter(|branch| !branch.record().deleting) {
            if let Some(parent) = &branch.record().parent {
                children.entry(parent.id).or_default().push(branch);
            }
        }
        Ok(reachable(children, root.record().id, |branch| branch.record().id))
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

/// All that lies below `root`, given the children of each key.
fn reachable<K: Ord, C: IntoIterator>(
    mut children: BTreeMap<K, C>,
    root: K,
    key: impl Fn(&C::Item) -> K,
) -> Vec<C::Item> {
    let mut reached = Vec::new();
    let mut unvisited = vec![root];
    while let Some(parent) = unvisited.pop() {
        for child in children.remove(&parent).into_iter().flatten() {
            unvisited.push(key(&child));
            reached.push(child);
        }
    }
    reached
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
