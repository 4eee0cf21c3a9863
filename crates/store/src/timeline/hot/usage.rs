//! Which blocks a writer has had in use.

use std::collections::{BTreeSet, VecDeque};

use super::object::MAX_BLOCKS;

const HALF: usize = MAX_BLOCKS / 2;

/// The first blocks that were read, and the latest. A wake is likely to need the first again, and no scan
/// can push them out. Counts would mislead, since an engine keeps its hottest blocks and reads them once.
#[derive(Default)]
pub(crate) struct BlockUsage {
    /// In order of key.
    first: Vec<u64>,
    latest: VecDeque<u64>,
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
        self.first.iter().chain(&self.latest).copied().filter(|key| seen.insert(*key)).collect()
    }
}
