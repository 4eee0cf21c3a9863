//! The handle that a host keeps. Each file beside this has one group of its operations.

mod branches;
mod databases;
mod instances;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dormouse_control::Supervisor;
use dormouse_store::Store;
use dormouse_writer::{Capabilities, Engines, Timing};

use crate::sweeper::{Host, Sweeper};
use crate::{Error, ErrorCode, Result};

/// Runs the databases of one store. Clones are cheap, and share everything.
///
/// It holds nothing that the store does not, so a new one carries on where a killed one left off.
/// Call [`shutdown`](Self::shutdown) before the process exits; otherwise the next wake of each branch that
/// was awake has a log to read, and other hosts wait for its lease.
#[derive(Clone)]
pub struct Controller(Arc<Inner>);

struct Inner {
    store: Store,
    host: Arc<Host>,
    default_engine: Option<String>,
    timing: Timing,
    sweeper: Sweeper,
}

impl Controller {
    pub(crate) fn new(
        store: Store,
        supervisor: Supervisor,
        engines: Engines,
        default_engine: Option<String>,
        timing: Timing,
        sweep_interval: Duration,
    ) -> Self {
        let host = Arc::new(Host { supervisor, engines });
        let sweeper = Sweeper::spawn(store.clone(), host.clone(), sweep_interval);
        Self(Arc::new(Inner { store, host, default_engine, timing, sweeper }))
    }

    /// This controller's UUID, which its leases carry as their holder.
    pub fn id(&self) -> &str {
        self.0.store.holder()
    }

    /// The actors underneath.
    pub fn supervisor(&self) -> &Supervisor {
        &self.0.host.supervisor
    }

    /// Refuses further starts, gives open transactions until `drain_deadline`, and stops every branch.
    ///
    /// Commits in flight are settled and leases are released, as far as the store allows.
    pub async fn shutdown(&self) -> Result<()> {
        self.0.sweeper.stop();
        self.supervisor().shutdown().await;
        Ok(())
    }

    /// Refuses `action` unless the engine `kind` is known and is `able` to do it.
    fn require(&self, kind: &str, action: &str, able: fn(Capabilities) -> bool) -> Result<()> {
        if able(self.0.host.engines.get(kind)?.capabilities()) {
            return Ok(());
        }
        Err(Error::new(
            ErrorCode::Unsupported,
            format!("databases of the engine {kind:?} cannot be {action}"),
        ))
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller").field("id", &self.id()).finish_non_exhaustive()
    }
}
