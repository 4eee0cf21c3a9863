//! The commit log: reading its tail, and fencing it.

mod appender;
pub(crate) mod entry;

use std::ops::Range;
use std::sync::Arc;

pub use appender::{Appended, Appender};
use dormouse_core::{BranchRef, DatabaseName, Epoch, Id, boxed};
use entry::Entry;
pub use entry::{Commit, MAX_ENTRY_BYTES};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::PutMode;
use object_store::path::Path;

use crate::io::{ATTEMPTS, DataObject, FAN_OUT, Home, Put, TimelineId, paths};
use crate::record::{BranchRecord, MAX_RACES, Point};
use crate::timeline::Timelines;
use crate::timeline::memtable::MemTable;
use crate::{Error, Result};

/// A writer flushes a log of this many entries at once. That bounds a wake after a crash.
pub const LONG_LOG_ENTRIES: u64 = 128;
/// The same for a log of this many bytes.
pub const LONG_LOG_BYTES: usize = 4 << 20;

/// Names some entries by their place and their last commit. Branches that are made at one moment get one
/// id, and so share those entries in the cache.
pub(crate) fn entries_id(timeline: TimelineId, positions: &Range<u64>, last: Point) -> Id {
    let parts = [positions.start, positions.end, last.lsn.get(), last.time.as_millis()];
    Id::from_bits(parts.into_iter().fold(timeline.id.to_bits(), |id, part| {
        (id.rotate_left(23) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }))
}

/// One timeline's log.
#[derive(Clone)]
pub(crate) struct Log {
    pub timelines: Arc<Timelines>,
    pub db: DatabaseName,
    pub home: Home,
}

/// What a log holds from its floor on.
pub(crate) struct Tail {
    pub table: MemTable,
    /// The first position that has not been read.
    pub end: u64,
    /// The last commit, which is the layers' last if the tail has none.
    pub head: Point,
    /// The highest epoch seen.
    pub epoch: Epoch,
    /// The size of the entries read.
    pub stored_bytes: u64,
    /// Entries were passed over, so the next commit need not follow `head`.
    skipped: bool,
}

impl Tail {
    pub fn empty(record: &BranchRecord) -> Self {
        let manifest = &record.manifest;
        Self {
            table: MemTable::default(),
            end: manifest.floor,
            head: manifest.flushed,
            epoch: Epoch::ZERO,
            stored_bytes: 0,
            skipped: false,
        }
    }

    fn adopt(&mut self, key: &Path, entry: Entry, size: u64) -> Result<()> {
        for commit in entry.commits {
            if !std::mem::take(&mut self.skipped) && commit.point.lsn != self.head.lsn.next() {
                return Err(Error::corrupt(
                    key,
                    format!("has LSN {} after {}", commit.point.lsn, self.head.lsn),
                ));
            }
            self.head = commit.point;
            self.table.insert(&commit);
        }
        self.epoch = self.epoch.max(entry.epoch);
        self.stored_bytes += size;
        self.end += 1;
        Ok(())
    }
}

impl Log {
    pub fn new(timelines: &Arc<Timelines>, target: &BranchRef, record: &BranchRecord) -> Self {
        Self { timelines: timelines.clone(), db: target.db.clone(), home: record.home(&target.branch) }
    }

    fn key(&self, position: u64) -> Path {
        self.home.entry(&self.db, position)
    }

    fn target(&self) -> BranchRef {
        BranchRef { db: self.db.clone(), branch: self.home.branch.clone() }
    }

    /// The entry at `position` and its size.
    async fn get(&self, position: u64) -> Result<Option<(Entry, u64)>> {
        let key = self.key(position);
        let Some((bytes, _)) = self.timelines.objects.get(&key).await? else { return Ok(None) };
        let size = bytes.len() as u64;
        Ok(Some((entry::decode(self.home.timeline, position, bytes).map_err(|why| why.of(&key))?, size)))
    }

    /// The commits of entries that a branch inherited under the name `id`.
    pub async fn read_range(&self, positions: Range<u64>, id: Id) -> Result<MemTable> {
        let read = |position| async move {
            self.get(position).await?.ok_or_else(|| Error::missing(self.key(position)))
        };
        let table = MemTable::default();
        let mut last = Point::default();
        let mut entries = stream::iter(positions.clone()).map(read).buffered(4 * FAN_OUT);
        while let Some((entry, _)) = entries.try_next().await? {
            for commit in &entry.commits {
                table.insert(commit);
            }
            last = entry.commits.last().map_or(last, |commit| commit.point);
        }
        // If the end of a crashed writer's log is lost, the next writer puts other entries in its place.
        if entries_id(self.home.timeline, &positions, last) != id {
            let problem = "or an entry before it is not the one that this branch inherited";
            return Err(Error::corrupt(self.key(positions.end.saturating_sub(1)), problem));
        }
        Ok(table)
    }

    /// Reads the log from `record`'s floor on.
    ///
    /// A gap with entries beyond it is reported as damage. GC makes such gaps too, once the floor has
    /// risen, so a caller must check the record again before it believes any damage.
    #[boxed]
    pub async fn read_tail(&self, record: &BranchRecord) -> Result<Tail> {
        let tail = Tail::empty(record);
        if record.clean {
            return Ok(tail);
        }
        let (listed, logged) = tokio::try_join!(self.list(tail.end), self.logged(record))?;
        self.complete(tail, logged, &listed).await
    }

    /// As [`read_tail`](Self::read_tail), but it reads only the last entries, so the result lacks the earlier commits.
    pub async fn find_end(&self, record: &BranchRecord) -> Result<Tail> {
        let mut tail = Tail::empty(record);
        if record.clean {
            return Ok(tail);
        }
        let (listed, logged) = tokio::try_join!(self.list(tail.end), self.logged(record))?;
        let unbroken = listed
            .iter()
            .zip(tail.end..)
            .take_while(|((position, _), expected)| position == expected)
            .count();
        if let Some(last) = listed[..unbroken].iter().rposition(|(_, size)| *size != entry::FENCE_SIZE) {
            tail.end = listed[last].0;
            tail.stored_bytes = listed[..last].iter().map(|(_, size)| size).sum();
            tail.skipped = true;
        }
        self.complete(tail, logged, &listed).await
    }

    /// How far the log is known to reach, as of its writer's last heartbeat.
    async fn logged(&self, record: &BranchRecord) -> Result<u64> {
        Ok(self.timelines.records.with_host_report(record).await?.logged)
    }

    /// The position and size of each entry from `start` on.
    async fn list(&self, start: u64) -> Result<Vec<(u64, u64)>> {
        let after = start.checked_sub(1).map(|position| self.key(position));
        let listed = self
            .timelines
            .objects
            .list_while(&self.home.log(&self.db), after.as_ref(), usize::MAX, &|_| Some(true))
            .await?;
        let entries = listed.iter().filter_map(|object| match paths::parse_data(&object.location)? {
            (_, DataObject::Entry(position)) => Some((position, object.size)),
            _ => None,
        });
        Ok(entries.collect())
    }

    /// Fences a log that cannot be read, so that it can be deleted.
    pub async fn fence_unread(&self, record: &BranchRecord) -> Result<()> {
        let listed_end =
            self.list(record.manifest.floor).await?.last().map_or(0, |(position, _)| position + 1);
        let mut position = record.manifest.floor.max(record.logged).max(listed_end);
        for _ in 0..MAX_RACES {
            let key = self.key(position);
            let fence = entry::encode(self.home.timeline, position, record.epoch, &[]);
            self.timelines.objects.put(&key, fence.clone(), PutMode::Create).await?;
            match self.timelines.objects.get(&key).await? {
                Some((found, _)) if found == fence => return Ok(()),
                Some(_) => position += 1,
                None => {}
            }
        }
        Err(Error::Contended(self.key(position).to_string()))
    }

    /// Reads on up to `end`, or to a gap before it. Says whether it got there.
    async fn extend(&self, tail: &mut Tail, end: u64) -> Result<bool> {
        let mut entries =
            stream::iter(tail.end..end).map(|position| self.get(position)).buffered(4 * FAN_OUT);
        while let Some(found) = entries.try_next().await? {
            let Some((entry, size)) = found else { return Ok(false) };
            tail.adopt(&self.key(tail.end), entry, size)?;
        }
        Ok(true)
    }

    /// Reads on to the end of `listed`, or to `logged` if that is further.
    ///
    /// That covers every entry from before the listing. Looking further would chase a busy writer for ever.
    async fn complete(&self, mut tail: Tail, logged: u64, listed: &[(u64, u64)]) -> Result<Tail> {
        let end = logged.max(listed.last().map_or(0, |(position, _)| position + 1));
        if self.extend(&mut tail, end).await? { Ok(tail) } else { Err(Error::missing(self.key(tail.end))) }
    }

    /// Adopts what earlier epochs left, and puts a fence after it, so that they can add nothing more.
    #[boxed]
    pub async fn fence(&self, record: &BranchRecord) -> Result<Tail> {
        let epoch = record.epoch;
        let mut tail = self.read_tail(record).await?;
        let mut failures = 0;
        while tail.epoch < epoch {
            let position = tail.end;
            let fence = entry::encode(self.home.timeline, position, epoch, &[]);
            let put = self.timelines.objects.put(&self.key(position), fence, PutMode::Create).await;
            if let Ok(Put::Stored(_)) = put {
                tail.adopt(&self.key(position), Entry { epoch, commits: Vec::new() }, entry::FENCE_SIZE)?;
                break;
            }
            // A live writer goes on until its next heartbeat tells it, so a few entries may be there by now.
            self.extend(&mut tail, position + FAN_OUT as u64 / 4).await?;
            if tail.end == position {
                failures += 1;
                if failures == ATTEMPTS {
                    return Err(put
                        .err()
                        .unwrap_or_else(|| Error::Contended(self.key(position).to_string())));
                }
                self.timelines.env.back_off(failures).await;
            }
        }
        if tail.epoch > epoch {
            return Err(Error::Fenced(self.target()));
        }
        Ok(tail)
    }
}
