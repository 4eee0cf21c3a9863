//! One branch, from its start to its stop.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dormouse_wire::Result;
use dormouse_wire::streams::StreamEndpoint;
use dormouse_writer::{Blocker, EngineContext, Profile, RunningEngine};
use futures::FutureExt;
use futures::future::{self, BoxFuture, Shared};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::durable_wal::DurableWal;
use crate::host::{Host, disk_failed, on_disk, patiently};
use crate::preparation::{Origin, prepare};
use crate::proxy::Proxy;
use crate::publisher::Publisher;
use crate::server::{Commits, Server};
use crate::snapshots::Snapshots;
use crate::stored::{self, Control, Head, PAGE_BYTES, Restored, Saver};
use crate::{standby, template, unlogged};

pub(crate) struct Running {
    host: Arc<Host>,
    context: EngineContext,
    server: Arc<Server>,
    proxy: Proxy,
    publisher: Arc<Publisher>,
    snapshots: Arc<Snapshots>,
    /// Says whether the standby saw the server shut down.
    standby: Shared<BoxFuture<'static, bool>>,
    upkeep: AbortOnDropHandle<((), ())>,
    stopping: CancellationToken,
}

impl Running {
    pub async fn start(host: Arc<Host>, context: EngineContext) -> Result<Self> {
        let EngineContext { blocks, progress, timeline, .. } = &context;
        let known = Head::read(&blocks.snapshot()?).await?;
        let major = known.as_ref().map(|head| head.major).or(context.settings.peek().engine_version);
        let installation = host.installation(major).await?;
        let turn = patiently(progress, host.starts.acquire()).await;
        if known.is_none() {
            stored::stage(blocks, &patiently(progress, template::blocks(&host, &installation)).await?)
                .await?;
        }
        let snapshot = blocks.snapshot()?;
        let head = Head::read(&snapshot).await?.expect("it was there, or has just been staged");
        let Restored { folder, ledger, wal, needs_replay } =
            stored::restore(host.folders().await?, timeline.to_string(), (&snapshot, &head), progress)
                .await?;
        let start = Server::start(
            (&host, &installation),
            folder.clone(),
            Commits::Replicated(&context.profile),
            progress,
        );
        let server = unlogged::keeping(&folder, &head.whole_unlogged, start).await?;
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
        let origin = match (known, needs_replay) {
            (None, _) => Origin::Template,
            (Some(_), false) => Origin::CleanStop,
            (Some(_), true) => Origin::Replay,
        };
        let (publisher, mut prepared) = (Publisher::new(context.clone(), server.clone()), head.clone());
        patiently(progress, Box::pin(prepare(&context, &server, &publisher, &mut prepared, origin))).await?;
        let (ledger, blocks, timeline) = (Arc::new(ledger), blocks.clone(), timeline.to_string());
        let saver = Saver { head: prepared, ledger, folder, wal, blocks, timeline, distrust: false };
        if saver.head != head {
            saver.stage_head(&saver.head).await?;
        }

        let database = saver.head.database.clone();
        let wal = DurableWal::new(server.clone(), durable);
        let snapshots =
            Arc::new(Snapshots { host: host.clone(), server: server.clone(), wal, saver: saver.into() });
        let proxy = Proxy::new(context.clone(), snapshots.clone(), publisher.clone(), database);
        let upkeep =
            future::join(snapshots.clone().keep_replay_short(), publisher.clone().follow_rotations());
        let upkeep = AbortOnDropHandle::new(tokio::spawn(upkeep));
        let standby = standby.map(|ended| ended.unwrap_or(false)).boxed().shared();
        Ok(Self { host, context, server, proxy, publisher, snapshots, standby, upkeep, stopping })
    }

    /// Shuts the server down, stores what has changed, and parks its folder.
    async fn close(&self, had_work: bool) -> Result<()> {
        self.context.blocks.check()?;
        self.server.shut_down().await?;
        let mut saver = self.snapshots.saver.lock().await;
        let control = self.snapshots.control().await?;
        let has_all_wal =
            self.standby.clone().await && *self.snapshots.wal.end().borrow() > control.checkpoint();
        if !has_all_wal || !control.is_shut_down() {
            return Err(disk_failed(io::Error::other("the server did not shut down cleanly")));
        }
        saver.head.must_publish = had_work || self.publisher.is_behind();
        let name = self.host.env.uuid();
        saver.save(name.clone(), control, None).await?;
        let (ledger, folder) = (std::mem::take(&mut saver.ledger), saver.folder.clone());
        on_disk(move || Arc::unwrap_or_clone(ledger).park(&folder, &name)).await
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
        // A statement that is cut off may have committed a change to roles, of which nobody will hear.
        let had_work = self.proxy.has_work();
        self.proxy.close();
        self.upkeep.abort();
        let stop = async {
            if let Err(error) = self.close(had_work).await {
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
