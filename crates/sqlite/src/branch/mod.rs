//! What all the users of one running branch share.
//!
//! | module | job |
//! |---|---|
//! | `write_lock` | lets one transaction write at a time |
//! | `threads` | bounds the blocking threads that run SQLite |
//! | `paused_clock` | takes their place in a test whose clock is paused |

pub(crate) mod paused_clock;
pub(crate) mod threads;
pub(crate) mod write_lock;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dormouse_core::{BranchRef, Error, ErrorCode, Result, format_duration};
use dormouse_writer::{Activity, Blocks, BranchSettings, EngineContext, Hold};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::threads::Threads;
use self::write_lock::WriteLock;
use crate::Limits;
use crate::connection::guard::cancelled;
use crate::connection::pool::Pool;
use crate::connection::setup::Setup;
use crate::vfs::Volume;

pub(crate) struct Branch {
    pub target: BranchRef,
    pub blocks: Blocks,
    pub limits: Arc<Limits>,
    pub settings: BranchSettings,
    pub lock: Arc<WriteLock>,
    pub pool: Arc<Pool>,
    pub threads: Threads,
    /// Cancelled by the stop. Each request has a child of it.
    pub stopping: CancellationToken,
    activity: Activity,
}

impl Branch {
    pub fn new(context: EngineContext, limits: Arc<Limits>, setup: Setup, threads: Threads) -> Self {
        let volume = Arc::new(Volume {
            blocks: context.blocks.clone(),
            target: context.target.clone(),
            settings: context.settings.clone(),
            runtime: Handle::current(),
            max_transaction_bytes: limits.max_transaction_bytes,
            schema_stamp: AtomicU64::new(0),
        });
        Self {
            target: context.target,
            blocks: context.blocks,
            pool: Pool::new(volume, limits.clone(), setup),
            limits,
            settings: context.settings,
            lock: Arc::default(),
            threads,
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

    pub fn statement_timeout(&self) -> std::time::Duration {
        let own = self.settings.peek().tuning.statement_timeout_ms;
        own.map_or(self.limits.statement_timeout, std::time::Duration::from_millis)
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
