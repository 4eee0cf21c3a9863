//! Removing the pins that nothing needs any more.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dormouse_core::{BranchName, BranchRef, DatabaseName};
use futures::{StreamExt, TryStreamExt, stream};

use crate::Result;
use crate::io::{FAN_OUT, Home, paths};
use crate::maintenance::Maintenance;
use crate::record::BranchRecord;
use crate::timeline::{Claimant, Pin, PinName};

/// How long a branch may be in the making before GC takes it for abandoned, and stops it. If it was only
/// slow, it starts again.
const CREATION_GRACE: Duration = Duration::from_secs(300);

/// What a pin's claimant needs of it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    All,
    /// Only that its parent can find it.
    ChildMarker,
    Nothing,
}

impl Maintenance {
    /// Removes the unneeded pins of the branches in `scope`, and adds to it those that they were under. It gives the
    /// pins that are left.
    pub(crate) async fn unpin(
        &self,
        db: &DatabaseName,
        scope: &mut BTreeSet<BranchName>,
    ) -> Result<Vec<PinName>> {
        let mut pins = self.timelines.list_pins(&paths::pins(db)).await?;
        let mut unread = scope.clone();
        // Each round frees one more generation of deleted ancestors.
        while !unread.is_empty() {
            let mut by_child: BTreeMap<BranchName, Vec<PinName>> = BTreeMap::new();
            for pin in &pins {
                let owner = pin.child().map_or(&pin.under.branch, |child| &child.branch);
                if unread.contains(owner) {
                    by_child.entry(owner.clone()).or_default().push(pin.clone());
                }
            }
            let judge = |(branch, pins)| self.unneeded(BranchRef { db: db.clone(), branch }, pins);
            let unneeded: Vec<(PinName, Need)> =
                stream::iter(by_child).map(judge).buffered(FAN_OUT).try_concat().await?;
            if unneeded.is_empty() {
                break;
            }

            // After the records: a grandchild that pins its parent's timeline later than this listing
            // finds that its parent no longer has what it meant to inherit.
            pins = self.timelines.list_pins(&paths::pins(db)).await?;
            let inherited_from: BTreeSet<Home> =
                pins.iter().filter(|pin| pin.keeps_objects()).map(|pin| pin.under.clone()).collect();
            let mut removed = BTreeSet::new();
            for (pin, need) in unneeded {
                match &pin.claimant {
                    Claimant::Timeline(child) if inherited_from.contains(child) => continue,
                    Claimant::Timeline(child) if need == Need::ChildMarker => {
                        let marker = PinName {
                            under: pin.under.clone(),
                            claimant: Claimant::ChildMarker(child.clone()),
                        };
                        self.timelines.put_pin(db, &marker, &Pin::default()).await?;
                        // The child may have been deleted and collected since its record was read.
                        self.schedule
                            .add(
                                &BranchRef { db: db.clone(), branch: child.branch.clone() },
                                self.schedule.soon(),
                            )
                            .await?;
                    }
                    _ => {}
                }
                removed.insert(pin);
            }
            self.objects.delete(&removed.iter().map(|pin| pin.key(db)).collect::<Vec<_>>()).await?;
            pins.retain(|pin| !removed.contains(pin));
            unread = removed.into_iter().map(|pin| pin.under.branch).collect();
            scope.extend(unread.iter().cloned());
        }
        Ok(pins)
    }

    /// Those of one branch's pins that it does not need in full.
    async fn unneeded(&self, target: BranchRef, pins: Vec<PinName>) -> Result<Vec<(PinName, Need)>> {
        let (mut stored, mut kept) = self.records.load_with_kept(&target).await?;
        let now = self.env.now();
        let mut unneeded = Vec::new();
        for pin in pins {
            let need = match &pin.claimant {
                Claimant::Reader(expires, _) if *expires <= now => Need::Nothing,
                Claimant::Reader(..) => Need::All,
                Claimant::Timeline(child) | Claimant::ChildMarker(child) => {
                    if stored.revision < child.timeline.born {
                        let Some(Pin { created_at, .. }) = self.timelines.get_pin(&target.db, &pin).await?
                        else {
                            continue;
                        };
                        let given_up = created_at.plus(CREATION_GRACE);
                        if now < given_up {
                            self.schedule.add(&target, given_up).await?;
                            continue;
                        }
                        self.catalog.settle_creation(&target.db, child).await?;
                        (stored, kept) = self.records.load_with_kept(&target).await?;
                    }
                    // An undelete makes a marker of its own.
                    let is_for_deleted = kept.iter().any(|kept| need_of(&kept.record, child) == Need::All);
                    let need = stored.value.as_ref().map_or(Need::Nothing, |record| need_of(record, child));
                    if is_for_deleted && pin.keeps_objects() { Need::All } else { need }
                }
            };
            if need == Need::Nothing || (need == Need::ChildMarker && pin.keeps_objects()) {
                unneeded.push((pin, need));
            }
        }
        Ok(unneeded)
    }
}

/// What a record that has passed `child`'s birth needs of that timeline's pin.
fn need_of(record: &BranchRecord, child: &Home) -> Need {
    let is_present = record.timeline == child.timeline;
    // While earlier timelines are kept, the pin also holds the way to them.
    let inherits = record.extents().any(|extent| extent.home != *child) || record.kept_from.is_some();
    if (is_present && inherits) || record.keeps(child.timeline) {
        Need::All
    } else if record.parent.as_ref().is_some_and(|parent| parent.start == child.timeline) {
        Need::ChildMarker
    } else {
        Need::Nothing
    }
}
