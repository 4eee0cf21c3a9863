//! The one task that does the upkeep of every branch, as it falls due.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_control::Supervisor;
use dormouse_store::{Steward, Store, TimelineId};
use dormouse_writer::{Engines, watch};
use futures::FutureExt;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::{BranchRef, ErrorCode, Result, Timestamp};

/// This host's writers and engines, as the store's operations need them.
pub(crate) struct Host {
    pub supervisor: Supervisor,
    pub engines: Engines,
}

#[async_trait]
impl Steward for Host {
    async fn evict(&self, target: &BranchRef, timeline: TimelineId) {
        self.supervisor.evict(target, timeline).await;
    }

    async fn compact(&self, target: &BranchRef) -> Result<()> {
        let Some(writer) = self.supervisor.writer(target) else { return Ok(()) };
        // A writer that stops flushes by itself, and one that was fenced leaves its log to the next.
        writer.compact().await.or_else(|error| {
            matches!(error.code(), ErrorCode::Stopped | ErrorCode::Fenced).then_some(()).ok_or(error)
        })
    }

    async fn deleted(&self, target: &BranchRef, timeline: TimelineId, engine: &str) -> Result<()> {
        self.engines.get(engine)?.delete(target, timeline).await
    }
}

/// Sweeps at start, then every `interval`, and sooner when it knows of something due. It ends when dropped.
pub(crate) struct Sweeper {
    task: AbortHandle,
    /// The earliest time that this host has made something due since the last sweep began.
    expected: watch::Sender<Option<Timestamp>>,
}

impl Sweeper {
    pub fn spawn(store: Store, host: Arc<Host>, interval: Duration) -> Self {
        let expected = watch::Sender::new(None);
        Self { task: tokio::spawn(run(store, host, interval, expected.clone())).abort_handle(), expected }
    }

    /// Says that something falls due at `time`.
    pub fn expect(&self, time: Timestamp) {
        self.expected.send_if_modified(|expected| {
            let sooner = expected.is_none_or(|known| time < known);
            *expected = if sooner { Some(time) } else { *expected };
            sooner
        });
    }

    pub fn stop(&self) {
        self.task.abort();
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn run(store: Store, host: Arc<Host>, interval: Duration, expected: watch::Sender<Option<Timestamp>>) {
    let mut expectations = expected.subscribe();
    loop {
        expected.send_replace(None);
        // A panic in an engine's hook or in the store's client must not be the end of all upkeep.
        let listed = match AssertUnwindSafe(store.sweep(&*host)).catch_unwind().await {
            Ok(swept) => swept.inspect_err(|error| tracing::warn!(%error, "the sweep failed")).ok().flatten(),
            Err(_) => {
                tracing::error!("the sweep panicked");
                None
            }
        };
        let latest = Instant::now() + interval;
        loop {
            let due = listed.into_iter().chain(*expectations.borrow_and_update()).min();
            let wait = due.map_or(interval, |due| {
                due.since(store.env().now()).min(interval) + Duration::from_millis(1)
            });
            if tokio::time::timeout_at(latest.min(Instant::now() + wait), expectations.changed())
                .await
                .is_err()
            {
                break;
            }
        }
    }
}
