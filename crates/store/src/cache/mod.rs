//! One cache of layers, in memory and on disk, for all branches of a store.
//!
//! Layers never change, so nothing here goes stale, and branches that list the same layer share its
//! chunks. What comes from disk is checked like what comes from the store.

mod disk;

use std::future::Future;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use disk::Disk;
use dormouse_core::{Count, DatabaseName, Id, Metrics};
use quick_cache::{Lifecycle, OptionsBuilder, Weighter};

use crate::Result;

/// A layer's id and a piece of it, or a hot set's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(pub Id, pub Item);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Item {
    /// What a wake fetches.
    Lead,
    History,
    Chunk(Section, usize),
    HotSet,
}

/// One of a layer's two sections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Section {
    Top,
    History,
}

/// What can be cached in memory.
pub(crate) trait Weighted: Clone {
    /// About how many bytes it takes.
    fn weight(&self) -> usize;
}

#[derive(Clone)]
struct ByMemory;

impl<V: Weighted> Weighter<Key, V> for ByMemory {
    fn weight(&self, _: &Key, value: &V) -> u64 {
        value.weight() as u64 + 128
    }
}

/// What is evicted is often in another of the allocator's arenas than what takes its place.
#[derive(Clone)]
struct TrimHeap;

impl<V: Weighted> Lifecycle<Key, V> for TrimHeap {
    type RequestState = Vec<V>;

    /// The value is dropped with `evicted`, once the cache is unlocked.
    fn on_evict(&self, evicted: &mut Vec<V>, _: Key, value: V) {
        dormouse_core::heap::note_freed(value.weight() as u64);
        evicted.push(value);
    }
}

/// The same hash in every run, so that a seeded run evicts the same chunks each time. Keys are random already.
type FixedHash = std::hash::BuildHasherDefault<Mix>;

#[derive(Default)]
struct Mix(u64);

impl std::hash::Hasher for Mix {
    fn write(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.write_u64((*byte).into());
        }
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = (self.0.rotate_left(26) ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }

    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }
}

/// Pieces of layers: decoded, as a `V`, in memory, and as stored on disk.
pub(crate) struct Cache<V> {
    memory: quick_cache::sync::Cache<Key, V, ByMemory, FixedHash, TrimHeap>,
    disk: Option<Arc<Disk>>,
    metrics: Arc<Metrics>,
}

impl<V: Weighted> Cache<V> {
    pub async fn open(
        memory_bytes: u64,
        folder: Option<PathBuf>,
        disk_bytes: u64,
        metrics: Arc<Metrics>,
    ) -> Result<Self> {
        let options = OptionsBuilder::new()
            .shards(4)
            .weight_capacity(memory_bytes)
            .estimated_items_capacity((memory_bytes >> 15).clamp(256, 1 << 20) as usize)
            // The rest is for chunks that were read ahead, which must survive until their scan gets there.
            .hot_allocation(0.75)
            .build()
            .expect("the options are complete");
        let memory =
            quick_cache::sync::Cache::with_options(options, ByMemory, FixedHash::default(), TrimHeap);
        let disk = match folder {
            Some(folder) if disk_bytes > 0 => Some(Disk::open(folder, disk_bytes).await?),
            _ => None,
        };
        Ok(Self { memory, disk, metrics })
    }

    pub fn memory_capacity(&self) -> usize {
        self.memory.capacity() as usize
    }

    pub fn limit_memory(&self, bytes: u64) {
        self.memory.set_capacity(bytes.min(self.memory.capacity()));
    }

    pub fn memory_used(&self) -> u64 {
        self.memory.weight()
    }

    pub fn get(&self, key: Key) -> Option<V> {
        self.memory.get(&key).inspect(|_| self.metrics.count(Count::MemoryHits))
    }

    /// Asking does not count as a use.
    pub fn contains(&self, key: Key) -> bool {
        self.memory.contains_key(&key)
    }

    /// Whether it is in memory or on disk. Asking does not count as a use.
    pub fn has(&self, db: &DatabaseName, key: Key) -> bool {
        self.contains(key) || self.disk.as_ref().is_some_and(|disk| disk.contains(db, key))
    }

    pub fn insert(&self, key: Key, cached: V) {
        self.memory.insert(key, cached);
    }

    /// Of the callers that miss one key at once, only one runs its `load`.
    pub async fn get_or_load(&self, key: Key, load: impl Future<Output = Result<V>>) -> Result<V> {
        match self.memory.get_value_or_guard_async(&key).await {
            Ok(cached) => {
                self.metrics.count(Count::MemoryHits);
                Ok(cached)
            }
            Err(vacancy) => {
                self.metrics.count(Count::MemoryMisses);
                let loaded = load.await?;
                // This fails only if the key was filled meanwhile.
                let _ = vacancy.insert(loaded.clone());
                Ok(loaded)
            }
        }
    }

    /// Bytes that the caller must check.
    pub async fn read_from_disk(&self, db: &DatabaseName, key: Key) -> Option<Bytes> {
        let found = self.disk.as_ref()?.read(db, key).await;
        self.metrics.count(if found.is_some() { Count::DiskHits } else { Count::DiskMisses });
        found
    }

    /// Writes in the background, or not at all if the disk is behind.
    pub fn write_to_disk(&self, db: &DatabaseName, pieces: Vec<(Key, Bytes)>) {
        if let Some(disk) = &self.disk {
            disk.write(db, pieces);
        }
    }

    /// Removes from disk all of `db` but the layers that `keep` wants.
    pub async fn purge(&self, db: &DatabaseName, keep: impl Fn(Id) -> bool + Send + 'static) {
        if let Some(disk) = &self.disk {
            disk.purge(db, keep).await;
        }
    }
}
