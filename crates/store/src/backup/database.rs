//! The backup of one database. For each branch, its objects come first, then its record, and last of all GC.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use dormouse_core::{BranchName, BranchRef, DatabaseName, Error as Refusal, ErrorCode, Id};
use futures::{StreamExt, TryStreamExt, stream};

use super::capture::{Capture, Needs};
use super::copier::{Copier, Transfer};
use super::run::{BackupOptions, BackupReport};
use crate::catalog::{Catalog, Hooks, Tokens};
use crate::io::{FAN_OUT, TimelineId, paths};
use crate::maintenance::Purge;
use crate::record::{
    Branch, BranchExt, BranchRecord, Change, CopiedState, Deleted, Deletion, MAX_RACES, Stored, Swap,
};
use crate::store::StoreExt;
use crate::{Error, Result};

/// What the copy sets aside stays until it is pruned.
const UNTIL_PRUNED_MS: u64 = 100 * 365 * 24 * 3_600_000;

pub(super) struct DatabaseBackup<'a> {
    transfer: &'a Transfer<'a>,
    options: &'a BackupOptions,
    from: &'a Catalog,
    to: &'a Catalog,
    db: DatabaseName,
    copier: Copier<'a>,
    report: BackupReport,
    /// The names whose records it has replaced.
    changed: BTreeSet<BranchName>,
}

/// A branch that the copy lacks, or has in another state.
struct Update {
    capture: Capture,
    needs: Needs,
}

/// What has to be done for one branch.
enum Step {
    Gone,
    Nothing,
    Copy(Box<Update>),
    LookAgain,
}

impl<'a> DatabaseBackup<'a> {
    pub async fn run(
        transfer: &'a Transfer<'a>,
        options: &'a BackupOptions,
        db: DatabaseName,
    ) -> Result<BackupReport> {
        let mut this = Self {
            transfer,
            options,
            from: transfer.from.catalog(),
            to: transfer.to.catalog(),
            copier: Copier::new(transfer, &db, &db, 0),
            db,
            report: BackupReport::default(),
            changed: BTreeSet::new(),
        };
        Box::pin(this.copy()).await?;
        if options.prune {
            Box::pin(this.prune_deleted()).await?;
        }
        // What a branch that failed has brought so far is left for the next run.
        if !this.changed.is_empty() && this.report.problems.is_empty() {
            Box::pin(transfer.to.maintenance().collect(&this.db, &this.changed)).await?;
        }
        Ok(this.report)
    }

    async fn copy(&mut self) -> Result<()> {
        let main = BranchRef::main(self.db.clone());
        for _ in 0..MAX_RACES {
            let (source, copy) = tokio::try_join!(self.from.find_untouched(&self.db), find(self.to, &main))?;
            let Some(source) = source else { return self.leave_database(copy).await };
            let mut database = source.record().database;
            match copy {
                // Its id stays, since the records of a database cannot all change at once.
                Some(copy) if copy.record().first_id() == source.record().first_id() => {
                    database = copy.record().database
                }
                Some(other) => self.set_database_aside(&other).await?,
                None => drop(self.to.vacant_main(&self.db).await?),
            }
            if self.copy_as(source.record().database, database).await? {
                self.report.databases = usize::from(self.report.problems.is_empty());
                return Ok(());
            }
        }
        Err(Error::Contended(paths::database(&self.db).to_string()))
    }

    /// Copies the source's database `of_source` to the copy's database `of_copy`. False if the source lost that meanwhile.
    async fn copy_as(&mut self, of_source: Id, of_copy: Id) -> Result<bool> {
        let main = BranchRef::main(self.db.clone());
        let (at_source, in_copy) = tokio::try_join!(
            self.from.records.branch_names(&self.db),
            self.to.records.branch_names(&self.db)
        )?;
        self.report.branches = 0;
        // The others would be orphans without it.
        if !self.copy_branches(vec![main.clone()], of_source, of_copy).await?.is_empty() {
            return Ok(false);
        }
        if !self.report.problems.is_empty() {
            return Ok(true);
        }
        if self.changed.contains(&main.branch) {
            self.to.ensure_database_record(&self.db).await?;
        }
        self.copy_tokens(of_source, of_copy).await?;
        let others =
            BTreeSet::from_iter(at_source.into_iter().chain(in_copy).filter(|target| *target != main));
        let gone = self.copy_branches(others.into_iter().collect(), of_source, of_copy).await?;
        if gone.is_empty() {
            return Ok(true);
        }
        // They may have gone with their database, and come back with it.
        if self.from.find_untouched(&self.db).await?.is_none_or(|main| main.record().database != of_source) {
            return Ok(false);
        }
        for target in gone {
            self.leave_branch(&target).await?;
        }
        Ok(true)
    }

