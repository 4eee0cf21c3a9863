//! Records, as they land: leases, publications and deletes.

use std::sync::Arc;

use dormouse::{BranchRef, DatabaseName};

use super::format::{Database, Record};
use super::{Oracle, Verdict};
use crate::coverage::Hit;
use crate::ops::Kind;
use crate::world::{Request, World};

impl Oracle {
    pub(super) fn is_in_live_database(&self, target: &BranchRef, record: &Record) -> bool {
        self.databases
            .get(&target.db)
            .is_some_and(|database| database.id == record.database && !database.deleting)
    }

    /// The branch's timeline, if its delete or its database's has begun.
    pub fn deleted_timeline(&self, target: &BranchRef) -> Option<String> {
        let record = self.record(target)?;
        let database = self.databases.get(&target.db).filter(|database| database.id == record.database);
        (record.deleting || database.is_some_and(|it| it.deleting)).then(|| record.timeline.clone())
    }

    fn review_usable(&mut self) {
        let usable = |(target, _, record): (&BranchRef, _, &Record)| {
            (!record.deleting && !record.importing && self.is_in_live_database(target, record))
                .then(|| target.clone())
        };
        let usable: Vec<_> = self.records().filter_map(usable).collect();
        let tick = self.tick();
        for (target, name) in &mut self.names {
            name.usable = usable.contains(target).then(|| name.usable.unwrap_or(tick));
        }
    }

    fn children<'a>(&'a self, parent: &'a Record) -> impl Iterator<Item = &'a BranchRef> {
        let of = |record: &Record| record.parent.as_ref().is_some_and(|of| of.id == parent.id);
        self.records().filter(move |(.., record)| of(record)).map(|(target, ..)| target)
    }
}

impl World {
    /// A wake starts from a record that its host remembers, with this epoch.
    pub fn woke_from_cached_record(&mut self, target: &BranchRef, epoch: u64) {
        let is_stale = self.oracle.record(target).is_none_or(|record| record.epoch != epoch);
        self.hit(if is_stale { Hit::CachedRecordStale } else { Hit::CachedRecord });
        self.hit_if(self.oracle.deleted_timeline(target).is_some(), Hit::CachedRecordDeleted);
    }

    pub(super) fn database_landed(
        &mut self,
        request: &Request,
        db: DatabaseName,
        new: Option<Database>,
    ) -> Verdict {
        let old = self.oracle.databases.remove(&db);
        if let Some(new) = new.as_ref().filter(|new| new.deleting) {
            self.oracle.deleting_since.entry(new.id.clone()).or_insert(self.now);
        } else if let Some(old) = old.as_ref().filter(|old| old.deleting && request.op.is_none()) {
            self.hit(Hit::OrphanRemoved);
            self.is_past_grace(self.oracle.deleting_since[&old.id], db.as_str())?;
        }
        if let Some(old) = old.filter(|old| !old.deleting) {
            let op = request.op.map(|op| self.oracle.op(op));
            let asked = op.is_some_and(|op| matches!(op.kind, Kind::DeleteDatabase) && op.target.db == db);
            let kept = new.as_ref().is_some_and(|new| new.id == old.id && (asked || !new.deleting));
            ensure!(kept, "the database {db} was deleted or replaced, but nobody asked for that");
            self.hit_if(asked && self.in_fault_phase(), Hit::DatabaseDeleted);
        }
        self.oracle.databases.extend(new.map(|new| (db, new)));
        self.oracle.review_usable();
        Ok(())
    }

