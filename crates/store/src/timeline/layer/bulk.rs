//! Reading many blocks of a layer at once, past the cache.

use std::collections::{BTreeMap, BTreeSet};

use dormouse_core::Id;
use futures::{StreamExt, TryStreamExt, stream};

use super::read::adjacent;
use super::{Body, Layer, Version};
use crate::Result;
use crate::cache::Section;
use crate::io::FAN_OUT;

impl Layer {
    /// Those of these blocks that the top of a stored layer has, in no order. Chunks that lie side by side
    /// come in one request. `hot` names a hot set that may have some.
    pub async fn newest_of(&self, mut keys: BTreeSet<u64>, hot: Option<Id>) -> Result<Vec<Version>> {
        let Body::Stored(stored) = &self.body else { return Ok(Vec::new()) };
        let mut found = Vec::new();
        if let Some(set) = hot.and_then(|hot| stored.timelines.cached_hot_set(hot)) {
            keys.retain(|key| set.get(self.reference.id, *key).map(|it| found.push(it.clone())).is_none());
        }
        let numbers: BTreeSet<usize> = keys.iter().filter_map(|key| stored.index.chunk_of(*key)).collect();
        let references = &stored.index.chunks;
        let mut chunks = Vec::new();
        // How many chunks to fetch, by the first of them.
        let mut runs = BTreeMap::<usize, usize>::new();
        for number in numbers {
            match (stored.cached_chunk(Section::Top, number), runs.last_entry()) {
                (Some(chunk), _) => chunks.push(chunk),
                (None, Some(mut run))
                    if run.key() + run.get() == number && adjacent(&references[number - 1..], 2) == 2 =>
                {
                    *run.get_mut() += 1;
                }
                (None, _) => {
                    runs.insert(number, 1);
                }
            }
        }
        let fetch = |(first, count): (usize, usize)| async move {
            stored.fetch(&references[first..], count).await.map(|fetched| (first, fetched))
        };
        let mut fetches = stream::iter(runs).map(fetch).buffered(FAN_OUT);
        while let Some((first, fetched)) = fetches.try_next().await? {
            for (bytes, reference) in fetched.into_iter().zip(&references[first..]) {
                chunks.push(stored.decode(bytes, reference)?);
                tokio::task::coop::consume_budget().await;
            }
        }
        let versions = chunks.iter().flat_map(|chunk| &chunk.versions);
        found.extend(versions.filter(|version| keys.contains(&version.key)).cloned());
        Ok(found)
    }
}
