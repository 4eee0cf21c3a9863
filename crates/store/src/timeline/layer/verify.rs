//! Reading all of a layer from the store, to see that it is sound.

use std::sync::Arc;

use dormouse_core::DatabaseName;

use super::index::{HistoryIndex, Index};
use super::read::Stored;
use crate::Result;
use crate::io::LayerName;
use crate::io::codec::ensure;
use crate::record::LayerRef;
use crate::timeline::Timelines;

/// How many chunks are fetched at a time.
const WINDOW_CHUNKS: usize = 128;

pub(crate) async fn verify(
    timelines: &Arc<Timelines>,
    db: &DatabaseName,
    reference: &LayerRef,
    name: LayerName,
) -> Result<()> {
    let head = reference.extent.home.layer(db, name, 0);
    let lead = timelines.objects.get_range(&head, 0..reference.lead.max(1)).await?;
    let index = Index::decode(lead, reference.id).map_err(|why| why.of(&head))?;
    let history = timelines.objects.get_range(&head, index.range(&index.history, &index.history)).await?;
    let history = HistoryIndex::decode(history, index.history.crc32).map_err(|why| why.of(&head))?;

    let stored = Stored::new(timelines, db, &reference.extent.home, name, index.into());
    for mut chunks in [&stored.index.chunks[..], &history.chunks[..]] {
        while !chunks.is_empty() {
            for bytes in stored.fetch(chunks, WINDOW_CHUNKS).await? {
                let chunk = stored.decode(bytes, &chunks[0])?;
                let listed = chunks[0];
                let agrees = chunk.versions[0].place() == listed.first
                    && chunk.versions.iter().all(|version| stored.index.chunk_of(version.key).is_some());
                ensure(agrees, "its index and its chunks disagree")
                    .map_err(|why| why.of(&stored.key(listed.span.part)))?;
                chunks = &chunks[1..];
            }
        }
    }
    Ok(())
}
