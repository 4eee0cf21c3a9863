//! Comparing what the store says is awake with what runs.

use dormouse_link::Role;
use dormouse_store::{AwakeMark, Purpose, Result, Store, StoreExt};
use futures::{StreamExt, stream};

use super::ReconcilerOptions;
use super::orphans::Orphans;
use crate::launcher::{RemoteWriter, Worker};
use crate::supervisor::Supervisor;

/// How many branches are repaired at at once.
const AT_ONCE: usize = 32;

/// What one term of a leader has seen.
pub(super) struct Repairs<'a> {
    supervisor: &'a Supervisor,
    store: &'a Store,
    marks: Orphans<AwakeMark>,
    workers: Orphans<Worker>,
}

impl<'a> Repairs<'a> {
    pub fn new(supervisor: &'a Supervisor, options: &ReconcilerOptions) -> Self {
        let ReconcilerOptions { orphan_grace, interval, .. } = *options;
        Self {
            supervisor,
            store: &supervisor.context().options.store,
            marks: Orphans::new(orphan_grace, interval),
            workers: Orphans::new(orphan_grace, interval),
        }
    }

    /// One listing, and one read for each awake branch that this replica does not watch. A branch that fails
    /// holds up no other.
    pub async fn pass(&self) -> Result<()> {
        let warn = async |repaired: Result<()>| {
            if let Err(error) = repaired {
                tracing::warn!(%error, "a repair failed, and will be tried again");
            }
        };
        let marks = stream::iter(self.store.cluster().marks().await?);
        marks.map(|mark| self.repair_mark(mark)).buffered(AT_ONCE).for_each(warn).await;
        let workers = stream::iter(self.supervisor.context().options.launcher.workers().await?);
        workers.map(|worker| self.repair_worker(worker)).buffered(AT_ONCE).for_each(warn).await;
        self.marks.forget_unseen();
        self.workers.forget_unseen();
        Ok(())
    }

    /// Adopts a writer that nobody watches, and clears up after one that is gone.
    async fn repair_mark(&self, mark: AwakeMark) -> Result<()> {
        let target = mark.target();
        if self.supervisor.context().writer(target).is_some() {
            self.marks.clear(&mark);
            return Ok(());
        }
        let branch = self.store.records().branch(target).await?;
        let held = match &branch {
            Some(branch) => self.store.leases().conflict(branch, Purpose::Compact).await?,
            None => None,
        };
        let Some(held) = held else {
            return if self.marks.is_orphan(mark.clone()) {
                self.store.cluster().remove_stale_mark(&mark, branch).await
            } else {
                Ok(())
            };
        };
        self.marks.clear(&mark);
        let Some((peers, endpoint)) = self.supervisor.context().peers.as_ref().zip(held.endpoint) else {
            return Ok(());
        };
        // One that cannot be reached stops by itself once it is idle.
        if peers.connect(target, &endpoint, Role::Client).await.is_ok_and(|it| !it.status().supervised)
            && let Ok(remote) = peers.connect(target, &endpoint, Role::Supervisor).await
        {
            tracing::info!(%target, "adopted a writer that no controller watched");
            self.supervisor.adopt(RemoteWriter::found(remote)).await?;
        }
        Ok(())
    }

    /// Ends a worker that the branch's record does not name. One that runs finds that out at its next
    /// heartbeat and exits, so this one is hung or frozen.
    async fn repair_worker(&self, worker: Worker) -> Result<()> {
        let watched_lease =
            self.supervisor.context().writer(&worker.target).and_then(|writer| writer.observe().lease);
        let is_named = watched_lease.is_some_and(|lease| lease.holder == worker.holder)
            || self.is_named_in_store(&worker).await?;
        if is_named {
            self.workers.clear(&worker);
        } else if self.workers.is_orphan(worker.clone()) {
            tracing::warn!(target = %worker.target, "ending a worker that holds no lease");
            self.supervisor.context().options.launcher.remove(&worker).await;
        }
        Ok(())
    }

    async fn is_named_in_store(&self, worker: &Worker) -> Result<bool> {
        let Some(branch) = self.store.records().branch(&worker.target).await? else { return Ok(false) };
        Ok(self.store.leases().live_writer(&branch).await?.is_some_and(|lease| lease.holder == worker.holder))
    }
}
