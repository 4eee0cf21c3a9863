//! Reading layers from end to end, in large ranges and without filling the cache.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::Lsn;

use super::index::HistoryIndex;
use super::{Body, Layer, Place, Version};
use crate::Result;
use crate::cache::Section;

/// How many chunks the cursors of one scan fetch at a time, between them.
const WINDOW_CHUNKS: usize = 256;

/// Every version that some layers show, by key and then newest first.
pub(crate) struct Versions {
    cursors: Vec<Cursor>,
    previous: Option<Place>,
}

impl Versions {
    /// The versions in `layers` that a read at `since` or later can see, and perhaps others.
    pub async fn of(layers: &[Arc<Layer>], since: Lsn) -> Result<Self> {
        let mut cursors = Vec::new();
        for layer in layers {
            let until = layer.reference.last.lsn;
            let cursor = |history, ready| Cursor {
                layer: layer.clone(),
                history,
                ready,
                fetched: VecDeque::new(),
                next: 0,
            };
            match &layer.body {
                Body::Entries(table) => cursors.push(cursor(None, table.versions(until).into())),
                Body::Stored(stored) => {
                    cursors.push(cursor(None, VecDeque::new()));
                    if since.min(until) < stored.index.last {
                        cursors.push(cursor(Some(stored.history().await?), VecDeque::new()));
                    }
                }
            }
        }
        Ok(Self { cursors, previous: None })
    }

    pub async fn next(&mut self) -> Result<Option<Version>> {
        let window = (WINDOW_CHUNKS / self.cursors.len().max(2)).max(1);
        for cursor in &mut self.cursors {
            while cursor.ready.is_empty() && cursor.refill(window).await? {}
        }
        self.cursors.retain(|cursor| !cursor.ready.is_empty());
        let Some(first) = self.cursors.iter_mut().min_by_key(|cursor| cursor.ready[0].place()) else {
            return Ok(None);
        };
        let place = Some(first.ready[0].place());
        if std::mem::replace(&mut self.previous, place) >= place {
            return Err(first.layer.out_of_order());
        }
        Ok(first.ready.pop_front())
    }
}

/// One section of one layer.
struct Cursor {
    layer: Arc<Layer>,
    /// None for the top.
    history: Option<Arc<HistoryIndex>>,
    ready: VecDeque<Version>,
    /// Chunks from `next` on, as stored.
    fetched: VecDeque<Bytes>,
    next: usize,
}

impl Cursor {
    /// Decodes the next chunk, if there is one.
    async fn refill(&mut self, window: usize) -> Result<bool> {
        let Body::Stored(stored) = &self.layer.body else { return Ok(false) };
        let (section, chunks) = match &self.history {
            Some(history) => (Section::History, &history.chunks[self.next..]),
            None => (Section::Top, &stored.index.chunks[self.next..]),
        };
        let Some(reference) = chunks.first() else { return Ok(false) };
        let cached = self.fetched.is_empty().then(|| stored.cached_chunk(section, self.next)).flatten();
        let chunk = match cached {
            Some(chunk) => chunk,
            None => {
                if self.fetched.is_empty() {
                    self.fetched = stored.fetch(chunks, window).await?.into();
                }
                stored
                    .decode(self.fetched.pop_front().expect("a fetch gives at least one chunk"), reference)?
            }
        };
        self.next += 1;
        let until = self.layer.reference.last.lsn;
        self.ready.extend(chunk.versions.iter().filter(|version| version.lsn <= until).cloned());
        tokio::task::coop::consume_budget().await;
        Ok(true)
    }
}
