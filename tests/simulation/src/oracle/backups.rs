//! The backup's copy: it is whole at every moment, loses nothing unasked, and is fresh once a backup has succeeded.

use std::sync::Arc;

use bytes::Bytes;
use dormouse::BranchRef;

use super::format::{self, Objects, Record};
use super::{Call, Oracle, Timeline, Verdict};
use crate::backup::FOLDER;
use crate::coverage::Hit;
use crate::ops::Kind;
use crate::world::{Request, World};

impl Oracle {
    pub fn has_tried_backup(&self) -> bool {
        self.calls.iter().any(|call| matches!(call.op.kind, Kind::Backup { .. }))
    }

    fn timeline_of(&self, record: &Record) -> Result<&Timeline, String> {
        Ok(&self.timelines[self.timeline(&record.timeline)?])
    }

    /// Those that a server on the copy would have.
    pub fn backed_up_branches(&self) -> Vec<BranchRef> {
        let is_served = |(target, record): &(&BranchRef, &Arc<Record>)| {
            let main = self.backed_up.get(&BranchRef::main(target.db.clone()));
            !record.deleting
                && !self.pruned.contains(&record.database)
                && main.is_some_and(|main| main.database == record.database)
        };
        self.backed_up.iter().filter(is_served).map(|(target, _)| target.clone()).collect()
    }
}

impl World {
    pub(super) fn backup_landed(&mut self, request: &Request, target: &BranchRef, bytes: &[u8]) -> Verdict {
        let new = format::content::<Record>(bytes).map(Arc::new);
        if let Some(old) = self.oracle.backed_up.remove(target) {
            let branch = &self.oracle.timeline_of(&old)?.branch_id;
            let follower = new.as_ref().map(|new| self.oracle.timeline_of(new)).transpose()?;
            if follower.is_none_or(|timeline| timeline.branch_id != *branch) {
                let is_set_aside = format::deleted(bytes).iter().any(|entry| entry.id == old.id);
                let prunes = |call: &Call| matches!(call.op.kind, Kind::Backup { prune: true });
                ensure!(
                    is_set_aside || self.oracle.calls.iter().any(prunes),
                    "the copy lost {target}, but nobody asked to prune it"
                );
                self.hit(if is_set_aside { Hit::BackupSetAside } else { Hit::BackupPruned });
            }
        }
        let Some(new) = new else { return Ok(()) };
        self.trace.detail(format_args!("{new}"));
        if let Some(op) = request.op {
            self.oracle.calls[op].has_backed_up = true;
        }
        let newest = new.manifest.layers.first().map(|layer| &layer.extent);
        let has_log = newest
            .is_some_and(|it| it.home.timeline == new.timeline && matches!(it.objects, Objects::Entries(_)));
        self.hit_if(has_log, Hit::BackupOfLog);
        ensure!(
            new.lease.as_ref().is_none_or(|lease| lease.purpose == "manage"),
            "the copy of {target} has a lease"
        );
        // No writer runs on the copy here. One that did would append from its floor on, where a later backup must bring nothing.
        let next_at_source = self.oracle.timeline_of(&new)?.positions.last().map_or(0, |last| last + 1);
        ensure!(
            new.manifest.floor > next_at_source,
            "the copy of {target} would append at {}, a position of its source's",
            new.manifest.floor
        );
        self.oracle.backed_up.insert(target.clone(), new);
        self.backup_is_whole(target.db.as_str())
    }

    pub(super) fn backup_collected(&mut self, db: &str) -> Verdict {
        self.hit(Hit::BackupCollected);
        self.backup_is_whole(db)
    }

    fn backup_is_whole(&self, db: &str) -> Verdict {
        for target in self.oracle.backed_up_branches().iter().filter(|target| target.db.as_str() == db) {
            for key in self.oracle.backed_up[target].manifest.keys(db) {
                let is_there = self.bucket.contains(&format!("{FOLDER}{key}"));
                ensure!(is_there, "the copy of {target} lists {key}, which is not there");
            }
        }
        Ok(())
    }

    /// Each branch that was there throughout has every commit that was acknowledged before the call.
    pub(super) fn backup_is_fresh(&self, call: &Call) -> Verdict {
        let served = self.oracle.backed_up_branches();
        for target in self.oracle.names.keys().filter(|it| self.oracle.usable_since(it, call.began)) {
            ensure!(served.contains(target), "succeeded, but left out {target}");
            let record = &self.oracle.backed_up[target];
            let lsn = record.manifest.flushed.lsn;
            ensure!(
                self.oracle.timeline_of(record)?.is_fresh(lsn, call.began),
                "succeeded, but has {target} at the stale LSN {lsn}"
            );
        }
        Ok(())
    }

    /// All the blocks of a branch of the copy.
    pub fn backup_shown(&mut self, target: &BranchRef, blocks: &[Bytes]) {
        self.hit(Hit::BackupRead);
        let record = &self.oracle.backed_up[target];
        let lsn = record.manifest.flushed.lsn;
        let verdict = self.identify(blocks).and_then(|commit| {
            let expected = self.oracle.timeline_of(record)?.state(lsn).map(|state| state.commit);
            ensure!(
                expected == Some(commit),
                "the copy of {target} has commit {commit} at LSN {lsn}, not {expected:?}"
            );
            Ok(())
        });
        self.judge(verdict);
    }
}
