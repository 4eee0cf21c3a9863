//! A handle on a writer that can serve.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::sql::SqlEndpoint;
use dormouse_core::streams::StreamEndpoint;
use dormouse_core::{BranchRef, Epoch, Error, ErrorCode, Lsn, Result, Timestamp};
use dormouse_link::ControlRequest;
use dormouse_store::TimelineId;
use dormouse_writer::{Drain, Hold, Report, RunningEngine, watch};

use crate::status::{LaunchTimes, LeaseInfo};

/// A writer that can serve, wherever it runs.
///
/// A host's own [`Launcher`](crate::Launcher) passes on the handles of a launcher that it wraps. It cannot implement this
/// trait.
pub trait WriterHandle: WriterControl {
    /// What is fixed for the writer's life.
    fn info(&self) -> &WriterInfo;
}

/// How a supervisor drives a writer. Only its `async` methods may wait. The `dormouse` crate does not export it.
#[async_trait]
pub trait WriterControl: Send + Sync + 'static {
    /// What it is known to be doing now.
    fn observe(&self) -> Observed;

    /// Brings what is [observed](Self::observe) up to date, for a writer in another process.
    async fn refresh(&self) {}

    /// The size of its database, and when that was last used. None unless it is in this process.
    fn size_and_last_use(&self) -> Option<(Option<u64>, Option<Timestamp>)> {
        None
    }

    /// Its reports. The last says that it has ended.
    fn reports(&self) -> watch::Receiver<Report>;

    /// Counts the [holds](Self::hold) that were taken here, also after it has ended.
    fn local_holds(&self) -> watch::Receiver<Report> {
        self.reports()
    }

    /// Keeps it awake, unless it is frozen or has begun to stop.
    fn hold(&self) -> Option<Hold>;

    /// Asks it to stop. Its reports say what came of that.
    fn drain(&self, drain: Drain);

    /// Asks it to cancel its stop. Its reports say what came of that.
    fn resume(&self);

    /// Ends it with no drain. Commits in flight fail with `cause`.
    fn kill(&self, cause: Error);

    /// Its supervisor is shutting down. A writer that can outlive that is left running, and its handle reports
    /// an end once this process's requests and transactions are done. Any other is stopped.
    fn leave(&self) {
        self.drain(Drain::Force);
    }

    /// Its engine, if that is in this process.
    fn engine(&self) -> Option<Arc<dyn RunningEngine>>;

    /// Gives a message to its [engine](RunningEngine::call).
    async fn call(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        let refusal = || Error::new(ErrorCode::Unsupported, "this launcher's writers take no calls");
        self.engine().ok_or_else(refusal)?.call(message).await
    }

    /// Where SQL goes, if its engine speaks SQL.
    fn sql(&self) -> Option<Arc<dyn SqlEndpoint>>;

    /// Where connections go, if its engine has a protocol of its own.
    fn streams(&self) -> Option<Arc<dyn StreamEndpoint>> {
        self.engine()?.streams()
    }

    /// Has it carry out a request. Its reports then show what came of that.
    async fn perform(&self, request: ControlRequest) -> Result<()>;

    /// Withdraws the [intent](ControlRequest::Intend) that goes by this number.
    fn withdraw(&self, number: u64);

    /// Its engine's [busy time](RunningEngine::busy_time).
    async fn busy_time(&self) -> Option<Duration> {
        self.engine()?.busy_time().await
    }
}

/// What is fixed for a writer's life.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WriterInfo {
    /// Its branch.
    pub target: BranchRef,
    /// The history that it extends.
    pub timeline: TimelineId,
    /// Its epoch.
    pub epoch: Epoch,
    /// Where other processes reach it, if they can.
    pub endpoint: Option<String>,
    /// How long its process and its engine took to start.
    pub process_start: Duration,
    /// How long its record, its lease and its first layers took.
    pub cache_warm: Duration,
}

impl WriterInfo {
    pub(crate) fn launch_times(&self) -> LaunchTimes {
        LaunchTimes { process_start: self.process_start, cache_warm: self.cache_warm }
    }
}

/// What a writer is known to be doing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observed {
    /// Its last durable commit.
    pub head_lsn: Lsn,
    /// Its lease, while it has one.
    pub lease: Option<LeaseInfo>,
    /// How much of what it will need is cached, from 0 to 100.
    pub cache_warm_pct: u8,
    /// How many holds by clients keep it awake.
    pub holds: usize,
    /// How many requests and transactions it has under way.
    pub work: usize,
}
