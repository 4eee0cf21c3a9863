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
    /// The pieces that the stager has not been given.
    pieces: Changes,
    /// Nothing has been staged yet.
    is_starting: bool,
    /// How much has come since anybody last waited.
    unawaited_bytes: usize,
}

impl Intake {
    pub fn new(stager: Stager, haste: Haste, staged: Arc<Mutex<Wal>>) -> Self {
        let received = staged.lock().at_end();
        Self {
            stager,
            haste,
            staged,
            received,
            pieces: Changes::new(),
            is_starting: true,
            unawaited_bytes: 0,
        }
    }

    /// Takes the WAL at `start`. None if it is held, or went into a bulk.
    pub async fn take(&mut self, start: u64, bytes: &[u8], seen: Seen) -> Result<Option<Staged>> {
        let is_awaited = seen.transaction_end || seen.shutdown || self.haste.is_demanded();
        let is_bulk_full = self.unawaited_bytes >= BULK_AFTER_BYTES + MAX_BULK_BYTES;
        self.unawaited_bytes =
            if is_awaited || is_bulk_full { 0 } else { self.unawaited_bytes + bytes.len() };
        self.received.append_unlisted(start, bytes, &mut self.pieces);
        if self.is_in_bulk() {
            self.stager.add_to_bulk(std::mem::take(&mut self.pieces)).await?;
            Ok(None)
        } else if self.is_holding() {
            Ok(None)
        } else {
            self.stage().await.map(Some)
        }
    }

    /// Returns once WAL that is held, or in a bulk, should wait no longer. Call it anew after each piece.
    pub async fn until_overdue(&self) {
        if !self.is_holding() && !self.is_in_bulk() {
            return std::future::pending().await;
        }
        let _ = tokio::time::timeout(PAUSE, self.haste.until_demanded()).await;
    }

    /// Stages that WAL.
    pub async fn catch_up(&mut self) -> Result<Staged> {
        self.unawaited_bytes = 0;
        self.stage().await
    }

    fn is_holding(&self) -> bool {
        self.is_starting && (1..=MAX_HELD_BYTES).contains(&self.unawaited_bytes)
    }

    fn is_in_bulk(&self) -> bool {
        self.unawaited_bytes > BULK_AFTER_BYTES
    }

    async fn stage(&mut self) -> Result<Staged> {
        self.is_starting = false;
        self.received.list(&mut self.pieces);
        let lsn = self.stager.stage(&std::mem::take(&mut self.pieces)).await?;
        let at_end = self.received.at_end();
        self.staged.lock().catch_up(std::mem::replace(&mut self.received, at_end));
        Ok(Staged { lsn, end: self.received.end })
    }
}
