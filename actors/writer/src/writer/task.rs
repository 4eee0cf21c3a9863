//! A writer's task, from the lease to the release.

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dormouse_core::budget::Priority;
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_store as store;
use dormouse_store::{BranchExt, StoreExt};
use futures::FutureExt;
use ractor::ActorCell;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::Instrument;

use super::options::WriterOptions;
use super::ready::Ready;
use super::{freeze, idle_timeout};
use crate::activity::{Activity, ActivityExt, Exit, Phase};
use crate::commit::{Blocks, committer, compactor, flusher};
use crate::engine::{BranchSettings, EngineContext, Progress, RunningEngine};
use crate::errors::{stopped, writer_panicked};
use crate::lease::{BranchLog, LeaseHandle, LeaseOptions, LeaseStatus};
use crate::profile::Profile;
use crate::watch;

/// An engine gets at least this long to stop, however short `drain_deadline` is.
const MIN_STOP_TIME: Duration = Duration::from_secs(1);

pub(crate) struct WriterTask {
    pub options: WriterOptions,
    pub target: BranchRef,
    pub activity: Activity,
    pub progress: Progress,
    pub kills: watch::Receiver<Option<Error>>,
    pub lease_actor: Arc<OnceLock<ActorCell>>,
}

/// How a start ended that took the lease, and left nothing in doubt.
enum Started {
    Ready(Ready),
    /// It was asked to stop, or its wake hook failed. The writer stops as cleanly as one that has served.
    Declined(Error),
}

/// What a writer has got so far. It outlives the step that was cut short, so that all of it is put away.
struct Parts {
    lease: Arc<LeaseHandle>,
    blocks: Option<Blocks>,
    engine: Option<Arc<dyn RunningEngine>>,
    /// Told of the engine's progress.
    progressed: Arc<Notify>,
    committer: JoinSet<()>,
    flusher: JoinSet<()>,
    compactor: JoinSet<()>,
    activity: Activity,
    target: BranchRef,
}

impl Drop for Parts {
    /// The task ends here too if its runtime shuts down, and nobody may be left waiting.
    fn drop(&mut self) {
        let cause = stopped(&self.target);
        if let Some(blocks) = self.blocks.take() {
            blocks.fence(cause.clone());
        }
        self.activity.end(Exit::Failed(cause));
    }
}

impl WriterTask {
    pub async fn run(
        self,
        ready: watch::Sender<Option<store::Result<Ready>>>,
        requests: mpsc::Receiver<compactor::Request>,
        wake: tracing::Span,
    ) {
        let mut lease =
            LeaseOptions::new(self.options.store.clone(), self.target.clone(), self.options.timing);
        lease.endpoint.clone_from(&self.options.endpoint);
        let mut parts = Parts {
            lease: Arc::new(LeaseHandle::spawn(lease).await),
            blocks: None,
            engine: None,
            progressed: Arc::default(),
            committer: JoinSet::new(),
            flusher: JoinSet::new(),
            compactor: JoinSet::new(),
            activity: self.activity.clone(),
            target: self.target.clone(),
        };
        self.lease_actor.get_or_init(|| parts.lease.actor().get_cell());
        let lease = parts.lease.status();
        let started = tokio::select! {
            biased;
            cause = self.killed() => Err(cause.into()),
            started = self.catch_panic(self.start(&mut parts, requests).instrument(wake)) => {
                started.unwrap_or_else(|panic| Err(panic.into()))
            }
            cause = lost_once_held(lease.clone()) => Err(cause.into()),
        };
        let declined = match started {
            Ok(Started::Ready(started)) => {
                ready.send_replace(Some(Ok(started)));
                None
            }
            Ok(Started::Declined(cause)) => {
                self.activity.close();
                Some(cause)
            }
            Err(error) => {
                let cause = self.abandon(&mut parts, error.clone().into()).await;
                self.activity.end(Exit::Failed(cause));
                ready.send_replace(Some(Err(error)));
                return;
            }
        };
        let blocks = parts.blocks.clone().expect("the lease was taken");
        let closed = tokio::select! {
            biased;
            cause = self.killed() => Err(cause),
            cause = lost(lease) => Err(cause),
            cause = blocks.fenced() => Err(cause),
            closed = self.catch_panic(self.serve_and_close(&mut parts, &blocks)) => closed.flatten(),
        };
        let exit = match closed {
            Ok(()) => self.release(&mut parts, &blocks).await,
            Err(cause) => Exit::Failed(self.abandon(&mut parts, cause).await),
        };
        if matches!(&exit, Exit::Failed(cause) if cause.code() == ErrorCode::Fenced) {
            self.options.store.env().metrics().count(dormouse_core::Count::Fencings);
        }
        self.activity.end(exit);
        if let Some(cause) = declined {
            ready.send_replace(Some(Err(cause.into())));
        }
    }

