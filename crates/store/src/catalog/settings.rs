//! Changing a branch's settings.

use std::time::Duration;

use dormouse_core::{BranchRef, Epoch, Error as Refusal, ErrorCode};

use crate::catalog::Catalog;
use crate::io::{TimelineId, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Change, Settings, Stored};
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
        if let Some(due) = wanted.expires_at {
            // Never in the past, where a sweep could use it up before the change has landed.
            self.schedule.add(target, due.max(self.env.now().plus(Duration::from_secs(1)))).await?;
        }
        let id = branch.record().id;
        let apply = |stored: &Stored<BranchRecord>| match stored
            .value
            .as_ref()
            .filter(|record| record.id == id && !record.deleting)
        {
            Some(record) if changed(record)? == record.settings => Ok(Change::Keep),
            Some(record) => Ok(Change::Set(BranchRecord { settings: changed(record)?, ..record.clone() })),
            None => Err(Error::NoBranch(target.clone())),
        };
        let stored = self
            .schedule
            .with_prewarm_timers(target, &wanted, self.records.update(branch.stored, apply))
            .await?;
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
        let apply = |stored: &Stored<BranchRecord>| {
            let is_ours = |record: &&BranchRecord| record.timeline == timeline && record.epoch == epoch;
            let old = stored.value.as_ref().filter(is_ours).ok_or_else(|| Error::Fenced(target.clone()))?;
            let mut new = old.clone();
            change(&mut new.settings);
            Ok(if new.settings == old.settings { Change::Keep } else { Change::Set(new) })
        };
        self.records.update(self.records.load(paths::branch(target)).await?, apply).await.map(drop)
    }
}

pub(crate) fn refuse_if_protected(target: &BranchRef, record: &BranchRecord) -> Result<()> {
    if !record.settings.protected {
        return Ok(());
    }
    let message = format!("{target} is protected; set protected to false first");
    Err(Refusal::new(ErrorCode::Protected, message).into())
}
