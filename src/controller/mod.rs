//! The handle that a host keeps. Each file beside this has one group of its operations.

mod branches;
mod databases;
mod deleted;
mod instances;
#[cfg(feature = "server")]
mod jobs;
#[cfg(all(feature = "server", feature = "postgres"))]
mod passwords;
mod scaling;
mod supervision;
mod tokens;

use std::fmt;
use std::sync::Arc;

use dormouse_control::{Drainer, Reconciler, Supervisor};
use dormouse_link::Server;
use dormouse_store::{Store, StoreExt};

use crate::Result;
use crate::storage::Storage;

/// Runs the databases of one store. Clones are cheap, and share everything.
///
/// It holds nothing that the store does not, so a new one carries on where a killed one left off.
/// Call [`shutdown`](Self::shutdown) before the process exits; otherwise the next wake of each branch that
/// was awake has a log to read, and other hosts wait for its lease.
#[derive(Clone)]
pub struct Controller(Arc<Inner>);

struct Inner {
    storage: Storage,
    supervisor: Supervisor,
    reconciler: Reconciler,
    drainer: Drainer,
    /// Offers the writers in this process to other replicas and to gateways.
    server: Option<Server>,
}

impl Controller {
    pub(crate) fn new(
        mut storage: Storage,
        supervisor: Supervisor,
        reconciler: Reconciler,
        drainer: Drainer,
        server: Option<Server>,
    ) -> Self {
        storage.writers = Some(Arc::new(supervisor.clone()));
        Self(Arc::new(Inner { storage, supervisor, reconciler, drainer, server }))
    }

    /// This replica's UUID, which is fresh at each start. The leases of writers in its process carry it.
    pub fn id(&self) -> &str {
        self.store().leases().holder()
    }

    /// Whether it has reconciled once since its start, or has found that another replica does. It is false
    /// once a shutdown has begun, and while its tree has [ended](Self::ended).
    pub fn is_ready(&self) -> bool {
        self.supervisor().is_running() && self.0.reconciler.is_ready()
    }

    /// The [`id`](Self::id) of the replica that repairs and sweeps the store. None between two of them.
    pub async fn reconciler(&self) -> Result<Option<String>> {
        self.0.reconciler.leader().await
    }

    /// The actors underneath.
    pub fn supervisor(&self) -> &Supervisor {
        &self.0.supervisor
    }

    /// Refuses further starts, gives open transactions until `drain_deadline`, and stops every writer in this
    /// process. Workers and other replicas' writers run on, and another replica becomes the reconciler.
    ///
    /// Commits in flight are settled, logs are flushed and leases are released. If the store does not take one of those,
    /// the shutdown still ends, and its error says which. No acknowledged commit is lost by that.
    pub async fn shutdown(&self) -> Result<()> {
        let (resigned, (), stopped) = futures::join!(
            self.0.reconciler.shutdown(),
            self.0.drainer.shutdown(),
            self.supervisor().shutdown()
        );
        if let Some(server) = &self.0.server {
            server.close().await;
        }
        stopped.and(resigned)
    }

    pub(crate) fn storage(&self) -> &Storage {
        &self.0.storage
    }

    fn store(&self) -> &Store {
        &self.0.storage.store
    }
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Controller").field("id", &self.id()).finish_non_exhaustive()
    }
}
