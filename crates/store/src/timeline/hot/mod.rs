//! The hot set: the blocks that a branch had in use, as one small object that its next wake fetches.
//!
//! It holds copies of blocks under the ids of their layers. Layers never change, so it cannot be stale,
//! only useless, and whatever it lacks is read from the layer.

mod object;
mod plan;
mod usage;

use std::sync::Arc;

use dormouse_core::{DatabaseName, Id, boxed};
pub(crate) use object::HotSet;
pub(crate) use plan::Plan;
pub(crate) use usage::BlockUsage;

use crate::cache::{Item, Key};
use crate::io::{Home, LayerName};
use crate::record::{HotRef, Unknown};
use crate::timeline::{Cached, Timelines};
use crate::{Error, Result};

/// What a writer keeps of the set that it woke with. The blocks are in the cache, which may drop them.
pub(crate) struct HotIndex {
    pub id: Id,
    /// Each block's layer and key, in order.
    pub places: Vec<(Id, u64)>,
}

impl Timelines {
    /// Brings a hot set into the cache. None if that fails, which costs only time.
    #[boxed]
    pub(crate) async fn load_hot_set(
        &self,
        db: &DatabaseName,
        reference: Option<&HotRef>,
    ) -> Option<HotIndex> {
        let reference = reference?;
        let key = Key(reference.id, Item::HotSet);
        let load = async {
            let on_disk = self.cache.read_from_disk(db, key).await;
            if let Some(set) = on_disk.and_then(|stored| HotSet::decode(stored, reference.id).ok()) {
                return Ok(Cached::HotSet(Arc::new(set)));
            }
            let (set, stored) = self.read_hot_set(db, reference).await?;
            self.cache.write_to_disk(db, vec![(key, stored)]);
            Ok(Cached::HotSet(Arc::new(set)))
        };
        match Box::pin(self.cache.get_or_load(key, load)).await {
            Ok(Cached::HotSet(set)) => Some(HotIndex { id: reference.id, places: set.places().collect() }),
            Ok(_) => unreachable!("only a hot set is cached under this key"),
            Err(error) => {
                // No warning: a cached record may name one that has been replaced and collected.
                tracing::info!(%db, %error, "a wake goes on without its hot set");
                None
            }
        }
    }

    /// From the store, and as it is stored too.
    pub(crate) async fn read_hot_set(
        &self,
        db: &DatabaseName,
        reference: &HotRef,
    ) -> Result<(HotSet, bytes::Bytes)> {
        let key = reference.key(db);
        if !(1..=object::MAX_STORED_BYTES).contains(&reference.size) {
            return Err(Error::corrupt(key, "is listed with a size that no hot set has"));
        }
        let stored = self.objects.get_start(&key, reference.size).await?;
        Ok((HotSet::decode(stored.clone(), reference.id).map_err(|why| why.of(&key))?, stored))
    }

    pub(crate) async fn write_hot_set(
        &self,
        db: &DatabaseName,
        home: Home,
        name: LayerName,
        set: &HotSet,
    ) -> Result<HotRef> {
        let id = self.env.id();
        let stored = set.encode(id);
        let reference = HotRef { home, name, id, size: stored.len() as u64, unknown: Unknown::new() };
        self.objects.put_unique(&reference.key(db), stored.clone()).await?;
        // Decoded afresh, because the blocks of `set` keep their whole chunks in memory.
        let key = Key(id, Item::HotSet);
        let set = HotSet::decode(stored.clone(), id).expect("we encoded it");
        self.cache.insert(key, Cached::HotSet(Arc::new(set)));
        self.cache.write_to_disk(db, vec![(key, stored)]);
        Ok(reference)
    }

    pub(crate) fn cached_hot_set(&self, id: Id) -> Option<Arc<HotSet>> {
        match self.cache.get(Key(id, Item::HotSet))? {
            Cached::HotSet(set) => Some(set),
            _ => None,
        }
    }
}
