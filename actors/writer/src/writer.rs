//! A handle on a writer in this process.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_store::{self as store, Store, TimelineId};
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode, Result};
use tokio::sync::{mpsc, oneshot};

use crate::activity::stopped;
use crate::{
    Activity, Blocks, Engines, Exit, LeaseStatus, Phase, Progress, RunningEngine, Timing, compactor,
    lifetime, watch,
};

/// What the writers of one host have in common.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriterOptions {
    /// The store.
    pub store: Store,
    /// The engines that they can run.
    pub engines: Engines,
    /// Their deadlines.
    pub timing: Timing,
    /// Where other hosts can reach them.
    pub endpoint: Option<String>,
}

impl WriterOptions {
    /// Options with the default timing and no endpoint.
    pub fn new(store: Store, engines: Engines) -> Self {
        Self { store, engines, timing: Timing::default(), endpoint: None }
    }
}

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
}

impl fmt::Debug for Ready {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ready")
            .field("timeline", &self.timeline)
            .field("epoch", &self.epoch)
            .finish_non_exhaustive()
    }
}

/// One branch's writer. It runs on a task of its own until it is stopped or fenced.
///
/// Clones share the writer. Dropping the last stops it, as [`Drain::Force`](crate::Drain::Force) does.
#[derive(Clone, Debug)]
pub struct Writer(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    target: BranchRef,
    activity: Activity,
    killed: watch::Sender<Option<Error>>,
    compact: mpsc::Sender<compactor::Request>,
}

impl Writer {
    /// Starts to take the lease and start the engine. The future says how that went; dropping it stops nothing.
    ///
    /// A lease that is in the way is [`Held`](store::Error::Held). Whatever the error, the writer has ended.
    pub fn spawn(
        options: WriterOptions,
        target: BranchRef,
        progress: Progress,
    ) -> (Self, impl Future<Output = store::Result<Ready>> + Send + 'static) {
        let activity = Activity::new(target.clone());
        let ((killed, kills), (compact, requests), (ready, outcome)) =
            (watch::channel(None), mpsc::channel(1), oneshot::channel());
        let life = lifetime::Lifetime {
            options,
            target: target.clone(),
            activity: activity.clone(),
            progress,
            kills,
        };
        tokio::spawn(life.run(ready, requests));
        let gone = Error::new(
            ErrorCode::Crashed,
            format!("the writer of {target} ended before it was ready; try again"),
        );
        (Self(Arc::new(Inner { target, activity, killed, compact })), async move {
            outcome.await.unwrap_or(Err(gone.into()))
        })
    }

    /// Its branch.
    pub fn target(&self) -> &BranchRef {
        &self.0.target
    }

    /// Its holds and its reports, and where to drain or resume it.
    pub fn activity(&self) -> &Activity {
        &self.0.activity
    }

    /// Ends it with no drain, as if it had been fenced. Commits in flight fail, and the release is unclean.
    pub fn kill(&self, cause: Error) {
        self.0.activity.close_if(|_| true);
        self.0.killed.send_replace(Some(cause));
    }

    /// Waits until it has ended.
    pub async fn ended(&self) -> Exit {
        let mut reports = self.0.activity.reports();
        loop {
            if let Phase::Ended(exit) = &reports.borrow_and_update().phase {
                return exit.clone();
            }
            reports.changed().await.expect("this handle has a sender");
        }
    }

    /// Flushes its log and drops expired history, so that GC can free both. This does not keep it awake.
    pub async fn compact(&self) -> Result<()> {
        let (reply, done) = oneshot::channel();
        let _ = self.0.compact.send(reply).await;
        done.await.unwrap_or_else(|_| Err(stopped(&self.0.target)))
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.activity.drain(crate::Drain::Force);
    }
}
