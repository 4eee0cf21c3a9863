//! The branch record: all that there is to know about a Cold branch.

use std::borrow::Cow;
use std::ops::Range;

use dormouse_core::{BranchName, Epoch, Id, Lsn, Timestamp};
use serde::{Deserialize, Serialize};

use crate::io::{Home, LayerName, TimelineId};
use crate::record::{
    Deletion, Document, Extent, HOST_LEASE, HostRecord, IdleHistory, LayerRef, Lease, Manifest, Membership,
    Point, RETENTION, ROLES, Settings, Unknown, UsageCounters,
};

/// The branch that a branch was made from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Parent {
    /// Its name.
    pub branch: BranchName,
    /// Tells it from a later branch of the same name.
    pub id: Id,
    /// The point in its history that the child last started from.
    pub lsn: Lsn,
    /// The child's timeline that started there. Its pin is how the parent finds the child.
    pub(crate) start: TimelineId,
}

/// What a branch was before a delete that has been undone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Life {
    pub id: Id,
    pub database: Id,
    pub deletion: Deletion,
    /// The revisions at which its name was free. Timelines that were born then are other branches'.
    pub absent: Range<u64>,
}

/// The state that a backup gave a branch of its copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CopiedState {
    pub timeline: TimelineId,
    pub lsn: Lsn,
}

/// One branch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BranchRecord {
    /// Tells this branch's database from a later one of the same name.
    pub database: Id,
    /// Survives a reset, but not a delete, even one that is undone.
    pub id: Id,
    /// Its name as its creator wrote it, or for `main` its database's. None if that was not recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) spelling: Option<String>,
    /// The kind of engine that reads it.
    pub engine: String,
    /// Its present history.
    pub timeline: TimelineId,
    /// None for `main`.
    pub parent: Option<Parent>,
    /// When it was made.
    pub created_at: Timestamp,
    /// What a user has set.
    pub settings: Settings,
    /// How it has been used lately, if its idle timeout adapts to that.
    #[serde(rename = "gaps", default, skip_serializing_if = "Option::is_none")]
    pub(crate) idle_history: Option<IdleHistory>,
    /// What it has used.
    #[serde(default)]
    pub usage: UsageCounters,
    /// The last epoch that was acquired.
    pub epoch: Epoch,
    /// None once released.
    pub lease: Option<Lease>,
    /// There is no writer, and the layers hold everything.
    pub clean: bool,
    /// The database is still being filled, and does not exist yet for its users.
    pub importing: bool,
    /// A delete has begun, and anyone may finish it.
    pub deleting: bool,
    /// That delete takes the branch's children too.
    pub(crate) cascade: bool,
    /// Set with `deleting`, if the branch is to be kept for an undelete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) deletion: Option<Deletion>,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) earlier_lives: Vec<Life>,
    /// Set only in a backup.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) copied: Option<CopiedState>,
    /// No lease has been taken since it was made, so its database's record may still be to come.
    pub(crate) fresh: bool,
    /// Its layers.
    pub manifest: Manifest,
    /// Layers that were replaced, but that the writer's open snapshots still read.
    pub(crate) retired: Vec<Extent>,
    /// No layer at or below this name is still to be published.
    pub(crate) mark: LayerName,
    /// The log is known to reach this far, so a gap before it is damage and not the log's end.
    pub(crate) logged: u64,
    /// The timeline that this one was made from. The pin under it protects what is inherited.
    pub(crate) source: Option<Home>,
    /// Timelines that resets ended are kept whole, for undo, if they were born at or after this revision.
    pub(crate) kept_from: Option<u64>,
    #[serde(flatten)]
    pub(crate) unknown: Unknown,
}

