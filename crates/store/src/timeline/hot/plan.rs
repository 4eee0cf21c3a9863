//! Choosing the blocks of a new hot set, and whether it is worth storing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dormouse_core::Id;
use futures::{StreamExt, TryStreamExt, stream};

use super::object::{Capacity, size};
use super::{BlockUsage, HotIndex, HotSet};
use crate::Result;
use crate::io::FAN_OUT;
use crate::timeline::layer::{Layer, Version};

/// A set is replaced once it has missed one block for this many that it has.
const BLOCKS_PER_MISS: u64 = 4;

/// The blocks that a new hot set would have.
pub(crate) struct Plan {
    /// Those that matter most come first.
    wanted: Vec<(Arc<Layer>, u64)>,
    capacity: Capacity,
    old: Option<Id>,
    /// Those of `wanted` that the old set has.
    kept: BTreeSet<(Id, u64)>,
    /// Those of `wanted` that do not come with their layers' indexes.
    beyond_lead: BTreeSet<(Id, u64)>,
    /// How many wakes the old set has served. Each is taken to have missed as many blocks as this one, so
    /// even a small lasting change gets in at last.
    wakes: u64,
}

impl Plan {
    /// What was used, and then what else the old set has. None unless that is much unlike the old set.
    pub fn new(
        layers: &[Arc<Layer>],
        usage: &BlockUsage,
        old: Option<&HotIndex>,
        wakes: u64,
    ) -> Option<Self> {
        let places = old.map_or(&[][..], |old| &old.places);
        let mut seen = BTreeSet::new();
        let keys = usage
            .keys()
            .into_iter()
            .chain(places.iter().map(|place| place.1))
            .filter(|key| seen.insert(*key));
        let is_chosen = usage.chosen.is_some();
        let capacity = if is_chosen { Capacity::CHOSEN } else { Capacity::OBSERVED };
        let locate = |key| {
            let layer = layers.iter().find(|layer| layer.has(key))?;
            // An engine that chooses reads the list back, so that has even the blocks that come with a layer's index.
            (is_chosen || layer.chunk_beyond_lead(key).is_some()).then(|| (layer.clone(), key))
        };
        let wanted: Vec<_> = keys.filter_map(locate).take(capacity.blocks).collect();
        let all = wanted.iter().map(|(layer, key)| (layer.reference.id, *key));
        let kept = all.clone().filter(|place| places.binary_search(place).is_ok()).collect();
        let all: Vec<_> = all.collect();
        let beyond_lead = wanted.iter().filter(|(layer, key)| layer.chunk_beyond_lead(*key).is_some());
        let beyond_lead = beyond_lead.map(|(layer, key)| (layer.reference.id, *key)).collect();
        let plan = Self { wanted, beyond_lead, capacity, old: old.map(|old| old.id), kept, wakes };
        plan.has_changed_much(all.into_iter()).then_some(plan)
    }

    fn has_changed_much(&self, places: impl Iterator<Item = (Id, u64)>) -> bool {
        let mut missed = places.filter(|place| !self.kept.contains(place));
        if self.capacity == Capacity::CHOSEN {
            // Such an engine would wait a round trip for each, one after another.
            return missed.any(|place| self.beyond_lead.contains(&place));
        }
        let missed = missed.count() as u64;
        missed > 0 && missed.saturating_mul(self.wakes.max(1)) >= self.kept.len() as u64 / BLOCKS_PER_MISS
    }

    /// Reads the blocks. None if too few of the new ones fit.
    pub async fn gather(&self) -> Result<Option<HotSet>> {
        let mut found = match self.capacity {
            Capacity::CHOSEN => stream::iter(self.read_in_bulk().await?).map(Ok).left_stream(),
            _ => stream::iter(0..self.wanted.len()).map(|at| self.read(at)).buffered(FAN_OUT).right_stream(),
        };
        let mut blocks = Vec::new();
        let mut room = self.capacity.bytes;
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

    /// A block that was seen to be read is likely to be cached.
    async fn read(&self, at: usize) -> Result<Option<(Id, Version)>> {
        let (layer, key) = &self.wanted[at];
        Ok(layer.newest(*key, self.old, &[]).await?.map(|version| (layer.reference.id, version)))
    }

    /// All that are wanted, in order. One that has been removed is none.
    async fn read_in_bulk(&self) -> Result<Vec<Option<(Id, Version)>>> {
        let mut layers = BTreeMap::new();
        for (layer, key) in &self.wanted {
            layers.entry(layer.reference.id).or_insert((layer, BTreeSet::new())).1.insert(*key);
        }
        let reads: Vec<_> =
            layers.into_values().map(|(layer, keys)| layer.newest_of(keys, self.old)).collect();
        let versions = futures::future::try_join_all(reads).await?.into_iter().flatten();
        let mut live: BTreeMap<_, _> =
            versions.filter(|it| it.value.is_some()).map(|it| (it.key, it)).collect();
        Ok(self.wanted.iter().map(|(layer, key)| Some((layer.reference.id, live.remove(key)?))).collect())
    }
}