    pub(super) fn record_landed(
        &mut self,
        request: &Request,
        target: &BranchRef,
        new: Option<Record>,
    ) -> Verdict {
        match &new {
            Some(new) => self.trace.detail(format_args!("{new}")),
            None => self.trace.detail(format_args!("a tombstone")),
        }
        let old = self.oracle.names.entry(target.clone()).or_default().record.clone();
        let new = new.map(Arc::new);
        match (old.as_deref(), new.as_deref()) {
            (Some(old), Some(new)) if old.timeline == new.timeline => {
                self.updated(request, target, old, new)?
            }
            (None, None) => self.hit(Hit::CreationAborted),
            (old, new) => {
                if let Some(old) = old {
                    self.timeline_ended(request, target, old, new)?;
                }
                if let Some(new) = new {
                    self.timeline_started(request, target, old, new)?;
                }
            }
        }
        let tick = self.oracle.tick();
        let name = self.oracle.names.get_mut(target).expect("it was just added");
        if old.as_ref().map(|old| &old.id) != new.as_ref().map(|new| &new.id) {
            name.changed = tick;
            name.usable = None;
            name.was_protected = false;
        }
        name.was_protected |= new.as_ref().is_some_and(|new| new.settings.protected);
        let is_half_done = new.as_ref().is_some_and(|new| new.importing || new.deleting);
        name.half_done_since = is_half_done.then(|| name.half_done_since.unwrap_or(self.now));
        name.record.clone_from(&new);
        self.oracle.review_usable();

        let Some(new) = new else { return Ok(()) };
        self.leased(request, old.as_deref().filter(|old| old.timeline == new.timeline), &new)?;
        let flushed = new.manifest.flushed.lsn;
        let head = self.oracle.timelines[self.oracle.timeline(&new.timeline)?].head();
        ensure!(flushed <= head, "the layers of {target} hold LSN {flushed}, but its log ends at {head}");
        ensure!(
            !new.clean || flushed == head,
            "{target} is clean at LSN {flushed}, but its log reaches {head}"
        );
        if self.oracle.names[target].usable.is_some() {
            self.lists_what_exists(target, &new)?;
            if old.is_none_or(|old| old.timeline != new.timeline) {
                self.hit_if(new.manifest.hot.is_some(), Hit::HotSetInherited);
                self.inheritances_are_pinned()?;
            }
        }
        Ok(())
    }

    fn updated(&mut self, request: &Request, target: &BranchRef, old: &Record, new: &Record) -> Verdict {
        let before = &old.manifest;
        let after = &new.manifest;
        ensure!(new.epoch >= old.epoch, "the epoch of {target} went back to {}", new.epoch);
        ensure!(after.floor >= before.floor, "the floor of {target} went back to {}", after.floor);
        ensure!(new.deleting || !old.deleting, "the delete of {target} was undone");
        if new.deleting && !old.deleting {
            self.marked(request, target, old)?;
        }
        self.large_commit_landed(target, old, new)?;
        self.member_changed(request, old, new)?;
        let merged =
            before.layers.iter().any(|layer| after.layers.iter().all(|kept| kept.extent != layer.extent));
        let index = self.oracle.timeline(&new.timeline)?;
        self.oracle.timelines[index].merges += u64::from(merged);
        if old.importing && !new.importing {
            // What was imported is its first commit.
            self.oracle.timelines[index].start = after.flushed.lsn;
            self.oracle.timelines[index].states[0].time = after.flushed.time;
            let copied = request.op.is_some_and(|op| self.oracle.op(op).source().is_some());
            self.hit(if copied { Hit::Copied } else { Hit::Imported });
        }
        self.hit_if(merged, Hit::Merge);
        self.hit_if(after.hot.is_some() && after.hot != before.hot, Hit::HotSet);
        self.hit_if(after.flushed.lsn > before.flushed.lsn, Hit::Flush);
        self.hit_if(after.oldest.lsn > before.oldest.lsn, Hit::HistoryExpired);
        self.hit_if(new.retired.len() > old.retired.len(), Hit::Retired);
        self.hit_if(old.kept_from.is_some() && new.kept_from != old.kept_from, Hit::PastForgotten);
        Ok(())
    }

    /// A branch goes only because someone asked, a cascade reached it, or its time ran out.
    fn marked(&mut self, request: &Request, target: &BranchRef, record: &Record) -> Verdict {
        ensure!(!record.settings.protected, "{target} is protected, but is being deleted");
        let call = request.op.map(|op| &self.oracle.calls[op]).filter(|call| call.op.target == *target);
        let parent = record.parent.as_ref().map(|parent| &parent.id);
        if let Some(call) = call
            && let Kind::Delete { cascade } = call.op.kind
        {
            let child =
                self.oracle.children(record).find(|child| self.oracle.usable_since(child, call.began));
            ensure!(cascade || child.is_none(), "{target} is being deleted with no cascade, but has a child");
        } else if self.oracle.records().any(|(.., above)| Some(&above.id) == parent && above.cascade) {
            self.hit(Hit::Cascade);
        } else if record.settings.expires_at.is_some_and(|at| at <= self.latest_wall_clock()) {
            self.hit(Hit::Expired);
        } else {
            // A cascade that was held up may find a child that was protected when the others went.
            // Or the delete of the whole database has taken the parent first.
            ensure!(
                self.oracle.names[target].was_protected
                    || self.oracle.databases.get(&target.db).is_some_and(|database| database.deleting),
                "{target} is being deleted, but nobody asked for that"
            );
        }
        self.oracle.names.get_mut(target).expect("it has a record").deleter = request.op;
        Ok(())
    }

    pub(super) fn latest_wall_clock(&self) -> u64 {
        (0..self.plan.machines())
            .map(|host| self.wall_clock(host))
            .fold(self.oracle.latest_wall_clock, u64::max)
    }

