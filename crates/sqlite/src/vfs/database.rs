//! One connection's view of a branch's database file: a snapshot, under the writes of its transaction.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use dormouse_core::{BranchRef, Error, ErrorCode, Lsn, Result, format_size};
use dormouse_store::{Changes, Snapshot};
use dormouse_writer::{Blocks, BranchSettings};
use parking_lot::Mutex;
use rusqlite::ffi;
use tokio::runtime::Handle;

use super::{File, Io};
use crate::connection::guard::Guard;
use crate::vfs::layout::{self, BLOCK, ZEROS};

/// What the connections of one branch have in common.
pub(crate) struct Volume {
    pub blocks: Blocks,
    pub target: BranchRef,
    pub settings: BranchSettings,
    pub runtime: Handle,
    pub max_transaction_bytes: usize,
    /// Changes whenever a commit changes the schema or the page size.
    pub schema_stamp: AtomicU64,
}

impl Volume {
    /// Whether the branch's settings allow a commit that leaves the file as `view` has it. One that adds no page is
    /// within any size, so that a branch which is too large can shrink.
    fn allow(&self, view: &View) -> Result<()> {
        let target = &self.target;
        let tuning = &self.settings.peek().tuning;
        if let Some(refusal) = crate::error::read_only(target, tuning) {
            return Err(refusal);
        }
        let Some(most) = tuning.max_size_bytes.filter(|most| view.length > view.base_length.max(*most))
        else {
            return Ok(());
        };
        let message = format!(
            "{target} would outgrow its max_size of {}; delete some rows, or raise that",
            format_size(most)
        );
        Err(Error::sql("SQLITE_FULL", message))
    }
}

/// SQLite's lock on a file. Readers have snapshots, so all the levels above `SHARED` are one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    Unlocked,
    Reading,
    Writing,
}

/// What happens when SQLite begins to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// It is refused.
    ReadOnly,
    /// It gets `SQLITE_BUSY`, so that the caller can take the write lock and try again.
    NoLock,
    /// It may, because the caller has the write lock.
    Locked,
}

pub(crate) struct DatabaseFile {
    volume: Arc<Volume>,
    guard: Arc<Guard>,
    /// From `SHARED` on.
    view: Option<View>,
    level: Level,
    pub access: Access,
    /// A write was turned away under [`Access::NoLock`].
    pub wants_lock: bool,
    /// The newest commit that the connection has read or made. Its caches may show it at any later time.
    pub seen: Lsn,
    /// The first and the last commit that it has made since this was taken.
    pub committed: Option<(Lsn, Lsn)>,
}

struct View {
    snapshot: Snapshot,
    /// The file's length in the snapshot.
    base_length: u64,
    length: u64,
    /// The snapshot's blocks from this one on are not in the file, or were cut off it.
    kept: u64,
    written: BTreeMap<u64, Vec<u8>>,
}

impl View {
    fn new(snapshot: Snapshot, length: u64) -> Self {
        Self { snapshot, base_length: length, length, kept: layout::count(length), written: BTreeMap::new() }
    }

    /// A block that this transaction has not written.
    fn unwritten(&self, index: u64, volume: &Volume, guard: &Guard) -> Result<Bytes> {
        if index >= self.kept {
            return Ok(Bytes::from_static(&ZEROS));
        }
        guard.wait(&volume.runtime, layout::read_block(&self.snapshot, index))
    }

    fn write(
        &mut self,
        index: u64,
        within: Range<usize>,
        data: &[u8],
        volume: &Volume,
        guard: &Guard,
    ) -> Result<()> {
        if let Some(block) = self.written.get_mut(&index) {
            block[within].copy_from_slice(data);
            return Ok(());
        }
        if (self.written.len() + 1) * BLOCK > volume.max_transaction_bytes {
            let limit = format_size(volume.max_transaction_bytes as u64);
            let message = format!("the transaction changes more than {limit}; split it into smaller ones");
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        let block = if data.len() == BLOCK {
            data.to_vec()
        } else {
            let mut block = self.unwritten(index, volume, guard)?.to_vec();
            block[within].copy_from_slice(data);
            block
        };
        self.written.insert(index, block);
        Ok(())
    }

    fn take_changes(&mut self) -> Changes {
        let mut changes = Changes::new();
        let count = layout::count(self.length);
        if self.length != self.base_length {
            changes.put(layout::HEADER_KEY, layout::header(self.length));
        }
        // SQLite leaves holes: pages that it freed before it wrote them, and the page of the pending byte.
        for hole in (self.kept..count).filter(|index| !self.written.contains_key(index)) {
            changes.put(layout::key(hole), Bytes::new());
        }
        for cut in count..layout::count(self.base_length) {
            changes.remove(layout::key(cut));
        }
        for (index, block) in std::mem::take(&mut self.written) {
            changes.put(layout::key(index), layout::encode(block));
        }
        changes
    }
}

/// The part of a read or a write that falls in one block.
struct Piece {
    /// The block's index.
    index: u64,
    /// The range of the block.
    within: Range<usize>,
    /// The range of the caller's bytes.
    part: Range<usize>,
}

/// Cuts `count` bytes at `offset` into pieces.
fn pieces(offset: u64, count: usize) -> impl Iterator<Item = Piece> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let position = offset + done as u64;
        let start = (position % BLOCK as u64) as usize;
        let length = (BLOCK - start).min(count - done);
        done += length;
        (length > 0).then(|| Piece {
            index: position / BLOCK as u64,
            within: start..start + length,
            part: done - length..done,
        })
    })
}

