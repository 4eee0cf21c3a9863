//! Commits of any size, in bounded memory. They pass the log by: see rules 19 and 20 of the store protocol.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::budget::Reservation;
use dormouse_core::{Error, Lsn, Result};
use dormouse_store::Built;
use tokio::time::Instant;

use super::blocks::Blocks;
use super::flusher;

/// How long a large commit waits for the memory that its upload takes.
const MEMORY_WAIT: Duration = Duration::from_secs(60);

/// Takes one commit's blocks, and uploads them as they come. Dropping it commits nothing.
pub struct LargeCommit {
    blocks: Blocks,
    layer: dormouse_store::LargeCommit,
    _memory: Reservation,
}

/// A [`LargeCommit`] whose blocks are all in the store. Dropping it still commits nothing.
pub struct UploadedCommit {
    blocks: Blocks,
    layer: Built,
}

impl Blocks {
    /// Begins a commit of any size. It first waits until every earlier commit is durable and flushed, so it is no way
    /// to make a small one. Stage no other commit until this one is staged or dropped.
    pub async fn begin_large(&self) -> Result<LargeCommit> {
        drop(self.accepting()?);
        self.confirm(self.head()).await?;
        flusher::flush_now(self).await?;
        let layer = self.accepting()?.timeline.begin_large().ok_or_else(overtaken)?;
        let mut memory = self.0.memory.reservation();
        memory.resize_within(layer.memory_bytes(), MEMORY_WAIT).await?;
        Ok(LargeCommit { blocks: self.clone(), layer, _memory: memory })
    }
}

impl LargeCommit {
    /// Has each upload tried again until it has failed for `patience`, for an engine that cannot give its blocks twice.
    /// Without this, a few failures end the commit.
    pub fn retry_for(&mut self, patience: Duration) {
        self.layer.retry_for(patience);
    }

    /// Writes a block, or with none removes it. Keys must rise from one call to the next. Drop the commit after an error.
    pub async fn set(&mut self, key: u64, value: Option<Bytes>) -> Result<()> {
        Ok(self.layer.set(key, value).await?)
    }

    /// Uploads the rest.
    pub async fn upload(self) -> Result<UploadedCommit> {
        Ok(UploadedCommit { layer: self.layer.finish().await?, blocks: self.blocks })
    }
}

impl UploadedCommit {
    /// As [`Blocks::stage`]: later snapshots see the commit, and [`Blocks::durable`] waits until the store has it.
    pub fn stage(self) -> Result<Lsn> {
        let mut state = self.blocks.accepting()?;
        let point = state.timeline.apply_large(self.layer).ok_or_else(overtaken)?;
        // From here on any write of the record may make it durable, even the release of a writer that has failed.
        state.sent = point.lsn;
        state.unpublished = Some(point);
        state.staged_at.push_back(Instant::now());
        drop(state);
        self.blocks.0.staged.notify_one();
        Ok(point.lsn)
    }
}

fn overtaken() -> Error {
    Error::invalid("another commit was staged during a large one; stage one transaction at a time")
}

impl fmt::Debug for LargeCommit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LargeCommit").field("blocks", &self.blocks).finish_non_exhaustive()
    }
}

impl fmt::Debug for UploadedCommit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UploadedCommit").field("blocks", &self.blocks).finish_non_exhaustive()
    }
}
