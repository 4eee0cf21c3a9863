//! A writer that can serve.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dormouse_core::{Env, Epoch, Result, Timestamp};
use dormouse_store::TimelineId;

use crate::commit::{Blocks, compactor, flusher};
use crate::engine::{BranchSettings, RunningEngine};
use crate::errors::stopped;
use crate::lease::{LeaseHandle, LeaseStatus};
use crate::watch;

/// A writer that can serve.
#[derive(Clone)]
#[non_exhaustive]
pub struct Ready {
    /// The history that it extends.
    pub timeline: TimelineId,
    /// Its epoch.
    pub epoch: Epoch,
    /// Its engine.
    pub engine: Arc<dyn RunningEngine>,
    /// Its blocks.
    pub blocks: Blocks,
    /// Where its lease stands.
    pub lease: watch::Receiver<LeaseStatus>,
    /// How long the record, the lease and the first layers took.
    pub cache_warm: Duration,
    /// How long the engine took to start.
    pub process_start: Duration,
    pub(crate) lease_handle: Weak<LeaseHandle>,
}

impl Ready {
    /// Renews its lease now, and waits until its [`WriterState`](crate::WriterState) has the settings that it found.
    pub async fn reread(&self) -> Result<()> {
        let ended = || stopped(&self.blocks.0.target);
        let renewed = self.lease_handle.upgrade().ok_or_else(ended)?.renew();
        renewed.await?;
        let settings = BranchSettings(self.lease.clone()).get();
        self.blocks.0.activity.apply_settings(settings, |_| {});
        Ok(())
    }

    /// Flushes its log and stores its hot set, so that a candidate can fetch nearly all that it will need.
    pub async fn pack(&self) -> Result<()> {
        self.engine.pack().await;
        flusher::flush_now(&self.blocks).await?;
        compactor::save_hot_set(&self.blocks).await?;
        let published = self.lease_handle.upgrade().ok_or_else(|| stopped(&self.blocks.0.target))?.publish();
        published.await
    }

    /// The size of its database, and when that was last used. The branch's record may be behind.
    pub fn size_and_last_use(&self) -> (Option<u64>, Option<Timestamp>) {
        let size = self.blocks.0.state.lock().timeline.size_bytes;
        (size, self.blocks.last_used())
    }

    /// How long its lease lasts if it is not renewed, while it has one.
    pub fn lease_left(&self, env: &Env) -> Option<Duration> {
        match *self.lease.borrow() {
            LeaseStatus::Held { valid_until, .. } => Some(valid_until.saturating_sub(env.monotonic())),
            LeaseStatus::Wanted | LeaseStatus::Released | LeaseStatus::Lost(_) => None,
        }
    }

    /// How much of its hot set is cached, from 0 to 100.
    pub fn cache_warm_pct(&self) -> u8 {
        self.engine
            .warmth()
            .unwrap_or_else(|| self.blocks.snapshot().map_or(0, |snapshot| snapshot.cached_pct()))
    }
}

impl fmt::Debug for Ready {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ready")
            .field("timeline", &self.timeline)
            .field("epoch", &self.epoch)
            .finish_non_exhaustive()
    }
}
