//! A timeline in its lease holder's memory, and the jobs that turn its commits into layers.

use std::ops::Range;
use std::sync::{Arc, Weak};

use dormouse_wire::{BranchRef, DatabaseName, Epoch, Lsn};
use parking_lot::Mutex;

use crate::hot::{HotRef, HotSet, Listed, Plan};
use crate::keys::{Home, LayerName};
use crate::layer::{self, Builder, Extent, Horizon, Layer, LayerRef, Objects};
use crate::log::Tail;
use crate::memtable::MemTable;
use crate::snapshot::{Holder, Keeper, View};
use crate::{
    BranchRecord, Changes, Commit, Id, Manifest, Point, Result, Snapshot, Store, TimelineId, Timestamp,
};

/// The blocks of one timeline, as the holder of its lease knows them.
///
/// No method waits. Work on the store is handed out as a [`Job`], and its result comes back through
/// [`install`](Self::install). The record learns of it from the next [`Publication`].
pub struct Timeline {
    store: Store,
    db: DatabaseName,
    home: Home,
    engine: String,
    branch_id: Id,
    /// How the branch has been used lately. It is published with the layers.
    pub gaps: Option<crate::Gaps>,
    manifest: Manifest,
    view: Arc<View>,
    holder: Arc<Holder>,
    /// The last commit that was applied.
    head: Point,
    /// The last commit that the log is known to have, and the position after its entry.
    durable: (Point, u64),
    /// The last layer name that was given out.
    named: LayerName,
    /// When the last hint that a job wrote falls due.
    hinted: Arc<Mutex<Timestamp>>,
    /// Jobs that are under way. Dropping a job, or its result, takes it off this list.
    jobs: Vec<Weak<Claim>>,
    /// Layers that were merged away, until their last reader ends.
    retired: Vec<Weak<Layer>>,
}

/// What a job will write, and what that replaces.
struct Claim {
    name: LayerName,
    work: Work,
}

enum Work {
    /// The commits of `table` from `first` up to `durable`.
    Flush {
        table: Arc<MemTable>,
        first: Lsn,
        durable: (Point, u64),
    },
    Merge {
        layers: Vec<Arc<Layer>>,
        bottom: bool,
    },
    HotSet(Plan),
}

/// Which layers are worth merging.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compaction {
    /// Layers of like size, so that their number stays small.
    Tiered,
    /// Only as many as are over [`MAX_LAYERS`](crate::MAX_LAYERS), for a writer that is stopping.
    Crowded,
    /// Layers that are largely history which is no longer kept.
    Expired,
}

/// What a lease holder wants its record to say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub(crate) manifest: Manifest,
    pub(crate) retired: Vec<Extent>,
    pub(crate) mark: LayerName,
    pub(crate) logged: u64,
    pub(crate) gaps: Option<crate::Gaps>,
}

impl Timeline {
    pub(crate) fn new(
        store: &Store,
        target: &BranchRef,
        record: &BranchRecord,
        layers: Vec<Arc<Layer>>,
        tail: Tail,
    ) -> Self {
        let first_write = record.manifest.first_write.or(tail
            .table
            .commits(tail.head.lsn)
            .first()
            .map(|commit| commit.time));
        let holder = Arc::new(Holder {
            store: store.clone(),
            target: target.clone(),
            timeline: record.timeline,
            epoch: record.epoch,
            hot: Default::default(),
            usage: Default::default(),
        });
        Self {
            store: store.clone(),
            db: target.db.clone(),
            home: record.home(&target.branch),
            engine: record.engine.clone(),
            branch_id: record.id,
            gaps: record.gaps.clone(),
            manifest: Manifest { first_write, ..record.manifest.clone() },
            view: Arc::new(View {
                table: Arc::new(tail.table),
                layers,
                keeper: Keeper::Lease(holder.clone()),
            }),
            holder,
            head: tail.head,
            durable: (tail.head, tail.end),
            named: LayerName(record.epoch, 0),
            hinted: Arc::default(),
            jobs: Vec::new(),
            retired: Vec::new(),
        }
    }

