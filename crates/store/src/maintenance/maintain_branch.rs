//! A look at one branch, to do what has fallen due and to note when the next look is.

use std::time::Duration;

use dormouse_core::{BranchRef, Id, Timestamp};

use crate::catalog::{Acquired, Hooks};
use crate::conflict::Purpose;
use crate::io::paths;
use crate::lease::Claim;
use crate::maintenance::Maintenance;
use crate::record::{Branch, BranchExt, BranchRecord, Change, Stored};
use crate::timeline::{Compaction, layer};
use crate::{Error, Result};

/// The lease that is taken to compact a Cold branch. It keeps out only other compactions.
const COMPACT_TTL: Duration = Duration::from_secs(60);

impl Maintenance {
    /// Deletes a branch that is past its `ttl`, and says whether it was. With children it stays, and the delete of each
    /// brings a sweep back to it.
    pub(super) async fn delete_if_expired(&self, branch: &Branch, hooks: &dyn Hooks) -> Result<bool> {
        let now = self.env.now();
        let expired = |record: &BranchRecord| {
            record.settings.expires_at.is_some_and(|at| at <= now) && !record.settings.protected
        };
        if !expired(branch.record()) || !self.catalog.children(branch, false).await?.is_empty() {
            return Ok(false);
        }
        self.catalog.delete_if(branch.clone(), false, None, hooks, |record| Ok(expired(record))).await?;
        Ok(true)
    }

    /// Does what has fallen due for one branch, and schedules the next look at it.
    ///
    /// `database` is the id of the live database of that name, as of before this call.
    pub(crate) async fn maintain_branch(
        &self,
        target: BranchRef,
        database: Option<Id>,
        hooks: &dyn Hooks,
        thorough: bool,
    ) -> Result<()> {
        let stored = self.records.load(paths::branch(&target)).await?;
        let Some(branch) = Branch::of(&target, self.forget_expired_deletes(&target, stored).await?) else {
            return Ok(());
        };
        let record = branch.record();
        let now = self.env.now();
        let is_half_done = record.importing || record.deleting;
        let is_importing = record.importing && !self.leases.free_in(record.lease.as_ref()).await?.is_zero();
        if is_importing || (is_half_done && !thorough && !hooks.is_orphan(record.id)) {
            return self.schedule.add(&target, self.schedule.soon()).await;
        }
        if record.importing {
            // If the importer was only slow, one of the two swaps loses.
            return self.records.swap(&branch.stored, None).await.map(drop);
        }
        if Some(record.database) != database {
            return if target.branch.is_main() {
                self.catalog.ensure_database_record(&target.db).await.map(drop)
            } else {
                self.catalog.delete_if_orphaned(branch).await
            };
        }
        if record.deleting {
            return self.catalog.finish_deleting(branch, hooks).await;
        }
        if self.delete_if_expired(&branch, hooks).await? {
            return Ok(());
        }

        let (branch, past_expires) = self.forget_expired_past(branch).await?;
        let record = branch.record();
        let retention = self.timelines.retention_of(&record.settings.tuning);
        let cutoff = self.timelines.history_cutoff(retention);
        let own = || record.manifest.layers.iter().filter(|layer| layer.extent.home.branch == target.branch);
        // A branch that is at rest is looked at again only if its history will be worth dropping.
        let opened = match own().any(|layer| record.clean || layer.last.time <= cutoff) {
            true => self.timelines.open_layers(&target.db, &record.manifest.layers).await,
            false => Ok(Vec::new()),
        };
        let opened = self.catalog.unless_changed(&branch, opened).await?.unwrap_or_default();
        let is_wasteful_at = |cutoff| layer::wasteful(&opened, &target.branch, cutoff).is_some();
        let newest = own().next().map(|newest| newest.last.time);
        let history_expires =
            newest.filter(|time| *time > cutoff && (!record.clean || is_wasteful_at(*time)));
        // Many looks then ask for the same next one.
        let step = self.schedule.gc_delay.max(retention / 24);
        let retained = [past_expires, history_expires]
            .into_iter()
            .flatten()
            .map(|time| time.plus(retention).round_up(step));
        if let Some(due) = retained.chain(record.settings.expires_at.filter(|at| *at > now)).min() {
            self.schedule.add(&target, due).await?;
        }

        // Whoever gives one branch its own retention, and then asks for GC, wants all that has expired to be gone.
        let is_strict = thorough && record.settings.tuning.history_retention_ms.is_some();
        let has_expired = layer::with_any_expired(&record.manifest, &target.branch, cutoff).is_some();
        let wasteful = is_wasteful_at(cutoff) || (is_strict && has_expired);
        let is_held = !self.leases.free_in(record.lease.as_ref()).await?.is_zero();
        match record.lease.as_ref().filter(|_| is_held) {
            None => self.compact_cold(branch, wasteful).await,
            Some(lease) => {
                let is_here = lease.purpose == Purpose::Serve && lease.holder == self.leases.holder();
                if wasteful && !is_here {
                    // Its holder may be out of reach. By the next look it may be Cold.
                    self.schedule.add(&target, self.schedule.soon().round_up(step)).await?;
                }
                if lease.purpose == Purpose::Serve && (thorough || wasteful) {
                    hooks.compact(&target, lease.endpoint.as_deref()).await?;
                }
                Ok(())
            }
        }
    }

