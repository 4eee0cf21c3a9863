//! The work that turns commits into a layer, merges layers, or stores a hot set.

use std::sync::Arc;

use dormouse_core::{Lsn, Timestamp, boxed};
use parking_lot::Mutex;

use crate::Result;
use crate::io::{LayerName, Urgency};
use crate::record::{Extent, ExtentObjects, HotRef, LayerRef, Point};
use crate::timeline::Timelines;
use crate::timeline::hot::{HotSet, Plan};
use crate::timeline::layer::{self, Builder, Horizon, Layer};
use crate::timeline::memtable::MemTable;
use crate::timeline::snapshot::WriterEpoch;

/// What a job will write, and what that replaces.
pub(super) struct JobSpec {
    pub(super) name: LayerName,
    pub(super) work: Work,
}

/// How far the log is known to reach.
#[derive(Clone, Copy)]
pub(super) struct LogEnd {
    /// Its last commit.
    pub last: Point,
    /// The position after that commit's entry.
    pub end: u64,
}

pub(super) enum Work {
    /// The commits of `table` from `first` up to `to`.
    Flush {
        table: Arc<MemTable>,
        first: Lsn,
        to: LogEnd,
    },
    Merge {
        layers: Vec<Arc<Layer>>,
        bottom: bool,
    },
    HotSet(Plan),
    /// A [large commit](crate::LargeCommit), which follows `after`.
    Commit {
        after: Point,
    },
}

/// Writes one layer, or a hot set. Dropping it, or its future, leaves only garbage.
pub struct Job {
    pub(super) timelines: Arc<Timelines>,
    pub(super) holder: Arc<WriterEpoch>,
    pub(super) spec: Arc<JobSpec>,
    pub(super) builder: Builder,
    pub(super) horizon: Horizon,
    pub(super) timer: GcTimer,
}

/// Has GC look at the branch after an upload. What that replaces is garbage once it is published, and so is the upload
/// itself if it never is.
#[derive(Clone)]
pub(super) struct GcTimer {
    pub(super) holder: Arc<WriterEpoch>,
    /// When the last timer that this holder wrote falls due.
    pub(super) due: Arc<Mutex<Timestamp>>,
}

impl GcTimer {
    pub(super) async fn set(&self) -> Result<()> {
        let schedule = &self.holder.timelines.schedule;
        let due = schedule.soon();
        if *self.due.lock() < due {
            schedule.add(&self.holder.target, due).await?;
            *self.due.lock() = due;
        }
        Ok(())
    }

    /// A long upload may have outlasted its timer.
    pub(super) async fn renew(&self) -> Result<()> {
        let timelines = &self.holder.timelines;
        let is_near = *self.due.lock() <= timelines.env.now().plus(timelines.schedule.gc_delay / 2);
        if is_near { self.set().await } else { Ok(()) }
    }
}

/// What a job has put in the store, which is in no manifest yet.
pub struct Built {
    pub(super) spec: Arc<JobSpec>,
    pub(super) made: Made,
}

pub(super) enum Made {
    /// With the earliest state that it can show.
    Layer(Arc<Layer>, Point),
    HotSet(HotRef),
    Nothing,
}

impl Job {
    /// How many stored bytes it has to read.
    pub fn input_bytes(&self) -> u64 {
        match &self.spec.work {
            Work::Flush { .. } | Work::HotSet(_) | Work::Commit { .. } => 0,
            Work::Merge { layers, .. } => layers.iter().map(|layer| layer.reference.size).sum(),
        }
    }

    /// Does the work.
    #[boxed]
    pub async fn run(self) -> Result<Built> {
        // Commits wait for a flush that is far behind.
        let is_flush = matches!(self.spec.work, Work::Flush { .. });
        let urgency = if is_flush { Urgency::Client } else { Urgency::Upkeep };
        urgency.apply_to(self.gather_and_build()).await
    }

    async fn gather_and_build(self) -> Result<Built> {
        let timer = self.timer.clone();
        let holder = self.holder.clone();
        let hot = match &self.spec.work {
            Work::HotSet(plan) => match plan.gather().await {
                Ok(None) => return Ok(Built { spec: self.spec, made: Made::Nothing }),
                Ok(hot) => hot,
                Err(error) => return Err(holder.explain(error).await),
            },
            Work::Flush { .. } | Work::Merge { .. } | Work::Commit { .. } => None,
        };
        let built = match tokio::try_join!(self.build(hot), timer.set()) {
            Ok((built, ())) => built,
            Err(error) => return Err(holder.explain(error).await),
        };
        timer.renew().await?;
        Ok(built)
    }

    async fn build(self, hot: Option<HotSet>) -> Result<Built> {
        let db = &self.holder.target.db;
        let (reference, oldest) = match &self.spec.work {
            Work::HotSet(_) => {
                let hot = hot.expect("it was gathered");
                let home = self.builder.home().clone();
                let made = Made::HotSet(self.timelines.write_hot_set(db, home, self.spec.name, &hot).await?);
                return Ok(Built { spec: self.spec, made });
            }
            Work::Commit { .. } => unreachable!("its blocks come from its caller"),
            Work::Merge { layers, bottom } => {
                layer::merge(self.builder, layers, *bottom, self.horizon).await?
            }
            Work::Flush { table, first, to: LogEnd { last, end } } => {
                // A flush is a merge of the one layer that the log's entries make up.
                let reference = LayerRef {
                    extent: Extent {
                        home: self.builder.home().clone(),
                        objects: ExtentObjects::Entries(*end..*end),
                    },
                    id: self.timelines.env.id(),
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
            made: Made::Layer(Layer::open(&self.timelines, db, &reference).await?, oldest),
            spec: self.spec,
        })
    }
}
