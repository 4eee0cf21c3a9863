//! From a folder to a branch's blocks.
//!
//! A snapshot replaces blocks in place, over many commits, and its last commit switches to the new list of
//! files and control file. Until then a wake gets the old ones, with some newer pages. That is what a base
//! backup looks like too, and replay from the old checkpoint mends it, because the WAL has a full image of
//! each page that has changed since.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse_wire::{ErrorCode, Lsn, Result};
use dormouse_writer::{Blocks, Changes};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::layout::{HEAD, LOGINS, MANIFEST};
use super::scan::{check_whole, removed, scan};
use super::{Control, Head, Ledger, Wal, wal};
use crate::durable_wal::DurableWal;
use crate::host::{Folder, on_disk};

/// Clients' commits wait behind a snapshot's, so each has only about this much.
const COMMIT_BYTES: usize = 2 << 20;
const REMOVALS_PER_COMMIT: usize = 100_000;
/// A stop stores the WAL again as one piece if a wake would have to read more than this many.
const MAX_IDLE_PIECES: u64 = 256;
/// How far the checkpoint must have moved for a running server to be snapshotted, at least and at most. In
/// between it is a 64th of the database.
const WORTH_A_SNAPSHOT: (u64, u64) = (4 << 20, 128 << 20);
const RETRY: Duration = Duration::from_millis(50);

/// Stages a commit, and waits out a store that takes none for now. The lease bounds that wait.
pub(crate) async fn stage(blocks: &Blocks, changes: &Changes) -> Result<Lsn> {
    loop {
        match blocks.writable().await.and_then(|()| blocks.stage(changes.clone())) {
            Err(error) if error.code() == ErrorCode::Unavailable && blocks.check().is_ok() => {
                tokio::time::sleep(RETRY).await;
            }
            staged => return staged,
        }
    }
}

/// Takes one branch's snapshots.
pub(crate) struct Saver {
    pub head: Head,
    pub ledger: Arc<Ledger>,
    pub folder: Arc<Folder>,
    pub wal: Arc<Mutex<Wal>>,
    pub blocks: Blocks,
    pub timeline: String,
    /// A snapshot was cut short after it had replaced some blocks.
    pub distrust: bool,
}

impl Saver {
    /// The position that a checkpoint must have reached for another snapshot to be worth its cost.
    pub fn next_due(&self) -> u64 {
        self.head.redo + (self.ledger.size() / 64).clamp(WORTH_A_SNAPSHOT.0, WORTH_A_SNAPSHOT.1)
    }

    pub async fn stage_head(&self, head: &Head) -> Result<Lsn> {
        stage(&self.blocks, Changes::new().put(HEAD, head.encode())).await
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
        let (folder, old, seed) = (self.folder.clone(), self.ledger.clone(), self.head.seed);
        let (distrust, (sender, mut batches)) = (self.distrust, mpsc::channel::<Changes>(1));
        let scanning = on_disk(move || {
            let mut batch = Changes::new();
            let new = scan(folder.path(), (&old, distrust), seed, &mut |key, block| {
                if batch.put(key, block).weight() < COMMIT_BYTES {
                    return Ok(());
                }
                sender.blocking_send(std::mem::take(&mut batch)).map_err(io::Error::other)
            })?;
            Ok((new, batch))
        });
        let storing = async {
            while let Some(mut batch) = batches.recv().await {
                (self.distrust, self.head.snapshot) = (true, None);
                batch.put(HEAD, self.head.encode());
                self.commit(&batch, live_wal).await?;
            }
            Ok(())
        };
        let ((new, mut last), ()) = tokio::try_join!(scanning, storing)?;
        if let Some(live_wal) = live_wal {
            live_wal.settle().await?;
        }
        let (folder, old, new) = (self.folder.clone(), self.ledger.clone(), Arc::new(new));
        let checked = new.clone();
        on_disk(move || check_whole(folder.path(), &old, &checked)).await?;

        let (manifest, old) = (new.manifest(&control, seed).encode(), self.head.clone());
        let (manifest_parts, taken_by) = (manifest.len() as u64, self.timeline.clone());
        let mut head =
            Head { snapshot: Some(name), taken_by, manifest_parts, redo: control.redo(), ..old.clone() };
        head.first_piece = self.wal.lock().first_needed(head.redo).unwrap_or(0).max(old.first_piece);
        if live_wal.is_none() && self.wal.lock().next_piece - head.first_piece > MAX_IDLE_PIECES {
            head.first_piece = self.gather_wal(control).await?;
        }
        head.later_piece = self.wal.lock().next_piece;
        manifest.into_iter().for_each(|(key, part)| _ = last.put(key, part));
        last.put(HEAD, head.encode());
        let mut unneeded = (MANIFEST + manifest_parts..MANIFEST + old.manifest_parts)
            .chain(wal::keys(old.first_piece..head.first_piece))
            .chain(removed(&self.ledger, &new))
            .collect::<Vec<_>>()
            .into_iter();
        loop {
            unneeded.by_ref().take(REMOVALS_PER_COMMIT).for_each(|key| _ = last.remove(key));
            if last.is_empty() {
                return Ok(());
            }
            stage(&self.blocks, &std::mem::take(&mut last)).await?;
            (self.head, self.ledger, self.distrust) = (head.clone(), new.clone(), false);
        }
    }

