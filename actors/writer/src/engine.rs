//! What a writer runs.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use dormouse_store::{Id, Importer, Settings, Snapshot, Store, TimelineId};
use dormouse_wire::sql::SqlEndpoint;
use dormouse_wire::streams::StreamEndpoint;
use dormouse_wire::{BranchRef, Epoch, Error, ErrorCode, Result};
use futures::stream::BoxStream;

use crate::{Activity, Blocker, Blocks, LeaseStatus, Profile, watch};

/// A kind of database. One value serves every branch of that kind.
///
/// An engine never handles the lease or sees the controller. It keeps its data in [`Blocks`], or else
/// elsewhere: then it must fence that storage itself, with the timeline and epoch that it is given.
#[async_trait]
pub trait Engine: Send + Sync + 'static {
    /// The name that databases record, such as `sqlite`.
    fn kind(&self) -> &str;

    /// What may be done to its branches. The default suits an engine whose data is all in [`Blocks`].
    fn capabilities(&self) -> Capabilities {
        Capabilities::NONE.with_branch().with_reset()
    }

    /// Says why a database of this kind could not run on this host. It is asked before one is created.
    async fn check(&self) -> Result<()> {
        Ok(())
    }

    /// The major version that a new database gets, which its creator may have asked for. The default has none.
    async fn choose_version(&self, wanted: Option<u32>) -> Result<Option<u32>> {
        wanted.map_or(Ok(None), |_| Err(unsupported(self.kind(), "be given a version")))
    }

    /// Starts on one branch, whose lease is held, and returns once it can serve.
    ///
    /// The future is dropped if `warm_deadline` passes or the lease is lost.
    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>>;

    /// Removes what it keeps elsewhere for a branch that has been deleted.
    ///
    /// It is called until it succeeds, on any host and perhaps more than once. The name may be in use
    /// again by then, under another timeline.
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

    /// The same, with the branch's settings. They have no passwords unless the caller may see their hashes.
    #[doc(hidden)]
    async fn export_with(&self, snapshot: Snapshot, settings: &Settings) -> Result<Export> {
        let _ = settings;
        self.export(snapshot).await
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
    /// counted from its last [`Progress`].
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

    /// Where SQL goes, if it speaks SQL.
    #[doc(hidden)]
    fn sql(self: Arc<Self>) -> Option<Arc<dyn SqlEndpoint>> {
        None
    }

    /// Where connections go, if it has a protocol of its own.
    #[doc(hidden)]
    fn streams(self: Arc<Self>) -> Option<Arc<dyn StreamEndpoint>> {
        None
    }
}

/// What an engine is given to run on one branch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EngineContext {
    /// The branch's names.
    pub target: BranchRef,
    /// Tells it from an earlier or later branch of the same name. A reset does not change it.
    pub id: Id,
    /// What a user has set for it.
    pub settings: BranchSettings,
    /// The size that it is to have.
    pub profile: Profile,
    /// Its present history. A reset, or a delete and a new create, gives the name another.
    pub timeline: TimelineId,
    /// Higher than that of every earlier writer of this timeline.
    pub epoch: Epoch,
    /// The branch's blocks, behind the fence.
    pub blocks: Blocks,
    /// Where to mark requests and transactions, so that the branch stays awake for them.
    pub activity: Activity,
    /// Where to say that a long start or stop is getting on.
    pub progress: Progress,
    pub(crate) store: Store,
}

impl EngineContext {
    /// Stores a change to settings that follow from the branch's data. Once the writer is replaced, this fails.
    #[doc(hidden)]
    pub async fn publish_settings(&self, change: impl Fn(&mut Settings)) -> Result<()> {
        Ok(self.store.publish_settings(&self.target, self.timeline, self.epoch, change).await?)
    }
}

/// A branch's settings. A change shows here at the writer's next heartbeat.
#[derive(Clone, Debug)]
pub struct BranchSettings(pub(crate) watch::Receiver<LeaseStatus>);

impl BranchSettings {
    /// As they are now. They are the defaults once the lease has ended.
    pub fn get(&mut self) -> Arc<Settings> {
        settings_of(&self.0.borrow_and_update())
    }

    /// The same, but it does not count as having seen them.
    pub fn peek(&self) -> Arc<Settings> {
        settings_of(&self.0.borrow())
    }

