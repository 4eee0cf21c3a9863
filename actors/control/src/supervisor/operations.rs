//! What Dormouse's own controller asks of a [`Supervisor`], beyond what a host may.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_link::{ControlRequest, Peers, Role};
use dormouse_store::{Branch, BranchExt, Purpose, StoreExt};
use dormouse_writer::{Drain, Exit, Phase, Report};
use futures::future::BoxFuture;
use ractor::ActorCell;
use tokio::time::timeout;

use super::handle::Supervisor;
use super::listing;
use crate::errors::shutting_down;
use crate::instance::{HeldInstance, StopMode};
use crate::launcher::{RemoteWriter, WriterHandle};
use crate::options::SupervisorOptions;
use crate::status::{InstanceInfo, LifecycleState, WakeCause};

/// How long a pre-warm waits for its turn.
const PREWARM_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a writer has to read new settings. It writes its record at most once a second.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a writer takes to notice that its last client has left.
const LAST_USE_ENDS_WITHIN: Duration = Duration::from_millis(250);

fn was_fenced(report: &Report) -> bool {
    matches!(&report.phase, Phase::Ended(Exit::Failed(cause)) if cause.code() == ErrorCode::Fenced)
}

/// What Dormouse's own controller asks of a [`Supervisor`]. The `dormouse` crate does not export it.
#[async_trait]
pub trait SupervisorExt {
    /// As [`spawn`](Supervisor::spawn), with the way to reach writers that other replicas started.
    async fn spawn_with_peers(
        options: SupervisorOptions,
        peers: Peers,
        parent: Option<ActorCell>,
    ) -> Result<Supervisor>;

    /// The name and the actor of each child that runs for as long as the root does, but for admission.
    fn services(&self) -> Vec<(&'static str, ActorCell)>;

    /// What it was spawned with.
    fn options(&self) -> &SupervisorOptions;

    /// The branch's writer, if it runs under this supervisor. Having it keeps nothing awake.
    fn writer(&self, target: &BranchRef) -> Option<Arc<dyn WriterHandle>>;

    /// The branches that have an actor, in order, and their states.
    fn instances(&self) -> Vec<(BranchRef, LifecycleState)>;

    /// As [`start`](Supervisor::start), with the cause that its status is to show.
    async fn start_for(&self, target: &BranchRef, cause: WakeCause) -> Result<HeldInstance>;

    /// Wakes the branch if it is Cold, behind every client, and has its writer read its settings. It goes on, for a few
    /// minutes at most, whether or not the future is awaited.
    fn prewarm(&self, target: &BranchRef) -> BoxFuture<'static, Result<()>>;

    /// Stops the branch's writer, unless something uses it or keeps it warm. It waits for the end of that stop.
    async fn stop_if_unused(&self, target: &BranchRef);

    /// Tells the branch's writer, on whichever host, that `branch` has new settings. One that does not hear finds them
    /// at its next heartbeat.
    async fn announce_settings(&self, branch: &Branch);

    /// As [`stop`](Supervisor::stop), but it also reaches a writer that another replica started.
    ///
    /// It fails with `HeldElsewhere` if that is alive and out of reach, and waits for the lease of one that
    /// is silent.
    async fn stop_anywhere(&self, target: &BranchRef, mode: StopMode) -> Result<LifecycleState>;

    /// The branches that are not Cold here, by name. This waits for nothing.
    fn list(&self) -> Vec<InstanceInfo>;

    /// The same with their loads, the busiest first. It may watch them for half a second.
    async fn list_by_load(&self) -> Vec<InstanceInfo>;

    /// Has each writer in another process say what it is doing and what it has counted, if it is quick about that.
    async fn refresh_writers(&self);
}

#[async_trait]
impl SupervisorExt for Supervisor {
    async fn spawn_with_peers(
        options: SupervisorOptions,
        peers: Peers,
        parent: Option<ActorCell>,
    ) -> Result<Supervisor> {
        Supervisor::spawn_tree(options, Some(peers), parent).await
    }

    fn services(&self) -> Vec<(&'static str, ActorCell)> {
        self.tree().services.actors()
    }

    fn options(&self) -> &SupervisorOptions {
        &self.context().options
    }

    fn writer(&self, target: &BranchRef) -> Option<Arc<dyn WriterHandle>> {
        self.context().writer(target)
    }

    fn instances(&self) -> Vec<(BranchRef, LifecycleState)> {
        self.context().instances.states()
    }

    async fn start_for(&self, target: &BranchRef, cause: WakeCause) -> Result<HeldInstance> {
        self.wake_and_hold(target, cause).await
    }

