//! Reading single blocks from a layer, lazily and through the cache.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::budget::{Priority, Reservation};
use dormouse_core::{BranchRef, DatabaseName, Id, Lsn, boxed};
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::RwLock;
use tokio::task::AbortHandle;

use super::Version;
use super::ahead::{MAX_WINDOW, STRIDE, STRIPE, Scans};
use super::chunk::{self, Chunk};
use super::index::{ChunkRef, HistoryIndex, Index};
use crate::cache::{Item, Key, Section};
use crate::io::codec::Decoded;
use crate::io::{Home, LayerName};
use crate::record::{ExtentObjects, LayerRef, Point};
use crate::timeline::memtable::MemTable;
use crate::timeline::{Cached, Log, Timelines};
use crate::{Error, Result};

/// How many requests run ahead of the scans of one layer.
const MAX_FETCHES: usize = 32;
/// How many chunks are looked for to judge how much of a layer is cached.
const WARMTH_SAMPLE: usize = 32;

/// An open layer. While one exists, its writer keeps its objects from GC.
pub(crate) struct Layer {
    pub reference: LayerRef,
    pub body: Body,
}

pub(crate) enum Body {
    Stored(Stored),
    Entries(Arc<MemTable>),
}

pub(crate) struct Stored {
    pub timelines: Arc<Timelines>,
    db: DatabaseName,
    home: Home,
    name: LayerName,
    pub index: Arc<Index>,
    ahead: Mutex<Ahead>,
}

#[derive(Default)]
struct Ahead {
    scans: Scans,
    /// Chunks of the top, a lock that is held until they are cached, and the task that fetches them.
    fetches: Vec<(Range<usize>, Arc<RwLock<()>>, AbortHandle)>,
}

impl Ahead {
    fn fetch_of(&self, number: usize) -> Option<Arc<RwLock<()>>> {
        let found = self.fetches.iter().find(|(run, _, task)| run.contains(&number) && !task.is_finished());
        found.map(|(_, fetch, _)| fetch.clone())
    }
}

impl Drop for Ahead {
    fn drop(&mut self) {
        for (.., task) in &self.fetches {
            task.abort();
        }
    }
}

impl Layer {
    /// Fetches the layer's index and first chunks, unless they are cached.
    #[boxed]
    pub async fn open(
        timelines: &Arc<Timelines>,
        db: &DatabaseName,
        reference: &LayerRef,
    ) -> Result<Arc<Self>> {
        let key = Key(reference.id, Item::Lead);
        let home = reference.extent.home.clone();
        let body = match &reference.extent.objects {
            ExtentObjects::Layer(name) => {
                let load = async { load_lead(timelines, db, reference, *name).await.map(Cached::Index) };
                let Cached::Index(index) = timelines.cache.get_or_load(key, load).await? else {
                    return Err(Error::corrupt(home.layer(db, *name, 0), "has the id of another layer"));
                };
                Body::Stored(Stored::new(timelines, db, &home, *name, index))
            }
            ExtentObjects::Entries(positions) => {
                let log = Log { timelines: timelines.clone(), db: db.clone(), home };
                let load = async {
                    Ok(Cached::Entries(Arc::new(log.read_range(positions.clone(), reference.id).await?)))
                };
                let Cached::Entries(table) = timelines.cache.get_or_load(key, load).await? else {
                    return Err(Error::corrupt(log.home.log(db), "has the id of a layer"));
                };
                Body::Entries(table)
            }
        };
        Ok(Arc::new(Self { reference: reference.clone(), body }))
    }

    /// The block's content as of `at`, or its removal; none if this layer did not touch it by then.
    ///
    /// `hot` names a hot set that may have it. A scan reads ahead in the layers `below` too.
    pub async fn get(
        &self,
        key: u64,
        at: Lsn,
        hot: Option<Id>,
        below: &[Arc<Self>],
    ) -> Result<Option<Option<Bytes>>> {
        let at = at.min(self.reference.last.lsn);
        let stored = match &self.body {
            Body::Entries(table) => return Ok(table.get(key, at)),
            Body::Stored(stored) => stored,
        };
        match self.newest(key, hot, below).await? {
            Some(newest) if newest.lsn <= at => Ok(Some(newest.value)),
            Some(_) => Box::pin(stored.get_older(key, at)).await,
            None => Ok(None),
        }
    }