impl DatabaseFile {
    pub fn new(volume: Arc<Volume>, guard: Arc<Guard>) -> Self {
        Self {
            volume,
            guard,
            view: None,
            level: Level::Unlocked,
            access: Access::NoLock,
            wants_lock: false,
            seen: Lsn::ZERO,
            committed: None,
        }
    }

    pub fn level(&self) -> Level {
        self.level
    }

    /// Whether there has been a commit since its snapshot, so that its transaction can never write.
    pub fn is_stale(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.snapshot.lsn() != self.volume.blocks.head())
    }

    /// Keeps the cause for the caller. After an I/O error SQLite rolls back, and drops its cached pages.
    fn fail(&self, cause: Error) -> c_int {
        self.guard.set_fault(cause);
        ffi::SQLITE_IOERR
    }

    fn begin_reading(&mut self) -> Result<()> {
        let snapshot = self.volume.blocks.snapshot()?;
        self.seen = self.seen.max(snapshot.lsn());
        let length = self.guard.wait(&self.volume.runtime, layout::read_length(&snapshot))?;
        self.view = Some(View::new(snapshot, length));
        Ok(())
    }

    fn begin_writing(&mut self) -> Io {
        match self.access {
            Access::ReadOnly => Err(ffi::SQLITE_READONLY),
            Access::NoLock => {
                self.wants_lock = true;
                Err(ffi::SQLITE_BUSY)
            }
            Access::Locked if self.is_stale() => Err(ffi::SQLITE_BUSY_SNAPSHOT),
            Access::Locked => Ok(()),
        }
    }

    fn stage(&mut self) -> Result<()> {
        let Some(view) = &mut self.view else { return Ok(()) };
        // The page size and the schema cookie, from SQLite's own header.
        let stamp = view.written.get(&0).map(|page| {
            u64::from_be_bytes([0, 0, page[16], page[17], page[40], page[41], page[42], page[43]])
        });
        let changes = view.take_changes();
        if changes.is_empty() {
            return Ok(());
        }
        self.volume.allow(view)?;
        self.guard.allow_commit()?;
        let blocks = &self.volume.blocks;
        assert!(
            self.access == Access::Locked && view.snapshot.lsn() == blocks.head(),
            "one writer at a time"
        );
        let lsn = blocks.stage(changes)?;
        self.seen = lsn;
        self.committed = Some((self.committed.map_or(lsn, |(first, _)| first), lsn));
        if let Some(stamp) = stamp {
            self.volume.schema_stamp.store(stamp, Ordering::Release);
        }
        // A statement that is still open reads on. If the writer was just fenced, the commit stands anyway.
        let length = view.length;
        self.view = blocks.snapshot().ok().map(|snapshot| View::new(snapshot, length));
        Ok(())
    }
}

impl File for Arc<Mutex<DatabaseFile>> {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Io<usize> {
        let file = Mutex::lock(self);
        let Some(view) = &file.view else {
            // SQLite peeks at the header as it opens, with no lock, and reads it again later.
            return if file.level == Level::Unlocked { Ok(0) } else { Err(ffi::SQLITE_IOERR_READ) };
        };
        let count = view.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        for Piece { index, within, part } in pieces(offset, count) {
            if let Some(block) = view.written.get(&index) {
                buffer[part].copy_from_slice(&block[within]);
            } else {
                let block =
                    view.unwritten(index, &file.volume, &file.guard).map_err(|cause| file.fail(cause))?;
                buffer[part].copy_from_slice(&block[within]);
            }
        }
        Ok(count)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Io {
        let file = &mut *Mutex::lock(self);
        let view = file.view.as_mut().ok_or(ffi::SQLITE_IOERR_WRITE)?;
        view.length = view.length.max(offset + data.len() as u64);
        pieces(offset, data.len())
            .try_for_each(|Piece { index, within, part }| {
                view.write(index, within, &data[part], &file.volume, &file.guard)
            })
            .map_err(|cause| file.fail(cause))
    }

    fn set_length(&mut self, length: u64) -> Io {
        let file = &mut *Mutex::lock(self);
        let view = file.view.as_mut().ok_or(ffi::SQLITE_IOERR_TRUNCATE)?;
        let count = layout::count(length);
        let tail = (length % BLOCK as u64) as usize;
        let shrinks = length < std::mem::replace(&mut view.length, length);
        view.kept = view.kept.min(count);
        view.written.split_off(&count);
        if !shrinks || tail == 0 {
            return Ok(());
        }
        view.write(count - 1, tail..BLOCK, &ZEROS[tail..], &file.volume, &file.guard)
            .map_err(|cause| file.fail(cause))
    }

    fn length(&mut self) -> u64 {
        Mutex::lock(self).view.as_ref().map_or(0, |view| view.length)
    }

    fn lock(&mut self, level: Level) -> Io {
        let mut file = Mutex::lock(self);
        if file.level == Level::Unlocked {
            file.begin_reading().map_err(|cause| file.fail(cause))?;
            file.level = Level::Reading;
        }
        if file.level < level {
            file.begin_writing()?;
            file.level = level;
        }
        Ok(())
    }

    fn unlock(&mut self, level: Level) {
        let mut file = Mutex::lock(self);
        file.level = file.level.min(level);
        file.view = match file.view.take() {
            // Writes that were not committed are those of a rollback.
            Some(view) if level > Level::Unlocked => Some(View::new(view.snapshot, view.base_length)),
            _ => None,
        };
    }

    fn commit(&mut self) -> Io {
        let mut file = Mutex::lock(self);
        file.stage().map_err(|cause| file.fail(cause))
    }
}