    /// Brings these branches up to date, and gives those that the source does not have.
    async fn copy_branches(
        &mut self,
        mut pending: Vec<BranchRef>,
        of_source: Id,
        of_copy: Id,
    ) -> Result<Vec<BranchRef>> {
        let mut gone = Vec::new();
        for round in 0..MAX_RACES {
            self.from.pause_before_retry(round).await;
            let this = &*self;
            let look = |target: BranchRef| async move {
                (target.clone(), this.look_at(&target, of_source, of_copy).await)
            };
            let steps: Vec<_> =
                stream::iter(std::mem::take(&mut pending)).map(look).buffered(FAN_OUT).collect().await;
            let mut updates = Vec::new();
            for (target, step) in steps {
                match step {
                    Ok(Step::Gone) => gone.push(target),
                    Ok(Step::Nothing) => self.report.branches += 1,
                    Ok(Step::Copy(update)) => updates.push(*update),
                    Ok(Step::LookAgain) => pending.push(target),
                    Err(error) => self.note_failure(&target, error)?,
                }
            }
            if !updates.is_empty() {
                pending.extend(Box::pin(self.apply(updates)).await?);
            }
            if pending.is_empty() {
                return Ok(gone);
            }
        }
        for target in pending {
            self.note_failure(&target, Error::Contended(target.to_string()))?;
        }
        Ok(gone)
    }

    fn note_failure(&mut self, target: &BranchRef, error: Error) -> Result<()> {
        if matches!(error, Error::Unavailable { .. }) {
            return Err(error);
        }
        self.report.problems.push(format!("{target}: {error}"));
        Ok(())
    }

    async fn look_at(&self, target: &BranchRef, of_source: Id, of_copy: Id) -> Result<Step> {
        let (capture, (stored, kept)) =
            tokio::try_join!(self.from.capture(target), self.to.records.load_with_kept(target))?;
        let Some(mut capture) =
            capture.filter(|it| it.record.database == of_source && !it.record.settings.is_scratch)
        else {
            return Ok(Step::Gone);
        };
        let record = &mut capture.record;
        record.database = of_copy;
        // So that its database's record can follow it.
        record.fresh = true;
        record.copied = Some(CopiedState { timeline: record.timeline, lsn: record.manifest.flushed.lsn });
        let timeline = record.timeline;
        for kept in kept.iter().filter(|kept| kept.record.timeline == timeline) {
            record.start_above(&kept.record);
        }
        if let Some(earlier) = Branch::of(target, stored) {
            self.refuse_if_used(&earlier, record).await?;
            if earlier.record().timeline == timeline {
                record.start_after(earlier.record());
            }
            if earlier.record() == record {
                return Ok(Step::Nothing);
            }
        }
        match self.from.needs_of(&capture).await {
            Ok(needs) => Ok(Step::Copy(Box::new(Update { capture, needs }))),
            Err(error) if !error.retryable() && self.from.has_moved_on(&capture).await? => {
                Ok(Step::LookAgain)
            }
            Err(error) => Err(error),
        }
    }

    /// Refuses to replace a branch of the copy that is awake, or that has commits of its own.
    async fn refuse_if_used(&self, earlier: &Branch, new: &BranchRecord) -> Result<()> {
        let record = earlier.record();
        if !self.to.leases.free_in(record.lease.as_ref()).await?.is_zero() {
            let message = "it is awake in the copy; stop the server that has it, and try again";
            return Err(Refusal::new(ErrorCode::HeldElsewhere, message).into());
        }
        // Another branch of that name is set aside, with all that it has.
        if self.options.overwrite || record.first_id() != new.first_id() {
            return Ok(());
        }
        let lsn = self.to.timelines.present(earlier).await?.head.lsn;
        if record.copied != Some(CopiedState { timeline: record.timeline, lsn }) {
            let message = "it has been written to or reset in the copy, as any wake of PostgreSQL's does, so it was left; use \
                           `overwrite` to discard that";
            return Err(Refusal::new(ErrorCode::Protected, message).into());
        }
        Ok(())
    }

