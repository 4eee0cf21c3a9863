//! Staging WAL as it streams in: at once if somebody may be waiting for it, and otherwise in bulk.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{Lsn, Result};
use dormouse_writer::Changes;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::storage::{BULK_AFTER_BYTES, Seen, Stager, Wal};

/// No WAL waits once the stream has paused for this long. A busy server pauses for 200 ms between its own flushes.
const PAUSE: Duration = Duration::from_secs(1);
/// The server keeps all WAL that is not confirmed on its disk, so a bulk ends after this much.
const MAX_BULK_BYTES: usize = 1 << 30;
/// About what a server writes as it starts. That waits for the first commit, which would otherwise wait for its append.
const MAX_HELD_BYTES: usize = 64 << 10;

/// Says whether something other than a commit waits for the WAL to be durable.
#[derive(Clone, Default)]
pub(crate) struct Haste(watch::Sender<usize>);

/// Has all WAL staged as it comes, until it is dropped.
pub(crate) struct Demand(Haste);

impl Drop for Demand {
    fn drop(&mut self) {
        self.0.0.send_modify(|count| *count -= 1);
    }
}

impl Haste {
    #[must_use]
    pub fn demand(&self) -> Demand {
        self.0.send_modify(|count| *count += 1);
        Demand(self.clone())
    }

    fn is_demanded(&self) -> bool {
        *self.0.borrow() > 0
    }

    async fn until_demanded(&self) {
        let _ = self.0.subscribe().wait_for(|count| *count > 0).await;
    }
}

/// WAL that is staged, and may not be durable yet.
pub(super) struct Staged {
    /// The commit that has it.
    pub lsn: Lsn,
    /// The position at which it ends.
    pub end: u64,
}

pub(super) struct Intake {
    stager: Stager,
    haste: Haste,
    /// What is staged. Snapshots look at this.
    staged: Arc<Mutex<Wal>>,
    /// That, and what is held or in the bulk.
    received: Wal,
    /// The first pieces, until anything is staged.
    held: Option<Changes>,
    /// How much has come since anybody last waited.
    unawaited_bytes: usize,
}

impl Intake {
    pub fn new(stager: Stager, haste: Haste, staged: Arc<Mutex<Wal>>) -> Self {
        let received = staged.lock().at_end();
        Self { stager, haste, staged, received, held: Some(Changes::new()), unawaited_bytes: 0 }
    }

    /// Takes the WAL at `start`. None if it is held, or went into a bulk.
    pub async fn take(&mut self, start: u64, bytes: &[u8], seen: Seen) -> Result<Option<Staged>> {
        let is_awaited = seen.transaction_end || seen.shutdown || self.haste.is_demanded();
        let is_bulk_full = self.unawaited_bytes >= BULK_AFTER_BYTES + MAX_BULK_BYTES;
        self.unawaited_bytes =
            if is_awaited || is_bulk_full { 0 } else { self.unawaited_bytes + bytes.len() };
        let mut piece = Changes::new();
        self.received.append_unlisted(start, bytes, self.held.as_mut().unwrap_or(&mut piece));
        if self.unawaited_bytes > BULK_AFTER_BYTES {
            self.stager.add_to_bulk(piece).await?;
        } else if is_awaited || self.held.is_none() || self.unawaited_bytes > MAX_HELD_BYTES {
            return self.stage(piece).await.map(Some);
        }
        Ok(None)
    }

    /// Returns once WAL that is held, or in a bulk, should wait no longer. Call it anew after each piece.
    pub async fn until_overdue(&self) {
        let staged_up_to = if self.held.is_some() { 0 } else { BULK_AFTER_BYTES };
        if self.unawaited_bytes <= staged_up_to {
            return std::future::pending().await;
        }
        let _ = tokio::time::timeout(PAUSE, self.haste.until_demanded()).await;
    }

    /// Stages that WAL.
    pub async fn catch_up(&mut self) -> Result<Staged> {
        self.unawaited_bytes = 0;
        self.stage(Changes::new()).await
    }

    async fn stage(&mut self, piece: Changes) -> Result<Staged> {
        let mut changes = self.held.take().unwrap_or(piece);
        self.received.list(&mut changes);
        let lsn = self.stager.stage(&changes).await?;
        let at_end = self.received.at_end();
        self.staged.lock().catch_up(std::mem::replace(&mut self.received, at_end));
        Ok(Staged { lsn, end: self.received.end })
    }
}
