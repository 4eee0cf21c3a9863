//! One branch, from its start to its stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use dormouse_core::Result;
use dormouse_core::streams::StreamEndpoint;
use dormouse_writer::{ActivityExt, Blocker, EngineContext, EngineContextExt, Phase, Profile, RunningEngine};
use futures::future;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::branch::preparation::{Origin, forget_statistics, prepare};
use crate::branch::publisher::Publisher;
use crate::durability::snapshots::Snapshots;
use crate::durability::{standby, unlogged};
use crate::fill::{Fill, PageMap};
use crate::machine::{Folder, Machine, on_disk, with_progress};
use crate::proxy::Proxy;
use crate::server::{CommitMode, Server, template};
use crate::storage::{self, Contents, FileIndex, Head, MissingPages, Restored, SnapshotWriter, Stager};

/// How long a stop lets a snapshot that is under way go on. One that is cut short has to be uploaded again.
const SNAPSHOT_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Running {
    machine: Arc<Machine>,
    context: EngineContext,
    server: Arc<Server>,
    proxy: Proxy,
    publisher: Arc<Publisher>,
    snapshots: Arc<Snapshots>,
    standby: standby::Ended,
    background_tasks: AbortOnDropHandle<((), ())>,
    stopping: CancellationToken,
    /// Its stop is one that ends connections.
    is_forced: AtomicBool,
}

impl Running {
    pub async fn start(machine: Arc<Machine>, context: EngineContext) -> Result<Self> {
        let EngineContext { blocks, progress, timeline, .. } = &context;
        let stager = Stager::new(blocks.clone());
        let known = Head::read(&blocks.snapshot()?).await?;
        let major = known.as_ref().map(|head| head.major).or(context.settings.peek().engine_version);
        let installation = machine.installation(major).await?;
        let start_permit = with_progress(progress, machine.starts.acquire()).await;
        if known.is_none() {
            let empty_database = with_progress(progress, template::blocks(&machine, &installation)).await?;
            stager.stage(&empty_database).await?;
        }
        let snapshot = blocks.snapshot()?;
        let head = Head::read(&snapshot).await?.expect("it was there, or has just been staged");
        let contents = Contents::for_server_of(&installation);
        let Restored { folder, index, missing, wal, needs_replay } = storage::restore(
            machine.folders().await?,
            timeline.to_string(),
            &snapshot,
            &head,
            contents,
            progress,
        )
        .await?;
        blocks.set_size(index.databases_size());
        let index = Arc::new(index);
        let is_inherited = head.taken_by != timeline.to_string();
        let map = map_pages(folder.clone(), index.clone(), missing, contents, is_inherited).await?;
        let fill = Fill::start(machine.clone(), context.clone(), folder.clone(), map)?;
        if let Some(cause) = &installation.reason_to_download {
            context.show_notice(format!(
                "a wake on a new host downloads the whole database first, because {cause}"
            ));
        }
        let commits = CommitMode::Replicated(&context.profile, fill.map());
        let start = Server::start(&machine, &installation, folder.clone(), commits, progress);
        let server = unlogged::start_preserving(&folder, &head.whole_unlogged, start).await;
        let server = server.map_err(|error| fill.failure().unwrap_or(error))?;
        let server = Arc::new(server);
        drop(start_permit);
        drop(snapshot);

        let wal = Arc::new(parking_lot::Mutex::new(wal));
        let stopping = CancellationToken::new();
        let (standby, durable_wal) = standby::start(&server, &wal, &stager, stopping.clone()).await?;
        let origin = match (known, needs_replay) {
            (None, _) => Origin::Template,
            (Some(_), false) => Origin::CleanStop,
            (Some(_), true) => Origin::Replay,
        };
        let publisher = Publisher::new(context.clone(), server.clone(), stager.clone());
        let mut prepared = head.clone();
        with_progress(progress, Box::pin(prepare(&context, &server, &publisher, &mut prepared, origin)))
            .await
            .map_err(|error| fill.failure().unwrap_or(error))?;
        let snapshot_writer = SnapshotWriter {
            head: prepared,
            index,
            folder,
            map: fill.map().clone(),
            wal,
            stager,
            timeline: timeline.to_string(),
            is_index_stale: false,
        };
        if snapshot_writer.head != head {
            snapshot_writer.stage_head(&snapshot_writer.head).await?;
        }

        let database = snapshot_writer.head.database.clone();
        let snapshots = Arc::new(Snapshots {
            machine: machine.clone(),
            server: server.clone(),
            fill,
            wal: durable_wal,
            snapshot_writer: snapshot_writer.into(),
        });
        let proxy = Proxy::new(context.clone(), snapshots.clone(), publisher.clone(), database);
        let background_tasks =
            future::join(snapshots.clone().keep_replay_short(), publisher.clone().follow_rotations());
        let background_tasks = AbortOnDropHandle::new(tokio::spawn(background_tasks));
        Ok(Self {
            machine,
            context,
            server,
            proxy,
            publisher,
            snapshots,
            standby,
            background_tasks,
            stopping,
            is_forced: AtomicBool::new(false),
        })
    }

