//! Writing a layer, in bounded memory.

use std::mem;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::{DatabaseName, Id, Lsn};

use super::chunk::{self, Chunk};
use super::index::{ChunkRef, HistoryIndex, Index, Span};
use super::{Place, Version};
use crate::Result;
use crate::cache::{Item, Key, Section};
use crate::io::{Home, LayerName, codec};
use crate::record::{Extent, ExtentObjects, LayerRef, Point};
use crate::timeline::{Cached, Timelines};

/// This much of a new top goes straight to the memory cache, so that its writer does not read it back.
const KEEP_IN_MEMORY_BYTES: usize = 32 << 20;

/// How new layers are cut up, in bytes. A reader need not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LayerSizes {
    chunk: usize,
    /// A section is sent off as a part whenever this much of it has gathered.
    part: usize,
    /// A wake fetches a top of up to this size whole.
    small_top: usize,
    /// A wake fetches this much of a larger top. Engines keep what they read first at their lowest keys.
    lead: usize,
}

impl LayerSizes {
    /// For real use.
    pub const NORMAL: Self =
        Self { chunk: chunk::TARGET_BYTES, part: 8 << 20, small_top: 1280 << 10, lead: 128 << 10 };
    /// For tests: a few small blocks get chunks, parts and a hot set, as a large database does.
    pub const TINY: Self = Self { chunk: 64, part: 600, small_top: 100, lead: 1 };

    pub(crate) fn part(&self) -> usize {
        self.part
    }
}

/// Takes versions in order, and writes them as one layer.
pub(crate) struct Builder {
    timelines: Arc<Timelines>,
    db: DatabaseName,
    home: Home,
    name: LayerName,
    id: Id,
    keys: Vec<RangeInclusive<u64>>,
    previous: Option<Place>,
    top: Pending,
    history: Pending,
    /// The top's first chunks, which go in part 0.
    lead: Vec<u8>,
    parts: u32,
    parts_bytes: u64,
    kept_in_memory: usize,
    /// How long the store may refuse a part.
    pub patience: Duration,
}

/// What a section has gathered and not yet sent.
#[derive(Default)]
struct Pending {
    /// The chunk in the making, and its first version.
    raw: Vec<u8>,
    first: Option<Place>,
    chunks: Vec<ChunkRef>,
    /// The chunks from `placed` on, whose offsets count from the start of this.
    stored: Vec<u8>,
    placed: usize,
}

impl Pending {
    /// Takes the gathered chunks, and notes that they go in `part` at `offset`.
    fn place(&mut self, part: u32, offset: usize) -> Vec<u8> {
        for chunk in &mut self.chunks[self.placed..] {
            chunk.span = Span { part, offset: chunk.span.offset + offset as u32, ..chunk.span };
        }
        self.placed = self.chunks.len();
        mem::take(&mut self.stored)
    }
}

