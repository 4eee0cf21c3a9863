//! What the cache holds in memory.

use std::sync::Arc;

use crate::cache::Weighted;
use crate::timeline::hot::HotSet;
use crate::timeline::layer::chunk::Chunk;
use crate::timeline::layer::index::{HistoryIndex, Index};
use crate::timeline::memtable::MemTable;

#[derive(Clone)]
pub(crate) enum Cached {
    Index(Arc<Index>),
    History(Arc<HistoryIndex>),
    Chunk(Arc<Chunk>),
    Entries(Arc<MemTable>),
    HotSet(Arc<HotSet>),
}

impl Weighted for Cached {
    fn weight(&self) -> usize {
        match self {
            Self::Index(index) => index.weight(),
            Self::History(history) => history.weight(),
            Self::Chunk(chunk) => chunk.weight(),
            Self::Entries(table) => table.weight(),
            Self::HotSet(set) => set.weight(),
        }
    }
}