    fn timeline_ended(
        &mut self,
        request: &Request,
        target: &BranchRef,
        old: &Record,
        new: Option<&Record>,
    ) -> Verdict {
        let index = self.oracle.timeline(&old.timeline)?;
        let tick = self.oracle.tick();
        let reset = new.filter(|new| new.id == old.id);
        if reset.is_none() {
            let name = &self.oracle.names[target];
            ensure!(name.usable.is_none(), "{target} was removed, but nobody had deleted it");
            let is_exempt = |child: &&BranchRef| {
                self.oracle.names[*child].was_protected || self.oracle.names[*child].usable.is_none()
            };
            let orphan = self.oracle.children(old).find(|child| old.cascade && !is_exempt(child));
            if let Some(child) = orphan {
                return Err(format!("a cascade took {target}, but left its child {child}"));
            }
            self.hit_if(old.deleting && name.deleter != request.op, Hit::DeleteResumed);
            self.hit_if(old.importing, Hit::ImportAbandoned);
            if request.op.is_none() {
                self.branch_swept(target, old)?;
            }
            if old.cascade {
                self.oracle.cascaded.insert(old.id.clone());
            }
        }
        let timeline = &mut self.oracle.timelines[index];
        timeline.ended = Some(tick);
        timeline.reset_at = reset.map(|new| new.manifest.flushed.time);
        timeline.engine_untold = reset.is_none() && !old.importing;
        for lease in timeline.leases.values_mut() {
            lease.replaced = true;
        }
        Ok(())
    }

    /// Notes until when each holder may read, and how it lost its lease.
    fn leased(&mut self, request: &Request, old: Option<&Record>, new: &Record) -> Verdict {
        let index = self.oracle.timeline(&new.timeline)?;
        let clocks_disagree = self.oracle.clocks_disagree();
        let epoch_lease = old.and_then(|old| self.oracle.timelines[index].leases.get(&old.epoch));
        let is_remote =
            epoch_lease.and_then(|it| it.engine).is_some_and(|it| self.is_remote(request.host, it));
        let host_renewed_at = new.membership().and_then(|it| self.host_renewed_at(it));
        let leases = &mut self.oracle.timelines[index].leases;
        let mut hits = Vec::new();
        let held = old.and_then(|old| Some((old.epoch, old.lease.as_ref()?)));
        let purpose = new.lease.as_ref().map(|lease| lease.purpose.as_str());
        if let Some((epoch, before)) = held.filter(|(epoch, _)| new.epoch > *epoch || purpose.is_none()) {
            let epoch_lease = leases.entry(epoch).or_default();
            epoch_lease.replaced = true;
            // Another host may also clear a lease that has run out by its own clock.
            let is_holder = epoch_lease.engine.is_some_and(|engine| engine.host == request.host);
            let is_taken = new.epoch > epoch || !is_holder;
            epoch_lease.seized = is_taken && (purpose == Some("manage") || clocks_disagree);
            hits.extend(match (before.purpose.as_str(), purpose) {
                (_, None) => (!new.clean).then_some(Hit::UncleanRelease),
                ("serve", Some("manage")) => Some(Hit::Seize),
                ("serve", _) if self.now < epoch_lease.deadline && clocks_disagree => {
                    Some(Hit::EarlyTakeover)
                }
                ("serve", _) => Some(Hit::Takeover),
                ("compact", Some("serve")) => Some(Hit::CompactionYields),
                _ => None,
            });
        }
        if let Some(lease) = &new.lease
            && held.is_none_or(|(epoch, before)| epoch < new.epoch || before.renewals < lease.renewals)
        {
            let epoch_lease = leases.entry(new.epoch).or_default();
            let renewed_at = if lease.host.is_some() { host_renewed_at } else { Some(request.sent) };
            let renewed_at = renewed_at.ok_or("a lease names a host that has no record")?;
            epoch_lease.deadline = epoch_lease.deadline.max(renewed_at + lease.ttl_ms);
            epoch_lease.unaware_since = None;
            if lease.host.is_some() && epoch_lease.membership.is_none() {
                hits.push(Hit::HostJoined);
            }
            epoch_lease.membership.clone_from(&lease.host);
            if lease.purpose == "compact" {
                hits.push(Hit::ColdCompaction);
            }
        }
        ensure!(
            !(hits.contains(&Hit::Takeover) && self.plan.leaves_writers_alone()),
            "a writer of {} lost its lease, though no fault touched it",
            new.timeline
        );
        self.hit_if(is_remote && hits.contains(&Hit::Seize), Hit::RemoteSeize);
        for hit in hits {
            self.hit(hit);
        }
        Ok(())
    }
}