    async fn start(
        &self,
        parts: &mut Parts,
        requests: mpsc::Receiver<compactor::Request>,
    ) -> store::Result<Started> {
        let WriterOptions { store, engines, timing, .. } = &self.options;
        let began = Instant::now();
        let engine_for = |kind: &str| engines.get(kind).map_err(|error| error.context(&self.target));
        let branch = match store.records().take_cached(&self.target) {
            Some(branch) if engines.get(&branch.record().engine).is_ok() => branch,
            _ => store.find(&self.target).await?,
        };
        engine_for(&branch.record().engine)?;
        let BranchLog { timeline, appender } = parts.lease.acquire(branch).await?;
        // A name whose record was cached may stand for another database by now.
        let engine = engine_for(timeline.engine())?;
        let timeline_id = timeline.id();
        let epoch = timeline.epoch();
        let acquired = Instant::now();
        let branch_id = timeline.branch_id();
        let mut settings = BranchSettings(parts.lease.status());
        let initial_settings = settings.get();
        let profile = self.choose_profile(&initial_settings.tuning);
        self.activity.change_state(|state| {
            state.profile = profile.name.clone();
            state.settings = initial_settings;
        });

        let blocks = Blocks::new(
            self.target.clone(),
            store.env().clone(),
            timeline,
            parts.lease.status(),
            self.activity.clone(),
            store.env().memory().account(&self.target, profile.memory_share(), Priority::Normal),
        );
        parts.blocks = Some(blocks.clone());
        let published = Arc::downgrade(&blocks.0);
        parts.lease.attach(Arc::new(move || Some(Blocks(published.upgrade()?).publication())));
        let is_successor = self.options.is_successor;
        let lease = parts.lease.clone();
        let committing =
            committer::run(blocks.clone(), store.clone(), lease, appender, timing.lease_ttl(), is_successor);
        parts.committer.spawn(fence_on_failure(blocks.clone(), committing));
        let flushing = flusher::run(blocks.clone(), parts.lease.clone());
        parts.flusher.spawn(fence_on_failure(blocks.clone(), flushing));
        let compacting = compactor::run(blocks.clone(), parts.lease.clone(), requests);
        parts.compactor.spawn(fence_on_failure(blocks.clone(), compacting));

        let outer = self.progress.clone();
        let progressed = parts.progressed.clone();
        let progress = Progress::new(move || {
            outer.report();
            progressed.notify_waiters();
        });
        let context = EngineContext {
            target: self.target.clone(),
            id: branch_id,
            settings,
            profile,
            timeline: timeline_id,
            epoch,
            blocks: blocks.clone(),
            activity: self.activity.clone(),
            progress,
            store: store.clone(),
        };
        let starting = engine.start(context.clone()).instrument(tracing::info_span!("engine_start"));
        let Some(engine) = self.unless_stopped(starting).await.transpose()? else {
            return Ok(Started::Declined(stopped(&self.target)));
        };
        parts.engine = Some(engine.clone());
        if let Some(hook) = &self.options.wake_hook {
            let is_writable = context.settings.peek().tuning.access == dormouse_core::Access::ReadWrite;
            self.activity.change_state(|state| state.is_hook_pending = !is_writable);
            let hooked = hook.run(context, engine.clone()).instrument(tracing::info_span!("wake_hook"));
            if let Err(cause) =
                self.unless_stopped(hooked).await.unwrap_or_else(|| Err(stopped(&self.target)))
            {
                return Ok(Started::Declined(cause));
            }
        }
        Ok(Started::Ready(Ready {
            timeline: timeline_id,
            epoch,
            engine,
            blocks,
            lease: parts.lease.status(),
            cache_warm: acquired - began,
            process_start: acquired.elapsed(),
            lease_handle: Arc::downgrade(&parts.lease),
        }))
    }

