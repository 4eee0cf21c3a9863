//! Which blocks a writer has had in use.

use std::collections::{BTreeSet, VecDeque};

use super::object::Capacity;

const HALF: usize = Capacity::OBSERVED.blocks / 2;

/// The first blocks that were read, and the latest. A wake is likely to need the first again, and no scan
/// can push them out. Counts would mislead, since an engine keeps its hottest blocks and reads them once.
#[derive(Default)]
pub(crate) struct BlockUsage {
    /// In order of key.
    first: Vec<u64>,
    latest: VecDeque<u64>,
    /// What an engine with a copy of its own has named in their place.
    pub chosen: Option<Vec<u64>>,
}

impl BlockUsage {
    pub fn note(&mut self, key: u64) {
        match self.first.binary_search(&key) {
            Ok(_) => {}
            Err(at) if self.first.len() < HALF => self.first.insert(at, key),
            Err(_) => {
                self.latest.truncate(HALF - 1);
                self.latest.push_front(key);
            }
        }
    }

    /// Each key once, those that matter most first.
    pub fn keys(&self) -> Vec<u64> {
        let mut seen = BTreeSet::new();
        let read = self.first.iter().chain(&self.latest);
        self.chosen.clone().unwrap_or_else(|| read.copied().filter(|key| seen.insert(*key)).collect())
    }
}
