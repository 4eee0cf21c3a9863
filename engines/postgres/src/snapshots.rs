//! Snapshots of a running server: to keep replay short, and for a copy that needs its unlogged tables.

use std::sync::Arc;
use std::time::Duration;

use dormouse_wire::Result;
use tokio::sync::Mutex;

use crate::durable_wal::DurableWal;
use crate::host::{Host, on_disk};
use crate::server::Server;
use crate::stored::{Control, Saver};
use crate::unlogged;

/// How often a server that has written much is looked at for a new checkpoint.
const CHECKPOINT_POLL: Duration = Duration::from_millis(500);
/// The wait after a snapshot that failed.
const RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Snapshots {
    pub host: Arc<Host>,
    pub server: Arc<Server>,
    pub wal: DurableWal,
    pub saver: Mutex<Saver>,
}

impl Snapshots {
    /// Takes one after each checkpoint that has moved far enough. It marks no work, so it keeps nothing awake.
    pub async fn keep_replay_short(self: Arc<Self>) {
        let mut durable = self.wal.end();
        loop {
            let due = self.saver.lock().await.next_due();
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
        let mut saver = self.saver.lock().await;
        let control = self.control().await?;
        if control.redo() < saver.next_due() {
            return Ok(false);
        }
        saver.save(self.host.env.uuid(), control, Some(&self.wal)).await.map(|()| true)
    }

    /// Stores the unlogged tables. For as long as `copy` then runs, the branch's head has all their rows.
    pub async fn with_unlogged_tables(&self, copy: impl Future<Output = ()>) -> Result<()> {
        let mut saver = self.saver.lock().await;
        let locks = unlogged::lock(&self.server).await?;
        saver.save(self.host.env.uuid(), self.control().await?, Some(&self.wal)).await?;

        // Only the stored head has the list. If this future is dropped, no later snapshot may repeat it.
        saver.head.whole_unlogged.clone_from(&locks.init_forks);
        let listed = saver.head.clone();
        saver.head.whole_unlogged.clear();
        let stored = saver.blocks.durable(saver.stage_head(&listed).await?).await;
        if stored.is_ok() {
            copy.await;
        }
        // Before the locks go, so that it precedes the WAL of any later write.
        saver.stage_head(&saver.head).await?;
        drop(locks);
        stored
    }

    pub async fn control(&self) -> Result<Control> {
        let folder = self.server.folder.clone();
        on_disk(move || Control::read(folder.path())).await
    }
}
