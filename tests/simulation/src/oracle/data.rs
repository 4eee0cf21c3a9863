//! Log entries, layers and pins, as they land and as they are deleted.

use dormouse::BranchRef;

use super::format::{self, Pin, Point, Record};
use super::{CommitId, State, Verdict};
use crate::bucket::{Action, Answer};
use crate::coverage::Hit;
use crate::ops::Kind;
use crate::world::{Request, World};

impl World {
    /// At most one writer extends a log, and only while someone will read what it adds.
    pub(super) fn entry_landed(
        &mut self,
        target: &BranchRef,
        id: &str,
        position: u64,
        bytes: &[u8],
    ) -> Verdict {
        let (epoch, commits) = format::entry(bytes);
        self.trace.detail(format_args!(
            "epoch {epoch}, commits {:?}",
            Vec::from_iter(commits.iter().map(|it| it.1))
        ));
        let index = self.oracle.timeline(id)?;
        let record = self.oracle.record(target).cloned();
        let timeline = &mut self.oracle.timelines[index];
        if !timeline.positions.insert(position) {
            self.hit(Hit::WriteInHole);
            return Ok(());
        }
        let record = record.filter(|record| record.timeline == id);
        // A delete may fence a log that it cannot read.
        let deleted = commits.is_empty() && self.oracle.names[target].usable.is_none();
        ensure!(
            epoch >= timeline.highest_epoch || deleted || (commits.is_empty() && record.is_none()),
            "epoch {epoch} extended the log of {target} after epoch {}",
            timeline.highest_epoch
        );
        timeline.highest_epoch = timeline.highest_epoch.max(epoch);
        for (point, id) in &commits {
            self.commit_landed(target, record.as_deref(), index, *id, *point, epoch)?;
        }
        self.hit_if(commits.is_empty(), Hit::Fence);
        self.hit_if(commits.len() > 1, Hit::GroupCommit);
        Ok(())
    }

    /// A record whose layers reach one past the log's head has made a large commit durable.
    pub(super) fn large_commit_landed(&mut self, target: &BranchRef, old: &Record, new: &Record) -> Verdict {
        let index = self.oracle.timeline(&new.timeline)?;
        let point = new.manifest.flushed;
        if old.importing || point.lsn != self.oracle.timelines[index].head() + 1 {
            return Ok(());
        }
        let key = &new.manifest.keys(target.db.as_str())[0];
        let Answer::Found(layer) = self.bucket.apply(key, &Action::Get, 0) else {
            return Err(format!("the record of {target} lists {key}, which is not there"));
        };
        self.hit(Hit::LargeCommit);
        self.commit_landed(target, Some(old), index, format::commit_in(&layer.bytes), point, new.epoch)
    }

    /// `record` is the one that names the timeline at `index`, if any still does.
    fn commit_landed(
        &mut self,
        target: &BranchRef,
        record: Option<&Record>,
        index: usize,
        id: CommitId,
        point: Point,
        epoch: u64,
    ) -> Verdict {
        let tick = self.oracle.tick();
        let timeline = &mut self.oracle.timelines[index];
        let commit = &self.oracle.commits[id];
        let head = timeline.states.last().expect("it has a first").commit;
        ensure!(!commit.refused, "commit {id} became durable after its client was told that it never would");
        ensure!(
            record.is_some(),
            "commit {id} entered the log of {target} after a delete or a reset had ended it"
        );
        ensure!(
            timeline.undeleted_in.is_none_or(|undeleted| epoch > undeleted),
            "commit {id} entered the log of {target}, from a writer that its delete had fenced"
        );
        ensure!(
            record.is_some_and(|record| !record.clean),
            "commit {id} entered the log of {target}, which is clean, so the next writer will not look for it"
        );
        ensure!(
            commit.parent == head && point.lsn == timeline.head() + 1,
            "the history of {target} forked: commit {id} at LSN {} follows {}, but the head is {head} at LSN {}",
            point.lsn,
            commit.parent,
            timeline.head()
        );
        timeline.states.push(State { commit: id, epoch, time: point.time, durable: tick, told: None });
        Ok(())
    }

