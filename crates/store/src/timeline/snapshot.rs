//! A fixed state of a branch's blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use dormouse_core::{BranchRef, Epoch, Lsn, boxed};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::cache::{Item, Key};
use crate::io::{FAN_OUT, TimelineId, Urgency, paths};
use crate::record::BranchRecord;
use crate::timeline::hot::{BlockUsage, HotIndex};
use crate::timeline::layer::Layer;
use crate::timeline::memtable::MemTable;
use crate::timeline::{ReaderPin, Timelines};
use crate::{Error, Result};

/// Where a timeline's blocks are: recent commits in memory, over layers.
pub(crate) struct View {
    pub table: Arc<MemTable>,
    /// Newest first.
    pub layers: Vec<Arc<Layer>>,
    pub gc_guard: GcGuard,
}

/// What keeps a view's layers from GC.
pub(crate) enum GcGuard {
    Pin { _pin: ReaderPin },
    Lease(Arc<WriterEpoch>),
}

/// One epoch of one timeline, whose layers are kept only for as long as it has the lease.
pub(crate) struct WriterEpoch {
    pub timelines: Arc<Timelines>,
    pub target: BranchRef,
    pub timeline: TimelineId,
    pub epoch: Epoch,
    /// The hot set that it woke with, and the makings of the next.
    pub hot: OnceLock<HotIndex>,
    pub usage: Mutex<BlockUsage>,
}

impl WriterEpoch {
    /// The error to report for a failed read. What looks like damage may be GC's work behind a later holder.
    #[boxed]
    pub async fn explain(&self, error: Error) -> Error {
        if !matches!(error, Error::Corrupt { .. }) {
            return error;
        }
        let is_ours = |record: &BranchRecord| {
            (record.timeline, record.epoch) == (self.timeline, self.epoch) && record.lease.is_some()
        };
        match self.timelines.records.load::<BranchRecord>(paths::branch(&self.target)).await {
            Ok(stored) if stored.revision == 0 || stored.value.as_ref().is_some_and(is_ours) => error,
            Ok(_) => Error::Fenced(self.target.clone()),
            Err(unknown) => unknown,
        }
    }
}

/// A branch's blocks as of one commit. Later commits do not show in it, and it blocks none of them.
///
/// While it exists, the layers that it reads are kept from GC. A writer's are kept only while that writer
/// has the lease; after that a read may fail as [`Error::Fenced`].
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) view: Arc<View>,
    pub(crate) lsn: Lsn,
}

impl Snapshot {
    /// The last commit that it shows.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// A block, or none if it was never written or has been removed.
    ///
    /// For a block that is cached in memory, the future is ready at once.
    pub async fn read(&self, key: u64) -> Result<Option<Bytes>> {
        let hot = self.holder().and_then(|holder| {
            holder.usage.lock().note(key);
            holder.hot.get().map(|hot| hot.id)
        });
        if let Some(value) = self.view.table.get(key, self.lsn) {
            return Ok(value);
        }
        for (depth, layer) in self.view.layers.iter().enumerate() {
            let below = &self.view.layers[depth + 1..];
            match (layer.get(key, self.lsn, hot, below).await, &self.view.gc_guard) {
                (Ok(None), _) => {}
                (Ok(Some(value)), _) => return Ok(value),
                (Err(error), GcGuard::Lease(holder)) => return Err(Box::pin(holder.explain(error)).await),
                (Err(error), GcGuard::Pin { .. }) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Many blocks, in the order of `keys`, mostly in one round trip.
    ///
    /// It is for an engine that keeps a copy of its own: they go to no cache, and to no hot set.
    #[boxed]
    pub async fn read_many(&self, keys: &[u64]) -> Result<Vec<Option<Bytes>>> {
        let layers = &self.view.layers;
        let mut found = BTreeMap::new();
        let mut wanted = vec![BTreeSet::new(); layers.len()];
        for &key in keys {
            if let Some(value) = self.view.table.get(key, self.lsn) {
                found.insert(key, value);
            } else if let Some(newest) = layers.iter().position(|layer| layer.has(key)) {
                wanted[newest].insert(key);
            }
        }
        let hot = self.holder().and_then(|holder| holder.hot.get()).map(|hot| hot.id);
        let tops = layers.iter().zip(wanted).map(|(layer, keys)| layer.newest_of(keys, hot));
        let tops = match (futures::future::try_join_all(tops).await, self.holder()) {
            (Err(error), Some(holder)) => return Err(holder.explain(error).await),
            (tops, _) => tops?,
        };
        for (layer, versions) in layers.iter().zip(tops) {
            let until = self.lsn.min(layer.reference.last.lsn);
            found.extend(versions.into_iter().filter(|it| it.lsn <= until).map(|it| (it.key, it.value)));
        }
        let found = &found;
        let read = |key: u64| async move {
            match found.get(&key) {
                Some(value) => Ok(value.clone()),
                None => self.read(key).await,
            }
        };
        stream::iter(keys.to_vec()).map(read).buffered(FAN_OUT).try_collect().await
    }

    /// As [`read_many`](Self::read_many), for blocks that nobody waits for. If the store is short of capacity, all else
    /// goes first.
    pub async fn read_many_in_background(&self, keys: &[u64]) -> Result<Vec<Option<Bytes>>> {
        Urgency::Upkeep.apply_to(self.read_many(keys)).await
    }

    /// How much of its hot set is cached in memory, from 0 to 100. With none, about how much of its newest
    /// blocks is.
    pub fn cached_pct(&self) -> u8 {
        let (cached, all) = self.cached_hot_blocks().unwrap_or_else(|| {
            let shares = self.view.layers.iter().map(|layer| layer.cached_chunks());
            shares.fold((0, 0), |sum, share| (sum.0 + share.0, sum.1 + share.1))
        });
        (cached * 100).checked_div(all).map_or(100, |pct| pct as u8)
    }

    /// How many of the hot set's blocks a read would find in memory, and how many it has.
    fn cached_hot_blocks(&self) -> Option<(usize, usize)> {
        let holder = self.holder()?;
        let HotIndex { id, places } = holder.hot.get()?;
        let has_set = holder.timelines.cache.contains(Key(*id, Item::HotSet));
        let is_cached = |(from, key): &&(_, u64)| {
            let layer = self.view.layers.iter().find(|layer| layer.has(*key));
            layer.is_none_or(|layer| (has_set && layer.reference.id == *from) || layer.has_cached(*key))
                || self.view.table.get(*key, self.lsn).is_some()
        };
        Some((places.iter().filter(is_cached).count(), places.len()))
    }

    fn holder(&self) -> Option<&WriterEpoch> {
        match &self.view.gc_guard {
            GcGuard::Lease(holder) => Some(holder),
            GcGuard::Pin { .. } => None,
        }
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("lsn", &self.lsn).finish_non_exhaustive()
    }
}
