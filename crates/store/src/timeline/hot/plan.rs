//! Choosing the blocks of a new hot set, and whether it is worth storing.

use std::collections::BTreeSet;
use std::sync::Arc;

use dormouse_core::Id;
use futures::{StreamExt, TryStreamExt, stream};

use super::object::{MAX_BLOCKS, MAX_BYTES, size};
use super::{HotIndex, HotSet};
use crate::io::FAN_OUT;
use crate::timeline::layer::Layer;
use crate::{Error, Result};

/// A set is replaced once it has missed one block for this many that it has.
const BLOCKS_PER_MISS: u64 = 4;

/// The blocks that a new hot set would have.
pub(crate) struct Plan {
    /// Those that matter most come first.
    wanted: Vec<(Arc<Layer>, u64)>,
    old: Option<Id>,
    /// Those of `wanted` that the old set has.
    kept: BTreeSet<(Id, u64)>,
    /// How many wakes the old set has served. Each is taken to have missed as many blocks as this one, so
    /// even a small lasting change gets in at last.
    wakes: u64,
}

impl Plan {
    /// What was `used`, and then what else the old set has. None unless that is much unlike the old set.
    pub fn new(layers: &[Arc<Layer>], used: Vec<u64>, old: Option<&HotIndex>, wakes: u64) -> Option<Self> {
        let places = old.map_or(&[][..], |old| &old.places);
        let mut seen = BTreeSet::new();
        let keys = used.into_iter().chain(places.iter().map(|place| place.1)).filter(|key| seen.insert(*key));
        let locate = |key| {
            let layer = layers.iter().find(|layer| layer.has(key))?;
            layer.chunk_beyond_lead(key).map(|_| (layer.clone(), key))
        };
        let wanted: Vec<_> = keys.filter_map(locate).take(MAX_BLOCKS).collect();
        let all = wanted.iter().map(|(layer, key)| (layer.reference.id, *key));
        let kept = all.clone().filter(|place| places.binary_search(place).is_ok()).collect();
        let all: Vec<_> = all.collect();
        let plan = Self { wanted, old: old.map(|old| old.id), kept, wakes };
        plan.has_changed_much(all.into_iter()).then_some(plan)
    }

    fn has_changed_much(&self, places: impl Iterator<Item = (Id, u64)>) -> bool {
        let missed = places.filter(|place| !self.kept.contains(place)).count() as u64;
        missed > 0 && missed.saturating_mul(self.wakes.max(1)) >= self.kept.len() as u64 / BLOCKS_PER_MISS
    }

    /// Reads the blocks, which are mostly cached. None if too few of the new ones fit.
    pub async fn gather(&self) -> Result<Option<HotSet>> {
        let read = |at: usize| async move {
            let (layer, key) = &self.wanted[at];
            Ok::<_, Error>(
                layer.newest(*key, self.old, &[]).await?.map(|version| (layer.reference.id, version)),
            )
        };
        let mut found = stream::iter(0..self.wanted.len()).map(read).buffered(FAN_OUT);
        let mut blocks = Vec::new();
        let mut room = MAX_BYTES;
        while room > 0
            && let Some(block) = found.try_next().await?
        {
            if let Some(block) = block.filter(|block| size(&block.1) <= room) {
                room -= size(&block.1);
                blocks.push(block);
            }
        }
        let set = HotSet::new(blocks);
        Ok(self.has_changed_much(set.places()).then_some(set))
    }
}
