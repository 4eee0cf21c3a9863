//! Histories of blocks: the commit log, the layers made from it, and snapshots of both. Start at [`Timelines`].
//!
//! A lease holder has a [`Timeline`] in memory and an [`Appender`] at its log's end. `history` finds past states, and
//! `pins` keep objects for other timelines and for readers.

mod cached;
mod changes;
mod history;
pub(crate) mod hot;
mod job;
mod large_commit;
pub(crate) mod layer;
mod leased;
pub(crate) mod log;
mod memtable;
mod pins;
mod snapshot;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use cached::Cached;
pub(crate) use changes::check_block;
pub use changes::{Changes, MAX_BLOCK_BYTES, MAX_COMMIT_BYTES};
use dormouse_core::{DatabaseName, Env, Timestamp, boxed};
pub use history::At;
pub(crate) use history::{FormerTimeline, History, State};
pub use job::{Built, Job};
pub use large_commit::LargeCommit;
pub use layer::{LayerSizes, MAX_LAYERS};
pub use leased::{Compaction, Publication, Timeline};
pub use log::{Appended, Appender, Commit, LONG_LOG_BYTES, LONG_LOG_ENTRIES, MAX_ENTRY_BYTES};
pub(crate) use log::{Log, Tail};
pub(crate) use pins::{Claimant, Pin, PinName, ReaderPin};
pub use snapshot::Snapshot;
pub(crate) use snapshot::{GcGuard, View};

use crate::Result;
use crate::cache::Cache;
use crate::io::Objects;
use crate::record::{LayerRef, Records, Tuning};
use crate::schedule::Schedule;
use crate::timeline::layer::Layer;

/// Reads and writes the objects of timelines, through one cache.
pub struct Timelines {
    pub(crate) env: Env,
    pub(crate) objects: Arc<Objects>,
    pub(crate) records: Arc<Records>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) cache: Cache<Cached>,
    pub(crate) layer_sizes: LayerSizes,
    pub(crate) history_retention: Duration,
}

impl Timelines {
    /// How far back a branch can be made.
    pub fn history_retention(&self) -> Duration {
        self.history_retention
    }

    /// How many bytes of layers are cached in memory.
    pub fn cached_bytes(&self) -> u64 {
        self.cache.memory_used()
    }

    /// Keeps no more than this many bytes of layers in memory from now on.
    pub fn limit_cache(&self, bytes: u64) {
        self.cache.limit_memory(bytes);
    }

    /// How far back a branch with these settings keeps its history.
    pub(crate) fn retention_of(&self, tuning: &Tuning) -> Duration {
        tuning.history_retention_ms.map_or(self.history_retention, Duration::from_millis)
    }

    /// The time from which every state of such a branch must stay readable.
    pub(crate) fn history_cutoff(&self, retention: Duration) -> Timestamp {
        match retention {
            // Whatever a writer's clock said of a commit, none is kept.
            Duration::ZERO => Timestamp::from_millis(u64::MAX),
            retention => self.env.now().minus(retention),
        }
    }

    /// Opens layers side by side, in one round trip.
    #[boxed]
    pub(crate) async fn open_layers<'a>(
        self: &'a Arc<Self>,
        db: &'a DatabaseName,
        layers: &[LayerRef],
    ) -> Result<Vec<Arc<Layer>>> {
        futures::future::try_join_all(layers.iter().map(|layer| Layer::open(self, db, layer))).await
    }
}
