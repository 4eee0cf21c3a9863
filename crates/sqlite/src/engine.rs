//! The engine, as a writer sees it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::Result;
use dormouse_core::sql::SqlEndpoint;
use dormouse_store::{ImporterExt, Settings};
use dormouse_writer::{
    Blocker, Capabilities, Engine, EngineContext, EngineContextExt, Export, Import, Importer, Profile,
    RunningEngine, Snapshot,
};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::branch::Branch;
use crate::connection::meter::Accounts;
use crate::connection::setup::Setup;
use crate::session::{Endpoint, PauseLimits};
use crate::threads::{Queues, Threads};
use crate::transfer::ImportContext;
use crate::vfs::{Access, layout};
use crate::{Limits, raw_connection, transfer};

/// How many imports load or check their file at once. The rest wait.
const MAX_IMPORTS: usize = 4;

/// Real SQLite, with its pages in the store. One value serves every branch.
pub struct SqliteEngine {
    limits: Arc<Limits>,
    queues: Arc<Queues>,
    /// How many reads may wait for their clients.
    pauses: Arc<Semaphore>,
    imports: Semaphore,
    setup: Setup,
}

impl SqliteEngine {
    /// The name that its databases record.
    pub const KIND: &str = "sqlite";

    /// An engine with the default [`Limits`].
    pub fn new() -> Self {
        Self::limited(Limits::default())
    }

    /// The same engine with other limits.
    #[must_use]
    pub fn with_limits(self, limits: Limits) -> Self {
        Self { setup: self.setup, ..Self::limited(limits) }
    }

    /// The same engine, which also runs `setup` on each connection that it opens. Register functions and collations there.
    ///
    /// Every client gets them, and so does an import, whose schema may need them. `setup` may run no SQL, and its
    /// error fails the statement that needed the connection. Give workers the same engine as their controller.
    ///
    /// ```
    /// # use dormouse_sqlite::SqliteEngine;
    /// let engine = SqliteEngine::new().on_connection(|db| db.create_collation("length", |a, b| a.len().cmp(&b.len())));
    /// ```
    #[must_use]
    pub fn on_connection(
        mut self,
        setup: impl Fn(&rusqlite::Connection) -> rusqlite::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.setup.add(Arc::new(setup));
        self
    }

    fn limited(limits: Limits) -> Self {
        Self {
            queues: Queues::new(&limits),
            pauses: pauses(limits.max_threads),
            imports: Semaphore::new(MAX_IMPORTS),
            setup: Setup::default(),
            limits: Arc::new(limits),
        }
    }

    /// Its limits.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }
}

/// Slow clients may keep a quarter of the threads.
fn pauses(threads: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new((threads / 4).min(Semaphore::MAX_PERMITS)))
}

impl Default for SqliteEngine {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SqliteEngine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqliteEngine").field("limits", &self.limits).finish_non_exhaustive()
    }
}

#[async_trait]
impl Engine for SqliteEngine {
    fn kind(&self) -> &str {
        Self::KIND
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::NONE.with_branch().with_reset().with_export().with_limits()
    }

    async fn start(&self, context: EngineContext) -> Result<Arc<dyn RunningEngine>> {
        // The first query needs this block anyway, and a database that cannot be read should not start.
        context.blocks.set_size(layout::read_length(&context.blocks.snapshot()?).await?);
        let threads =
            Threads::new(self.queues.clone(), context.target.clone(), context.env().may_be_paused());
        let limits = context.profile.sqlite_cache.map_or(self.limits.clone(), |bytes| {
            Arc::new(Limits { cache_bytes: bytes.try_into().unwrap_or(usize::MAX), ..(*self.limits).clone() })
        });
        let branch = Arc::new(Branch::new(context, limits, self.setup.clone(), threads));
        let pauses =
            PauseLimits { branch: pauses(self.limits.max_threads_per_branch), engine: self.pauses.clone() };
        Ok(Arc::new(RunningSqlite { endpoint: Arc::new(Endpoint::new(branch.clone(), pauses)), branch }))
    }

    async fn import(&self, file: Import, blocks: &mut Importer) -> Result<()> {
        let threads = Threads::new(self.queues.clone(), blocks.target().clone(), false);
        let accounts = Accounts { memory: blocks.memory(), temp_space: blocks.temp_space() };
        let cancel = CancellationToken::new();
        let _interrupt_on_drop = cancel.clone().drop_guard();
        let import =
            ImportContext { limits: self.limits.clone(), setup: self.setup.clone(), accounts, cancel };
        transfer::import(file, blocks, import, &threads, &self.imports).await
    }

    async fn export(&self, snapshot: Snapshot) -> Result<Export> {
        transfer::export(snapshot).await
    }

    async fn export_schema(&self, snapshot: Snapshot, _: &Settings) -> Result<Export> {
        transfer::export_schema(snapshot, self.setup.clone()).await
    }

    async fn size(&self, snapshot: &Snapshot) -> Result<Option<u64>> {
        layout::read_length(snapshot).await.map(Some)
    }
}

/// SQLite, running on one branch in this process.
pub struct RunningSqlite {
    branch: Arc<Branch>,
    endpoint: Arc<Endpoint>,
}

impl RunningSqlite {
    /// Runs `work` with a connection on a blocking thread, and returns once all that it committed or read is
    /// durable.
    ///
    /// It has the branch's write lock throughout, and no time limit. A transaction that it leaves open is
    /// rolled back, and is an error. What it commits is not durable until this returns, so `work` itself
    /// should tell nobody. Dropping the future interrupts its statements; what it has committed stays.
    ///
    /// Pragmas and temporary tables end with the call. Functions and hooks may or may not be there in a
    /// later call, and never reach a session.
    pub async fn with_connection<T, F>(&self, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut rusqlite::Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        raw_connection::run(&self.branch, Access::Locked, work).await
    }

    /// As [`with_connection`](Self::with_connection), but writes are refused. It takes no lock, so it runs
    /// beside writers and other readers.
    pub async fn with_read_connection<T, F>(&self, work: F) -> Result<T>
    where
        T: Send + 'static,
        F: FnOnce(&mut rusqlite::Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        raw_connection::run(&self.branch, Access::ReadOnly, work).await
    }
}

#[async_trait]
impl RunningEngine for RunningSqlite {
    async fn blocker(&self, _: &Profile) -> Option<Blocker> {
        self.endpoint.blocker()
    }

    async fn busy_time(&self) -> Option<Duration> {
        Some(self.branch.threads.busy_time())
    }

    async fn stop(&self) {
        self.branch.stopping.cancel();
        self.endpoint.close_all();
        self.branch.pool.close().await;
    }

    fn sql(self: Arc<Self>) -> Option<Arc<dyn SqlEndpoint>> {
        Some(self.endpoint.clone())
    }
}

impl fmt::Debug for RunningSqlite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RunningSqlite").field("target", &self.branch.target).finish_non_exhaustive()
    }
}