    fn prewarm(&self, target: &BranchRef) -> BoxFuture<'static, Result<()>> {
        let this = self.clone();
        let target = target.clone();
        let prewarm = tokio::spawn(async move {
            let start = || async {
                let started = timeout(PREWARM_TIMEOUT, this.wait_for_start(&target, WakeCause::Prewarm));
                let started = this.context().unless_closing(async { Ok(started.await) }).await?;
                started.map_err(|_| {
                    Error::new(
                        ErrorCode::Overloaded,
                        format!("{target} got no turn to wake; raise max_instances"),
                    )
                })?
            };
            let handle = start().await?;
            // One that it has just woken has them already.
            if !handle.coalesced() {
                return Ok(());
            }
            match handle.writer().perform(ControlRequest::Reread).await {
                // It has ended meanwhile, as in a handoff. Whichever comes next starts with them.
                Err(error) if matches!(error.code(), ErrorCode::Stopped | ErrorCode::Crashed) => {
                    start().await.map(drop)
                }
                reread => reread,
            }
        });
        Box::pin(async move { prewarm.await.unwrap_or_else(|_| Err(shutting_down())) })
    }

    async fn stop_if_unused(&self, target: &BranchRef) {
        let Some(writer) = self.writer(target) else { return };
        let mut reports = writer.reports();
        let unused = timeout(LAST_USE_ENDS_WITHIN, reports.wait_for(|report| !report.is_busy())).await;
        let Ok(Ok(report)) = unused else { return };
        if report.state.settings.kept_warm_for(self.options().store.env().now()).is_none() {
            writer.drain(Drain::IfIdle(report.uses));
            let is_settled = |now: &Report| now.uses != report.uses || matches!(now.phase, Phase::Ended(_));
            let _ = timeout(ANNOUNCE_TIMEOUT, reports.wait_for(is_settled)).await;
        }
    }

    async fn announce_settings(&self, branch: &Branch) {
        let options = &self.context().options;
        let target = branch.target();
        let tell = async {
            if let Some(writer) = self.writer(target) {
                return writer.perform(ControlRequest::Reread).await.ok();
            }
            let endpoint = &options.store.leases().live_writer(branch).await.ok()??.endpoint?;
            let remote = self.context().peers.as_ref()?.connect(target, endpoint, Role::Client).await.ok()?;
            remote.perform(ControlRequest::Reread).await.ok()?;
            // A handoff needs a controller.
            if !remote.status().supervised {
                let remote =
                    self.context().peers.as_ref()?.connect(target, endpoint, Role::Supervisor).await.ok()?;
                self.adopt(RemoteWriter::found(remote)).await.ok()?;
            }
            Some(())
        };
        let _ = timeout(ANNOUNCE_TIMEOUT, tell).await;
    }

    async fn stop_anywhere(&self, target: &BranchRef, mode: StopMode) -> Result<LifecycleState> {
        let context = self.context();
        let store = &context.options.store;
        // The writer that was asked to stop. A later one is a new wake, which this stop does not concern.
        let mut asked_to_stop =
            self.writer(target).map(|writer| (writer.info().timeline, writer.info().epoch));
        // A writer in another process may have ended, and been succeeded, before word of it arrives.
        if self.writer(target).is_some_and(|writer| writer.engine().is_none())
            && let Ok(branch) = store.find(target).await
        {
            asked_to_stop = Some((branch.record().timeline, branch.record().epoch));
        }
        loop {
            // Whether the watched writer is in this process, and its reports.
            let watched = self.writer(target).map(|writer| (writer.engine().is_some(), writer.reports()));
            let state = self.stop(target, mode).await;
            match watched {
                _ if state != LifecycleState::Cold => return Ok(state),
                // It had been replaced and did not know, so the branch's writer is another.
                Some((_, reports)) if was_fenced(&reports.borrow()) => asked_to_stop = None,
                // It was in this process and was not fenced, so the branch had no other.
                Some((true, _)) => return Ok(state),
                Some((false, _)) | None => {}
            }
            let branch = store.find(target).await?;
            let holder = (branch.record().timeline, branch.record().epoch);
            let is_to_stop = asked_to_stop.is_none_or(|asked_to_stop| asked_to_stop == holder);
            let held = store
                .leases()
                .conflict(&branch, Purpose::Serve)
                .await?
                .filter(|held| held.purpose == Purpose::Serve);
            let Some(held) = held.filter(|held| is_to_stop && held.holder != store.leases().holder()) else {
                return Ok(LifecycleState::Cold);
            };
            match context.find_holder(held).await? {
                Some(writer) => {
                    asked_to_stop = Some((writer.info().timeline, writer.info().epoch));
                    self.adopt(writer).await?;
                }
                None => return Ok(LifecycleState::Cold),
            }
        }
    }

    fn list(&self) -> Vec<InstanceInfo> {
        listing::by_name(self.context())
    }

    async fn list_by_load(&self) -> Vec<InstanceInfo> {
        listing::by_load(self.context()).await
    }

    async fn refresh_writers(&self) {
        listing::refresh_writers(self.context()).await;
    }
}
