//! Records that this host wrote last, so that a wake can start with its CAS.
//!
//! A cached record is only a guess at the record. The CAS proves it or corrects it, and nothing but a
//! wake acts on one.

use bytes::Bytes;
use dormouse_core::BranchRef;
use object_store::UpdateVersion;
use object_store::path::Path;
use quick_cache::Weighter;

use crate::io::paths;
use crate::record::{Branch, BranchExt, Records, Stored, parse};

/// How much memory the records take at most. One with a few layers takes about 1.5 KB.
const CACHE_BYTES: u64 = 32 << 20;

/// Records as they were stored, by their objects' names.
pub(crate) struct RecordCache(quick_cache::sync::Cache<Path, (Bytes, UpdateVersion), BySize>);

#[derive(Clone)]
struct BySize;

impl Weighter<Path, (Bytes, UpdateVersion)> for BySize {
    fn weight(&self, _: &Path, record: &(Bytes, UpdateVersion)) -> u64 {
        let (bytes, _) = record;
        bytes.len() as u64 + 384
    }
}

impl RecordCache {
    pub fn new() -> Self {
        Self(quick_cache::sync::Cache::with_weighter(1024, CACHE_BYTES, BySize))
    }

    /// Keeps the record at `key`, or with none forgets it.
    pub fn set(&self, key: &Path, record: Option<(&[u8], &UpdateVersion)>) {
        match record {
            // A copy, which has no spare capacity.
            Some((bytes, version)) => {
                self.0.insert(key.clone(), (Bytes::copy_from_slice(bytes), version.clone()))
            }
            None => {
                self.0.remove(key);
            }
        }
    }
}

impl Records {
    /// Keeps a record for the next [`take_cached`](Self::take_cached), unless it has a lease. This host does that by
    /// itself with the records that it writes.
    pub fn cache(&self, branch: Branch) {
        let Stored { key, version, .. } = &branch.stored;
        let bytes = branch.stored.encode();
        let version = version.as_ref().filter(|_| branch.record().is_free());
        self.cache.set(key, version.map(|version| (&bytes[..], version)));
    }

    pub(crate) fn is_cached(&self, target: &BranchRef) -> bool {
        self.cache.0.contains_key(&paths::branch(target))
    }

    /// Hands over the cached record of a branch, and forgets it, since a wake changes the record.
    ///
    /// It may be out of date by any amount. It is good only for taking the lease, where that costs a
    /// retry, and for another store's [`cache`](Self::cache).
    pub fn take_cached(&self, target: &BranchRef) -> Option<Branch> {
        let (key, found) = self.cache.0.remove(&paths::branch(target))?;
        let mut branch = Branch::of(target, parse(key, Some(found)).ok()?)?;
        branch.is_from_cache = true;
        Some(branch)
    }
}
