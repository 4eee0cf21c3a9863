//! What a start gives.

use std::sync::Arc;

use dormouse_control::{HeldInstanceExt, Supervisor};
#[cfg(feature = "sqlite")]
use dormouse_sqlite::SqliteExt;

use crate::engine::RunningEngine;
use crate::{BranchRef, Epoch, ErrorCode, Result, WakeTiming};

/// A branch that is awake. It does not idle until this and its clones are dropped, and that outlasts any one writer: after a
/// handoff, a crash or a lost lease, the handle holds the next writer from when that starts. Only a stop ends its hold.
#[derive(Clone)]
pub struct InstanceHandle {
    instance: dormouse_control::HeldInstance,
    supervisor: Supervisor,
    #[cfg(feature = "sqlite")]
    sqlite: std::sync::OnceLock<crate::sqlite::Sqlite>,
}

impl InstanceHandle {
    pub(crate) fn new(instance: dormouse_control::HeldInstance, supervisor: &Supervisor) -> Self {
        Self {
            instance,
            supervisor: supervisor.clone(),
            #[cfg(feature = "sqlite")]
            sqlite: std::sync::OnceLock::new(),
        }
    }

    #[cfg(feature = "server")]
    pub(crate) fn takes_sql(&self) -> bool {
        self.instance.clone().into_route().is_ok()
    }

    /// The branch.
    pub fn target(&self) -> &BranchRef {
        self.instance.target()
    }

    /// The epoch of the writer that this start found.
    pub fn epoch(&self) -> Epoch {
        self.instance.epoch()
    }

    /// Where other replicas and gateways reach that writer, if they can. It is the same on every replica.
    pub fn endpoint(&self) -> Option<&str> {
        self.instance.endpoint()
    }

    /// False for the one start that caused the wake; true for those that joined it or found the branch awake.
    pub fn coalesced(&self) -> bool {
        self.instance.coalesced()
    }

    /// Where the time of this start went. The phases add up to what it waited.
    pub fn timing(&self) -> WakeTiming {
        self.instance.timing()
    }

    /// The running engine as its own type, if it is of that type and in this process.
    ///
    /// It belongs to one writer. If that is stopped or fenced it refuses further work; start the branch again.
    pub fn engine<E: RunningEngine>(&self) -> Result<Arc<E>> {
        self.instance.engine()
    }

    /// Gives a message to the branch's [engine](RunningEngine::call), in this process or another.
    ///
    /// After a stop or a lost lease it wakes the branch again. A message whose writer was lost meanwhile is
    /// [`OutcomeUnknown`](ErrorCode::OutcomeUnknown), and is not sent twice.
    pub async fn call(&self, message: &[u8]) -> Result<Vec<u8>> {
        /// How many writers that have stopped one message may meet.
        const ATTEMPTS: usize = 8;
        // A writer that is frozen for a handoff is given no more.
        let first = if self.instance.is_open() {
            &self.instance
        } else {
            &self.supervisor.start(self.target()).await?
        };
        let mut answer = first.call(message.to_vec()).await;
        for _ in 1..ATTEMPTS {
            if !answer.as_ref().is_err_and(|error| error.code() == ErrorCode::Stopped) {
                break;
            }
            answer = self.supervisor.start(self.target()).await?.call(message.to_vec()).await;
        }
        answer
    }

    /// A client for a SQLite branch. It outlives any one writer: after a stop or a lost lease, its next
    /// statement wakes the branch again.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(&self) -> &crate::sqlite::Sqlite {
        self.sqlite.get_or_init(|| {
            crate::sqlite::Sqlite::new(Arc::new(self.supervisor.clone()), self.target().clone())
        })
    }
}

impl std::fmt::Debug for InstanceHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.instance.fmt(f)
    }
}
