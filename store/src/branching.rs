//! Making a branch, and changing its settings.
//!
//! A new timeline, here or in a reset, pins what it inherits, reads the source's record again to see that GC
//! cannot have missed the pin, and then is published by one CAS.

use std::time::Duration;

use dormouse_wire::{BranchName, BranchRef, Epoch, Error as Refusal, ErrorCode};

use crate::document::{Change, RACES, Stored};
use crate::history::{Former, State};
use crate::hot::HotRef;
use crate::keys::{self, Home};
use crate::pins::{Claimant, Pin, PinName};
use crate::{At, Branch, BranchRecord, Error, Initial, Parent, Point, Result, Settings, Store, TimelineId};

/// How long a new timeline waits for its source's writer to flush a long log, and how often it looks.
const FLUSH_PATIENCE: Duration = Duration::from_secs(3);
const FLUSH_POLL: Duration = Duration::from_millis(100);

#[doc(hidden)]
impl Store {
    /// Makes a branch of `parent`. It copies no data, takes no lease and wakes nothing.
    ///
    /// `allow` may refuse the parent. If its settings have an expiry, a [sweep](Self::sweep) removes the branch then.
    pub async fn create_branch(
        &self,
        parent: &BranchRef,
        name: &BranchName,
        at: At,
        initial: Initial<'_>,
        allow: impl Fn(&Branch) -> Result<(), Refusal>,
    ) -> Result<Branch> {
        let target = parent.sibling(name.clone());
        let (mut parent, mut old) =
            tokio::try_join!(self.find(parent), self.load::<BranchRecord>(keys::branch(&target)))?;
        let mut tried = Vec::new();
        let mut may_have_landed = false;
        for attempt in 0..RACES {
            allow(&parent)?;
            if let Some(taken) = Branch::of(&target, old.clone()) {
                match taken.record() {
                    record if tried.contains(&record.id) => return Ok(taken),
                    record if record.deleting && !name.is_main() => {
                        self.finish_deleting(taken, &crate::Unattended).await?
                    }
                    record if record.database != parent.record().database && !name.is_main() => {
                        self.bury_if_orphaned(taken).await?
                    }
                    _ => return Err(Error::AlreadyExists(target.to_string())),
                }
                (parent, old) =
                    tokio::try_join!(self.find(parent.target()), self.load(keys::branch(&target)))?;
                continue;
            }
            if may_have_landed {
                return Err(Error::overtaken_create(&target));
            }
            let (now, timeline) = (self.env().now(), self.new_timeline(&old));
            let settings = initial.settings_of(&target, Some(&parent.record().settings))?;
            // The hint finds the pin if we crash, and then the branch when it expires.
            let hint = self.hint(&target, self.soon().min(settings.expires_at.unwrap_or(self.soon())));
            let claimant = Claimant::Timeline(Home { branch: name.clone(), timeline });
            let is_new = self.refuse_if_lost(&target, old.revision);
            let (Some(state), (), ()) =
                tokio::try_join!(self.pin_state(&mut parent, at, claimant, None, attempt), hint, is_new)?
            else {
                self.pause_before_retry(attempt).await;
                continue;
            };
            let source = parent.record();
            let record = BranchRecord {
                parent: Some(Parent {
                    branch: parent.target().branch.clone(),
                    id: source.id,
                    lsn: state.lsn,
                    start: timeline,
                }),
                spelling: Some(initial.spelling_of(&target)),
                settings: settings.clone(),
                usage: crate::Tally::starting(state.lsn),
                manifest: state.manifest(Point { lsn: state.lsn, time: now }),
                source: Some(Home {
                    branch: parent.target().branch.clone(),
                    timeline: state.history.timeline,
                }),
                ..BranchRecord::new(source.database, self.env().id(), &source.engine, timeline, now)
            };
            tried.push(record.id);
            old = self.with_warming_hints(&target, &settings, self.swap(&old, Some(record))).await?.latest();
            may_have_landed = old.revision > timeline.born;
        }
        Err(Error::Contended(keys::branch(parent.target()).to_string()))
    }

    /// Pins the state `at` of `source` for `claimant`. None if the source changed meanwhile: then `source`
    /// is up to date, and another try needs another claimant.
    ///
    /// A first try waits for a long log to be flushed, since its heir would read all of it at every wake.
    pub(crate) async fn pin_state(
        &self,
        source: &mut Branch,
        at: At,
        claimant: Claimant,
        former: Option<Former>,
        attempt: u32,
    ) -> Result<Option<State>> {
        let located = async { self.locate(source, self.present(source).await?, at).await }.await;
        let Some(mut state) = self.unless_stale(source, located).await? else { return Ok(None) };
        if let Some(end) = state.long_log_end().filter(|_| attempt == 0 && self.live_writer(source).is_some())
        {
            return self.await_flush(source, end).await.map(|()| None);
        }
        let hot = state.history.hot.as_ref().map(HotRef::extent);
        let extents = state.layers().into_iter().map(|layer| layer.extent).chain(hot).collect();
        let name = PinName {
            under: Home { branch: source.target().branch.clone(), timeline: state.history.timeline },
            claimant,
        };
        self.put_pin(&source.target().db, &name, &Pin { created_at: self.env().now(), extents, former })
            .await?;

        // GC reads the record before it lists pins. So if the record still needs all this now that the
        // pin is there, a GC that finds it unneeded will find the pin too.
        let before = std::mem::replace(source, self.find(source.target()).await?);
        let (old, new) = (before.record(), source.record());
        let still_needed = if state.history.timeline == old.timeline {
            (new.timeline, &new.manifest.layers, new.manifest.floor)
                == (old.timeline, &old.manifest.layers, old.manifest.floor)
                && (new.clean || !old.clean)
        } else {
            new.id == old.id && new.keeps(state.history.timeline)
        };
        // One that was replaced meanwhile may be gone, and is not worth another try.
        state.history.hot.take_if(|hot| new.manifest.hot.as_ref() != Some(hot));
        Ok(still_needed.then_some(state))
    }

    /// Waits for a while until `branch`'s floor has reached `end`, and leaves it up to date.
    async fn await_flush(&self, branch: &mut Branch, end: u64) -> Result<()> {
        let (timeline, give_up_at) = (branch.record().timeline, self.env().monotonic() + FLUSH_PATIENCE);
        while branch.record().timeline == timeline
            && branch.record().manifest.floor < end
            && self.env().monotonic() < give_up_at
        {
            tokio::time::sleep(FLUSH_POLL).await;
            *branch = self.find(branch.target()).await?;
        }
        Ok(())
    }

    pub(crate) async fn pause_before_retry(&self, attempt: u32) {
        if attempt >= 2 {
            self.env().back_off(attempt.min(5) - 2).await;
        }
    }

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
            self.hint(target, due.max(self.env().now().plus(Duration::from_secs(1)))).await?;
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
        let stored = self.with_warming_hints(target, &wanted, self.update(branch.stored, apply)).await?;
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
        self.update(self.load(keys::branch(target)).await?, apply).await.map(drop)
    }
}

pub(crate) fn refuse_if_protected(target: &BranchRef, record: &BranchRecord) -> Result<()> {
    if !record.settings.protected {
        return Ok(());
    }
    let message =
        format!("{target} is protected; lift that first, with `dormouse set {target} protected=false`");
    Err(Refusal::new(ErrorCode::Protected, message).into())
}
