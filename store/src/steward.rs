//! What the store's operations need from the host that runs writers.

use async_trait::async_trait;
use dormouse_wire::{BranchRef, Error, ErrorCode, Result};

use crate::TimelineId;

/// The host's part in a delete, a reset and a GC. None of them is less safe without it.
#[async_trait]
pub trait Steward: Send + Sync {
    /// Ends the writer of this timeline, if it can be reached. Otherwise it serves reads until its next heartbeat.
    async fn evict(&self, target: &BranchRef, timeline: TimelineId);

    /// Has the branch's writer flush its log and drop expired history, if it can be reached.
    async fn compact(&self, target: &BranchRef) -> Result<()>;

    /// Tells the engine that a branch is gone. After an error, a later sweep calls this again.
    async fn deleted(&self, target: &BranchRef, timeline: TimelineId, engine: &str) -> Result<()>;
}

/// A host with no writers and no engines.
#[derive(Clone, Copy, Debug)]
pub struct Unattended;

#[async_trait]
impl Steward for Unattended {
    async fn evict(&self, _: &BranchRef, _: TimelineId) {}

    async fn compact(&self, _: &BranchRef) -> Result<()> {
        Ok(())
    }

    async fn deleted(&self, _: &BranchRef, _: TimelineId, engine: &str) -> Result<()> {
        Err(Error::new(ErrorCode::Unsupported, format!("this host has no engine {engine:?}")))
    }
}