impl Builder {
    pub fn new(timelines: &Arc<Timelines>, db: &DatabaseName, home: &Home, name: LayerName) -> Self {
        Self {
            timelines: timelines.clone(),
            db: db.clone(),
            home: home.clone(),
            name,
            id: timelines.env.id(),
            keys: Vec::new(),
            previous: None,
            top: Pending::default(),
            history: Pending::default(),
            lead: Vec::new(),
            parts: 0,
            parts_bytes: 0,
            kept_in_memory: 0,
            patience: Duration::ZERO,
        }
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Adds a version. They must come by key, and then newest first.
    pub async fn push(&mut self, version: &Version) -> Result<()> {
        let previous = self.previous.replace(version.place());
        assert!(previous < Some(version.place()), "a layer's versions are in order");
        let section =
            if previous.is_some_and(|(key, _)| key == version.key) { Section::History } else { Section::Top };
        match self.keys.last_mut() {
            Some(run) if version.key - run.end() <= 1 => *run = *run.start()..=version.key,
            _ => self.keys.push(version.key..=version.key),
        }
        let sizes = self.timelines.layer_sizes;
        let pending = self.pending(section);
        pending.first.get_or_insert(version.place());
        chunk::put_version(&mut pending.raw, version);
        if pending.raw.len() >= sizes.chunk {
            self.seal(section);
            if self.pending(section).stored.len() >= sizes.part {
                self.send_part(section).await?;
            }
            // A long merge shares its thread with commits and heartbeats.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn pending(&mut self, section: Section) -> &mut Pending {
        match section {
            Section::Top => &mut self.top,
            Section::History => &mut self.history,
        }
    }

    /// Ends the section's chunk in the making.
    fn seal(&mut self, section: Section) {
        let pending = self.pending(section);
        let Some(first) = pending.first.take() else { return };
        let offset = pending.stored.len();
        let number = pending.chunks.len();
        codec::put_compressed(&mut pending.stored, &pending.raw);
        let stored = &pending.stored[offset..];
        let span =
            Span { part: 0, offset: offset as u32, len: stored.len() as u32, crc32: crc32fast::hash(stored) };
        pending.chunks.push(ChunkRef { first, span });
        if section == Section::Top {
            if self.kept_in_memory < KEEP_IN_MEMORY_BYTES {
                let chunk = Chunk::parse(Bytes::copy_from_slice(&self.top.raw)).expect("we encoded it");
                self.kept_in_memory += chunk.weight();
                self.timelines
                    .cache
                    .insert(Key(self.id, Item::Chunk(section, number)), Cached::Chunk(Arc::new(chunk)));
            }
            if self.lead.len() < self.timelines.layer_sizes.lead {
                let placed = self.top.place(0, self.lead.len());
                self.lead.extend(placed);
            }
        }
        self.pending(section).raw.clear();
    }

    async fn send_part(&mut self, section: Section) -> Result<()> {
        self.parts += 1;
        let part = self.parts;
        let bytes = self.pending(section).place(part, 0);
        self.parts_bytes += bytes.len() as u64;
        self.put(part, bytes.into()).await
    }

    async fn put(&self, part: u32, bytes: Bytes) -> Result<()> {
        let objects = &self.timelines.objects;
        let key = self.home.layer(&self.db, self.name, part);
        objects.retry_for(self.patience, || objects.put_unique(&key, bytes.clone())).await
    }

    /// Writes the rest. The layer covers `first` to `last`, and can show the state at each of `commits`.
    pub async fn finish(mut self, first: Lsn, last: Point, commits: Vec<Point>) -> Result<LayerRef> {
        self.seal(Section::Top);
        self.seal(Section::History);
        let top_bytes: usize = self.top.chunks.iter().map(|chunk| chunk.span.len as usize).sum();
        let lead_bytes =
            if top_bytes <= self.timelines.layer_sizes.small_top { top_bytes } else { self.lead.len() };

        let mut data = mem::take(&mut self.lead);
        data.extend(self.top.place(0, data.len()));
        data.extend(self.history.place(0, data.len()));
        let history = HistoryIndex { chunks: mem::take(&mut self.history.chunks), commits }.encode();
        let span = Span {
            part: 0,
            offset: data.len() as u32,
            len: history.len() as u32,
            crc32: crc32fast::hash(&history),
        };
        let mut index = Index {
            id: self.id,
            last: last.lsn,
            keys: mem::take(&mut self.keys),
            chunks: mem::take(&mut self.top.chunks),
            history: span,
            data_start: 0,
        };
        let mut head = index.encode();
        index.data_start = head.len() as u64;
        head.extend(data);
        head.extend(history);

        let head = Bytes::from(head);
        let lead = index.data_start + lead_bytes as u64;
        self.put(0, head.clone()).await?;
        let key = Key(self.id, Item::Lead);
        self.timelines.cache.insert(key, Cached::Index(Arc::new(index)));
        self.timelines.cache.write_to_disk(&self.db, vec![(key, head.slice(..lead as usize))]);
        Ok(LayerRef {
            extent: Extent { home: self.home, objects: ExtentObjects::Layer(self.name) },
            id: self.id,
            first,
            last,
            size: self.parts_bytes + head.len() as u64,
            lead,
            unknown: Default::default(),
        })
    }
}
