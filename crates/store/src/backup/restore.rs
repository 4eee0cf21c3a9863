//! One database, from another store into a live one.
//!
//! It arrives as a deleted database, so that the target's GC keeps its objects while they come, and is then undeleted. Its
//! timelines are born anew, since the target may be collecting objects of the same names.

use std::collections::BTreeMap;
use std::time::Duration;

use dormouse_core::{BranchName, BranchRef, DatabaseName, Error as Refusal, ErrorCode, Id, boxed, millis};
use futures::{StreamExt, TryStreamExt, stream};

use super::capture::{Capture, Needs};
use super::copier::{Copier, Transfer};
use crate::catalog::Catalog;
use crate::io::{FAN_OUT, Home, paths};
use crate::record::{Branch, BranchExt, BranchRecord, Deleted, Deletion, LayerRef, Life, MAX_RACES, Swap};
use crate::store::{Store, StoreExt};
use crate::timeline::{Claimant, Pin, PinName};
use crate::{Error, Result};

/// How long the target keeps what a restore that was cut short has brought. No restore may take longer.
const UNFINISHED_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
const PROGRESS_EVERY: Duration = Duration::from_millis(200);

/// Copies the database `db` of `from` into `to`, with its branches, history and settings, and gives its branches there.
///
/// It is called `name`, as that is spelled, which must be free. It has no tokens. `on_progress` hears how many bytes
/// have been copied. If this fails, or the future is dropped, there is no such database, or an undelete finishes it.
#[boxed]
pub async fn restore<'a>(
    from: &'a Store,
    db: &'a DatabaseName,
    to: &'a Store,
    name: Option<&'a str>,
    on_progress: &'a (dyn Fn(u64) + Sync),
) -> Result<Vec<Branch>> {
    from.check_layout().await?;
    from.cluster().installation().await?.ok_or_else(Error::not_a_store)?;
    to.check_layout().await?;
    if to.cluster().installation().await?.is_none() {
        let message = "the store to restore into is empty; check its URL, or start a server on it first";
        return Err(Refusal::new(ErrorCode::NotFound, message).into());
    }
    let new_db: DatabaseName = name.map_or(Ok(db.clone()), str::parse)?;
    let transfer = Transfer::new(from, to);
    let report = async {
        loop {
            tokio::time::sleep(PROGRESS_EVERY).await;
            on_progress(transfer.bytes());
        }
    };
    let attempts = async {
        for attempt in 0..MAX_RACES {
            to.catalog().pause_before_retry(attempt).await;
            let restore = Restore { transfer: &transfer, db, new_db: &new_db, spelling: name };
            if let Some(main) = Box::pin(restore.fill()).await? {
                let plan = to.catalog().plan_undelete(&BranchRef::main(new_db.clone()), Some(main)).await?;
                return to.catalog().undelete(plan).await;
            }
        }
        Err(Error::Contended(db.to_string()))
    };
    let restored = tokio::select! {
        biased;
        restored = attempts => restored,
        never = report => never,
    };
    on_progress(transfer.bytes());
    restored
}

struct Restore<'a> {
    transfer: &'a Transfer<'a>,
    db: &'a DatabaseName,
    new_db: &'a DatabaseName,
    spelling: Option<&'a str>,
}

