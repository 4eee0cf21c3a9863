//! Counting what each tenant holds.

use std::collections::HashMap;
use std::hash::Hash;

const KEPT_CAPACITY: usize = 16;

/// How many of something each key has. A key that has none takes no memory.
#[derive(Debug)]
pub struct Tally<K>(HashMap<K, usize>);

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash> Tally<K> {
    /// How many `key` has.
    pub fn get(&self, key: &K) -> usize {
        self.0.get(key).copied().unwrap_or(0)
    }

    /// How many keys have any.
    pub fn keys(&self) -> usize {
        self.0.len()
    }

    /// Counts one more, and gives how many `key` has now.
    pub fn add(&mut self, key: K) -> usize {
        let count = self.0.entry(key).or_default();
        *count += 1;
        *count
    }

    /// Counts one less.
    ///
    /// # Panics
    /// If `key` has none.
    pub fn remove(&mut self, key: &K) {
        let count = self.0.get_mut(key).expect("it was counted");
        *count -= 1;
        if *count == 0 {
            self.0.remove(key);
        }
        if self.0.is_empty() {
            // A herd's memory goes back.
            self.0.shrink_to(KEPT_CAPACITY);
        }
    }
}