    /// Gives up the name's deleted branches whose time has run out, and schedules a look for the next.
    async fn forget_expired_deletes(
        &self,
        target: &BranchRef,
        stored: Stored<BranchRecord>,
    ) -> Result<Stored<BranchRecord>> {
        let has_never_been_deleted =
            |record: &BranchRecord| record.timeline.born == 1 && record.earlier_lives.is_empty();
        if stored.value.as_ref().is_some_and(has_never_been_deleted) {
            return Ok(stored);
        }
        let stored =
            self.catalog.forget_deleted(target, stored, &|entry| self.catalog.has_expired(entry)).await?;
        if let Some(due) = stored.deleted.iter().map(|entry| self.catalog.expiry_of(entry)).min() {
            self.schedule.add(target, due.round_up(self.schedule.gc_delay)).await?;
        }
        Ok(stored)
    }

    /// Stops keeping the timelines whose resets are older than `history_retention`. Also gives the time
    /// of the oldest reset that can still be undone.
    async fn forget_expired_past(&self, branch: Branch) -> Result<(Branch, Option<Timestamp>)> {
        let record = branch.record();
        let cutoff = self.timelines.history_cutoff(self.timelines.retention_of(&record.settings.tuning));
        let past = self.timelines.past(&branch).await;
        let past = self.catalog.unless_changed(&branch, past).await?.unwrap_or_default();
        let kept = past.iter().take_while(|former| former.ended_at > cutoff).count();
        let oldest_kept = past[..kept].last();
        let ended_at = oldest_kept.map(|former| former.ended_at);
        if kept == past.len() {
            return Ok((branch, ended_at));
        }
        let timeline = oldest_kept.map_or(record.timeline, |former| former.history.timeline);
        // `timeline` is the oldest that stays.
        let forget = |stored: &Stored<BranchRecord>| {
            let keeping = stored
                .value
                .clone()
                .filter(|new| new.id == record.id && new.kept_from.is_some_and(|from| from < timeline.born));
            let kept_from = |new: &BranchRecord| (new.timeline != timeline).then_some(timeline.born);
            Ok(keeping
                .map_or(Change::Keep, |new| Change::Set(BranchRecord { kept_from: kept_from(&new), ..new })))
        };
        let stored = self.records.update(branch.stored.clone(), forget).await?;
        Ok((
            Branch::of(branch.target(), stored).filter(|new| new.record().id == record.id).unwrap_or(branch),
            ended_at,
        ))
    }

    /// Takes the lease of a branch that has no writer, if there is a log to flush or layers to merge.
    /// A client's wake takes the lease back at once, and then this comes to nothing.
    async fn compact_cold(&self, branch: Branch, wasteful: bool) -> Result<()> {
        let compact = async {
            let record = branch.record();
            let layers = &branch.record().manifest.layers;
            let has_written =
                layers.first().is_some_and(|newest| newest.extent.home.timeline == record.timeline);
            let has_merge = layer::tiered(layers, &branch.target().branch).is_some();
            let worth_it = !record.clean || (has_written && has_merge) || wasteful;
            if !worth_it {
                return Ok(());
            }
            let Acquired { lease: mut held, mut timeline, .. } =
                self.catalog.acquire(branch.clone(), &Claim::new(Purpose::Compact, COMPACT_TTL)).await?;
            let work = async {
                let flushed = timeline.flush();
                let has_written = has_written || flushed.is_some();
                if let Some(job) = flushed {
                    timeline.install(job.run().await?);
                }
                for compaction in
                    [Compaction::Expired].into_iter().chain(has_written.then_some(Compaction::Tiered))
                {
                    if let Some(job) = timeline.merge(compaction) {
                        timeline.install(job.run().await?);
                    }
                }
                // A merge has moved the blocks that the hot set has copies of.
                if let Some(job) = timeline.hot_set()
                    && let Ok(built) = job.run().await
                {
                    timeline.install(built);
                }
                Ok(())
            };
            match held.keep_alive(work).await {
                Ok(()) => held.release(Some(&timeline.publication()), true).await,
                Err(error) => Err(held.release_after(error).await),
            }
        };
        match compact.await {
            Err(Error::Held(_) | Error::Fenced(_)) => Ok(()),
            compacted => self.catalog.unless_changed(&branch, compacted).await.map(drop),
        }
    }
}