    pub(crate) fn woke_with(&self, hot: Listed) {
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

    /// The last commit that the log is known to have.
    pub fn durable(&self) -> Point {
        self.durable.0
    }

    /// The blocks as of [`head`](Self::head).
    pub fn snapshot(&self) -> Snapshot {
        Snapshot { view: self.view.clone(), lsn: self.head.lsn }
    }

    /// Makes `changes` the next commit, in memory only. The caller appends it to the log.
    pub fn apply(&mut self, changes: Changes) -> Commit {
        self.head = Point { lsn: self.head.lsn.next(), time: self.store.env().now().max(self.head.time) };
        let commit = Commit { point: self.head, changes };
        self.view.table.insert(&commit);
        commit
    }

    /// Notes that the log has every commit up to `last`, in the positions below `end`.
    pub fn appended(&mut self, last: Point, end: u64) {
        assert!(self.durable.0.lsn < last.lsn && last.lsn <= self.head.lsn && self.durable.1 < end);
        self.durable = (last, end);
        self.manifest.first_write.get_or_insert(last.time);
    }

    /// How many log entries the layers lack.
    pub fn unflushed_entries(&self) -> u64 {
        self.durable.1 - self.manifest.floor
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
        if self.claims().iter().any(|claim| matches!(claim.work, Work::Flush { .. })) {
            return None;
        }
        if self.durable.0.lsn == self.manifest.flushed.lsn {
            return None;
        }
        let (table, first) = (self.view.table.clone(), self.manifest.flushed.lsn.next());
        Some(self.job(Work::Flush { table, first, durable: self.durable }))
    }

    /// A job that merges some layers, if any are worth it. It takes none that another job has, nor any below.
    pub fn merge(&mut self, compaction: Compaction) -> Option<Job> {
        let claims = self.claims();
        let is_taken = |layer: &Arc<Layer>| {
            claims.iter().any(
                |claim| matches!(&claim.work, Work::Merge { layers, .. } if Arc::ptr_eq(&layers[0], layer)),
            )
        };
        let layers = &self.view.layers;
        let free = &layers[..layers.iter().position(is_taken).unwrap_or(layers.len())];
        let sizes: Vec<u64> = free.iter().map(|layer| layer.reference.size).collect();
        let run = match compaction {
            Compaction::Tiered => layer::tiered(&sizes),
            Compaction::Crowded => layer::crowded(&sizes),
            Compaction::Expired => layer::wasteful(free, &self.home.branch, self.store.history_cutoff()),
        }?;
        let work = Work::Merge { bottom: run.end == layers.len(), layers: layers[run].to_vec() };
        Some(self.job(work))
    }

    /// A job that stores the blocks that were in use, for the next wake to fetch, unless the branch's hot
    /// set is much the same. A later merge leaves the copies of its layers' blocks unused.
    pub fn hot_set(&mut self) -> Option<Job> {
        let own = self.manifest.hot.as_ref().filter(|hot| hot.home == self.home);
        let wakes = self.epoch().get().saturating_sub(own.map_or(0, |hot| hot.name.0.get()));
        let plan =
            Plan::new(&self.view.layers, self.holder.usage.lock().keys(), self.holder.hot.get(), wakes)?;
        Some(self.job(Work::HotSet(plan)))
    }

    fn claims(&mut self) -> Vec<Arc<Claim>> {
        self.jobs.retain(|claim| claim.strong_count() > 0);
        self.jobs.iter().filter_map(Weak::upgrade).collect()
    }

    fn job(&mut self, work: Work) -> Job {
        self.named.1 += 1;
        let builder = Builder::new(&self.store, &self.db, &self.home, self.named);
        let claim = Arc::new(Claim { name: self.named, work });
        self.jobs.push(Arc::downgrade(&claim));
        let horizon = Horizon { oldest: self.manifest.oldest, cutoff: self.store.history_cutoff() };
        Job {
            store: self.store.clone(),
            holder: self.holder.clone(),
            claim,
            builder,
            horizon,
            hinted: self.hinted.clone(),
        }
    }

    /// Reads from a job's layer from now on. Snapshots that are open keep what they have.
    pub fn install(&mut self, Built { claim, made }: Built) {
        let (layer, oldest) = match made {
            Made::Layer(layer, oldest) => (layer, oldest),
            Made::HotSet(hot) => return self.manifest.hot = Some(hot),
            Made::Nothing => return,
        };
        let (mut table, mut layers) = (self.view.table.clone(), self.view.layers.clone());
        let replaced: Range<usize> = match &claim.work {
            Work::Flush { durable: (last, end), .. } => {
                (self.manifest.flushed, self.manifest.floor) = (*last, *end);
                table = Arc::new(table.after(last.lsn));
                0..0
            }
            Work::Merge { layers: inputs, .. } => {
                let start = layers.iter().position(|layer| Arc::ptr_eq(layer, &inputs[0]));
                let start = start.expect("no other job takes a job's layers");
                self.retired.extend(inputs.iter().map(Arc::downgrade));
                start..start + inputs.len()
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
        self.view = Arc::new(View { table, layers, keeper: Keeper::Lease(self.holder.clone()) });
    }

    /// What the record should say now.
    pub fn publication(&mut self) -> Publication {
        if self.durable.0.lsn == self.manifest.flushed.lsn {
            // At most fences lie above the floor.
            self.manifest.floor = self.durable.1;
        }
        self.retired.retain(|layer| layer.strong_count() > 0);
        let retired =
            self.retired.iter().filter_map(|layer| Some(layer.upgrade()?.reference.extent.clone())).collect();
        // GC takes an unlisted layer at or below the mark for abandoned, so the mark stops short of any upload.
        let uploading = self.claims().iter().map(|claim| claim.name).min();
        let mark = uploading.map_or(self.named, |LayerName(epoch, sequence)| LayerName(epoch, sequence - 1));
        Publication {
            manifest: self.manifest.clone(),
            retired,
            mark,
            logged: self.durable.1,
            gaps: self.gaps.clone(),
        }
    }
}

/// Writes one layer, or a hot set. Dropping it, or its future, leaves only garbage.
pub struct Job {
    store: Store,
    holder: Arc<Holder>,
    claim: Arc<Claim>,
    builder: Builder,
    horizon: Horizon,
    hinted: Arc<Mutex<Timestamp>>,
}

/// What a job has put in the store, which is in no manifest yet.
pub struct Built {
    claim: Arc<Claim>,
    made: Made,
}

enum Made {
    /// With the earliest state that it can show.
    Layer(Arc<Layer>, Point),
    HotSet(HotRef),
    Nothing,
}

impl Job {
    /// How many stored bytes it has to read.
    pub fn input_bytes(&self) -> u64 {
        match &self.claim.work {
            Work::Flush { .. } | Work::HotSet(_) => 0,
            Work::Merge { layers, .. } => layers.iter().map(|layer| layer.reference.size).sum(),
        }
    }

    /// Does the work.
    pub async fn run(self) -> Result<Built> {
        let (store, hinted, holder) = (self.store.clone(), self.hinted.clone(), self.holder.clone());
        let hot = match &self.claim.work {
            Work::HotSet(plan) => match plan.gather().await {
                Ok(None) => return Ok(Built { claim: self.claim, made: Made::Nothing }),
                Ok(hot) => hot,
                Err(error) => return Err(holder.explain(error).await),
            },
            Work::Flush { .. } | Work::Merge { .. } => None,
        };
        // What it replaces is garbage once it is published.
        let hint = || async {
            let due = store.soon();
            if *hinted.lock() < due {
                store.hint(&holder.target, due).await?;
                *hinted.lock() = due;
            }
            Ok(())
        };
        let built = match tokio::try_join!(self.build(hot), hint()) {
            Ok((built, ())) => built,
            Err(error) => return Err(holder.explain(error).await),
        };
        // A long job may have outlasted its hint.
        if *hinted.lock() <= store.env().now().plus(store.gc_delay() / 2) {
            hint().await?;
        }
        Ok(built)
    }

    async fn build(self, hot: Option<HotSet>) -> Result<Built> {
        let db = &self.holder.target.db;
        let (reference, oldest) = match &self.claim.work {
            Work::HotSet(_) => {
                let (place, hot) =
                    ((self.builder.home().clone(), self.claim.name), hot.expect("it was gathered"));
                let made = Made::HotSet(self.store.write_hot_set(db, place, &hot).await?);
                return Ok(Built { claim: self.claim, made });
            }
            Work::Merge { layers, bottom } => {
                layer::merge(self.builder, layers, *bottom, self.horizon).await?
            }
            Work::Flush { table, first, durable: (last, end) } => {
                // A flush is a merge of the one layer that the log's entries make up.
                let reference = LayerRef {
                    extent: Extent {
                        home: self.builder.home().clone(),
                        objects: Objects::Entries(*end..*end),
                    },
                    id: self.store.env().id(),
                    first: *first,
                    last: *last,
                    size: 0,
                    lead: 0,
                    unknown: Default::default(),
                };
                let entries = Arc::new(Layer { reference, body: layer::Body::Entries(table.clone()) });
                layer::merge(self.builder, &[entries], false, self.horizon).await?
            }
        };
        Ok(Built {
            made: Made::Layer(Layer::open(&self.store, db, &reference).await?, oldest),
            claim: self.claim,
        })
    }
}

impl Store {
    /// The time from which every state must stay readable.
    pub(crate) fn history_cutoff(&self) -> Timestamp {
        match self.history_retention() {
            // Whatever a writer's clock said of a commit, none is kept.
            std::time::Duration::ZERO => Timestamp::from_millis(u64::MAX),
            retention => self.env().now().minus(retention),
        }
    }
}