    /// The block as the top of a stored layer has it.
    pub async fn newest(&self, key: u64, hot: Option<Id>, below: &[Arc<Self>]) -> Result<Option<Version>> {
        let Body::Stored(stored) = &self.body else { return Ok(None) };
        let Some(number) = stored.index.chunk_of(key) else { return Ok(None) };
        stored.note_read(number, below);
        let chunk = match stored.cached_chunk(Section::Top, number) {
            Some(chunk) => chunk,
            None => {
                let set = hot.and_then(|hot| stored.timelines.cached_hot_set(hot));
                if let Some(version) = set.as_ref().and_then(|set| set.get(self.reference.id, key)) {
                    return Ok(Some(version.clone()));
                }
                stored.chunk(Section::Top, &stored.index.chunks, number).await?
            }
        };
        match chunk.seek((key, Reverse(Lsn::new(u64::MAX)))).filter(|version| version.key == key) {
            Some(newest) => Ok(Some(newest.clone())),
            None => Err(Error::corrupt(stored.key(0), "lacks a block that its index lists")),
        }
    }

    /// Whether it has a version of the block.
    pub fn has(&self, key: u64) -> bool {
        match &self.body {
            Body::Entries(table) => table.get(key, self.reference.last.lsn).is_some(),
            Body::Stored(stored) => stored.index.chunk_of(key).is_some(),
        }
    }

    /// The chunk that has the block, unless that comes with the layer's index.
    pub fn chunk_beyond_lead(&self, key: u64) -> Option<usize> {
        let Body::Stored(Stored { index, .. }) = &self.body else { return None };
        index.chunk_of(key).filter(|number| {
            let span = &index.chunks[*number].span;
            span.part != 0 || index.range(span, span).end > self.reference.lead
        })
    }

    /// Whether the chunk that has the block is in memory.
    pub fn has_cached(&self, key: u64) -> bool {
        let Body::Stored(stored) = &self.body else { return true };
        let number = stored.index.chunk_of(key);
        number.is_some_and(|number| stored.timelines.cache.contains(stored.cache_key(Section::Top, number)))
    }

    /// The error for a layer whose content does not fit in with itself, or with the layers beside it.
    pub fn out_of_order(&self) -> Error {
        let key = match (&self.body, &self.reference.extent.home) {
            (Body::Stored(stored), _) => stored.key(0),
            (Body::Entries(_), home) => Path::from(format!("{}/{}/log", home.branch, home.timeline)),
        };
        Error::corrupt(key, "is damaged (it has versions out of order, or that another layer has too)")
    }

    /// About how many of the top's chunks are cached in memory, and how many it has.
    pub fn cached_chunks(&self) -> (usize, usize) {
        let Body::Stored(stored) = &self.body else { return (0, 0) };
        let all = stored.index.chunks.len();
        let sample = (0..all).step_by(all.div_ceil(WARMTH_SAMPLE).max(1));
        let sampled = sample.len().max(1);
        let cached =
            sample.filter(|number| stored.timelines.cache.contains(stored.cache_key(Section::Top, *number)));
        (cached.count() * all / sampled, all)
    }

    /// The commits that this layer can show the state at, oldest first.
    pub async fn commits(&self) -> Result<Vec<Point>> {
        let until = self.reference.last.lsn;
        Ok(match &self.body {
            Body::Entries(table) => table.commits(until),
            Body::Stored(stored) => stored
                .history()
                .await?
                .commits
                .iter()
                .copied()
                .take_while(|point| point.lsn <= until)
                .collect(),
        })
    }
}

/// Fetches the start of part 0, and caches the chunks that come with the index.
async fn load_lead(
    timelines: &Arc<Timelines>,
    db: &DatabaseName,
    reference: &LayerRef,
    name: LayerName,
) -> Result<Arc<Index>> {
    let cache = &timelines.cache;
    let key = Key(reference.id, Item::Lead);
    let unpack = |lead: Bytes| -> Decoded<Arc<Index>> {
        let index = Index::decode(lead.clone(), reference.id)?;
        for (number, ChunkRef { span, .. }) in index.chunks.iter().enumerate() {
            let range = index.range(span, span);
            if span.part != 0 || range.end > lead.len() as u64 {
                break;
            }
            let chunk = Chunk::decode(lead.slice(range.start as usize..range.end as usize), span.crc32)?;
            cache.insert(Key(index.id, Item::Chunk(Section::Top, number)), Cached::Chunk(Arc::new(chunk)));
        }
        Ok(Arc::new(index))
    };
    if let Some(index) = cache.read_from_disk(db, key).await.and_then(|lead| unpack(lead).ok()) {
        return Ok(index);
    }
    let object = reference.extent.home.layer(db, name, 0);
    let lead = timelines.objects.get_start(&object, reference.lead.max(1)).await?;
    let index = unpack(lead.clone()).map_err(|why| why.of(&object))?;
    cache.write_to_disk(db, vec![(key, lead)]);
    Ok(index)
}

