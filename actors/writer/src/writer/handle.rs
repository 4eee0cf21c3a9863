//! A handle on a writer in this process.

use std::sync::{Arc, OnceLock};

use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_store as store;
use ractor::ActorCell;
use tokio::sync::{mpsc, oneshot};

use super::options::WriterOptions;
use super::ready::Ready;
use super::registry::WriterRegistry;
use super::task::WriterTask;
use crate::activity::{Activity, ActivityExt, Drain, Exit, Phase};
use crate::commit::compactor;
use crate::engine::Progress;
use crate::errors::stopped;
use crate::watch;

/// One branch's writer. It runs on a task of its own until it is stopped or fenced.
///
/// Clones share the writer. Dropping the last stops it, as [`Drain::Force`] does.
#[derive(Clone, Debug)]
pub struct Writer(pub(crate) Arc<Inner>);

#[derive(Debug)]
pub(crate) struct Inner {
    target: BranchRef,
    activity: Activity,
    killed: watch::Sender<Option<Error>>,
    compact: mpsc::Sender<compactor::Request>,
    outcome: watch::Receiver<Option<store::Result<Ready>>>,
    registry: WriterRegistry,
    lease_actor: Arc<OnceLock<ActorCell>>,
}

impl Writer {
    /// Starts to take the lease and start the engine. The future says how that went; dropping it stops nothing.
    ///
    /// A lease that is in the way is [`Held`](store::Error::Held). Whatever the error, the writer has ended.
    /// A [drain](ActivityExt::drain) before it is ready cancels its start, and gives the lease back clean.
    pub fn spawn(
        options: WriterOptions,
        target: BranchRef,
        progress: Progress,
    ) -> (Self, impl Future<Output = store::Result<Ready>> + Send + 'static) {
        let activity = Activity::new(target.clone());
        let (killed, kills) = watch::channel(None);
        let (compact, requests) = mpsc::channel(1);
        let (ready, outcome) = watch::channel(None);
        let registry = options.registry.clone();
        let lease_actor = Arc::<OnceLock<ActorCell>>::default();
        let task = WriterTask {
            options,
            target: target.clone(),
            activity: activity.clone(),
            progress,
            kills,
            lease_actor: lease_actor.clone(),
        };
        tokio::spawn(task.run(ready, requests, tracing::info_span!("writer_start", branch = %target)));
        let writer =
            Self(Arc::new(Inner { target, activity, killed, compact, outcome, registry, lease_actor }));
        writer.0.registry.add(&writer);
        let ready = writer.ready();
        (writer, ready)
    }

    /// How its start went, once that is known. The future does not keep the writer running.
    pub fn ready(&self) -> impl Future<Output = store::Result<Ready>> + Send + use<> {
        let mut outcome = self.0.outcome.clone();
        let target = self.0.target.clone();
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

    /// Its [`LeaseActor`](crate::LeaseActor), once that has been spawned. If the actor ends, so does the writer.
    pub fn lease_actor(&self) -> Option<&ActorCell> {
        self.0.lease_actor.get()
    }

    /// Ends it with no drain, as if it had been fenced. Commits in flight fail, and the release is unclean.
    pub fn kill(&self, cause: Error) {
        // Closed here and now, so that no hold is given before the task hears of the kill.
        self.0.activity.close();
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
        self.activity.drain(Drain::Force);
        self.registry.prune(&self.target);
    }
}
