//! From a folder to a branch's blocks.
//!
//! A snapshot replaces blocks in place, over many commits, and its last commit switches to the new list of
//! files and control file. Until then a wake gets the old ones, with some newer pages. That is what a base
//! backup looks like too, and replay from the old checkpoint mends it, because the WAL has a full image of
//! each page that has changed since.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use dormouse_core::{Lsn, Result};
use dormouse_writer::Changes;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::layout::{BLOCK_BYTES, HEAD, LOGINS, MANIFEST, file_key};
use super::scan::{Stored, check_whole, removed, scan};
use super::{BULK_AFTER_BYTES, Control, FileIndex, Head, Stager, Wal, wal};
use crate::durability::durable_wal::DurableWal;
use crate::fill::{PageMap, is_mappable};
use crate::machine::{Folder, on_disk};

/// Clients' commits wait behind a snapshot's, so each has only about this much.
const COMMIT_BYTES: usize = 2 << 20;
const REMOVALS_PER_COMMIT: usize = 100_000;
/// A stop stores the WAL again as one piece if a wake would have to read more than this many.
const MAX_IDLE_PIECES: u64 = 256;
/// How far the checkpoint must have moved for a running server to be snapshotted, at least and at most. In
/// between it is a 64th of the database.
const MIN_SNAPSHOT_DISTANCE: u64 = 4 << 20;
const MAX_SNAPSHOT_DISTANCE: u64 = 128 << 20;

/// Takes one branch's snapshots.
pub(crate) struct SnapshotWriter {
    pub head: Head,
    pub index: Arc<FileIndex>,
    pub folder: Arc<Folder>,
    pub map: Arc<PageMap>,
    pub wal: Arc<Mutex<Wal>>,
    pub stager: Stager,
    pub timeline: String,
    /// A snapshot was cut short after it had replaced some blocks, so the index may not describe what is stored.
    pub is_index_stale: bool,
}

impl SnapshotWriter {
    /// The position that a checkpoint must have reached for another snapshot to be worth its cost.
    pub fn next_due(&self) -> u64 {
        self.head.redo + (self.index.size() / 64).clamp(MIN_SNAPSHOT_DISTANCE, MAX_SNAPSHOT_DISTANCE)
    }

    /// The blocks that the next wake is likely to need first.
    pub fn hot_keys(&self) -> Vec<u64> {
        let files = self.index.files().filter(|(path, _, size)| !is_mappable(path, *size));
        let files = files
            .flat_map(|(_, number, size)| file_key(number, 0)..file_key(number, size.div_ceil(BLOCK_BYTES)));
        let pieces = wal::keys(self.head.first_piece..self.head.later_piece).take(MAX_IDLE_PIECES as usize);
        self.map.keys_read().into_iter().chain(files).chain(pieces).collect()
    }

    pub async fn stage_head(&self, head: &Head) -> Result<Lsn> {
        self.stager.stage(Changes::new().put(HEAD, head.encode())).await
    }

    /// Stores what has changed, as the snapshot `name`.
    ///
    /// `control` must have been read before this call. A running server has a `live_wal`; all the WAL of one that
    /// has been shut down must be staged.
    pub async fn save(
        &mut self,
        name: String,
        control: Control,
        live_wal: Option<&DurableWal>,
    ) -> Result<()> {
        let folder = self.folder.clone();
        let old = self.index.clone();
        let map = self.map.clone();
        let seed = self.head.seed;
        let is_index_stale = self.is_index_stale;
        let (sender, batches) = mpsc::channel::<Changes>(1);
        let scanning = on_disk(move || {
            let mut batch = Changes::new();
            let stored = Stored { index: &old, is_index_stale, map: Some(&map) };
            let new = scan(folder.path(), &stored, seed, &mut |key, block| {
                if batch.put(key, block).weight() < COMMIT_BYTES {
                    return Ok(());
                }
                sender.blocking_send(std::mem::take(&mut batch)).map_err(io::Error::other)
            })?;
            Ok((new, batch))
        });
        let ((new, mut last), ()) = tokio::try_join!(scanning, self.store_pages(batches, live_wal))?;
        if let Some(live_wal) = live_wal {
            live_wal.wait_until_durable().await?;
        }
        let folder = self.folder.clone();
        let old = self.index.clone();
        let new = Arc::new(new);
        let checked = new.clone();
        on_disk(move || check_whole(folder.path(), &old, &checked)).await?;

        let manifest = new.manifest(&control).encode();
        let old = self.head.clone();
        let manifest_parts = manifest.len() as u64;
        let taken_by = self.timeline.clone();
        let mut head =
            Head { snapshot: Some(name), taken_by, manifest_parts, redo: control.redo(), ..old.clone() };
        head.first_piece = self.wal.lock().first_needed(head.redo).unwrap_or(0).max(old.first_piece);
        if live_wal.is_none() && self.wal.lock().next_piece - head.first_piece > MAX_IDLE_PIECES {
            head.first_piece = self.compact_wal(control).await?;
        }
        head.later_piece = self.wal.lock().next_piece;
        for (key, part) in manifest {
            last.put(key, part);
        }
        last.put(HEAD, head.encode());
        let mut unneeded = (MANIFEST + manifest_parts..MANIFEST + old.manifest_parts)
            .chain(wal::keys(old.first_piece..head.first_piece))
            .chain(removed(&self.index, &new))
            .collect::<Vec<_>>()
            .into_iter();
        loop {
            for key in unneeded.by_ref().take(REMOVALS_PER_COMMIT) {
                last.remove(key);
            }
            if last.is_empty() {
                return Ok(());
            }
            self.stager.stage(&std::mem::take(&mut last)).await?;
            self.head = head.clone();
            self.index = new.clone();
            self.stager.blocks().set_size(new.databases_size());
            self.is_index_stale = false;
        }
    }