impl Stored {
    pub fn new(
        timelines: &Arc<Timelines>,
        db: &DatabaseName,
        home: &Home,
        name: LayerName,
        index: Arc<Index>,
    ) -> Self {
        Self {
            timelines: timelines.clone(),
            db: db.clone(),
            home: home.clone(),
            name,
            index,
            ahead: Mutex::default(),
        }
    }

    pub fn key(&self, part: u32) -> Path {
        self.home.layer(&self.db, self.name, part)
    }

    fn cache_key(&self, section: Section, number: usize) -> Key {
        Key(self.index.id, Item::Chunk(section, number))
    }

    pub async fn history(&self) -> Result<Arc<HistoryIndex>> {
        let load = async {
            let span = self.index.history;
            let object = self.key(0);
            let bytes = self.timelines.objects.get_range(&object, self.index.range(&span, &span)).await?;
            Ok(Cached::History(Arc::new(
                HistoryIndex::decode(bytes, span.crc32).map_err(|why| why.of(&object))?,
            )))
        };
        match self.timelines.cache.get_or_load(Key(self.index.id, Item::History), load).await? {
            Cached::History(history) => Ok(history),
            _ => unreachable!("only a history is cached under this key"),
        }
    }

    async fn get_older(&self, key: u64, at: Lsn) -> Result<Option<Option<Bytes>>> {
        let history = self.history().await?;
        let place = (key, Reverse(at));
        // The version is in the last chunk that starts at or before its place, or else starts the next.
        let next = history.chunks.partition_point(|chunk| chunk.first <= place);
        let starts_next = history.chunks.get(next).is_some_and(|chunk| chunk.first.0 == key);
        for number in next.saturating_sub(1)..next + usize::from(starts_next) {
            if let Some(version) = self.chunk(Section::History, &history.chunks, number).await?.seek(place) {
                return Ok((version.key == key).then(|| version.value.clone()));
            }
        }
        Ok(None)
    }

    pub fn cached_chunk(&self, section: Section, number: usize) -> Option<Arc<Chunk>> {
        match self.timelines.cache.get(self.cache_key(section, number))? {
            Cached::Chunk(chunk) => Some(chunk),
            _ => None,
        }
    }

    async fn chunk(&self, section: Section, chunks: &[ChunkRef], number: usize) -> Result<Arc<Chunk>> {
        if let Some(chunk) = self.cached_chunk(section, number) {
            return Ok(chunk);
        }
        Box::pin(self.uncached_chunk(section, chunks, number)).await
    }

    async fn uncached_chunk(
        &self,
        section: Section,
        chunks: &[ChunkRef],
        number: usize,
    ) -> Result<Arc<Chunk>> {
        let coming = self.ahead.lock().fetch_of(number).filter(|_| section == Section::Top);
        if let Some(fetch) = coming {
            drop(fetch.read().await);
        }
        let load = async { self.load_chunk(section, chunks, number).await.map(Cached::Chunk) };
        match self.timelines.cache.get_or_load(self.cache_key(section, number), load).await? {
            Cached::Chunk(chunk) => Ok(chunk),
            _ => unreachable!("only a chunk is cached under this key"),
        }
    }

    async fn load_chunk(&self, section: Section, chunks: &[ChunkRef], number: usize) -> Result<Arc<Chunk>> {
        let on_disk = self.timelines.cache.read_from_disk(&self.db, self.cache_key(section, number)).await;
        if let Some(chunk) = on_disk.and_then(|stored| Chunk::decode(stored, chunks[number].span.crc32).ok())
        {
            return Ok(Arc::new(chunk));
        }
        let mut count = 1;
        let mut memory = None;
        if section == Section::Top {
            let wanted = self.ahead.lock().scans.missed(number, self.most_ahead());
            let stripe = adjacent(&chunks[number..], wanted.len().min(STRIPE));
            memory = self.room_for(stripe - 1);
            count = if memory.is_some() { stripe } else { 1 };
            self.fetch_ahead(number + count..wanted.end);
        }
        let chunk = self.load_run(section, chunks, number..number + count, 1).await;
        drop(memory);
        chunk
    }

    /// The memory to fetch this many chunks ahead of a scan. With none, the scan is only slower.
    fn room_for(&self, chunks: usize) -> Option<Reservation> {
        let owner = BranchRef { db: self.db.clone(), branch: self.home.branch.clone() };
        let mut memory = self.timelines.env.memory().account(&owner, u64::MAX, Priority::Low).reservation();
        memory.try_resize((chunks * chunk::TARGET_BYTES) as u64).ok().map(|()| memory)
    }

