//! One branch as of one moment, in a form that needs no log.

use std::collections::{BTreeMap, BTreeSet};

use dormouse_core::{BranchRef, Epoch};

use crate::catalog::Catalog;
use crate::io::{Home, LayerName, TimelineId};
use crate::record::{Branch, BranchExt, BranchRecord, LayerRef, MAX_RACES};
use crate::timeline::{Claimant, Pin, PinName};
use crate::{Error, Result};

/// A copy's epochs and log positions start at multiples of these, well above the source's. So what its own writers store
/// never has the name of an object that a backup has brought, or will.
const EPOCH_STEP: u64 = 1_000_000;
const POSITION_STEP: u64 = 1_000_000_000_000;

#[derive(Clone)]
pub(super) struct Capture {
    /// The record that it was made from.
    pub source: Branch,
    /// It is clean and has no lease. What was in the log is its newest layer.
    pub record: BranchRecord,
}

/// All that a capture needs beside its record.
#[derive(Default)]
pub(super) struct Needs {
    /// Those of the timelines that resets have ended too.
    pub layers: Vec<LayerRef>,
    /// One under each timeline that it inherits from, so that it depends on no ancestor's pins.
    pub pins: BTreeMap<PinName, Pin>,
}

impl Catalog {
    /// The branch with every commit that was acknowledged before the call. None if it is gone, or is going.
    pub(super) async fn capture(&self, target: &BranchRef) -> Result<Option<Capture>> {
        let read = async || {
            let branch = self.records.branch(target).await?;
            Ok::<_, Error>(branch.filter(|it| !it.record().deleting && !it.record().importing))
        };
        let log_start =
            |it: &Branch| (it.record().timeline, it.record().manifest.floor, it.record().manifest.flushed);
        let mut latest = read().await?;
        for attempt in 0..MAX_RACES {
            let Some(source) = latest else { return Ok(None) };
            let present = self.timelines.present(&source).await;
            // A log that GC has been at looks damaged, or merely shorter.
            if !source.record().clean {
                latest = read().await?;
                if latest.as_ref().map(log_start) != Some(log_start(&source)) {
                    self.pause_before_retry(attempt).await;
                    continue;
                }
            }
            let present = present?;
            let mut record =
                BranchRecord { lease: None, clean: true, retired: Vec::new(), ..source.record().clone() };
            record.manifest.layers = present.layers;
            record.manifest.flushed = present.head;
            record.manifest.first_write = present.first_write;
            record.start_above(source.record());
            return Ok(Some(Capture { source, record }));
        }
        Err(Error::Contended(target.to_string()))
    }

    /// What the capture needs. After an error that may be GC's work, see whether it [has moved on](Self::has_moved_on).
    pub(super) async fn needs_of(&self, capture: &Capture) -> Result<Needs> {
        let Capture { source, record } = capture;
        let BranchRef { db, branch: name } = source.target();
        let mut timelines = vec![(record.timeline, record.source.clone(), record.manifest.layers.clone())];
        for former in self.timelines.past(source).await? {
            timelines.push((former.history.timeline, former.history.source, former.history.layers));
        }
        let mut needs = Needs::default();
        for (timeline, made_from, layers) in timelines {
            let own = Home { branch: name.clone(), timeline };
            let hot =
                record.manifest.hot.as_ref().filter(|_| timeline == record.timeline).map(|hot| &hot.home);
            let homes = layers.iter().map(|layer| &layer.extent.home).chain(hot);
            let mut inherited = BTreeSet::from_iter(homes.filter(|home| **home != own).cloned());
            let leads_to_former = record.kept_from.is_some_and(|from| from < timeline.born);
            if let Some(made_from) = made_from.filter(|_| leads_to_former || !inherited.is_empty()) {
                let pin_under = |under| PinName { under, claimant: Claimant::Timeline(own.clone()) };
                let stored = pin_under(made_from.clone());
                let pin = self
                    .timelines
                    .get_pin(db, &stored)
                    .await?
                    .ok_or_else(|| Error::missing(stored.key(db)))?;
                inherited.insert(made_from);
                needs.pins.extend(inherited.into_iter().map(|under| (pin_under(under), pin.clone())));
            }
            needs.layers.extend(layers);
        }
        if let Some(parent) = &record.parent {
            // A parent looks for its children under its name, whatever the timeline.
            let home =
                |branch: &dormouse_core::BranchName| Home { branch: branch.clone(), timeline: parent.start };
            let marker = PinName { under: home(&parent.branch), claimant: Claimant::ChildMarker(home(name)) };
            needs.pins.insert(marker, Pin::default());
        }
        Ok(needs)
    }

    /// Whether the branch may no longer need all that the capture does, so that what is missing is no sign of damage.
    pub(super) async fn has_moved_on(&self, capture: &Capture) -> Result<bool> {
        let needs = |it: &Branch| {
            (it.record().id, it.record().timeline, it.record().manifest.clone(), it.record().kept_from)
        };
        let now = self.records.branch(capture.source.target()).await?;
        Ok(now.as_ref().map(needs) != Some(needs(&capture.source)))
    }
}

impl BranchRecord {
    /// Gives a copy an epoch and a floor that are well above those of `other`, unless it has such already.
    pub(super) fn start_above(&mut self, other: &Self) {
        let above = |number: u64, step: u64| (number / step + 2) * step;
        let epoch = Epoch::new(above(other.epoch.get(), EPOCH_STEP));
        self.start_at(epoch, above(other.manifest.floor, POSITION_STEP));
    }

    /// The same for a record that replaces `earlier`, of the same timeline, in a copy.
    pub(super) fn start_after(&mut self, earlier: &Self) {
        let has_had_writer = !earlier.epoch.get().is_multiple_of(EPOCH_STEP);
        if has_had_writer {
            self.start_above(earlier)
        } else {
            self.start_at(earlier.epoch, earlier.manifest.floor)
        }
    }

    fn start_at(&mut self, epoch: Epoch, floor: u64) {
        self.epoch = self.epoch.max(epoch);
        self.mark = LayerName(self.epoch, 0);
        self.manifest.floor = self.manifest.floor.max(floor);
        self.logged = self.manifest.floor;
    }
}

impl Needs {
    /// For each name that has objects among them, the latest of those timelines.
    pub fn latest_timelines(&self, record: &BranchRecord) -> BTreeMap<dormouse_core::BranchName, TimelineId> {
        let hot = record.manifest.hot.iter().map(|hot| &hot.home);
        let homes = BTreeSet::from_iter(self.layers.iter().map(|layer| &layer.extent.home).chain(hot));
        homes.into_iter().map(|home| (home.branch.clone(), home.timeline)).collect()
    }
}
