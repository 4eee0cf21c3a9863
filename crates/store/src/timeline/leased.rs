//! A timeline in its lease holder's memory.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dormouse_core::{BranchRef, DatabaseName, Epoch, Id, Timestamp};
use parking_lot::Mutex;

use crate::io::{Home, LayerName, TimelineId};
use crate::record::{BranchRecord, Extent, IdleHistory, Manifest, Point};
use crate::timeline::hot::{HotIndex, Plan};
use crate::timeline::job::{GcTimer, JobSpec, LogEnd, Made, Work};
use crate::timeline::layer::{self, Builder, Horizon, Layer};
use crate::timeline::snapshot::WriterEpoch;
use crate::timeline::{Built, Changes, Commit, GcGuard, Job, LargeCommit, Snapshot, Tail, Timelines, View};

/// The blocks of one timeline, as the holder of its lease knows them.
///
/// No method waits. Work on the store is handed out as a [`Job`], and its result comes back through
/// [`install`](Self::install). The record learns of it from the next [`Publication`].
pub struct Timeline {
    timelines: Arc<Timelines>,
    db: DatabaseName,
    home: Home,
    engine: String,
    branch_id: Id,
    /// How the branch has been used lately. It is published with the layers.
    pub idle_history: Option<IdleHistory>,
    /// The size of its database, as its engine counts that. It is published too.
    pub size_bytes: Option<u64>,
    /// So is this.
    pub last_used: Option<Timestamp>,
    /// The branch's own `history_retention`. Its holder keeps this up to date.
    pub retention_ms: Option<u64>,
    manifest: Manifest,
    view: Arc<View>,
    holder: Arc<WriterEpoch>,
    /// The last commit that was applied.
    head: Point,
    durable: LogEnd,
    /// The last layer name that was given out.
    named: LayerName,
    /// When the last timer that a job wrote falls due.
    timer_due: Arc<Mutex<Timestamp>>,
    /// Jobs that are under way. Dropping a job, or its result, takes it off this list.
    jobs: Vec<Weak<JobSpec>>,
    /// Layers that were merged away, until their last reader ends.
    retired: Vec<Weak<Layer>>,
}

/// Which layers are worth merging.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compaction {
    /// Layers of like size, so that their number stays small.
    Tiered,
    /// Only as many as are over [`MAX_LAYERS`](crate::MAX_LAYERS), for a writer that is stopping.
    Crowded,
    /// Layers that are largely history which is no longer kept.
    /// For a branch with its own `history_retention`, all its own layers, however little of them has expired.
    Expired,
}

/// What a lease holder wants its record to say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub(crate) manifest: Manifest,
    pub(crate) retired: Vec<Extent>,
    pub(crate) mark: LayerName,
    pub(crate) logged: u64,
    pub(crate) idle_history: Option<IdleHistory>,
    pub(crate) size_bytes: Option<u64>,
    pub(crate) last_used: Option<Timestamp>,
}

impl Timeline {
    pub(crate) fn new(
        timelines: &Arc<Timelines>,
        target: &BranchRef,
        record: &BranchRecord,
        layers: Vec<Arc<Layer>>,
        tail: Tail,
    ) -> Self {
        let first_in_log = tail.table.commits(tail.head.lsn).first().map(|commit| commit.time);
        let first_write = record.manifest.first_write.or(first_in_log);
        let holder = Arc::new(WriterEpoch {
            timelines: timelines.clone(),
            target: target.clone(),
            timeline: record.timeline,
            epoch: record.epoch,
            hot: Default::default(),
            usage: Default::default(),
        });
        Self {
            timelines: timelines.clone(),
            db: target.db.clone(),
            home: record.home(&target.branch),
            engine: record.engine.clone(),
            branch_id: record.id,
            idle_history: record.idle_history.clone(),
            size_bytes: record.usage.size_bytes,
            last_used: record.usage.last_used,
            retention_ms: record.settings.tuning.history_retention_ms,
            manifest: Manifest { first_write, ..record.manifest.clone() },
            view: Arc::new(View {
                table: Arc::new(tail.table),
                layers,
                gc_guard: GcGuard::Lease(holder.clone()),
            }),
            holder,
            head: tail.head,
            durable: LogEnd { last: tail.head, end: tail.end },
            named: LayerName(record.epoch, 0),
            timer_due: Arc::default(),
            jobs: Vec::new(),
            retired: Vec::new(),
        }
    }

