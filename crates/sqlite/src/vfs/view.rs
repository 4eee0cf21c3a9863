//! A snapshot of the database file, under the writes of one transaction.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::{Error, ErrorCode, Lsn, Result, format_size};
use dormouse_store::{Changes, Snapshot};

use super::layout::{self, BLOCK, ZEROS};
use super::volume::Volume;
use super::written::{MAX_IN_MEMORY, Written};
use crate::connection::guard::Guard;

/// With more holes and cut blocks than this, the list of a commit's changes would outweigh the blocks that are kept in memory.
const MAX_UNWRITTEN_CHANGES: u64 = 64 * MAX_IN_MEMORY as u64;

pub(super) struct View {
    volume: Arc<Volume>,
    guard: Arc<Guard>,
    snapshot: Snapshot,
    /// The file's length in the snapshot.
    base_length: u64,
    length: u64,
    /// The snapshot's blocks from this one on are not in the file, or were cut off it.
    kept: u64,
    written: Written,
}

impl View {
    pub fn new(volume: Arc<Volume>, guard: Arc<Guard>, snapshot: Snapshot, length: u64) -> Self {
        let written = Written::new(guard.clone());
        Self { volume, guard, snapshot, base_length: length, length, kept: layout::count(length), written }
    }

    pub fn lsn(&self) -> Lsn {
        self.snapshot.lsn()
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn without_writes(self) -> Self {
        Self::new(self.volume, self.guard, self.snapshot, self.base_length)
    }

    /// Fills `buffer` as far as the file goes, and says how far that is.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.guard.count_page();
        let count = self.length.saturating_sub(offset).min(buffer.len() as u64) as usize;
        self.guard.earn_time(|timeout| timeout.note_read(count as u64, self.length));
        for Piece { index, within, part } in pieces(offset, count) {
            if self.written.contains(index) {
                self.written.read(index, within, &mut buffer[part])?;
            } else {
                buffer[part].copy_from_slice(&self.unwritten(index)?[within]);
            }
        }
        Ok(count)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.guard.count_page();
        if self.written.is_spilled() {
            // SQLite would write its whole journal back, and all of it is about to be dropped.
            self.guard.check_fault()?;
        }
        let end = offset + data.len() as u64;
        if end > self.length {
            self.length = end;
            self.volume.size_temp_space(self.base_length, end);
        }
        let written = pieces(offset, data.len())
            .try_for_each(|Piece { index, within, part }| self.write_block(index, within, &data[part]));
        // The branch's temporary space follows its `max_size`, which is then the better thing to name.
        written.map_err(|error| self.volume.allow(self.base_length, self.length).err().unwrap_or(error))
    }

    pub fn set_length(&mut self, length: u64) -> Result<()> {
        let count = layout::count(length);
        let tail = (length % BLOCK as u64) as usize;
        let shrinks = length < self.length;
        self.length = length;
        self.kept = self.kept.min(count);
        self.written.truncate(count);
        if shrinks && tail > 0 { self.write_block(count - 1, tail..BLOCK, &ZEROS[tail..]) } else { Ok(()) }
    }

    /// A block that this transaction has not written.
    fn unwritten(&self, index: u64) -> Result<Bytes> {
        if index >= self.kept {
            return Ok(Bytes::from_static(&ZEROS));
        }
        self.guard.wait(&self.volume.runtime, layout::read_block(&self.snapshot, index))
    }

    fn write_block(&mut self, index: u64, within: Range<usize>, data: &[u8]) -> Result<()> {
        let is_new = !self.written.contains(index);
        if is_new && self.written.bytes() + BLOCK as u64 > self.volume.max_transaction_bytes {
            let limit = format_size(self.volume.max_transaction_bytes);
            let message = format!("the transaction changes more than {limit}; split it into smaller ones");
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        if data.len() == BLOCK || !is_new {
            return self.written.write(index, within, data);
        }
        let mut block = self.unwritten(index)?.to_vec();
        block[within].copy_from_slice(data);
        self.written.write(index, 0..BLOCK, &block)
    }

    /// The page size and the schema cookie from SQLite's own header, if the transaction has written that.
    pub fn schema_stamp(&self) -> Result<Option<u64>> {
        if !self.written.contains(0) {
            return Ok(None);
        }
        let mut page = [0; 44];
        self.written.read(0, 0..page.len(), &mut page)?;
        Ok(Some(u64::from_be_bytes([0, 0, page[16], page[17], page[40], page[41], page[42], page[43]])))
    }

    /// Commits the transaction's writes, unless it has none.
    pub fn stage(&mut self, has_write_lock: bool) -> Result<Option<Lsn>> {
        let staged = self.stage_changes(has_write_lock)?;
        if self.length != self.base_length {
            self.volume.blocks.set_size(self.length);
        }
        Ok(staged)
    }

    fn stage_changes(&mut self, has_write_lock: bool) -> Result<Option<Lsn>> {
        let end = layout::count(self.length.max(self.base_length));
        if self.kept == end && self.length == self.base_length && self.written.first_in(0..end).is_none() {
            return Ok(None);
        }
        self.volume.allow(self.base_length, self.length)?;
        self.guard.check_fault()?;
        let volume = self.volume.clone();
        let guard = self.guard.clone();
        assert!(has_write_lock && self.lsn() == volume.blocks.head(), "one writer at a time");

        if !self.written.is_spilled() && end - self.kept <= MAX_UNWRITTEN_CHANGES {
            let mut changes = Changes::new();
            self.take_changes(|key, block| {
                match block {
                    Some(block) => changes.put(key, block),
                    None => changes.remove(key),
                };
                Ok(())
            })?;
            guard.allow_commit()?;
            return volume.blocks.stage(changes).map(Some);
        }
        let runtime = &volume.runtime;
        // A `COMMIT` uploads what earlier statements wrote.
        guard.earn_time(|timeout| timeout.note_upload(self.written.bytes()));
        let mut commit = guard.wait(runtime, volume.blocks.begin_large())?;
        self.take_changes(|key, block| {
            guard.checkpoint()?;
            guard.wait(runtime, commit.set(key, block))
        })?;
        let commit = guard.wait(runtime, commit.upload())?;
        // The upload may have taken minutes, in which the branch may have been made read-only.
        volume.allow(self.base_length, self.length)?;
        guard.allow_commit()?;
        commit.stage().map(Some)
    }

    /// Gives `each` the key of every block that changes, in order, with its content or none for a removal.
    fn take_changes(&mut self, mut each: impl FnMut(u64, Option<Bytes>) -> Result<()>) -> Result<()> {
        if self.length != self.base_length {
            each(layout::HEADER_KEY, Some(layout::header(self.length)))?;
        }
        let mut next = 0;
        while let Some(index) = self.written.first_in(next..self.kept) {
            each(layout::key(index), Some(layout::encode(self.written.take(index)?)))?;
            next = index + 1;
        }
        let count = layout::count(self.length);
        for index in self.kept..count {
            // SQLite leaves holes: pages that it freed before it wrote them, and the page of the pending byte.
            let is_hole = !self.written.contains(index);
            let block = if is_hole { Bytes::new() } else { layout::encode(self.written.take(index)?) };
            each(layout::key(index), Some(block))?;
        }
        (count..layout::count(self.base_length)).try_for_each(|cut| each(layout::key(cut), None))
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
