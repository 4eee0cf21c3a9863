//! Garbage collection: deciding which objects no live branch and no retained history can read, and deleting them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use dormouse_core::{BranchName, BranchRef, DatabaseName};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;

use crate::io::{DataObject, FAN_OUT, Home, paths};
use crate::maintenance::Maintenance;
use crate::record::{BranchRecord, Extent};
use crate::timeline::PinName;
use crate::timeline::log::entry::FENCE_SIZE;
use crate::{Error, Result};

/// With more branches than this to look at, one listing of the database is cheaper than one for each.
const FEW_BRANCHES: usize = 16;

/// An object under `data/`: whose it is, what it is, and how it was listed.
type Object = (Home, DataObject, ObjectMeta);

impl Maintenance {
    /// Removes the unneeded pins of the branches in `scope`, and deletes their garbage and what those pins kept. It
    /// returns how many bytes that freed.
    ///
    /// The three reads come in this order. An object was written before the record that we judge it by,
    /// and a pin was made before the record could stop needing what it pins.
    pub(crate) async fn collect(&self, db: &DatabaseName, scope: &BTreeSet<BranchName>) -> Result<u64> {
        let mut judged = self.judge(db, scope).await?;
        let mut reached = scope.clone();
        let mut pins = self.unpin(db, &mut reached).await?;
        let ancestors = self.judge(db, &(&reached - scope)).await?;
        if ancestors.iter().flatten().any(|garbage| !garbage.is_empty()) {
            pins = self.timelines.list_pins(&paths::pins(db)).await?;
        }
        judged.extend(ancestors);
        let failure = judged.iter().find_map(|judged| judged.as_ref().err().cloned());
        let mut garbage: Vec<Object> = judged.into_iter().flatten().flatten().collect();

        let homes: BTreeSet<&Home> = garbage.iter().map(|(home, ..)| home).collect();
        pins.retain(|pin| pin.keeps_objects() && homes.contains(&pin.under));
        let read = |pin: PinName| async move {
            Ok::<_, Error>(self.timelines.get_pin(db, &pin).await?.map(|pin| pin.extents).unwrap_or_default())
        };
        let pinned: Vec<Extent> = stream::iter(pins).map(read).buffered(FAN_OUT).try_concat().await?;
        let pinned: HashSet<Extent> = pinned.into_iter().collect();
        garbage.retain(|(home, kind, _)| !pinned.iter().any(|extent| extent.contains(home, *kind)));
        let freed = garbage.iter().map(|(.., object)| object.size).sum();
        self.objects
            .delete(&garbage.into_iter().map(|(.., object)| object.location).collect::<Vec<_>>())
            .await?;
        failure.map_or(Ok(freed), Err)
    }

    /// For each branch in `scope`, the objects that its record has done with, or why that is not known.
    async fn judge(
        &self,
        db: &DatabaseName,
        scope: &BTreeSet<BranchName>,
    ) -> Result<Vec<Result<Vec<Object>>>> {
        let target = |branch: &BranchName| BranchRef { db: db.clone(), branch: branch.clone() };
        let prefixes = match scope.len() {
            0..=FEW_BRANCHES => scope.iter().map(|branch| paths::branch_data(&target(branch))).collect(),
            _ => vec![paths::data(db)],
        };
        let list = |prefix| async move { self.objects.list(&prefix).await };
        let listed: Vec<ObjectMeta> = stream::iter(prefixes).map(list).buffered(FAN_OUT).try_concat().await?;
        let mut by_branch: BTreeMap<BranchName, Vec<Object>> = BTreeMap::new();
        for object in listed {
            let Some((home, kind)) = paths::parse_data(&object.location) else { continue };
            // A fence is kept for ever: it is what stops a writer that has been paused for however long.
            if scope.contains(&home.branch) && !is_fence(kind, &object) {
                by_branch.entry(home.branch.clone()).or_default().push((home, kind, object));
            }
        }

        let judge = |(branch, objects): (BranchName, Vec<_>)| self.dropped(target(&branch), objects);
        Ok(stream::iter(by_branch).map(judge).buffered(FAN_OUT).collect().await)
    }

    /// Those of a name's objects that its record has done with for good, also for the deleted branches that it keeps.
    async fn dropped(&self, target: BranchRef, mut objects: Vec<Object>) -> Result<Vec<Object>> {
        let (stored, kept) = self.records.load_with_kept(&target).await?;
        // Objects come after their record, and records are never deleted. So this is damage, and the
        // objects are what could repair it.
        if objects.iter().any(|(home, ..)| home.timeline.born > stored.revision) {
            return Err(Error::corrupt(stored.key, "is missing, or older than its data"));
        }
        if let Some(record) = stored.value.as_ref().filter(|record| record.lease.is_some()) {
            let is_uploading = |(home, kind, _): &Object| match *kind {
                DataObject::LayerPart(name) | DataObject::HotSet(name) => {
                    home.timeline == record.timeline
                        && name > record.mark
                        && !record.extents().any(|extent| extent.contains(home, *kind))
                }
                DataObject::Entry(_) => false,
            };
            if !record.retired.is_empty() || objects.iter().any(is_uploading) {
                self.schedule.add(&target, self.schedule.soon()).await?;
            }
        }
        let records = Vec::from_iter(stored.value.iter().chain(kept.iter().map(|kept| &kept.record)));
        objects.retain(|(home, kind, _)| records.iter().all(|record| is_done_with(record, home, *kind)));
        Ok(objects)
    }
}

fn is_done_with(record: &BranchRecord, home: &Home, kind: DataObject) -> bool {
    match kind {
        _ if home.timeline != record.timeline => !record.keeps(home.timeline),
        _ if record.extents().any(|extent| extent.contains(home, kind)) => false,
        DataObject::Entry(position) => position < record.manifest.floor,
        DataObject::LayerPart(name) | DataObject::HotSet(name) => name <= record.mark,
    }
}

pub(super) fn is_fence(kind: DataObject, object: &ObjectMeta) -> bool {
    matches!(kind, DataObject::Entry(_)) && object.size == FENCE_SIZE
}