    /// Copies what the updates need, and publishes each that has all of that. Gives the branches to look at again.
    async fn apply(&mut self, updates: Vec<Update>) -> Result<Vec<BranchRef>> {
        self.make_room(&updates).await?;
        self.copier.refresh().await?;
        let layers = updates.iter().flat_map(|update| update.needs.layers.clone()).collect();
        let failures = self.copier.copy_layers(layers).await;
        let pins = BTreeSet::from_iter(self.to.timelines.list_pins(&paths::pins(&self.db)).await?);
        let (this, failures, pins) = (&*self, &failures, &pins);
        let finish = |mut update: Update| async move {
            let target = update.capture.source.target().clone();
            let failure = update.needs.layers.iter().find_map(|it| failures.get(&(it.extent.clone(), it.id)));
            update.needs.pins.retain(|name, _| !pins.contains(name));
            let outcome = match failure {
                None => this.publish(update).await.map(Some),
                Some(error) if error.retryable() => Err(error.clone()),
                Some(error) => match this.from.has_moved_on(&update.capture).await {
                    Ok(true) => Ok(None),
                    Ok(false) => Err(error.clone()),
                    Err(error) => Err(error),
                },
            };
            (target, outcome)
        };
        let outcomes: Vec<_> = stream::iter(updates).map(finish).buffered(FAN_OUT).collect().await;
        let mut again = Vec::new();
        for (target, outcome) in outcomes {
            match outcome {
                Ok(Some(is_set_aside)) => {
                    self.report.branches += 1;
                    self.report.set_aside.extend(is_set_aside.then(|| target.to_string()));
                    self.changed.insert(target.branch);
                }
                Ok(None) => again.push(target),
                Err(error) => self.note_failure(&target, error)?,
            }
        }
        Ok(again)
    }

    /// Lets each name have the timelines that are about to come, and notes the layers that the copy has already.
    async fn make_room(&mut self, updates: &[Update]) -> Result<()> {
        let mut revisions: BTreeMap<BranchName, u64> = BTreeMap::new();
        for Update { capture, needs } in updates {
            let own = (capture.source.target().branch.clone(), capture.record.timeline);
            for (name, timeline) in needs.latest_timelines(&capture.record).into_iter().chain([own]) {
                let revision = revisions.entry(name).or_default();
                *revision = timeline.born.max(*revision);
            }
        }
        let this = &*self;
        let raise = |(branch, revision): (BranchName, u64)| async move {
            let target = BranchRef { db: this.db.clone(), branch };
            let stored = this.transfer.raise_revision(paths::branch(&target), revision).await?;
            Ok::<_, Error>(stored.value.map(|record| record.manifest.layers).unwrap_or_default())
        };
        let layers: Vec<_> = stream::iter(revisions).map(raise).buffered(FAN_OUT).try_concat().await?;
        self.copier.sound.extend(layers.into_iter().map(|layer| (layer.extent, layer.id)));
        Ok(())
    }

    /// Writes the record of a branch whose layers are there. Says whether another branch of that name was set aside.
    async fn publish(&self, update: Update) -> Result<bool> {
        let Update { capture: Capture { source, mut record }, needs } = update;
        let target = source.target();
        if let Some(hot) = &record.manifest.hot
            && !self.copier.copy_hot_set(hot).await?
        {
            record.manifest.hot = None;
        }
        for (name, pin) in &needs.pins {
            self.to.timelines.put_pin(&self.db, name, pin).await?;
        }
        self.to.schedule.add_for_first_sweep(target, &record.settings).await?;

        let stored = self.to.records.load::<BranchRecord>(paths::branch(target)).await?;
        let mut set_aside = None;
        if let Some(earlier) = Branch::of(target, stored.clone()) {
            self.refuse_if_used(&earlier, &record).await?;
            if earlier.record().first_id() != record.first_id() {
                let entry = Deleted::new(&stored, earlier.record(), self.until_pruned(earlier.record()));
                self.to.records.put_copy(target, &entry, earlier.record()).await?;
                set_aside = Some(entry);
            } else if earlier.record().timeline == record.timeline {
                record.start_after(earlier.record());
            }
        }
        let is_set_aside = set_aside.is_some();
        let mut new = stored.next(Some(record)).keeping(set_aside);
        new.revision = new.revision.max(source.stored.revision);
        match self.to.records.swap_to(&stored, new).await? {
            Swap::Won(_) => Ok(is_set_aside),
            Swap::Lost(latest) => Err(Error::Contended(latest.key.to_string())),
        }
    }