    /// Shuts the server down, stores what has changed, and parks its folder.
    async fn close(&self, had_work: bool) -> Result<()> {
        self.context.blocks.check()?;
        let unclean = || self.server.process.failure("did not shut down cleanly");
        // Without its standby, a server would wait for ever for the commits that are under way.
        let standby = async { if self.standby.clone().await { Ok(()) } else { Err(unclean()) } };
        tokio::try_join!(self.server.shut_down(), standby)?;
        self.snapshots.fill.close().await?;
        let mut snapshot_writer = self.snapshots.snapshot_writer.lock().await;
        let control = self.snapshots.control().await?;
        let wal = snapshot_writer.wal.lock().at_end();
        if wal.end <= control.checkpoint() || !control.is_shut_down() {
            return Err(unclean());
        }
        // The folder is about to be parked, and its WAL may be stored in place of what was streamed.
        let folder = snapshot_writer.folder.clone();
        let redo = control.redo();
        on_disk(move || wal.check_folder(folder.path(), redo)).await?;
        snapshot_writer.head.must_publish = had_work || self.publisher.is_behind();
        let name = self.machine.env.uuid();
        snapshot_writer.save(name.clone(), control, None).await?;
        self.context.choose_hot_set(snapshot_writer.hot_keys());
        let map = snapshot_writer.map.clone();
        let index = std::mem::take(&mut snapshot_writer.index);
        let folder = snapshot_writer.folder.clone();
        on_disk(move || Arc::unwrap_or_clone(index).park(&folder, &name, map.all_missing())).await
    }
}

/// Readies a restored folder for its server, and gives the map of its pages.
async fn map_pages(
    folder: Arc<Folder>,
    index: Arc<FileIndex>,
    missing: MissingPages,
    contents: Contents,
    is_inherited: bool,
) -> Result<PageMap> {
    on_disk(move || {
        if is_inherited {
            forget_statistics(&folder);
        }
        // A server that may write past the guard gets an empty map, so that snapshots read all that it touches.
        let nothing = FileIndex::default();
        PageMap::new(&folder, if contents == Contents::Sparse { &index } else { &nothing }, &missing)
    })
    .await
}

#[async_trait]
impl RunningEngine for Running {
    fn drain(&self) {
        let phase = self.context.activity.reports().borrow().phase.clone();
        self.is_forced.store(phase == Phase::Draining { forced: true }, Ordering::SeqCst);
    }

    fn resume(&self) {
        self.proxy.renew_holds();
    }

    async fn pack(&self) {
        // If this fails, the stop has more to store.
        let _ = self.stopping.run_until_cancelled(self.snapshots.take_now()).await;
        self.context.choose_hot_set(self.snapshots.snapshot_writer.lock().await.hot_keys());
    }

    async fn blocker(&self, next: &Profile) -> Option<Blocker> {
        self.proxy.blocker(crate::server::client_capacity(&self.machine, next)).await
    }

    fn freeze(&self) {
        self.proxy.set_frozen(true);
    }

    fn thaw(&self) {
        self.proxy.set_frozen(false);
        self.proxy.renew_holds();
    }

    async fn busy_time(&self) -> Option<Duration> {
        self.server.process.cpu_time(self.proxy.backends()).await
    }

    async fn stop(&self) {
        let EngineContext { target, blocks, progress, activity, .. } = &self.context;
        self.stopping.cancel();
        // A statement that is cut off may have committed a change to roles, of which nobody will hear.
        let had_work = self.proxy.has_work();
        let _haste = self.snapshots.wal.haste.demand();
        let stop = async {
            if self.is_forced.load(Ordering::SeqCst) || blocks.check().is_err() {
                self.proxy.close();
            } else {
                self.proxy.migrate_and_close().await;
                if !had_work {
                    let _ = tokio::time::timeout(SNAPSHOT_WAIT, self.snapshots.snapshot_writer.lock()).await;
                }
            }
            self.background_tasks.abort();
            if let Err(error) = self.close(had_work).await {
                self.server.kill().await;
                if blocks.check().is_ok() {
                    tracing::warn!(%target, %error, "no snapshot was taken, so the next wake replays the WAL");
                }
            }
            if let Ok(folders) = self.machine.folders().await {
                let sweep = tokio::task::spawn_blocking(move || folders.sweep());
                // Removing a folder takes long, and clients wait for a handoff.
                if !activity.reports().borrow().state.handed_over {
                    let _ = sweep.await;
                }
            }
        };
        with_progress(progress, stop).await;
    }

    fn warmth(&self) -> Option<u8> {
        Some(self.snapshots.fill.map().filled_pct())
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
