//! Durable timers: objects that say that a branch should be looked at after some time. Start at [`Schedule`].
//!
//! A sweep lists timers and not databases, so a branch at rest costs nothing. A timer is written before
//! or beside the change that makes the work, and proves nothing: the record decides.

mod timer;

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, Env, Timestamp, boxed};
pub(crate) use timer::{Notice, Timer};

use crate::Result;
use crate::io::Objects;
use crate::record::{Settings, Unknown, envelope};

/// Sets timers.
pub struct Schedule {
    env: Env,
    objects: Arc<Objects>,
    /// About how long garbage waits for a sweep, so that one look collects much of it.
    pub(crate) gc_delay: Duration,
}

impl Schedule {
    pub(crate) fn new(objects: Arc<Objects>, gc_delay: Duration) -> Self {
        Self { env: objects.env.clone(), objects, gc_delay }
    }

    /// When garbage that is made now falls due.
    pub(crate) fn soon(&self) -> Timestamp {
        self.env.now().plus(self.gc_delay).round_up(self.gc_delay)
    }

    /// Has a sweep look at the branch once it is `due`.
    #[boxed]
    pub(crate) async fn add(&self, target: &BranchRef, due: Timestamp) -> Result<()> {
        let key = Timer::new(target, due).key();
        self.objects.put_again(&key, envelope::encode_once(&Unknown::new())).await
    }

    /// For a branch in a backup, where no sweep runs until it is served. Each call writes the same timers.
    pub(crate) async fn add_for_first_sweep(&self, target: &BranchRef, settings: &Settings) -> Result<()> {
        self.add(target, Timestamp::default()).await?;
        if self.next_prewarm_check(settings).is_none() {
            return Ok(());
        }
        let timer = Timer { is_prewarm: true, ..Timer::new(target, Timestamp::default()) };
        self.objects.put_again(&timer.key(), envelope::encode_once(&Unknown::new())).await
    }

    /// Has a sweep tell the branch's engine of its delete.
    pub(crate) async fn post_notice(&self, timer: &Timer, notice: &Notice) -> Result<()> {
        self.objects.put_again(&timer.key(), envelope::encode_once(notice)).await
    }

    /// When a sweep next looks whether a branch with these settings needs waking.
    pub fn next_prewarm_check(&self, settings: &Settings) -> Option<Timestamp> {
        settings.next_prewarm_check(self.env.now(), self.gc_delay)
    }

    /// Has a sweep look then, but not sooner than `delay`.
    #[boxed]
    pub(crate) async fn add_prewarm(
        &self,
        target: &BranchRef,
        settings: &Settings,
        delay: Duration,
    ) -> Result<()> {
        let Some(due) = self.next_prewarm_check(settings) else { return Ok(()) };
        let timer = Timer { is_prewarm: true, ..Timer::new(target, due.max(self.env.now().plus(delay))) };
        self.objects.put_unique(&timer.key(), envelope::encode_once(&Unknown::new())).await
    }

    /// Runs the `write` that gives a branch these settings. The timer before it serves if we crash. The one after it
    /// serves if the write was slow to land, so that a sweep has used the first up and passed none on.
    pub(crate) async fn with_prewarm_timers<T>(
        &self,
        target: &BranchRef,
        settings: &Settings,
        write: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.add_prewarm(target, settings, Duration::from_secs(1)).await?;
        let written = write.await?;
        self.add_prewarm(target, settings, Duration::ZERO).await?;
        Ok(written)
    }
}
