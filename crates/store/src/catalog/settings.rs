//! Changing a branch's settings.

use std::time::Duration;

use dormouse_core::{BranchRef, Epoch, Error as Refusal, ErrorCode};

use crate::catalog::Catalog;
use crate::io::{TimelineId, paths};
use crate::record::{Branch, BranchExt, BranchRecord, MAX_RACES, MigrationMark, Settings, Stored, Swap};
use crate::{Error, Result};

impl Catalog {
    /// Changes a branch's settings. Its writer, if it has one, is not disturbed.
    pub async fn update_settings(
        &self,
        target: &BranchRef,
        change: impl Fn(&mut Settings) -> Result<(), Refusal>,
    ) -> Result<Branch> {
        let branch = self.find(target).await?;
        let changed = |record: &BranchRecord| {
            let mut settings = record.settings.clone();
            change(&mut settings).map(|()| settings)
        };
        let wanted = changed(branch.record())?;
        wanted.check_for(target)?;
        if wanted.tuning.history_retention_ms != branch.record().settings.tuning.history_retention_ms {
            self.schedule.add(target, self.schedule.soon()).await?;
        }
        if let Some(due) = wanted.expires_at {
            // Never in the past, where a sweep could use it up before the change has landed.
            self.schedule.add(target, due.max(self.env.now().plus(Duration::from_secs(1)))).await?;
        }
        let id = branch.record().id;
        let apply = |record: Option<&BranchRecord>| match record {
            Some(record) if record.id == id && !record.deleting => Ok(changed(record)?),
            _ => Err(Error::NoBranch(target.clone())),
        };
        let write = self.write_settings(branch.stored, apply);
        let stored = self.schedule.with_prewarm_timers(target, &wanted, write).await?;
        Branch::of(target, stored).ok_or_else(|| Error::NoBranch(target.clone()))
    }

    /// Changes settings that follow from a branch's data, for the writer that has `timeline` and `epoch`. As with
    /// all that a writer puts in the record, one that has been replaced changes nothing.
    pub async fn publish_settings(
        &self,
        target: &BranchRef,
        timeline: TimelineId,
        epoch: Epoch,
        change: impl Fn(&mut Settings),
    ) -> Result<()> {
        let apply = |record: Option<&BranchRecord>| {
            let ours = record.filter(|record| record.timeline == timeline && record.epoch == epoch);
            let mut settings = ours.ok_or_else(|| Error::Fenced(target.clone()))?.settings.clone();
            change(&mut settings);
            Ok(settings)
        };
        self.write_settings(self.records.load(paths::branch(target)).await?, apply).await.map(drop)
    }

    /// Notes how far `timeline` has been migrated. If the branch has another by now, this changes nothing.
    pub async fn note_migration(
        &self,
        target: &BranchRef,
        timeline: TimelineId,
        mark: &MigrationMark,
    ) -> Result<()> {
        let apply = |record: Option<&BranchRecord>| {
            let record = record.ok_or_else(|| Error::NoBranch(target.clone()))?;
            let mut settings = record.settings.clone();
            if record.timeline == timeline {
                settings.migrated = Some(mark.clone());
            }
            Ok(settings)
        };
        // A cached record that has the mark already proves nothing, but the CAS proves any other.
        let cached = self.records.take_cached(target).filter(|cached| {
            cached.record().timeline == timeline && cached.record().settings.migrated.as_ref() != Some(mark)
        });
        let stored = match cached {
            Some(cached) => cached.stored,
            None => self.records.load(paths::branch(target)).await?,
        };
        self.write_settings(stored, apply).await.map(drop)
    }

    /// Gives the latest version of a record the settings that `wanted` makes of it, and lets its writer know.
    async fn write_settings(
        &self,
        mut stored: Stored<BranchRecord>,
        wanted: impl Fn(Option<&BranchRecord>) -> Result<Settings>,
    ) -> Result<Stored<BranchRecord>> {
        for attempt in 0..MAX_RACES {
            let settings = wanted(stored.value.as_ref())?;
            let Some(record) = stored.value.as_ref().filter(|record| record.settings != settings) else {
                return Ok(stored);
            };
            self.leases.notify_holder(record).await?;
            match self.records.swap(&stored, Some(BranchRecord { settings, ..record.clone() })).await? {
                Swap::Won(written) => return Ok(written),
                Swap::Lost(latest) => stored = latest,
            }
            if attempt >= 2 {
                self.pause_before_retry(attempt).await;
                stored = self.records.load(stored.key).await?;
            }
        }
        Err(Error::Contended(stored.key.to_string()))
    }
}

pub(crate) fn refuse_if_protected(target: &BranchRef, record: &BranchRecord) -> Result<()> {
    if !record.settings.protected {
        return Ok(());
    }
    let message = format!("{target} is protected; set protected to false first");
    Err(Refusal::new(ErrorCode::Protected, message).into())
}
