//! The end of a branch that is certain to go: its writer is fenced, its record becomes a tombstone, and its engine is told.

use dormouse_core::boxed;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::catalog::{Catalog, Hooks};
use crate::io::{FAN_OUT, paths};
use crate::record::{Branch, BranchExt, Deleted, Deletion, MAX_RACES};
use crate::schedule::{Notice, Timer};
use crate::{Error, Result};

/// A branch that is on its way out, as it was last seen.
struct Doomed {
    branch: Branch,
    /// The timers by which a sweep would finish this, and tell the engine.
    notices: Vec<Path>,
    /// That of its database, if the whole of that goes.
    deletion: Option<Deletion>,
    /// What would keep it, if the copy for that has been stored.
    copied: Option<Deleted>,
}

impl Catalog {
    /// Removes one branch.
    pub(super) async fn tombstone(&self, branch: Branch, hooks: &dyn Hooks) -> Result<()> {
        self.tombstone_in_order(vec![vec![branch]], None, hooks).await
    }

    /// Removes branches, each group only after the one before it. All else is done side by side, so a group of Cold
    /// branches adds one round trip. `deletion` is for those that have no mark of their own.
    #[boxed]
    pub(super) async fn tombstone_in_order(
        &self,
        groups: Vec<Vec<Branch>>,
        deletion: Option<Deletion>,
        hooks: &dyn Hooks,
    ) -> Result<()> {
        let sizes: Vec<usize> = groups.iter().map(Vec::len).collect();
        let doom = |branch: Branch| async move {
            // Any other record is about to change.
            let copy = async {
                if branch.record().clean { self.copy_record(&branch, deletion).await } else { Ok(None) }
            };
            let (notice, copied) = tokio::try_join!(self.post_delete_notice(&branch), copy)?;
            Ok::<_, Error>(Doomed { notices: vec![notice], deletion, copied, branch })
        };
        let branches: Vec<Branch> = groups.into_iter().flatten().collect();
        let mut doomed: Vec<Doomed> =
            stream::iter(branches).map(doom).buffered(FAN_OUT).try_collect().await?;
        let mut gone = Vec::new();
        for size in sizes {
            let group: Vec<Doomed> = doomed.drain(..size).collect();
            let replaced = stream::iter(group).map(|doomed| self.replace_with_tombstone(doomed, hooks));
            gone.extend(replaced.buffered(FAN_OUT).try_collect::<Vec<_>>().await?);
        }
        stream::iter(gone).map(|gone| self.tidy_after(gone, hooks)).buffered(FAN_OUT).collect::<()>().await;
        Ok(())
    }

    async fn post_delete_notice(&self, branch: &Branch) -> Result<Path> {
        let record = branch.record();
        let timer =
            Timer { notice: Some(record.timeline), ..Timer::new(branch.target(), self.schedule.soon()) };
        self.schedule.post_notice(&timer, &Notice { id: record.id, engine: record.engine.clone() }).await?;
        Ok(timer.key())
    }

    /// Stores a copy of the record, and gives the entry that keeps it. None if the branch is not to be kept.
    async fn copy_record(&self, branch: &Branch, deletion: Option<Deletion>) -> Result<Option<Deleted>> {
        let record = branch.record();
        let deletion = if record.deleting { record.deletion } else { deletion };
        let Some(deletion) = deletion.filter(|_| !record.settings.is_scratch) else { return Ok(None) };
        let entry = Deleted::new(&branch.stored, record, deletion);
        if entry.deletion.expires_at(self.timelines.history_retention()) == deletion.at {
            return Ok(None);
        }
        self.records.put_copy(branch.target(), &entry, record).await.map(|()| Some(entry))
    }

    async fn replace_with_tombstone(&self, mut doomed: Doomed, hooks: &dyn Hooks) -> Result<Doomed> {
        let target = doomed.branch.target().clone();
        let id = doomed.branch.record().id;
        for _ in 0..=MAX_RACES {
            let timeline = doomed.branch.record().timeline;
            let stored = match self.fence_writer(doomed.branch.clone(), hooks, true).await? {
                Some(fenced) if fenced.branch.record().timeline == timeline => {
                    fenced.branch.log_last_usage();
                    let old = &fenced.branch.stored;
                    let entry = match doomed.copied.take().filter(|copied| copied.revision == old.revision) {
                        Some(entry) => Some(entry),
                        None => self.copy_record(&fenced.branch, doomed.deletion).await?,
                    };
                    self.records.swap_to(old, old.next(None).keeping(entry)).await?.latest()
                }
                _ => self.records.load(paths::branch(&target)).await?,
            };
            let Some(still) = Branch::of(&target, stored).filter(|still| still.record().id == id) else {
                hooks.evict(&target, timeline, None).await;
                return Ok(doomed);
            };
            if still.record().timeline != timeline {
                doomed.notices.push(self.post_delete_notice(&still).await?);
            }
            doomed.branch = still;
        }
        Err(Error::Contended(paths::branch(&target).to_string()))
    }

    /// If any of this fails, the notice stays, and a sweep does it all.
    async fn tidy_after(&self, gone: Doomed, hooks: &dyn Hooks) {
        let target = gone.branch.target();
        let record = gone.branch.record();
        let due = self.schedule.soon();
        // A parent whose ttl has run out waits for its last child.
        let schedule_parent = async {
            match record.parent.as_ref().filter(|parent| !parent.branch.is_main()) {
                Some(parent) => self.schedule.add(&target.sibling(parent.branch.clone()), due).await,
                None => Ok(()),
            }
        };
        let scheduled = tokio::try_join!(self.schedule.add(target, due), schedule_parent);
        if hooks.deleted(target, record.timeline, &record.engine).await.is_ok() && scheduled.is_ok() {
            let _ = self.objects.delete(&gone.notices).await;
        }
    }
}