    pub(crate) fn woke_with(&self, hot: HotIndex) {
        self.holder.hot.get_or_init(|| hot);
    }

    /// Its id.
    pub fn id(&self) -> TimelineId {
        self.home.timeline
    }

    /// Its branch's id, which survives a reset but not a delete.
    pub fn branch_id(&self) -> Id {
        self.branch_id
    }

    /// The kind of engine that reads it.
    pub fn engine(&self) -> &str {
        &self.engine
    }

    /// Its holder's epoch.
    pub fn epoch(&self) -> Epoch {
        self.named.0
    }

    /// The last commit that the layers hold.
    pub fn flushed(&self) -> Point {
        self.manifest.flushed
    }

    /// The last commit that was applied, which may not be durable yet.
    pub fn head(&self) -> Point {
        self.head
    }

    /// The last commit that the store is known to have.
    pub fn durable(&self) -> Point {
        self.durable.last
    }

    /// The blocks as of [`head`](Self::head).
    pub fn snapshot(&self) -> Snapshot {
        Snapshot { view: self.view.clone(), lsn: self.head.lsn }
    }

    /// Makes `changes` the next commit, in memory only. The caller appends it to the log.
    pub fn apply(&mut self, changes: Changes) -> Commit {
        self.head = Point { lsn: self.head.lsn.next(), time: self.timelines.env.now().max(self.head.time) };
        let commit = Commit { point: self.head, changes };
        self.view.table.insert(&commit);
        commit
    }

    /// Notes that the log has every commit up to `last`, in the positions below `end`.
    pub fn appended(&mut self, last: Point, end: u64) {
        assert!(self.durable.last.lsn < last.lsn && last.lsn <= self.head.lsn && self.durable.end < end);
        self.durable = LogEnd { last, end };
        self.manifest.first_write.get_or_insert(last.time);
    }

    /// Begins the next commit as a layer of its own. None unless the layers hold every commit, and all are durable.
    pub fn begin_large(&mut self) -> Option<LargeCommit> {
        let after = self.head;
        // Its layer says that the log has nothing more below it, so an append that is still in flight would be lost.
        let is_settled = self.durable.last.lsn == after.lsn && self.manifest.flushed.lsn == after.lsn;
        is_settled.then(|| LargeCommit::new(self.job(Work::Commit { after }), after))
    }

    /// Makes a [`LargeCommit`] the next commit. The next [`Publication`] makes it durable, and nothing may be appended
    /// before that has landed. None if there has been another commit since it began.
    pub fn apply_large(&mut self, built: Built) -> Option<Point> {
        if !matches!(built.spec.work, Work::Commit { after } if after == self.head) {
            return None;
        }
        self.install(built);
        self.head = self.manifest.flushed;
        self.manifest.first_write.get_or_insert(self.head.time);
        Some(self.head)
    }

    /// Notes that the record has the large commit at `point`.
    pub fn published(&mut self, point: Point) {
        assert!(self.durable.last.lsn.next() == point.lsn && point.lsn == self.manifest.flushed.lsn);
        self.durable.last = point;
    }

    /// How many log entries the layers lack.
    pub fn unflushed_entries(&self) -> u64 {
        self.durable.end - self.manifest.floor
    }

    /// About how much memory the commits that are in no layer take.
    pub fn unflushed_bytes(&self) -> usize {
        self.view.table.weight()
    }

