//! A handle on a writer in this process.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_store::{self as store, Env, Store, TimelineId};
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode, Result};
use tokio::sync::{mpsc, oneshot};

use crate::activity::stopped;
use crate::{
    Activity, Blocks, Engines, Exit, LeaseStatus, Phase, Progress, Roster, RunningEngine, Timing, compactor,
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
    /// Where whatever listens at that endpoint finds them.
    pub roster: Roster,
}

impl WriterOptions {
    /// Options with the default timing and no endpoint.
    pub fn new(store: Store, engines: Engines) -> Self {
        Self { store, engines, timing: Timing::default(), endpoint: None, roster: Roster::default() }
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

impl Ready {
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

/// One branch's writer. It runs on a task of its own until it is stopped or fenced.
///
/// Clones share the writer. Dropping the last stops it, as [`Drain::Force`](crate::Drain::Force) does.
#[derive(Clone, Debug)]
pub struct Writer(pub(crate) Arc<Inner>);

#[derive(Debug)]
pub(crate) struct Inner {
    target: BranchRef,
    activity: Activity,
    killed: watch::Sender<Option<Error>>,
    compact: mpsc::Sender<compactor::Request>,
    outcome: watch::Receiver<Option<store::Result<Ready>>>,
    roster: Roster,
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
            (watch::channel(None), mpsc::channel(1), watch::channel(None));
        let roster = options.roster.clone();
        let life = lifetime::Lifetime {
            options,
            target: target.clone(),
            activity: activity.clone(),
            progress,
            kills,
        };
        tokio::spawn(life.run(ready, requests));
        let writer = Self(Arc::new(Inner { target, activity, killed, compact, outcome, roster }));
        writer.0.roster.add(&writer);
        let ready = writer.ready();
        (writer, ready)
    }

    /// How its start went, once that is known. The future does not keep the writer running.
    pub fn ready(&self) -> impl Future<Output = store::Result<Ready>> + Send + use<> {
        let (mut outcome, target) = (self.0.outcome.clone(), self.0.target.clone());
        async move {
            outcome.wait_for(Option::is_some).await.ok().flatten().unwrap_or_else(|| {
                let message = format!("the writer of {target} ended before it was ready; try again");
                Err(Error::new(ErrorCode::Crashed, message).into())
            })
        }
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
        self.roster.prune(&self.target);
    }
}