    /// Runs a step of the start. None if the writer is asked to stop first.
    async fn unless_stopped<T>(&self, step: impl Future<Output = T>) -> Option<T> {
        let mut reports = self.activity.reports();
        tokio::select! {
            biased;
            _ = reports.wait_for(|report| report.phase != Phase::Open) => None,
            done = step => Some(done),
        }
    }

    fn choose_profile(&self, tuning: &store::Tuning) -> Profile {
        let WriterOptions { profiles, fixed_profile, .. } = &self.options;
        let profile = fixed_profile.as_ref().unwrap_or(profiles.of(tuning)).clone();
        if let Some(wanted) = &tuning.profile
            && profiles.get(wanted).is_err()
        {
            tracing::warn!(target = %self.target, "this host has no profile {wanted:?}, so it uses {:?}", profile.name);
        }
        profile
    }

    /// Serves until the point of no return, then stops the engine and settles and flushes what it committed.
    async fn serve_and_close(&self, parts: &mut Parts, blocks: &Blocks) -> Result<()> {
        let flushed_at_start = blocks.0.state.lock().timeline.flushed().lsn;
        if let Some(engine) = parts.engine.as_deref() {
            tokio::select! {
                biased;
                () = idle_timeout::track_settings(BranchSettings(parts.lease.status()), &self.activity, blocks) => {}
                () = self.serve(engine) => {}
            }
        }
        // The engine stops first, since it may commit as it does so. Then every staged commit is settled, so that
        // the release can say that the log is complete.
        self.stop_engine(parts).await;
        blocks.close();
        parts.committer.join_next().await;
        blocks.check()?;
        parts.compactor.shutdown().await;
        let tidy = async {
            if let Err(cause) = flusher::flush_now(blocks).await {
                self.activity.change_state(|state| state.flush_error = Some(cause.clone()));
                return Err(cause);
            }
            // Clients wait for a handoff, so it leaves what it can to the next writer.
            let has_time = !self.activity.reports().borrow().state.handed_over;
            compactor::finish(blocks, has_time && blocks.durable_lsn() > flushed_at_start).await?;
            if has_time { compactor::save_hot_set(blocks).await } else { Ok(()) }
        };
        if let Err(error) = tidy.await {
            tracing::warn!(target = %self.target, %error, "the next wake will have more to read");
        }
        Ok(())
    }

    async fn serve(&self, engine: &dyn RunningEngine) {
        let mut reports = self.activity.reports();
        let mut deadline = None;
        loop {
            let draining = matches!(reports.borrow_and_update().phase, Phase::Draining { .. });
            match (draining, deadline) {
                (true, None) => {
                    engine.drain();
                    deadline = Some(Instant::now() + self.options.timing.drain_deadline());
                }
                (false, Some(_)) if self.activity.reports().borrow().phase == Phase::Open => {
                    engine.resume();
                    deadline = None;
                }
                _ => {}
            }
            let overdue = deadline.is_some_and(|deadline| Instant::now() >= deadline);
            let closed = self.activity.close_if(|report| match report.phase {
                Phase::Draining { forced } => overdue || (report.work == 0 && (forced || report.holds == 0)),
                _ => false,
            });
            let has_candidate = reports.borrow().waiting_candidate().is_some();
            match deadline {
                _ if closed => return,
                None if has_candidate => {
                    Box::pin(freeze::hand_over(&self.activity, engine, &self.options)).await
                }
                Some(deadline) => {
                    let _ = timeout_at(deadline, reports.changed()).await;
                }
                None => {
                    let _ = reports.changed().await;
                }
            }
        }
    }

