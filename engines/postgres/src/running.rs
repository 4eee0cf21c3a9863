//! One branch, from its start to its stop.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_wire::Result;
use dormouse_wire::streams::StreamEndpoint;
use dormouse_writer::{Blocker, EngineContext, Profile, RunningEngine};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::gate::Gate;
use crate::host::{Host, disk_failed, on_disk, patiently};
use crate::proxy::Proxy;
use crate::server::{ADMIN, Commits, Server};
use crate::stored::{self, Control, Head, PAGE_BYTES, Restored, Saver};
use crate::{standby, template};

/// How often a server that has written much is looked at for a new checkpoint.
const CHECKPOINT_POLL: Duration = Duration::from_millis(500);
/// The wait after a snapshot that failed.
const SNAPSHOT_RETRY: Duration = Duration::from_secs(5);

pub(crate) struct Running {
    host: Arc<Host>,
    context: EngineContext,
    server: Arc<Server>,
    proxy: Proxy,
    saver: Arc<Mutex<Saver>>,
    durable: watch::Receiver<u64>,
    /// Says whether the standby saw the server shut down.
    standby: Shared<BoxFuture<'static, bool>>,
    snapshots: AbortOnDropHandle<()>,
    stopping: CancellationToken,
}

impl Running {
    pub async fn start(host: Arc<Host>, context: EngineContext) -> Result<Self> {
        let EngineContext { blocks, progress, timeline, .. } = &context;
        let known = Head::read(&blocks.snapshot()?).await?;
        let installation = host.installation(known.as_ref().map(|head| head.major)).await?;
        let turn = patiently(progress, host.starts.acquire()).await;
        if known.is_none() {
            stored::stage(blocks, &patiently(progress, template::blocks(&host, &installation)).await?)
                .await?;
        }
        let snapshot = blocks.snapshot()?;
        let head = Head::read(&snapshot).await?.expect("it was there, or has just been staged");
        let Restored { folder, ledger, wal } =
            stored::restore(host.folders().await?, timeline.to_string(), (&snapshot, &head), progress)
                .await?;
        let server = Server::start(
            (&host, &installation),
            folder.clone(),
            Commits::Replicated(&context.profile),
            progress,
        )
        .await?;
        let (server, place) = (Arc::new(server), folder.clone());
        drop((turn, snapshot));

        // Its last checkpoint is at the end of the WAL that it has read, and may lie over a torn record's last page.
        let from = wal.end.min(on_disk(move || Control::read(place.path())).await?.redo());
        if wal.end - from > 3 * PAGE_BYTES {
            // To go on would replace commits that were acknowledged.
            return Err(server
                .process
                .failure("did not replay all its WAL; reset the branch to an earlier point"));
        }
        let (from, wal) = (from - from % PAGE_BYTES, Arc::new(parking_lot::Mutex::new(wal)));
        let ((confirmed, durable), stopping) = (watch::channel(from), CancellationToken::new());
        let standby = {
            let (server, wal, blocks, stopping) =
                (server.clone(), wal.clone(), blocks.clone(), stopping.clone());
            AbortOnDropHandle::new(tokio::spawn(async move {
                let ended = standby::run(&server, from, &wal, &blocks, &confirmed).await;
                if !stopping.is_cancelled() {
                    let cause =
                        ended.as_ref().err().map_or("it was shut down".to_owned(), ToString::to_string);
                    blocks.crash(server.process.failure(&format!("ended ({cause})")));
                }
                ended.is_ok()
            }))
        };
        let (ledger, blocks, timeline) = (Arc::new(ledger), blocks.clone(), timeline.to_string());
        let mut saver = Saver { head, ledger, folder, wal, blocks, timeline, distrust: false };
        name_database(&server, &mut saver, context.target.db.as_str()).await?;

        let gate = Arc::new(Gate::new(server.clone(), durable.clone()));
        let proxy = Proxy::new(context.clone(), server.clone(), gate.clone(), saver.head.database.clone());
        let saver = Arc::new(Mutex::new(saver));
        let snapshots = keep_replay_short(host.clone(), saver.clone(), gate, durable.clone());
        let snapshots = AbortOnDropHandle::new(tokio::spawn(snapshots));
        let standby = standby.map(|ended| ended.unwrap_or(false)).boxed().shared();
        Ok(Self { host, context, server, proxy, saver, durable, standby, snapshots, stopping })
    }

