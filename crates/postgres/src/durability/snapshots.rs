//! Snapshots of a running server: to keep replay short, and for a copy that needs its unlogged tables.

use std::sync::Arc;
use std::time::Duration;

use dormouse_core::Result;
use tokio::sync::Mutex;

use crate::durability::durable_wal::DurableWal;
use crate::durability::unlogged;
use crate::fill::Fill;
use crate::machine::Machine;
use crate::server::Server;
use crate::storage::{Control, SnapshotWriter};

/// How often a server that has written much is looked at for a new checkpoint.
const CHECKPOINT_POLL: Duration = Duration::from_millis(500);
/// The wait after a snapshot that failed.
const RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Snapshots {
    pub machine: Arc<Machine>,
    pub server: Arc<Server>,
    pub fill: Fill,
    pub wal: DurableWal,
    pub snapshot_writer: Mutex<SnapshotWriter>,
}

impl Snapshots {
    /// Takes a snapshot after each checkpoint that has moved far enough. It marks no work, so it keeps nothing awake.
    pub async fn keep_replay_short(self: Arc<Self>) {
        let mut durable = self.wal.end();
        loop {
            let due = self.snapshot_writer.lock().await.next_due();
            if durable.wait_for(|durable| *durable >= due).await.is_err() {
                return;
            }
            match self.take_if_due().await {
                Ok(true) => {}
                Ok(false) => tokio::time::sleep(CHECKPOINT_POLL).await,
                Err(error) => {
                    tracing::info!(%error, "a snapshot failed, and will be tried again");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    async fn take_if_due(&self) -> Result<bool> {
        let mut snapshot_writer = self.snapshot_writer.lock().await;
        let control = self.control().await?;
        if control.redo() < snapshot_writer.next_due() {
            return Ok(false);
        }
        snapshot_writer.save(self.machine.env.uuid(), control, Some(&self.wal)).await?;
        Ok(true)
    }

    /// Has the server write its pages, and stores them.
    pub async fn take_now(&self) -> Result<()> {
        let _haste = self.wal.haste.demand();
        let mut snapshot_writer = self.snapshot_writer.lock().await;
        self.server.admin().await?.query("CHECKPOINT").await?;
        snapshot_writer.save(self.machine.env.uuid(), self.control().await?, Some(&self.wal)).await
    }

    /// Stores the unlogged tables. For as long as `copy` then runs, the branch's head has all their rows.
    pub async fn with_unlogged_tables(&self, copy: impl Future<Output = ()>) -> Result<()> {
        let _haste = self.wal.haste.demand();
        let mut snapshot_writer = self.snapshot_writer.lock().await;
        let locks = unlogged::lock(&self.server).await?;
        snapshot_writer.save(self.machine.env.uuid(), self.control().await?, Some(&self.wal)).await?;

        // Only the stored head has the list. If this future is dropped, no later snapshot may repeat it.
        snapshot_writer.head.whole_unlogged.clone_from(&locks.init_forks);
        let listed = snapshot_writer.head.clone();
        snapshot_writer.head.whole_unlogged.clear();
        let lsn = snapshot_writer.stage_head(&listed).await?;
        let stored = snapshot_writer.stager.blocks().durable(lsn).await;
        if stored.is_ok() {
            copy.await;
        }
        // The head without the list is staged before the locks go, so that it precedes the WAL of any later write.
        snapshot_writer.stage_head(&snapshot_writer.head).await?;
        drop(locks);
        stored
    }

    pub async fn control(&self) -> Result<Control> {
        Control::of(&self.server.folder).await
    }
}