    async fn copy_tokens(&self, of_source: Id, of_copy: Id) -> Result<()> {
        let key = paths::tokens(Some(&self.db));
        let (source, copy) =
            tokio::try_join!(self.from.records.load::<Tokens>(key.clone()), self.to.records.load(key))?;
        let mut wanted = source.value.filter(|tokens| tokens.database == of_source);
        if let Some(tokens) = &mut wanted {
            tokens.database = of_copy;
        }
        self.to.records.update(copy, replace_with(wanted)).await.map(drop)
    }

    fn until_pruned(&self, root: &BranchRecord) -> Deletion {
        Deletion { root: root.id, at: self.to.env.now(), retention_ms: Some(UNTIL_PRUNED_MS) }
    }

    async fn set_database_aside(&mut self, main: &Branch) -> Result<()> {
        self.report.set_aside.push(self.db.to_string());
        self.delete_database(Some(self.until_pruned(main.record()))).await
    }

    async fn delete_database(&mut self, deletion: Option<Deletion>) -> Result<()> {
        let names = self.to.records.branch_names(&self.db).await?;
        self.changed.extend(names.into_iter().map(|target| target.branch));
        let stored = self.to.records.load(paths::database(&self.db)).await?;
        self.to.mark_and_delete_database(&self.db, stored, deletion, &NoEngines).await
    }

    /// For a database that the source no longer has.
    async fn leave_database(&mut self, copy: Option<Branch>) -> Result<()> {
        match copy {
            Some(_) if self.options.prune => {
                self.report.pruned.push(self.db.to_string());
                self.delete_database(None).await
            }
            copy => {
                self.report.left.extend(copy.map(|_| self.db.to_string()));
                Ok(())
            }
        }
    }

    /// The same for a branch.
    async fn leave_branch(&mut self, target: &BranchRef) -> Result<()> {
        let Some(copy) = self.to.records.branch(target).await? else { return Ok(()) };
        if !self.options.prune {
            self.report.left.push(target.to_string());
            return Ok(());
        }
        self.to.delete_if(copy, false, None, &NoEngines, |_| Ok(true)).await?;
        self.report.pruned.push(target.to_string());
        self.changed.insert(target.branch.clone());
        Ok(())
    }

    /// Gives up what earlier runs have set aside.
    async fn prune_deleted(&mut self) -> Result<()> {
        let targets = self.to.names_with_copies(&paths::database_deleted(&self.db)).await?;
        let names = BTreeSet::from_iter(targets.into_iter().map(|target| target.branch));
        if !names.is_empty() {
            let purged = self.transfer.to.maintenance().purge(&self.db, &names, &Purge::All).await?;
            self.report.pruned.extend(purged.iter().map(|it| format!("an earlier {}", it.target)));
            self.report.set_aside.clear();
            self.changed.extend(names);
        }
        Ok(())
    }
}

async fn find(catalog: &Catalog, main: &BranchRef) -> Result<Option<Branch>> {
    match catalog.find(main).await {
        Err(Error::NoDatabase(_)) => Ok(None),
        found => found.map(Some),
    }
}

/// The change that leaves a list of tokens as `wanted`.
pub(super) fn replace_with(wanted: Option<Tokens>) -> impl Fn(&Stored<Tokens>) -> Result<Change<Tokens>> {
    move |stored| {
        Ok(match wanted.clone() {
            wanted if wanted == stored.value => Change::Keep,
            Some(tokens) => Change::Set(tokens),
            None => Change::Tombstone,
        })
    }
}

/// A copy has no writers. What an engine keeps elsewhere is the source's, so no engine may hear of a delete in the copy.
struct NoEngines;

#[async_trait]
impl Hooks for NoEngines {
    async fn evict(&self, _: &BranchRef, _: TimelineId, _: Option<&str>) {}

    async fn compact(&self, _: &BranchRef, _: Option<&str>) -> Result<(), Refusal> {
        Ok(())
    }

    async fn deleted(&self, _: &BranchRef, _: TimelineId, _: &str) -> Result<(), Refusal> {
        Ok(())
    }
}
