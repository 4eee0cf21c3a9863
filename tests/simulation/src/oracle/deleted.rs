//! Deleted branches: which are kept, for how long, and how they come back.

use std::sync::Arc;

use dormouse::BranchRef;

use super::format::{self, Record};
use super::{Call, Oracle, Tick, Verdict};
use crate::coverage::Hit;
use crate::ops::Kind;
use crate::world::{Request, World};

/// A deleted branch that can be undeleted.
pub(super) struct Kept {
    /// Its last.
    record: Arc<Record>,
    since: Tick,
    /// By its deleter's clock.
    deleted_at: u64,
}

impl Oracle {
    pub fn kept_branches(&self) -> Vec<BranchRef> {
        let names = self.names.iter().filter(|(_, name)| !name.kept.is_empty());
        names.map(|(target, _)| target.clone()).collect()
    }

    pub fn earliest_kept(&self, target: &BranchRef) -> Option<String> {
        Some(self.names.get(target)?.kept.first()?.record.id.clone())
    }

    /// The records whose data must stay: of the branches that can be used, and of those that can be undeleted.
    pub(super) fn readable(&self) -> impl Iterator<Item = (&BranchRef, &Record)> {
        self.names.iter().flat_map(|(target, name)| {
            let live = name.record.as_deref().filter(|_| name.usable.is_some());
            let kept = name.kept.iter().map(|kept| &*kept.record);
            live.into_iter().chain(kept).map(move |record| (target, record))
        })
    }
}

impl World {
    /// What someone deletes is kept, until it is undeleted or purged, or its time runs out.
    pub(super) fn deleted_list_landed(
        &mut self,
        request: &Request,
        target: &BranchRef,
        bytes: &[u8],
    ) -> Verdict {
        let listed = format::deleted(bytes);
        let new = format::content::<Record>(bytes);
        let now = self.latest_wall_clock();
        let tick = self.oracle.tick();
        let kind = request.op.map(|op| self.oracle.op(op).kind.clone());
        let name = self.oracle.names.entry(target.clone()).or_default();
        let is_listed = |id: &String| listed.iter().any(|entry| entry.id == *id);
        let dropped = Vec::from_iter(name.kept.extract_if(.., |kept| !is_listed(&kept.record.id)));
        let ended = name.record.clone().filter(|old| new.as_ref().is_none_or(|new| new.id != old.id));
        for kept in dropped {
            if new.as_ref().is_some_and(|new| new.timeline == kept.record.timeline) {
                continue;
            }
            let is_purged = matches!(kind, Some(Kind::Gc | Kind::Purge));
            let has_expired = kept.deleted_at + self.plan.history_retention <= now;
            ensure!(is_purged || has_expired, "the deleted {target} was given up before its time");
            self.hit(if has_expired { Hit::KeptExpired } else { Hit::Purged });
        }
        if let Some(record) = ended {
            match listed.iter().find(|entry| entry.id == record.id) {
                Some(entry) => {
                    self.hit(Hit::Kept);
                    self.lists_what_exists(target, &record)?;
                    let kept = Kept { record, since: tick, deleted_at: entry.deletion.at };
                    self.oracle.names.get_mut(target).expect("it was just added").kept.push(kept);
                }
                None => ensure!(!self.must_be_kept(target, &record), "{target} was deleted, and is not kept"),
            }
        }
        let kept = self.oracle.names[target].kept.len();
        ensure!(kept == listed.len(), "the record of {target} keeps a branch that it had given up");
        Ok(())
    }

    fn must_be_kept(&self, target: &BranchRef, record: &Record) -> bool {
        let deleter = self.oracle.names[target].deleter.map(|op| self.oracle.op(op));
        let was_named =
            deleter.is_some_and(|op| op.target == *target && matches!(op.kind, Kind::Delete { .. }));
        let database = self.oracle.databases.get(&target.db);
        let goes_with_database = database.is_some_and(|it| it.id == record.database && it.deleting);
        let was_asked_for = if record.deleting { was_named } else { goes_with_database && !record.importing };
        was_asked_for && self.plan.history_retention > 0
    }

    /// A branch comes back with all that was durable, under a new id, and with no writer.
    pub(super) fn undeleted(
        &mut self,
        request: &Request,
        target: &BranchRef,
        index: usize,
        new: &Record,
    ) -> Verdict {
        let op = request.op.filter(|op| matches!(self.oracle.op(*op).kind, Kind::Undelete { .. }));
        let op = op.ok_or_else(|| format!("the timeline {} was used again", new.timeline))?;
        let timeline = &self.oracle.timelines[index];
        let old_id = timeline.branch_id.clone();
        ensure!(new.id != old_id, "{target} came back under the id that its delete knows");
        ensure!(new.lease.is_none(), "{target} came back with a lease");
        ensure!(
            timeline.leases.keys().all(|epoch| *epoch < new.epoch),
            "{target} came back in epoch {}, which had a holder",
            new.epoch
        );
        let later = &self.oracle.timelines[index..];
        let had_another = later.iter().any(|it| it.branch == timeline.branch && it.branch_id != old_id);
        self.hit_if(had_another, Hit::UndeletedPastAnother);
        self.hit(match self.oracle.op(op).target == *target {
            true if target.branch.is_main() => Hit::UndeletedDatabase,
            true => Hit::UndeletedBranch,
            false => Hit::UndeletedChild,
        });
        for timeline in self.oracle.timelines.iter_mut().filter(|it| it.branch_id == old_id) {
            timeline.branch_id.clone_from(&new.id);
            timeline.earlier_ids.push(old_id.clone());
        }
        let timeline = &mut self.oracle.timelines[index];
        timeline.ended = None;
        timeline.engine_untold = false;
        timeline.undeleted_in = Some(new.epoch);
        self.oracle.calls[op].timelines_started += 1;
        self.lists_what_exists(target, new)
    }

    /// Whether an undelete had no cause to find nothing.
    pub(super) fn was_kept_throughout(&self, call: &Call) -> bool {
        let target = &call.op.target;
        let main = BranchRef::main(target.db.clone());
        let has_place = target.branch.is_main() || self.oracle.usable_since(&main, call.began);
        let is_kept = |kept: &Kept| {
            kept.since < call.began
                && kept.deleted_at + self.plan.history_retention > self.latest_wall_clock()
        };
        let is_alone = |other: &Call| {
            std::ptr::eq(other, call)
                || !matches!(other.op.kind, Kind::Undelete { .. } | Kind::Gc | Kind::Purge)
                || other.ended.is_some_and(|ended| ended < call.began)
        };
        let kept = self.oracle.names.get(target).map_or(&[][..], |name| &name.kept);
        has_place && !kept.is_empty() && kept.iter().all(is_kept) && self.oracle.calls.iter().all(is_alone)
    }
}