    async fn commit(&self, batch: &Changes, live_wal: Option<&DurableWal>) -> Result<()> {
        let Some(live_wal) = live_wal else { return stage(&self.blocks, batch).await.map(drop) };
        // A page must not be stored before the WAL that it reflects.
        live_wal.settle().await?;
        self.blocks.durable(stage(&self.blocks, batch).await?).await
    }

    /// Stores a stopped server's WAL again, and gives the number of that one piece.
    async fn gather_wal(&self, control: Control) -> Result<u64> {
        let (folder, mut wal) = (self.folder.clone(), self.wal.lock().clone());
        let number = wal.next_piece;
        let (piece, wal) = on_disk(move || Ok((wal.append_from(folder.path(), &control)?, wal))).await?;
        stage(&self.blocks, &piece).await?;
        *self.wal.lock() = wal;
        Ok(number)
    }
}

/// Makes a new database that is a copy of `folder`, whose server was shut down. Its blocks go to `sender`, by
/// rising key, and are whole only if this succeeds.
pub(crate) async fn image(
    folder: Arc<Folder>,
    mut head: Head,
    name: String,
    logins: Bytes,
    sender: mpsc::Sender<(u64, Bytes)>,
) -> Result<()> {
    on_disk(move || {
        let mut emit = |key, block| sender.blocking_send((key, block)).map_err(io::Error::other);
        // The list of files has lower keys than their blocks, so they are read twice.
        let (path, nothing, seed) = (folder.path(), Ledger::default(), head.seed);
        let (control, ledger) =
            (Control::read(path)?, scan(path, (&nothing, false), seed, &mut |_, _| Ok(()))?);
        let (manifest, mut first) =
            (ledger.manifest(&control, seed).encode(), Wal::default().append_from(path, &control)?);
        (head.snapshot, head.manifest_parts) = (Some(name), manifest.len() as u64);
        (head.redo, head.later_piece) = (control.redo(), 1);
        manifest
            .iter()
            .cloned()
            .chain([(HEAD, head.encode()), (LOGINS, logins)])
            .for_each(|(key, part)| _ = first.put(key, part));
        first.iter().try_for_each(|(key, block)| emit(key, block.cloned().unwrap_or_default()))?;
        let again = scan(path, (&nothing, false), seed, &mut emit)?;
        check_whole(path, &ledger, &again)?;
        let is_same = control.is_shut_down() && again.manifest(&control, seed).encode() == manifest;
        if is_same { Ok(()) } else { Err(io::Error::other("it changed while it was read")) }
    })
    .await
}