impl Restore<'_> {
    /// Brings the database as a deleted one, and gives the id of its `main`. None if the source changed too much meanwhile.
    async fn fill(&self) -> Result<Option<Id>> {
        let (from, to) = (self.transfer.from.catalog(), self.transfer.to.catalog());
        let main = from.find_untouched(self.db).await?.ok_or_else(|| {
            Refusal::new(
                ErrorCode::NotFound,
                format!("the backup has no database \"{}\"; check its name", self.db),
            )
        })?;
        to.vacant_main(self.new_db).await.map_err(|error| match error {
            Error::AlreadyExists(db) => {
                let message = format!(
                    "\"{db}\" already exists; delete it first, or restore under another name with `as`"
                );
                Refusal::new(ErrorCode::AlreadyExists, message).into()
            }
            error => error,
        })?;
        let Some(branches) = self.capture_all(main.record().database).await? else { return Ok(None) };

        let mut revisions: BTreeMap<BranchName, u64> = BTreeMap::new();
        for (capture, needs) in &branches {
            let own = (capture.source.target().branch.clone(), capture.source.stored.revision);
            let homes = needs.latest_timelines(&capture.record).into_iter();
            for (name, born) in homes.map(|(name, timeline)| (name, timeline.born)).chain([own]) {
                let revision = revisions.entry(name).or_default();
                *revision = born.max(*revision);
            }
        }
        let read = |name: BranchName| async move {
            let target = self.target(&name);
            let revision = to.records.load::<BranchRecord>(paths::branch(&target)).await?.revision;
            to.records.refuse_if_lost(&target, revision).await.map(|()| revision)
        };
        let names = Vec::from_iter(revisions.keys().cloned());
        let present: Vec<u64> = stream::iter(names).map(read).buffered(FAN_OUT).try_collect().await?;
        let shift = present.into_iter().max().unwrap_or(0);
        let raise = |(name, revision): (BranchName, u64)| async move {
            self.transfer.raise_revision(paths::branch(&self.target(&name)), revision + shift).await.map(drop)
        };
        stream::iter(revisions).map(raise).buffered(FAN_OUT).try_collect::<()>().await?;

        let ids = BTreeMap::from_iter(branches.iter().map(|(it, _)| (it.record.id, to.env.id())));
        let Some(&root) = ids.get(&main.record().id) else { return Ok(None) };
        let deletion = Deletion { root, at: to.env.now(), retention_ms: Some(millis(UNFINISHED_FOR)) };
        let mut moved = Vec::new();
        let database = to.env.id();
        for (capture, needs) in &branches {
            let record = self.moved_record(capture, &branches, &ids, database, deletion, shift);
            let pins = Vec::from_iter(needs.pins.iter().map(|(name, pin)| moved_pin(name, pin, shift)));
            moved.push(Arrival { target: self.target(&capture.source.target().branch), record, pins });
        }
        let announce = |arrival: Arrival| async move { arrival.announce(to, deletion).await };
        let entries: Vec<(BranchRef, Deleted)> =
            stream::iter(moved).map(announce).buffered(FAN_OUT).try_collect().await?;

        let is_whole = self.copy_objects(&branches, shift).await;
        let is_wanted = matches!(is_whole, Ok(true));
        let settle = |(target, entry): (BranchRef, Deleted)| async move {
            settle(to, &target, &entry, is_wanted).await
        };
        let settled = stream::iter(entries).map(settle).buffered(FAN_OUT).try_collect::<()>().await;
        let is_whole = is_whole?;
        settled.map(|()| is_whole.then_some(root))
    }

    fn target(&self, branch: &BranchName) -> BranchRef {
        BranchRef { db: self.new_db.clone(), branch: branch.clone() }
    }

    /// None if one of them changed too soon.
    async fn capture_all(&self, database: Id) -> Result<Option<Vec<(Capture, Needs)>>> {
        let from = self.transfer.from.catalog();
        let capture = |target: BranchRef| async move { from.capture(&target).await };
        let names = from.records.branch_names(self.db).await?;
        let captures: Vec<Option<Capture>> =
            stream::iter(names).map(capture).buffered(FAN_OUT).try_collect().await?;
        let mut branches = Vec::new();
        for mut capture in captures.into_iter().flatten() {
            if capture.record.database != database || capture.record.settings.is_scratch {
                continue;
            }
            // Its record is written before it is known whether the hot set can be copied. The next stop makes another.
            capture.record.manifest.hot = None;
            match from.needs_of(&capture).await {
                Ok(needs) => branches.push((capture, needs)),
                Err(error) if !error.retryable() && from.has_moved_on(&capture).await? => return Ok(None),
                Err(error) => return Err(error),
            }
        }
        Ok(Some(branches))
    }

    /// False if the source has collected something meanwhile.
    async fn copy_objects(&self, branches: &[(Capture, Needs)], shift: u64) -> Result<bool> {
        let mut copier = Copier::new(self.transfer, self.db, self.new_db, shift);
        copier.refresh().await?;
        let failures =
            copier.copy_layers(branches.iter().flat_map(|(_, needs)| needs.layers.clone()).collect()).await;
        for (capture, needs) in branches {
            if let Some(error) = needs.layers.iter().find_map(|it| failures.get(&(it.extent.clone(), it.id)))
            {
                let is_stale =
                    !error.retryable() && self.transfer.from.catalog().has_moved_on(capture).await?;
                return if is_stale { Ok(false) } else { Err(error.clone()) };
            }
        }
        Ok(true)
    }

    fn moved_record(
        &self,
        capture: &Capture,
        all: &[(Capture, Needs)],
        ids: &BTreeMap<Id, Id>,
        database: Id,
        deletion: Deletion,
        shift: u64,
    ) -> BranchRecord {
        let old = &capture.record;
        let mut record = BranchRecord { id: ids[&old.id], database, copied: None, ..old.clone() };
        // Under its own name it keeps its passwords. A second database must not share them.
        let first = Life { id: old.first_id(), database, deletion, absent: 0..0 };
        record.earlier_lives = Vec::from_iter((self.db == self.new_db).then_some(first));
        if let Some(spelling) = self.spelling.filter(|_| capture.source.target().branch.is_main()) {
            record.spelling = Some(spelling.to_owned());
        }
        record.timeline.born += shift;
        record.kept_from = old.kept_from.map(|from| from + shift);
        record.source.iter_mut().for_each(|home| home.timeline.born += shift);
        shift_layers(&mut record.manifest.layers, shift);
        if let Some(parent) = &mut record.parent {
            let found = all.iter().find(|(it, _)| it.record.has_had_id(parent.id));
            parent.id = found.map_or(parent.id, |(it, _)| ids[&it.record.id]);
            parent.start.born += shift;
        }
        record
    }
}