    async fn stop_engine(&self, parts: &mut Parts) {
        let Some(engine) = parts.engine.clone() else { return };
        let stall_limit = self.options.timing.drain_deadline().max(MIN_STOP_TIME);
        let stalled = async { while timeout(stall_limit, parts.progressed.notified()).await.is_ok() {} };
        tokio::select! {
            biased;
            stopped = self.catch_panic(engine.stop()) => {
                if let Err(error) = stopped {
                    tracing::error!(%error);
                }
            }
            () = stalled => tracing::warn!(target = %self.target, "the engine did not stop in time, and was left behind"),
        }
        parts.engine = None;
    }

    /// Gives the lease back, with the appender closed and settled.
    async fn release(&self, parts: &mut Parts, blocks: &Blocks) -> Exit {
        parts.flusher.shutdown().await;
        // Before the release lands: after it, a successor may commit what our snapshots lack.
        blocks.fence(stopped(&self.target));
        let released = parts.lease.release(true).await;
        blocks.crash_cause().or(released.err()).map_or(Exit::Released, Exit::Failed)
    }

    /// Fails what is in flight, stops the engine, and tries once to give the lease back, unclean.
    async fn abandon(&self, parts: &mut Parts, cause: Error) -> Error {
        self.activity.close();
        let cause = parts.blocks.as_ref().map_or(cause.clone(), |blocks| blocks.fence(cause));
        for tasks in [&mut parts.committer, &mut parts.flusher, &mut parts.compactor] {
            tasks.shutdown().await;
        }
        self.stop_engine(parts).await;
        // If this fails, the lease runs out, and this host knows that it need not wait for that.
        let _ = parts.lease.release(false).await;
        cause
    }

    async fn killed(&self) -> Error {
        let cause = self.kills.clone().wait_for(Option::is_some).await.ok().flatten();
        match cause {
            Some(cause) => cause,
            None => std::future::pending().await,
        }
    }

    /// Turns a panic, most likely an engine's, into an error.
    async fn catch_panic<T>(&self, step: impl Future<Output = T>) -> Result<T> {
        AssertUnwindSafe(step).catch_unwind().await.map_err(|panic| writer_panicked(&self.target, &*panic))
    }
}

/// Waits until the lease has been held, and is lost. A failure to acquire it is left to whoever asked for it.
async fn lost_once_held(mut lease: watch::Receiver<LeaseStatus>) -> Error {
    if lease.wait_for(|status| matches!(status, LeaseStatus::Held { .. })).await.is_err() {
        return std::future::pending().await;
    }
    lost(lease).await
}

/// Waits until the lease is lost.
async fn lost(mut lease: watch::Receiver<LeaseStatus>) -> Error {
    let status = lease.wait_for(|status| matches!(status, LeaseStatus::Lost(_))).await;
    match status {
        Ok(LeaseStatus::Lost(cause)) => cause,
        _ => std::future::pending().await,
    }
}

async fn fence_on_failure(blocks: Blocks, task: impl Future<Output = Result<()>>) {
    let result = AssertUnwindSafe(task).catch_unwind().await;
    if let Err(cause) = result.unwrap_or_else(|panic| Err(writer_panicked(&blocks.0.target, &*panic))) {
        blocks.fence(cause);
    }
}
