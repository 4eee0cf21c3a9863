//! A fixed state of a branch's blocks.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_wire::{DatabaseName, Lsn};

use crate::layer::{Layer, LayerRef};
use crate::memtable::MemTable;
use crate::reader::ReaderPin;
use crate::{Result, Store};

/// Where a timeline's blocks are: recent commits in memory, over layers.
pub(crate) struct View {
    pub table: Arc<MemTable>,
    /// Newest first.
    pub layers: Vec<Arc<Layer>>,
    /// What keeps the layers from GC, for a reader that has no lease.
    pub _pin: Option<ReaderPin>,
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
/// While it exists, the layers that it reads are kept from GC.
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
            if let Some(value) = layer.get(key, self.lsn).await? {
                return Ok(value);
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