/// A branch on its way to the target, under its names there.
struct Arrival {
    target: BranchRef,
    record: BranchRecord,
    pins: Vec<(PinName, Pin)>,
}

impl Arrival {
    /// Lists it as deleted, so that GC keeps what it is about to get. Its pins follow, since only that makes them count.
    async fn announce(self, to: &Catalog, deletion: Deletion) -> Result<(BranchRef, Deleted)> {
        let Self { target, record, pins } = self;
        let timer = to.schedule.add(&target, to.schedule.soon());
        let (mut stored, ()) =
            tokio::try_join!(to.records.load::<BranchRecord>(paths::branch(&target)), timer)?;
        for _ in 0..MAX_RACES {
            if let Some(entry) = stored.deleted.iter().find(|entry| entry.id == record.id) {
                for (name, pin) in pins.iter().filter(|(name, _)| name.keeps_objects()) {
                    to.timelines.put_pin(&target.db, name, pin).await?;
                }
                return Ok((target, entry.clone()));
            }
            let entry = Deleted { is_filling: true, ..Deleted::new(&stored, &record, deletion) };
            to.records.put_copy(&target, &entry, &record).await?;
            let new = stored.next(stored.value.clone()).keeping(Some(entry));
            stored = to.records.swap_to(&stored, new).await.map(Swap::latest)?;
        }
        Err(Error::Contended(stored.key.to_string()))
    }
}

/// Makes a branch that was filling one that can be undeleted, or else gives it up.
async fn settle(to: &Catalog, target: &BranchRef, entry: &Deleted, is_wanted: bool) -> Result<()> {
    let timer = to.schedule.add(target, to.schedule.soon());
    let (mut stored, ()) = tokio::try_join!(to.records.load::<BranchRecord>(paths::branch(target)), timer)?;
    if !is_wanted {
        return to.forget_deleted(target, stored, &|other| other == entry).await.map(drop);
    }
    for _ in 0..MAX_RACES {
        let mut new = stored.next(stored.value.clone());
        match new.deleted.iter_mut().find(|other| other.id == entry.id) {
            Some(found) if found.is_filling => found.is_filling = false,
            Some(_) => return Ok(()),
            None => {
                let message = format!("a GC of {} took what was being restored; try again", target.db);
                return Err(Refusal::new(ErrorCode::Unavailable, message).into());
            }
        }
        stored = to.records.swap_to(&stored, new).await.map(Swap::latest)?;
    }
    Err(Error::Contended(stored.key.to_string()))
}

fn shift_layers(layers: &mut [LayerRef], shift: u64) {
    layers.iter_mut().for_each(|layer| layer.extent.home.timeline.born += shift);
}

fn moved_pin(name: &PinName, pin: &Pin, shift: u64) -> (PinName, Pin) {
    let later = |home: &mut Home| home.timeline.born += shift;
    let (mut name, mut pin) = (name.clone(), pin.clone());
    later(&mut name.under);
    if let Claimant::Timeline(home) | Claimant::ChildMarker(home) = &mut name.claimant {
        later(home);
    }
    pin.extents.iter_mut().for_each(|extent| later(&mut extent.home));
    if let Some(former) = &mut pin.former {
        former.history.timeline.born += shift;
        former.history.source.iter_mut().for_each(later);
        shift_layers(&mut former.history.layers, shift);
    }
    (name, pin)
}