    /// Replaces blocks in place: through the log at first, and in a bulk for as long as no WAL comes.
    async fn store_pages(
        &mut self,
        mut batches: mpsc::Receiver<Changes>,
        live_wal: Option<&DurableWal>,
    ) -> Result<()> {
        let mut lull = Lull::default();
        while let Some(mut batch) = batches.recv().await {
            self.is_index_stale = true;
            self.head.snapshot = None;
            if let Some(live_wal) = live_wal {
                // A page must not be stored before the WAL that it reflects.
                live_wal.wait_until_durable().await?;
            }
            let wal_end = self.wal.lock().end;
            if lull.allows_bulk(wal_end, batch.weight()) {
                self.stager.add_to_bulk(batch).await?;
                continue;
            }
            let lsn = self.stager.stage(batch.put(HEAD, self.head.encode())).await?;
            if live_wal.is_some() {
                self.stager.blocks().durable(lsn).await?;
            }
        }
        Ok(())
    }

    /// Stores a stopped server's WAL again, and gives the number of that one piece.
    async fn compact_wal(&self, control: Control) -> Result<u64> {
        let folder = self.folder.clone();
        let mut wal = self.wal.lock().clone();
        let number = wal.next_piece;
        let append = move || {
            let piece = wal.append_from(folder.path(), &control)?;
            Ok((piece, wal))
        };
        let (piece, wal) = on_disk(append).await?;
        self.stager.stage(&piece).await?;
        *self.wal.lock() = wal;
        Ok(number)
    }
}

/// How much a snapshot has stored since the WAL last grew.
struct Lull {
    wal_end: u64,
    stored: usize,
    /// How much shows that no commit is likely to come. It grows each time that one had to wait for a bulk.
    needed: usize,
}

impl Default for Lull {
    fn default() -> Self {
        Self { wal_end: 0, stored: 0, needed: BULK_AFTER_BYTES }
    }
}

impl Lull {
    /// Counts the next batch. The first is never allowed, since it carries the head that says that blocks are mixed.
    fn allows_bulk(&mut self, wal_end: u64, batch_bytes: usize) -> bool {
        if wal_end != self.wal_end {
            if self.stored >= self.needed {
                self.needed *= 4;
            }
            self.wal_end = wal_end;
            self.stored = 0;
        }
        let is_long = self.stored >= self.needed;
        self.stored += batch_bytes;
        is_long
    }
}

/// Makes a new database that is a copy of `folder`, whose server was shut down. Its blocks go to `sender`, by
/// rising key, and are whole only if this succeeds. It gives the size of its databases.
pub(crate) async fn write_image(
    folder: Arc<Folder>,
    mut head: Head,
    name: String,
    logins: Bytes,
    sender: mpsc::Sender<(u64, Bytes)>,
) -> Result<u64> {
    on_disk(move || {
        let mut emit = |key, block| sender.blocking_send((key, block)).map_err(io::Error::other);
        // The list of files has lower keys than their blocks, so they are read twice.
        let path = folder.path();
        let seed = head.seed;
        let control = Control::read(path)?;
        let index = scan(path, &Stored::NOTHING, seed, &mut |_, _| Ok(()))?;
        let manifest = index.manifest(&control).encode();
        let mut first = Wal::default().append_from(path, &control)?;
        head.snapshot = Some(name);
        head.manifest_parts = manifest.len() as u64;
        head.redo = control.redo();
        head.later_piece = 1;
        for (key, part) in &manifest {
            first.put(*key, part.clone());
        }
        first.put(HEAD, head.encode());
        first.put(LOGINS, logins);
        for (key, block) in first.iter() {
            emit(key, block.cloned().unwrap_or_default())?;
        }
        let again = scan(path, &Stored::NOTHING, seed, &mut emit)?;
        check_whole(path, &index, &again)?;
        let is_same = control.is_shut_down() && again == index;
        if is_same {
            Ok(index.databases_size())
        } else {
            Err(io::Error::other("it changed while it was read"))
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_waits_longer_for_its_next_bulk_each_time_that_a_commit_has_met_one() {
        let mut lull = Lull::default();
        let mut batches_through_log =
            |wal_end| (0..).take_while(|_| !lull.allows_bulk(wal_end, COMMIT_BYTES)).count();
        assert_eq!([1, 1, 2, 3].map(&mut batches_through_log), [4, 0, 16, 64]);
    }
}
