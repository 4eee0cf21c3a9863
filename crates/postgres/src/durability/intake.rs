//! Staging WAL as it streams in: at once if somebody may be waiting for it, and otherwise in bulk.

use std::sync::Arc;

use dormouse_core::{Lsn, Result};
use dormouse_writer::Changes;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::storage::{BULK_AFTER_BYTES, Seen, Stager, Wal};

/// The server keeps all WAL that is not confirmed on its disk, so a bulk ends after this much.
const MAX_BULK_BYTES: usize = 1 << 30;

/// Says whether something other than a commit waits for the WAL to be durable.
#[derive(Clone, Default)]
pub(crate) struct Haste(watch::Sender<()>);

impl Haste {
    /// Keeps WAL out of bulks, until the result is dropped.
    #[must_use]
    pub fn demand(&self) -> impl Send + use<> {
        self.0.subscribe()
    }

    fn is_demanded(&self) -> bool {
        self.0.receiver_count() > 0
    }
}

/// WAL that is staged, and may not be durable yet.
pub(super) struct Staged {
    /// The commit that has it.
    pub lsn: Lsn,
    /// The position at which it ends.
    pub end: u64,
}

pub(crate) struct Intake {
    stager: Stager,
    haste: Haste,
    /// What is staged. Snapshots look at this.
    staged: Arc<Mutex<Wal>>,
    /// That, and what is in the bulk.
    received: Wal,
    /// How much has come since anybody last waited.
    unawaited_bytes: usize,
}

impl Intake {
    pub fn new(stager: Stager, haste: Haste, staged: Arc<Mutex<Wal>>) -> Self {
        let received = staged.lock().at_end();
        Self { stager, haste, staged, received, unawaited_bytes: 0 }
    }

    /// Takes the WAL at `start`. None if it went into a bulk.
    pub(super) async fn take(&mut self, start: u64, bytes: &[u8], seen: Seen) -> Result<Option<Staged>> {
        let is_awaited = seen.transaction_end || seen.shutdown || self.haste.is_demanded();
        let is_bulk_full = self.unawaited_bytes >= BULK_AFTER_BYTES + MAX_BULK_BYTES;
        self.unawaited_bytes =
            if is_awaited || is_bulk_full { 0 } else { self.unawaited_bytes + bytes.len() };
        let piece = self.received.append_unlisted(start, bytes);
        if self.has_bulk() {
            self.stager.add_to_bulk(piece).await?;
            return Ok(None);
        }
        self.stage(piece).await.map(Some)
    }

    /// Whether some WAL is in a bulk, and so not staged.
    pub(super) fn has_bulk(&self) -> bool {
        self.unawaited_bytes > BULK_AFTER_BYTES
    }

    pub(super) async fn end_bulk(&mut self) -> Result<Staged> {
        self.unawaited_bytes = 0;
        self.stage(Changes::new()).await
    }

    async fn stage(&mut self, mut changes: Changes) -> Result<Staged> {
        self.received.list(&mut changes);
        let lsn = self.stager.stage(&changes).await?;
        let at_end = self.received.at_end();
        self.staged.lock().catch_up(std::mem::replace(&mut self.received, at_end));
        Ok(Staged { lsn, end: self.received.end })
    }
}