impl BranchRecord {
    /// An empty, clean branch with no parent.
    pub(crate) fn new(database: Id, id: Id, engine: &str, timeline: TimelineId, now: Timestamp) -> Self {
        Self {
            database,
            id,
            spelling: None,
            engine: engine.to_owned(),
            timeline,
            parent: None,
            created_at: now,
            settings: Settings::default(),
            idle_history: None,
            usage: UsageCounters::default(),
            epoch: Epoch::ZERO,
            lease: None,
            clean: true,
            importing: false,
            deleting: false,
            cascade: false,
            deletion: None,
            earlier_lives: Vec::new(),
            copied: None,
            fresh: true,
            manifest: Manifest::starting(Point { lsn: Lsn::ZERO, time: now }, Vec::new()),
            retired: Vec::new(),
            mark: LayerName::default(),
            logged: 0,
            source: None,
            kept_from: None,
            unknown: Unknown::new(),
        }
    }

    /// Whether `timeline`, of this branch's name, was ended by a reset that can still be undone.
    pub(crate) fn keeps(&self, timeline: TimelineId) -> bool {
        self.kept_from.is_some_and(|from| (from..self.timeline.born).contains(&timeline.born))
            && !self.earlier_lives.iter().any(|life| life.absent.contains(&timeline.born))
    }

    /// The id that it was made with, which an undelete does not change. Its passwords derive from this.
    pub fn first_id(&self) -> Id {
        self.earlier_lives.first().map_or(self.id, |life| life.id)
    }

    /// Whether it has this id, or had it before an undelete.
    pub(crate) fn has_had_id(&self, id: Id) -> bool {
        self.id == id || self.earlier_lives.iter().any(|life| life.id == id)
    }

    /// The same for the id of its database.
    pub(crate) fn has_had_database(&self, id: Id) -> bool {
        self.database == id || self.earlier_lives.iter().any(|life| life.database == id)
    }

    /// All that its readers may need, but for its own log from the floor on.
    pub(crate) fn extents(&self) -> impl Iterator<Item = Cow<'_, Extent>> {
        let layers = self.manifest.layers.iter().map(|layer| &layer.extent).chain(&self.retired);
        layers.map(Cow::Borrowed).chain(self.manifest.hot.iter().map(|hot| Cow::Owned(hot.extent())))
    }

    /// Whether a wake could take it as it is.
    pub(crate) fn is_free(&self) -> bool {
        let is_blocked = self.settings.tuning.access == dormouse_core::Access::Blocked;
        self.lease.is_none() && !self.importing && !self.deleting && !is_blocked
    }

    /// Which host's record renews its lease, if one does.
    pub(crate) fn membership(&self) -> Option<&Membership> {
        self.lease.as_ref()?.host.as_ref()
    }

    /// With the usage and the log's end that `host`, which renews its lease, has reported since it was written.
    pub(crate) fn with_report_of(&self, host: Option<&HostRecord>) -> Self {
        let mut record = self.clone();
        if let Some((host, membership)) = host.zip(self.membership()) {
            record.usage.awake_ms = record.usage.awake_ms.saturating_add(host.uncounted_awake_ms(membership));
            record.logged = record.logged.max(host.logged_by(membership));
        }
        record
    }

    pub(crate) fn home(&self, branch: &BranchName) -> Home {
        Home { branch: branch.clone(), timeline: self.timeline }
    }
}

impl Document for BranchRecord {
    fn features(&self) -> Vec<&'static str> {
        let roles = self.settings.passwords.has_entry_for_owner().then_some(ROLES);
        let retention = self.settings.tuning.history_retention_ms.map(|_| RETENTION);
        [roles, self.membership().map(|_| HOST_LEASE), retention].into_iter().flatten().collect()
    }

    fn largest_count(&self) -> u64 {
        let Manifest { layers, floor, flushed, .. } = &self.manifest;
        let renewals = self.lease.as_ref().map_or(0, |lease| lease.renewals);
        let counts = [self.epoch.get(), self.logged, renewals, *floor, flushed.lsn.get()];
        counts.into_iter().fold(LayerRef::largest_count(layers), u64::max)
    }

    /// A new `main` must not be leased before its database's record is known to be there.
    fn is_worth_caching(&self) -> bool {
        self.is_free() && !(self.fresh && self.parent.is_none())
    }
}