    /// How many layers a read may have to look in.
    pub fn layer_count(&self) -> usize {
        self.view.layers.len()
    }

    /// A job that turns the durable commits into a layer, unless there are none or one is under way.
    pub fn flush(&mut self) -> Option<Job> {
        self.flush_to(self.durable)
    }

    /// The same for all commits, durable or not, of a holder that will make no more. It can run beside their appends.
    /// Its layer may be [installed](Self::install) only once they are durable.
    pub fn flush_ahead(&mut self) -> Option<Job> {
        self.flush_to(LogEnd { last: self.head, end: self.durable.end })
    }

    fn flush_to(&mut self, to: LogEnd) -> Option<Job> {
        if self.specs().iter().any(|spec| matches!(spec.work, Work::Flush { .. })) {
            return None;
        }
        if to.last.lsn <= self.manifest.flushed.lsn {
            return None;
        }
        let table = self.view.table.clone();
        let first = self.manifest.flushed.lsn.next();
        Some(self.job(Work::Flush { table, first, to }))
    }

    /// A job that merges some layers, if any are worth it. It takes none that another job has, nor any below.
    pub fn merge(&mut self, compaction: Compaction) -> Option<Job> {
        let specs = self.specs();
        let is_taken = |layer: &Arc<Layer>| {
            specs.iter().any(
                |spec| matches!(&spec.work, Work::Merge { layers, .. } if Arc::ptr_eq(&layers[0], layer)),
            )
        };
        let layers = &self.view.layers;
        let free = &layers[..layers.iter().position(is_taken).unwrap_or(layers.len())];
        let listed = &self.manifest.layers[..free.len()];
        let run = match compaction {
            Compaction::Tiered => layer::tiered(listed, &self.home.branch),
            Compaction::Crowded => layer::crowded(listed, &self.home.branch),
            Compaction::Expired => self.expired(free),
        }?;
        let work = Work::Merge { bottom: run.end == layers.len(), layers: layers[run].to_vec() };
        Some(self.job(work))
    }

    /// Whether some of its layers are largely history which is no longer kept, even if a job has them.
    pub fn has_expired_history(&self) -> bool {
        self.expired(&self.view.layers).is_some()
    }

    fn expired(&self, layers: &[Arc<Layer>]) -> Option<Range<usize>> {
        let (branch, cutoff) = (&self.home.branch, self.history_cutoff());
        let all_own =
            || layer::with_any_expired(&self.manifest, branch, cutoff).filter(|run| run.end <= layers.len());
        self.retention_ms.and_then(|_| all_own()).or_else(|| layer::wasteful(layers, branch, cutoff))
    }

    fn history_cutoff(&self) -> Timestamp {
        let retention = self.retention_ms.map_or(self.timelines.history_retention(), Duration::from_millis);
        self.timelines.history_cutoff(retention)
    }

    /// A job that stores the blocks that were in use, for the next wake to fetch, unless the branch's hot
    /// set is much the same. A later merge leaves the copies of its layers' blocks unused.
    pub fn hot_set(&mut self) -> Option<Job> {
        let own = self.manifest.hot.as_ref().filter(|hot| hot.home == self.home);
        let wakes = self.epoch().get().saturating_sub(own.map_or(0, |hot| hot.name.0.get()));
        let plan = Plan::new(&self.view.layers, &self.holder.usage.lock(), self.holder.hot.get(), wakes)?;
        Some(self.job(Work::HotSet(plan)))
    }

    /// Names the blocks for the next [`hot_set`](Self::hot_set), in place of those that were read. The first matter most.
    pub fn choose_hot_set(&self, keys: Vec<u64>) {
        self.holder.usage.lock().chosen = Some(keys);
    }

    /// The keys of the hot set that it woke with.
    pub fn hot_keys(&self) -> Vec<u64> {
        self.holder.hot.get().map_or(Vec::new(), |hot| hot.places.iter().map(|(_, key)| *key).collect())
    }