    pub(super) fn entry_refused(&mut self, request: &Request) {
        if let (Action::Put(sent, _), Answer::Found(there)) =
            (&request.action, self.bucket.apply(&request.key, &Action::Get, 0))
        {
            let fences = (format::is_fence(sent), format::is_fence(&there.bytes));
            self.hit_if(fences == (true, false), Hit::FenceRace);
            self.hit_if(fences == (false, true), Hit::AppendFenced);
        }
    }

    /// A copy of a template starts with one of the states that the template had during the call.
    pub(super) fn layer_landed(&mut self, request: &Request, id: &str, bytes: &[u8]) -> Verdict {
        let Some(call) = request.op.map(|op| &self.oracle.calls[op]) else { return Ok(()) };
        let Kind::Copy { from } = &call.op.kind else { return Ok(()) };
        let commit = format::commit_in(bytes);
        let index = self.oracle.timeline(id)?;
        ensure!(
            self.oracle.was_head(from, commit, call.began),
            "{} copied the stale state {commit}",
            call.op
        );
        self.oracle.timelines[index].states[0].commit = commit;
        Ok(())
    }

    /// Nothing is collected that a branch can read, or could after an undelete.
    pub(super) fn data_deleted(&mut self, request: &Request, db: &str) -> Verdict {
        let (kind, listed_as) = match request.key.rsplit_once('-') {
            Some((layer, _)) if request.key.contains("/layers/") => {
                (Hit::LayerCollected, format!("{layer}-0"))
            }
            _ if request.key.contains("/hot/") => (Hit::HotSetCollected, request.key.clone()),
            _ => (Hit::EntryCollected, request.key.clone()),
        };
        self.hit(kind);
        self.hit_if(request.op.is_none(), Hit::Swept);
        for (target, record) in self.oracle.readable().filter(|(target, _)| target.db.as_str() == db) {
            let own_log = format!("data/{target}/{}/log/", record.timeline);
            let position =
                request.key.strip_prefix(&own_log).and_then(|position| position.parse::<u64>().ok());
            let near = record
                .manifest
                .layers
                .iter()
                .filter(|layer| request.key.contains(&layer.extent.home.timeline));
            let needed = position.is_some_and(|position| position >= record.manifest.floor)
                || near.flat_map(|layer| layer.extent.keys(db)).any(|key| key == listed_as)
                || record.manifest.hot.as_ref().is_some_and(|hot| hot.key(db) == listed_as);
            ensure!(!needed, "{} was deleted, but {target} reads it", request.key);
        }
        Ok(())
    }

    pub(super) fn pin_landed(&mut self, request: &Request, bytes: &[u8]) -> Verdict {
        let extents = format::content::<Pin>(bytes).map(|pin| pin.extents).unwrap_or_default();
        let replaced = self.oracle.pins.insert(request.key.clone(), extents).is_some();
        if request.key.ends_with(".link") {
            self.hit(Hit::Linked);
        } else if let Some(op) = request.op.filter(|_| !replaced) {
            self.oracle.calls[op].pins += 1;
        }
        if replaced { self.inheritances_are_pinned() } else { Ok(()) }
    }

    pub(super) fn pin_deleted(&mut self, key: &str) -> Verdict {
        self.hit(Hit::PinRemoved);
        self.oracle.pins.remove(key);
        self.inheritances_are_pinned()
    }

    /// What has no pin goes as soon as its own timeline has done with it, which may be after the run.
    pub(super) fn inheritances_are_pinned(&self) -> Verdict {
        for (target, record) in self.oracle.readable() {
            let extents = record.manifest.layers.iter().map(|layer| &layer.extent);
            for extent in extents.filter(|extent| extent.home.timeline != record.timeline) {
                let keeps = |(key, kept): (&String, &Vec<_>)| {
                    kept.contains(extent) && key.contains(&format!("/{}/", extent.home.timeline))
                };
                ensure!(
                    self.oracle.pins.iter().any(keeps),
                    "{target} inherits {:?}, which no pin keeps",
                    extent.keys(target.db.as_str())
                );
            }
        }
        Ok(())
    }

    /// Nor may a record come to list what was collected before.
    pub(super) fn lists_what_exists(&self, target: &BranchRef, record: &Record) -> Verdict {
        let missing =
            record.manifest.keys(target.db.as_str()).into_iter().find(|key| !self.bucket.contains(key));
        missing.map_or(Ok(()), |key| Err(format!("the record of {target} lists {key}, which is not there")))
    }
}