    /// Shuts the server down, stores what has changed, and parks its folder.
    async fn close(&self) -> Result<()> {
        self.context.blocks.check()?;
        self.server.shut_down().await?;
        let (mut saver, folder) = (self.saver.lock().await, self.server.folder.clone());
        let control = on_disk(move || Control::read(folder.path())).await?;
        let has_all_wal = self.standby.clone().await && *self.durable.borrow() > control.checkpoint();
        if !has_all_wal || !control.is_shut_down() {
            return Err(disk_failed(io::Error::other("the server did not shut down cleanly")));
        }
        let name = self.host.env.uuid();
        saver.save(name.clone(), control, None).await?;
        let (ledger, folder) = (std::mem::take(&mut saver.ledger), saver.folder.clone());
        on_disk(move || Arc::unwrap_or_clone(ledger).park(&folder, &name)).await
    }
}

/// A new database, or a copy of another, gets its own name inside too.
async fn name_database(server: &Server, saver: &mut Saver, wanted: &str) -> Result<()> {
    if saver.head.named_for == wanted {
        return Ok(());
    }
    let (mut admin, old) =
        (server.connect(&[("user", ADMIN), ("database", "template1")]).await?, &saver.head.database);
    match admin.query(&format!("ALTER DATABASE \"{old}\" RENAME TO \"{wanted}\"")).await {
        // The name is taken, and the old one stays.
        Err(error) if error.sql_code() == Some("42P04") => {}
        // A crash came between an earlier rename and the head that says so.
        Err(error) if error.sql_code() == Some("3D000") => wanted.clone_into(&mut saver.head.database),
        renamed => renamed.map(|_| wanted.clone_into(&mut saver.head.database))?,
    }
    wanted.clone_into(&mut saver.head.named_for);
    saver.save_head().await.map(drop)
}

/// Takes a snapshot after each checkpoint that has moved far enough. It marks no work, so it keeps nothing awake.
async fn keep_replay_short(
    host: Arc<Host>,
    saver: Arc<Mutex<Saver>>,
    gate: Arc<Gate>,
    mut durable: watch::Receiver<u64>,
) {
    let mut saver = saver.lock().await;
    loop {
        let (due, folder) = (saver.next_due(), saver.folder.clone());
        if durable.wait_for(|durable| *durable >= due).await.is_err() {
            return;
        }
        let saved = match on_disk(move || Control::read(folder.path())).await {
            Ok(control) if control.redo() >= due => saver.save(host.env.uuid(), control, Some(&gate)).await,
            Ok(_) => {
                tokio::time::sleep(CHECKPOINT_POLL).await;
                continue;
            }
            Err(error) => Err(error),
        };
        if let Err(error) = saved {
            tracing::info!(%error, "a snapshot failed, and will be tried again");
            tokio::time::sleep(SNAPSHOT_RETRY).await;
        }
    }
}

#[async_trait]
impl RunningEngine for Running {
    async fn blocker(&self, next: &Profile) -> Option<Blocker> {
        self.proxy.blocker(crate::server::room(&self.host, next)).await
    }

    fn freeze(&self) {
        self.proxy.set_frozen(true);
    }

    fn thaw(&self) {
        self.proxy.set_frozen(false);
    }

    async fn busy_time(&self) -> Option<Duration> {
        self.server.process.cpu_time(self.proxy.backends()).await
    }

    async fn stop(&self) {
        let EngineContext { target, blocks, progress, .. } = &self.context;
        self.stopping.cancel();
        self.proxy.close();
        self.snapshots.abort();
        let stop = async {
            if let Err(error) = self.close().await {
                self.server.kill().await;
                if blocks.check().is_ok() {
                    tracing::warn!(%target, %error, "no snapshot was taken, so the next wake replays the WAL");
                }
            }
            if let Ok(folders) = self.host.folders().await {
                let _ = tokio::task::spawn_blocking(move || folders.sweep()).await;
            }
        };
        patiently(progress, stop).await;
    }

    fn warmth(&self) -> Option<u8> {
        Some(100)
    }

    fn streams(self: Arc<Self>) -> Option<Arc<dyn StreamEndpoint>> {
        Some(Arc::new(self.proxy.clone()))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Others may keep the server for a while yet.
        self.stopping.cancel();
        self.proxy.close();
        self.server.process.signal(rustix::process::Signal::QUIT);
    }
}