    fn specs(&mut self) -> Vec<Arc<JobSpec>> {
        self.jobs.retain(|spec| spec.strong_count() > 0);
        self.jobs.iter().filter_map(Weak::upgrade).collect()
    }

    fn job(&mut self, work: Work) -> Job {
        self.named.1 += 1;
        let builder = Builder::new(&self.timelines, &self.db, &self.home, self.named);
        let spec = Arc::new(JobSpec { name: self.named, work });
        self.jobs.push(Arc::downgrade(&spec));
        let horizon = Horizon { oldest: self.manifest.oldest, cutoff: self.history_cutoff() };
        Job {
            timelines: self.timelines.clone(),
            holder: self.holder.clone(),
            spec,
            builder,
            horizon,
            timer: GcTimer { holder: self.holder.clone(), due: self.timer_due.clone() },
        }
    }

    /// Reads from a job's layer from now on. Snapshots that are open keep what they have.
    pub fn install(&mut self, built: Built) {
        let Built { spec, made } = built;
        let (layer, oldest) = match made {
            Made::Layer(layer, oldest) => (layer, oldest),
            Made::HotSet(hot) => {
                self.manifest.hot = Some(hot);
                return;
            }
            Made::Nothing => return,
        };
        let mut table = self.view.table.clone();
        let mut layers = self.view.layers.clone();
        let replaced: Range<usize> = match &spec.work {
            Work::Flush { to: LogEnd { last, end }, .. } => {
                assert!(last.lsn <= self.durable.last.lsn, "a layer has only what the log has");
                self.manifest.flushed = *last;
                // A flush that ran ahead of the log could not know where that would end.
                self.manifest.floor = if *last == self.durable.last { self.durable.end } else { *end };
                table = Arc::new(table.after(last.lsn));
                0..0
            }
            Work::Merge { layers: inputs, .. } => {
                let start = layers.iter().position(|layer| Arc::ptr_eq(layer, &inputs[0]));
                let start = start.expect("no other job takes a job's layers");
                self.retired.extend(inputs.iter().map(Arc::downgrade));
                start..start + inputs.len()
            }
            Work::Commit { .. } => {
                self.manifest.flushed = layer.reference.last;
                0..0
            }
            Work::HotSet(_) => unreachable!("it makes no layer"),
        };
        layers.splice(replaced, [layer]);
        self.manifest.layers = layers.iter().map(|layer| layer.reference.clone()).collect();
        if layers.iter().all(|layer| layer.reference.extent.home == self.home) {
            // It is of no more use, and would keep the pin on all that was inherited.
            self.manifest.hot.take_if(|hot| hot.home != self.home);
        }
        if oldest.lsn > self.manifest.oldest.lsn {
            self.manifest.oldest = oldest;
        }
        self.view = Arc::new(View { table, layers, gc_guard: GcGuard::Lease(self.holder.clone()) });
    }

    /// What the record should say now.
    pub fn publication(&mut self) -> Publication {
        if self.durable.last.lsn <= self.manifest.flushed.lsn {
            // At most fences lie above the floor.
            self.manifest.floor = self.durable.end;
        }
        self.retired.retain(|layer| layer.strong_count() > 0);
        let retired =
            self.retired.iter().filter_map(|layer| Some(layer.upgrade()?.reference.extent.clone())).collect();
        // GC takes an unlisted layer at or below the mark for abandoned, so the mark stops short of any upload.
        let uploading = self.specs().iter().map(|spec| spec.name).min();
        let mark = uploading.map_or(self.named, |LayerName(epoch, sequence)| LayerName(epoch, sequence - 1));
        Publication {
            manifest: self.manifest.clone(),
            retired,
            mark,
            logged: self.durable.end,
            idle_history: self.idle_history.clone(),
            size_bytes: self.size_bytes,
            last_used: self.last_used,
        }
    }
}
