//! What all the users of one running branch share. `write_lock` lets one transaction write at a time.

pub(crate) mod write_lock;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dormouse_core::{BranchRef, Error, ErrorCode, Result, format_duration};
use dormouse_writer::{Activity, Blocks, BranchSettings, EngineContext, EngineContextExt, Hold};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::write_lock::WriteLock;
use crate::Limits;
use crate::connection::guard::cancelled;
use crate::connection::meter::Accounts;
use crate::connection::pool::Pool;
use crate::connection::setup::Setup;
use crate::connection::timeout::Timeout;
use crate::threads::Threads;
use crate::vfs::Volume;
use dormouse_core::budget::{Account, Priority};

pub(crate) struct Branch {
    pub target: BranchRef,
    pub blocks: Blocks,
    pub limits: Arc<Limits>,
    pub settings: BranchSettings,
    pub lock: Arc<WriteLock>,
    pub pool: Arc<Pool>,
    pub threads: Threads,
    pub memory: Account,
    /// Held by the one statement that runs again after a lack of memory. The others wait in line for it.
    pub memory_line: Arc<tokio::sync::Mutex<()>>,
    /// Cancelled by the stop. Each request has a child of it.
    pub stopping: CancellationToken,
    activity: Activity,
}

impl Branch {
    pub fn new(context: EngineContext, limits: Arc<Limits>, setup: Setup, threads: Threads) -> Self {
        let memory = context.memory().clone();
        let temp_space = context.env().temp_space().account(&context.target, 0, Priority::Normal);
        let volume = Arc::new(Volume {
            blocks: context.blocks.clone(),
            target: context.target.clone(),
            settings: context.settings.clone(),
            runtime: Handle::current(),
            max_transaction_bytes: limits.max_transaction_bytes as u64,
            accounts: Accounts { memory: memory.clone(), temp_space },
            schema_stamp: AtomicU64::new(0),
            longest: AtomicU64::new(0),
        });
        volume.size_temp_space(0, 0);
        Self {
            target: context.target,
            blocks: context.blocks,
            pool: Pool::new(volume, limits.clone(), setup),
            limits,
            settings: context.settings,
            lock: Arc::default(),
            threads,
            memory,
            memory_line: Arc::default(),
            stopping: CancellationToken::new(),
            activity: context.activity,
        }
    }

    /// Lets a request begin. Nothing has run, so every refusal is [`ErrorCode::Stopped`].
    pub fn admit(&self) -> Result<Hold> {
        self.blocks
            .check()
            .map_err(|cause| Error::new(ErrorCode::Stopped, cause.message()).with_source(cause))?;
        self.activity.work()
    }

    /// Why the branch takes no writes, if it does not.
    pub fn refusal(&self) -> Option<Error> {
        crate::error::read_only(&self.target, &self.settings.peek().tuning)
    }

    /// The time of a statement that begins now. A limit of the branch's own is exact.
    pub fn statement_timeout(&self, has_write_lock: bool) -> Timeout {
        match self.settings.peek().tuning.statement_timeout_ms {
            Some(own) => Timeout::fixed(std::time::Duration::from_millis(own)),
            None if has_write_lock => Timeout::growing(self.limits.statement_timeout),
            None => Timeout::fixed(self.limits.statement_timeout),
        }
    }

    /// Waits for `acquire`, which takes the write lock, for at most [`Limits::lock_wait`].
    pub async fn wait_for_lock<T>(
        &self,
        cancel: &CancellationToken,
        acquire: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.limits.lock_wait;
        let waited =
            cancel.run_until_cancelled(tokio::time::timeout(limit, acquire)).await.ok_or_else(cancelled)?;
        waited.map_err(|_| {
            let target = &self.target;
            let limit = format_duration(limit);
            let message = format!(
                "database is locked: others kept the write lock of {target} for {limit}; keep transactions short, \
                 and try again"
            );
            Error::sql("SQLITE_BUSY", message)
        })?
    }
}
