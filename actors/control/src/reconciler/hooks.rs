//! What the store calls back for in deletes, resets and GC.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::{BranchRef, ErrorCode, Id, Result};
use dormouse_link::{ControlRequest, Remote, Role};
use dormouse_store::{Hooks, TimelineId};
use dormouse_writer::Engines;

use super::orphans::Orphans;
use crate::errors::evicted;
use crate::supervisor::{Supervisor, SupervisorExt};

/// How long a writer that nobody here watches has to take a connection. It is fenced all the same.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Reaches writers, here and in other processes, and this host's engines.
pub(super) struct StoreHooks {
    pub(super) supervisor: Supervisor,
    engines: Engines,
    /// The creates and deletes that look abandoned.
    pub(super) unfinished: Orphans<Id>,
}

impl StoreHooks {
    pub(super) fn new(supervisor: Supervisor, engines: Engines, unfinished: Orphans<Id>) -> Self {
        Self { supervisor, engines, unfinished }
    }

    async fn connect(&self, target: &BranchRef, endpoint: Option<&str>) -> Option<Arc<Remote>> {
        let connecting = self.supervisor.context().peers.as_ref()?.connect(target, endpoint?, Role::Client);
        tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.ok()?.ok()
    }
}

#[async_trait]
impl Hooks for StoreHooks {
    async fn evict(&self, target: &BranchRef, timeline: TimelineId, endpoint: Option<&str>) {
        let is_watched = self
            .supervisor
            .context()
            .writer(target)
            .is_some_and(|it| it.info().endpoint.as_deref() == endpoint);
        self.supervisor.evict(target, timeline).await;
        let remote = if is_watched { None } else { self.connect(target, endpoint).await };
        if let Some(remote) = remote.filter(|remote| remote.status().timeline == timeline) {
            remote.kill(evicted(target));
            remote.ended().await;
        }
    }

    async fn compact(&self, target: &BranchRef, endpoint: Option<&str>) -> Result<()> {
        let compacted = match self.supervisor.context().writer(target) {
            Some(writer) => writer.perform(ControlRequest::Compact).await,
            None => match self.connect(target, endpoint).await {
                Some(remote) => remote.perform(ControlRequest::Compact).await,
                None => Ok(()),
            },
        };
        // A writer that stops flushes by itself, and one that was fenced leaves its log to the next.
        match compacted {
            Err(error) if matches!(error.code(), ErrorCode::Stopped | ErrorCode::Fenced) => Ok(()),
            other => other,
        }
    }

    async fn deleted(&self, target: &BranchRef, timeline: TimelineId, engine: &str) -> Result<()> {
        self.engines.get(engine)?.delete(target, timeline).await
    }

    fn can_undelete(&self, engine: &str) -> bool {
        self.engines.get(engine).map_or(true, |engine| engine.capabilities().branch)
    }

    fn prewarm(&self, target: &BranchRef) {
        // A failure shows in the branch's status, and the next look tries again.
        drop(self.supervisor.prewarm(target));
    }

    fn is_orphan(&self, id: Id) -> bool {
        self.unfinished.is_orphan(id)
    }
}
