//! A supervisor's part in deletes, resets and GC.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_link::{Chore, Remote, Role};
use dormouse_store::{Id, Steward, TimelineId};
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};
use dormouse_writer::Engines;

use crate::Supervisor;
use crate::suspects::Suspects;

/// How long a writer that nobody here watches has to take a connection. It is fenced all the same.
const REACH_TIME: Duration = Duration::from_secs(1);

/// Reaches writers, here and in other processes, and this host's engines.
pub(crate) struct Host {
    pub(crate) supervisor: Supervisor,
    engines: Engines,
    pub(crate) half_done: Suspects<Id>,
}

impl Host {
    pub(crate) fn new(supervisor: Supervisor, engines: Engines, half_done: Suspects<Id>) -> Self {
        Self { supervisor, engines, half_done }
    }

    async fn reach(&self, target: &BranchRef, endpoint: Option<&str>) -> Option<Arc<Remote>> {
        let connecting =
            self.supervisor.context().options.peers.as_ref()?.connect(target, endpoint?, Role::Client);
        tokio::time::timeout(REACH_TIME, connecting).await.ok()?.ok()
    }
}

pub(crate) fn evicted(target: &BranchRef) -> Error {
    Error::new(ErrorCode::Fenced, format!("{target} was deleted or reset; try again"))
}

#[async_trait]
impl Steward for Host {
    async fn evict(&self, target: &BranchRef, timeline: TimelineId, endpoint: Option<&str>) {
        let is_watched =
            self.supervisor.writer(target).is_some_and(|it| it.info().endpoint.as_deref() == endpoint);
        self.supervisor.evict(target, timeline).await;
        let remote = if is_watched { None } else { self.reach(target, endpoint).await };
        if let Some(remote) = remote.filter(|remote| remote.status().timeline == timeline) {
            remote.kill(evicted(target));
            remote.ended().await;
        }
    }

    async fn compact(&self, target: &BranchRef, endpoint: Option<&str>) -> Result<()> {
        let compacted = match self.supervisor.writer(target) {
            Some(writer) => writer.perform(Chore::Compact).await,
            None => match self.reach(target, endpoint).await {
                Some(remote) => remote.perform(Chore::Compact).await,
                None => Ok(()),
            },
        };
        // A writer that stops flushes by itself, and one that was fenced leaves its log to the next.
        compacted.or_else(|error| {
            matches!(error.code(), ErrorCode::Stopped | ErrorCode::Fenced).then_some(()).ok_or(error)
        })
    }

    async fn deleted(&self, target: &BranchRef, timeline: TimelineId, engine: &str) -> Result<()> {
        self.engines.get(engine)?.delete(target, timeline).await
    }

    fn prewarm(&self, target: &BranchRef) {
        // A failure shows in the branch's status, and the next look tries again.
        drop(self.supervisor.prewarm(target));
    }

    fn is_orphan(&self, id: Id) -> bool {
        self.half_done.is_orphan(id)
    }
}
