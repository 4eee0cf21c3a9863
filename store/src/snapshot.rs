//! A fixed state of a branch's blocks.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_wire::{BranchRef, DatabaseName, Epoch, Lsn};

use crate::layer::{Layer, LayerRef};
use crate::memtable::MemTable;
use crate::reader::ReaderPin;
use crate::{BranchRecord, Error, Result, Store, TimelineId, keys};

/// Where a timeline's blocks are: recent commits in memory, over layers.
pub(crate) struct View {
    pub table: Arc<MemTable>,
    /// Newest first.
    pub layers: Vec<Arc<Layer>>,
    pub keeper: Keeper,
}

/// What keeps a view's layers from GC.
pub(crate) enum Keeper {
    Pin { _pin: ReaderPin },
    Lease(Arc<Holder>),
}

/// One epoch of one timeline, whose layers are kept only for as long as it has the lease.
pub(crate) struct Holder {
    pub store: Store,
    pub target: BranchRef,
    pub timeline: TimelineId,
    pub epoch: Epoch,
}

impl Holder {
    /// The error to report for a failed read. What looks like damage may be GC's work behind a later holder.
    pub async fn explain(&self, error: Error) -> Error {
        if !matches!(error, Error::Corrupt { .. }) {
            return error;
        }
        let is_ours = |record: &BranchRecord| {
            (record.timeline, record.epoch) == (self.timeline, self.epoch) && record.lease.is_some()
        };
        match self.store.load::<BranchRecord>(keys::branch(&self.target)).await {
            Ok(stored) if stored.revision == 0 || stored.value.as_ref().is_some_and(is_ours) => error,
            Ok(_) => Error::Fenced(self.target.clone()),
            Err(unknown) => unknown,
        }
    }
}

impl Store {
    /// Opens layers side by side, in one round trip.
    pub(crate) async fn open_layers(
        &self,
        db: &DatabaseName,
        layers: &[LayerRef],
    ) -> Result<Vec<Arc<Layer>>> {
        futures::future::try_join_all(layers.iter().map(|layer| Layer::open(self, db, layer))).await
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
        if let Some(value) = self.view.table.get(key, self.lsn) {
            return Ok(value);
        }
        for layer in &self.view.layers {
            match (layer.get(key, self.lsn).await, &self.view.keeper) {
                (Ok(None), _) => {}
                (Ok(Some(value)), _) => return Ok(value),
                (Err(error), Keeper::Lease(holder)) => return Err(Box::pin(holder.explain(error)).await),
                (Err(error), Keeper::Pin { .. }) => return Err(error),
            }
        }
        Ok(None)
    }

    /// About how much of its newest blocks is cached in memory, from 0 to 100.
    pub fn cached_pct(&self) -> u8 {
        let shares = self.view.layers.iter().map(|layer| layer.cached_chunks());
        let (cached, all) = shares.fold((0, 0), |sum, share| (sum.0 + share.0, sum.1 + share.1));
        (cached * 100).checked_div(all).map_or(100, |pct| pct as u8)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("lsn", &self.lsn).finish_non_exhaustive()
    }
}