    /// Fetches adjacent chunks, caches all but the first `skipped`, and gives the first.
    async fn load_run(
        &self,
        section: Section,
        chunks: &[ChunkRef],
        run: Range<usize>,
        skipped: usize,
    ) -> Result<Arc<Chunk>> {
        let cache = &self.timelines.cache;
        let mut first = None;
        let fetched = self.fetch(&chunks[run.clone()], run.len()).await?;
        for (number, stored) in run.clone().zip(&fetched) {
            let chunk = self.decode(stored.clone(), &chunks[number])?;
            first.get_or_insert_with(|| chunk.clone());
            if number >= run.start + skipped {
                cache.insert(self.cache_key(section, number), Cached::Chunk(chunk));
            }
            tokio::task::coop::consume_budget().await;
        }
        cache.write_to_disk(
            &self.db,
            run.map(|number| self.cache_key(section, number)).zip(fetched).collect(),
        );
        Ok(first.expect("a fetch gives at least one chunk"))
    }

    /// So few that they stay in the cache until their scan gets there.
    fn most_ahead(&self) -> usize {
        (self.timelines.cache.memory_capacity() / 8 / chunk::TARGET_BYTES).clamp(1, MAX_WINDOW)
    }

    /// Keeps the fetches ahead of a scan that has come to this chunk of the top.
    fn note_read(&self, number: usize, below: &[Arc<Layer>]) {
        if !number.is_multiple_of(STRIDE) {
            return;
        }
        let wanted = self.ahead.lock().scans.reached(number, self.most_ahead());
        if wanted.is_empty() {
            return;
        }
        self.fetch_ahead(wanted.clone());
        // A rewrite of a table's rows leaves its inner pages in an older layer, too far apart to look like a scan there.
        for key in self.index.holes(number..wanted.end) {
            if let Some(Body::Stored(older)) =
                below.iter().find(|layer| layer.has(key)).map(|layer| &layer.body)
                && let Some(chunk) = older.index.chunk_of(key)
            {
                older.fetch_ahead(chunk..chunk + 1);
            }
        }
    }

    /// Starts to fetch those of the top's chunks that are neither cached nor on their way.
    fn fetch_ahead(&self, wanted: Range<usize>) {
        let chunks = &self.index.chunks;
        let cache = &self.timelines.cache;
        let mut next = wanted.start;
        let end = wanted.end.min(chunks.len());
        let Some(runtime) = (next < end).then(Handle::try_current).and_then(Result::ok) else { return };
        let mut ahead = self.ahead.lock();
        ahead.fetches.retain(|(.., task)| !task.is_finished());
        while next < end && ahead.fetches.len() < MAX_FETCHES {
            let lacks = |number: &usize| {
                ahead.fetch_of(*number).is_none()
                    && !cache.has(&self.db, self.cache_key(Section::Top, *number))
            };
            let lacking = (next..end).take(STRIPE).take_while(lacks).count();
            if lacking == 0 {
                next += 1;
                continue;
            }
            let run = next..next + adjacent(&chunks[next..], lacking);
            let Some(memory) = self.room_for(run.len()) else { return };
            next = run.end;
            let fetch = Arc::new(RwLock::new(()));
            let busy = fetch.clone().try_write_owned().expect("nobody else has it yet");
            let copy = Self::new(&self.timelines, &self.db, &self.home, self.name, self.index.clone());
            let its_run = run.clone();
            let task = runtime.spawn(async move {
                // A failure is left for the read that needs the chunk to meet, and to report.
                let _ = copy.load_run(Section::Top, &copy.index.chunks, its_run, 0).await;
                drop((busy, memory));
            });
            ahead.fetches.push((run, fetch, task.abort_handle()));
        }
    }

    /// The first of `chunks` as stored, and as many as follow it in the same part, up to `most` in all.
    pub async fn fetch(&self, chunks: &[ChunkRef], most: usize) -> Result<Vec<Bytes>> {
        let chunks = &chunks[..adjacent(chunks, most)];
        let first = &chunks[0].span;
        let last = &chunks[chunks.len() - 1].span;
        let mut bytes =
            self.timelines.objects.get_range(&self.key(first.part), self.index.range(first, last)).await?;
        Ok(chunks.iter().map(|chunk| bytes.split_to(chunk.span.len as usize)).collect())
    }

    pub fn decode(&self, stored: Bytes, chunk: &ChunkRef) -> Result<Arc<Chunk>> {
        Chunk::decode(stored, chunk.span.crc32)
            .map(Arc::new)
            .map_err(|why| why.of(&self.key(chunk.span.part)))
    }
}

/// How many of `chunks`, from the first and up to `most`, lie side by side in one part.
pub(super) fn adjacent(chunks: &[ChunkRef], most: usize) -> usize {
    1 + chunks.windows(2).take(most - 1).take_while(|pair| pair[0].span.is_followed_by(&pair[1].span)).count()
}
