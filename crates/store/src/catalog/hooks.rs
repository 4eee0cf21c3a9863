//! What the store's operations need from the host that runs writers.

use async_trait::async_trait;
use dormouse_core::{BranchRef, Error, ErrorCode, Id, Result};

use crate::io::TimelineId;

/// The host's part in a delete, a reset and a GC. None of them is less safe without it.
#[async_trait]
pub trait Hooks: Send + Sync {
    /// Ends the writer of this timeline, if it can be reached. Otherwise it serves reads until its next heartbeat.
    ///
    /// `endpoint`, here and below, is where the writer's lease says that it serves.
    async fn evict(&self, target: &BranchRef, timeline: TimelineId, endpoint: Option<&str>);

    /// Has the branch's writer flush its log and drop expired history, if it can be reached.
    async fn compact(&self, target: &BranchRef, endpoint: Option<&str>) -> Result<()>;

    /// Tells the engine that a branch is gone. After an error, a later sweep calls this again.
    async fn deleted(&self, target: &BranchRef, timeline: TimelineId, engine: &str) -> Result<()>;

    /// Whether a deleted branch of this engine is worth keeping, because its blocks are all of it.
    fn can_undelete(&self, engine: &str) -> bool {
        let _ = engine;
        true
    }

    /// Starts to wake a Cold branch whose settings want it awake.
    fn prewarm(&self, target: &BranchRef) {
        let _ = target;
    }

    /// Whether a sweep should now remove the half-made or half-deleted database or branch with this id.
    /// If not, a later sweep asks again. Whoever began the work may still be at it.
    fn is_orphan(&self, id: Id) -> bool {
        let _ = id;
        true
    }
}

/// A host with no writers and no engines.
#[derive(Clone, Copy, Debug)]
pub struct NoHooks;

#[async_trait]
impl Hooks for NoHooks {
    async fn evict(&self, _: &BranchRef, _: TimelineId, _: Option<&str>) {}

    async fn compact(&self, _: &BranchRef, _: Option<&str>) -> Result<()> {
        Ok(())
    }

    async fn deleted(&self, _: &BranchRef, _: TimelineId, engine: &str) -> Result<()> {
        Err(Error::new(ErrorCode::Unsupported, format!("this host has no engine {engine:?}")))
    }
}