    /// Waits until they may differ from what [`get`](Self::get) last gave.
    pub async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

fn settings_of(lease: &LeaseStatus) -> Arc<Settings> {
    match lease {
        LeaseStatus::Held { settings, .. } => settings.clone(),
        _ => Arc::default(),
    }
}

/// Renews the deadline of a start or a stop.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<dyn Fn() + Send + Sync>>);

impl Progress {
    /// Calls `on_progress` at each report.
    pub fn new(on_progress: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(on_progress)))
    }

    /// Says that something got done.
    pub fn report(&self) {
        if let Some(on_progress) = &self.0 {
            on_progress();
        }
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Progress")
    }
}

/// What may be done to an engine's branches. Start from [`NONE`](Self::NONE).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// A copy of its blocks is a copy of the database, so it can be branched or be a template.
    pub branch: bool,
    /// It can be taken back to an earlier state of its blocks.
    pub reset: bool,
    /// It has [`Engine::export`].
    pub export: bool,
    /// It enforces read-only access, for a branch and for a token, and the limits in a branch's settings.
    pub limits: bool,
    /// Its import heeds [`Import::locale`].
    pub locale: bool,
}

impl Capabilities {
    /// For an engine that keeps its data elsewhere.
    pub const NONE: Self = Self { branch: false, reset: false, export: false, limits: false, locale: false };

    /// Sets [`branch`](Self::branch).
    #[must_use]
    pub const fn with_branch(self) -> Self {
        Self { branch: true, ..self }
    }

    /// Sets [`reset`](Self::reset).
    #[must_use]
    pub const fn with_reset(self) -> Self {
        Self { reset: true, ..self }
    }

    /// Sets [`export`](Self::export).
    #[must_use]
    pub const fn with_export(self) -> Self {
        Self { export: true, ..self }
    }

    /// Sets [`limits`](Self::limits).
    #[must_use]
    pub const fn with_limits(self) -> Self {
        Self { limits: true, ..self }
    }

    /// Sets [`locale`](Self::locale).
    #[must_use]
    pub const fn with_locale(self) -> Self {
        Self { locale: true, ..self }
    }
}

/// A file, a piece at a time.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;

/// A file to make a database from.
#[non_exhaustive]
pub struct Import {
    /// What errors call it.
    pub name: String,
    /// Its size, if that is known before it is read.
    pub size: Option<u64>,
    /// Its content.
    pub bytes: ByteStream,
    /// For the engine: the name of the database that it makes.
    pub database: String,
    /// For the engine: what [`Engine::choose_version`] gave.
    pub version: Option<u32>,
    /// For the engine: the locale that the creator asked for. An empty database with one is an import of no bytes.
    pub locale: Option<String>,
}

impl Import {
    /// The file `name`, with this content.
    pub fn new(name: impl Into<String>, bytes: ByteStream) -> Self {
        Self { name: name.into(), size: None, bytes, database: String::new(), version: None, locale: None }
    }
}

/// A file made from a branch.
#[non_exhaustive]
pub struct Export {
    /// Its size, if that is known before it is read.
    pub size: Option<u64>,
    /// Its content. After an error it is incomplete.
    pub bytes: ByteStream,
}

impl Export {
    /// A file with this content.
    pub fn new(size: Option<u64>, bytes: ByteStream) -> Self {
        Self { size, bytes }
    }
}

/// The engines that a host can run, by kind.
#[derive(Clone, Default)]
pub struct Engines(Arc<BTreeMap<String, Arc<dyn Engine>>>);

impl Engines {
    /// Adds an engine, in place of any of the same kind.
    #[must_use]
    pub fn with(mut self, engine: Arc<dyn Engine>) -> Self {
        Arc::make_mut(&mut self.0).insert(engine.kind().to_owned(), engine);
        self
    }

    /// The engine of this kind.
    #[doc(hidden)]
    pub fn get(&self, kind: &str) -> Result<&Arc<dyn Engine>> {
        self.0.get(kind).ok_or_else(|| {
            let known = self.0.keys().map(|kind| format!("{kind:?}")).collect::<Vec<_>>();
            let cure = if known.is_empty() {
                "add one to the controller".to_owned()
            } else {
                format!("it has {}", known.join(" and "))
            };
            Error::new(ErrorCode::Unsupported, format!("this host has no engine {kind:?}; {cure}"))
        })
    }
}

impl fmt::Debug for Engines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
