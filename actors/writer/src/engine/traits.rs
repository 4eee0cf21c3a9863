//! The two traits that an engine implements.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::sql::SqlEndpoint;
use dormouse_core::streams::StreamEndpoint;
use dormouse_core::{BranchRef, Error, ErrorCode, Result};
use dormouse_store::{Importer, Settings, Snapshot, TimelineId};

use super::capabilities::Capabilities;
use super::context::EngineContext;
use super::incoming::Incoming;
use super::transfer::{Export, Import};
use crate::profile::Profile;
use crate::writer_state::Blocker;

/// A kind of database. One value serves every branch of that kind.
///
/// An engine never handles the lease or sees the controller. It keeps its data in [`Blocks`](crate::Blocks), or
/// else elsewhere: then it must fence that storage itself, with the timeline and epoch that it is given.
#[async_trait]
pub trait Engine: Send + Sync + 'static {
    /// The name that databases record, such as `sqlite`.
    fn kind(&self) -> &str;

    /// What may be done to its branches. The default suits an engine whose data is all in [`Blocks`](crate::Blocks).
    fn capabilities(&self) -> Capabilities {
        Capabilities::NONE.with_branch().with_reset()
    }

    /// Says why a database of this kind could not run on this host. It is asked before one is created.
    async fn check(&self) -> Result<()> {
        Ok(())
    }

    /// The major version that a new database gets, which its creator may have asked for. The default has none.
    async fn choose_version(&self, wanted: Option<u32>) -> Result<Option<u32>> {
        match wanted {
            None => Ok(None),
            Some(_) => Err(unsupported(self.kind(), "be given a version")),
        }
    }

    /// Readies this host for a [`start`](Self::start) that a handoff may bring soon, so that its clients wait less.
    async fn prepare(&self, branch: Incoming) {
        drop(branch);
    }

    /// Starts on one branch, whose lease is held, and returns once it can serve.
    ///
    /// The future is dropped if `warm_deadline` passes, the lease is lost, or a pre-warm gives way to a client.
    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>>;

    /// Removes what it keeps elsewhere for a branch that has been deleted.
    ///
    /// It is called until it succeeds, on any host and perhaps more than once. The name may be in use
    /// again by then, under another timeline. If the engine can [branch](Capabilities::branch), its blocks are taken for
    /// the whole database, and an undelete may bring the timeline back.
    async fn delete(&self, target: &BranchRef, timeline: TimelineId) -> Result<()> {
        let _ = (target, timeline);
        Ok(())
    }

    /// Turns a file into a new database's blocks.
    async fn import(&self, file: Import, blocks: &mut Importer) -> Result<()> {
        let _ = blocks;
        Err(unsupported(self.kind(), &format!("import {}", file.name)))
    }

    /// Turns one state of a branch into a file. Only called if [`Capabilities::export`] is set.
    async fn export(&self, snapshot: Snapshot) -> Result<Export> {
        let _ = snapshot;
        Err(unsupported(self.kind(), "export"))
    }

    /// As [`export`](Self::export), with the branch's settings.
    /// They have no passwords unless the caller may see their hashes.
    async fn export_with(&self, snapshot: Snapshot, settings: &Settings) -> Result<Export> {
        let _ = settings;
        self.export(snapshot).await
    }

    /// A file for [`import`](Self::import) that has the schema of one state, and of its rows only those that say which
    /// migrations it has had.
    async fn export_schema(&self, snapshot: Snapshot, settings: &Settings) -> Result<Export> {
        let _ = (snapshot, settings);
        Err(unsupported(self.kind(), "copy a schema alone"))
    }

    /// What [`Blocks::set_size`](crate::Blocks::set_size) would be told of one state.
    async fn size(&self, snapshot: &Snapshot) -> Result<Option<u64>> {
        let _ = snapshot;
        Ok(None)
    }
}

fn unsupported(kind: &str, action: &str) -> Error {
    Error::new(ErrorCode::Unsupported, format!("the engine {kind:?} cannot {action}"))
}

/// An engine that runs on one branch.
#[async_trait]
pub trait RunningEngine: Any + Send + Sync {
    /// A stop has begun. Work under way may finish, and it may be cancelled by [`resume`](Self::resume).
    fn drain(&self) {}

    /// The stop was cancelled.
    fn resume(&self) {}

    /// A handoff is being prepared. Whatever it stores now, while it serves, its stop need not store while clients wait.
    async fn pack(&self) {}

    /// What would be lost, or would keep others waiting, if a writer with the profile `next` took over now.
    ///
    /// It is asked while a candidate waits, and last of all when the writer is frozen and has no work.
    async fn blocker(&self, next: &Profile) -> Option<Blocker> {
        let _ = next;
        None
    }

    /// A handoff waits for the work under way. Clients that have a connection of their own should start no more.
    fn freeze(&self) {}

    /// The handoff was backed out of.
    fn thaw(&self) {}

    /// How much time it has spent on its clients, on all cores together. With none it is not autoscaled.
    async fn busy_time(&self) -> Option<Duration> {
        None
    }

    /// Rolls back what is open, and frees all that it has. Commits that were staged are not affected.
    ///
    /// It may still commit, unless the writer was fenced. The future is dropped after `drain_deadline`,
    /// counted from its last [`Progress`](crate::Progress).
    async fn stop(&self) {}

    /// How much of what it will need is cached, from 0 to 100, if it knows better than the store.
    fn warmth(&self) -> Option<u8> {
        None
    }

    /// Answers a message of the host's own, which may come from another process.
    ///
    /// A caller sends the message to the next writer after [`Stopped`](ErrorCode::Stopped), so give that only
    /// if none of it took effect.
    async fn call(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        drop(message);
        Err(Error::new(ErrorCode::Unsupported, "this engine takes no calls; implement `RunningEngine::call`"))
    }

    /// Where SQL goes, if it speaks SQL. A host's own engine keeps the default, and uses [`call`](Self::call).
    fn sql(self: Arc<Self>) -> Option<Arc<dyn SqlEndpoint>> {
        None
    }

    /// Where connections go, if it has a protocol of its own. A host's own engine keeps the default.
    fn streams(self: Arc<Self>) -> Option<Arc<dyn StreamEndpoint>> {
        None
    }
}
