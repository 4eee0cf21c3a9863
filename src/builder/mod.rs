//! Setting up a [`Controller`].
//!
//! | module | job |
//! |---|---|
//! | `settings` | the table of plain settings, and the setters that are made from it |
//! | `budgets` | the sizes of the budgets for memory and temporary space |
//! | `placement` | where writers run |
//! | `simulation` | replacing the network, the clocks and the sizes of layers |

mod budgets;
mod placement;
mod settings;
#[cfg(feature = "simulation")]
mod simulation;

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use dormouse_control::{
    Drainer, Launcher, Reconciler, ReconcilerOptions, Supervisor, SupervisorExt, SupervisorOptions,
};
use dormouse_core::boxed;
use dormouse_link::{Network, Peers, Server, Tcp};
use dormouse_store::{Backend, Config as StoreConfig};
use dormouse_writer::{Engines, Profile, Profiles, Timing, WakeHook, WriterOptions, WriterOptionsExt};
use ractor::ActorCell;

use self::placement::Placement;
use self::settings::{Destination, Settings};
#[cfg(unix)]
use crate::WorkerCommand;
use crate::engine::Engine;
use crate::storage::Storage;
use crate::{BoxError, Controller, Error, Result, Wake, WorkerSpawner};

/// A worker relies on its controller's proof of the store, and shares no cache of blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Opener {
    Host,
    Worker,
}

enum Location {
    Url(OsString),
    Backend(Backend),
}

/// The settings of a [`Controller`]. Start at [`Controller::builder`].
///
/// Unless its setter says otherwise, a setting has the default that `dormouse serve --help` and the manual's table
/// of settings give.
#[must_use = "call `build`"]
pub struct ControllerBuilder {
    location: Location,
    settings: Settings,
    /// The store's configuration, before `settings` are copied to it.
    store: StoreConfig,
    engines: Engines,
    default_engine: Option<String>,
    #[cfg(feature = "postgres")]
    postgres: crate::postgres::Options,
    placement: Placement,
    network: Arc<dyn Network>,
    advertise_url: Option<String>,
    peer_listen: Option<SocketAddr>,
    profiles: Profiles,
    wake_hook: Option<WakeHook>,
    parent: Option<ActorCell>,
}

impl Controller {
    /// A controller of the store at a path, or at a `file://`, `memory://`, `s3://`, `r2://`, `gs://` or
    /// `az://` URL. A cloud's credentials come from its usual environment variables.
    pub fn builder(store: impl AsRef<OsStr>) -> ControllerBuilder {
        ControllerBuilder::new(Location::Url(store.as_ref().to_owned()))
    }

    /// A controller of a host's own store: an `Arc<dyn ObjectStore>` that honours conditional writes.
    pub fn builder_with_store(store: impl Into<Backend>) -> ControllerBuilder {
        ControllerBuilder::new(Location::Backend(store.into()))
    }
}

impl ControllerBuilder {
    fn new(location: Location) -> Self {
        let builder = Self {
            location,
            settings: Settings::default(),
            store: StoreConfig::default(),
            engines: Engines::default(),
            default_engine: None,
            #[cfg(feature = "postgres")]
            postgres: Default::default(),
            placement: Placement::InProcess,
            network: Arc::new(Tcp),
            advertise_url: None,
            peer_listen: None,
            profiles: Profiles::default(),
            wake_hook: None,
            parent: None,
        };
        #[cfg(feature = "sqlite")]
        let builder = builder.engine(Arc::new(crate::sqlite::SqliteEngine::new()));
        builder
    }

    /// Adds a size that branches can be [scaled](Controller::scale) to, in place of any of the same name.
    pub fn profile(self, profile: Profile) -> Self {
        Self { profiles: self.profiles.with(profile), ..self }
    }

    /// The profile of a branch that has not been scaled. The default is `small`.
    pub fn default_profile(self, name: impl Into<String>) -> Self {
        Self { profiles: self.profiles.with_default(name), ..self }
    }

    /// Where to cache on disk. It may be wiped at any time. By default only memory is used.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.store.options.cache_dir = Some(folder.into());
        self
    }

    /// Serves this host's writers to other replicas and to gateways, at `http://HOST:PORT`. Leases carry it.
    ///
    /// Port 0 takes a free one, as each worker process always does. It listens on every interface unless
    /// the host is loopback, and takes only callers that can read the store. Beyond `127.0.0.1` it is encrypted,
    /// which needs the feature `tls`.
    pub fn advertise_url(self, url: impl Into<String>) -> Self {
        Self { advertise_url: Some(url.into()), ..self }
    }

    /// Where to listen for those who call [`advertise_url`](Self::advertise_url), if not as that says.
    pub fn peer_listen(self, address: SocketAddr) -> Self {
        Self { peer_listen: Some(address), ..self }
    }

    /// Runs each writer in a process of its own, which outlives this controller. See
    /// [`run_worker`](Self::run_worker).
    ///
    /// With no [`advertise_url`](Self::advertise_url), only this host reaches them.
    #[cfg(unix)]
    pub fn worker_command(self, command: WorkerCommand) -> Self {
        Self { placement: Placement::Workers(command), ..self }
    }

    /// Runs each writer in a worker that the host's own `spawner` starts: a systemd unit, a container or a micro-VM.
    ///
    /// The worker's program calls [`run_worker`](Self::run_worker). [`warm_deadline`](Self::warm_deadline) must leave it
    /// the time to start.
    pub fn worker_spawner(self, spawner: Arc<dyn WorkerSpawner>) -> Self {
        Self { placement: Placement::Hosted(spawner), ..self }
    }

    /// Runs each writer in a Kubernetes Pod of its own, whose program calls [`run_worker`](Self::run_worker).
    ///
    /// The cluster is the one that `KUBECONFIG` or `~/.kube/config` names, or else the one that this process runs in.
    /// [`warm_deadline`](Self::warm_deadline) must leave a Pod the time to start.
    #[cfg(feature = "kubernetes")]
    pub fn kubernetes(self, options: crate::kubernetes::Options) -> Self {
        Self { placement: Placement::Pods(Box::new(options)), ..self }
    }

    /// Adds an engine, in place of any of the same kind. New databases get the first kind that was added,
    /// which is SQLite if that is built in, unless they name another.
    pub fn engine(mut self, engine: Arc<dyn Engine>) -> Self {
        self.default_engine.get_or_insert_with(|| engine.kind().to_owned());
        Self { engines: self.engines.with(engine), ..self }
    }

    /// Adds an engine, and makes it the one that new databases get.
    pub fn default_engine(self, engine: Arc<dyn Engine>) -> Self {
        Self { default_engine: None, ..self }.engine(engine)
    }

    /// Which PostgreSQL runs the databases of the engine `postgres`, and how.
    ///
    /// Its data directories are kept in [`cache_dir`](Self::cache_dir). Where it is installed, those of sleeping
    /// branches get half of [`cache_size`](Self::cache_size).
    #[cfg(feature = "postgres")]
    pub fn postgres(self, postgres: crate::postgres::Options) -> Self {
        Self { postgres, ..self }
    }

    /// Runs writers through a launcher of the host's own, which `make` builds from what they need.
    pub fn launcher(
        self,
        make: impl FnOnce(WriterOptions) -> Arc<dyn Launcher> + Send + Sync + 'static,
    ) -> Self {
        Self { placement: Placement::Own(Box::new(make)), ..self }
    }

    /// Runs `hook` once in each new writer: under the lease, after the engine has started, and before any client is served.
    /// Migrate a tenant's schema there. A later call replaces the hook.
    ///
    /// ```
    /// # #[cfg(feature = "sqlite")]
    /// let builder = dormouse::Controller::builder("memory://").on_wake(async |wake| {
    ///     if let Some(db) = wake.sqlite().filter(|_| wake.is_writable()) {
    ///         db.execute("CREATE TABLE IF NOT EXISTS orders (item TEXT)", ()).await?;
    ///     }
    ///     Ok(())
    /// });
    /// ```
    ///
    /// If it fails, the wake fails with its message, and the next start runs it again. What it has committed stays. It has
    /// until [`warm_deadline`](Self::warm_deadline), and may be dropped at any await, so make each step a transaction.
    /// It must reach its branch through the [`Wake`]: a start of that branch would wait for the hook.
    ///
    /// It runs where the writer does, so workers need it on their own builder. A handoff starts a new writer too.
    pub fn on_wake<F>(self, hook: impl Fn(Wake) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let hook = WakeHook(Arc::new(move |context, engine| Box::pin(hook(Wake { context, engine }))));
        Self { wake_hook: Some(hook), ..self }
    }

    /// Spawns the controller's tree of actors under `parent`, which is an actor of the host's.
    ///
    /// `parent` gets a supervision event if the tree's root ends, and can then [`restart`](Controller::restart) it. If
    /// `parent` ends, so does the tree. `examples/supervision_tree.rs` shows both.
    pub fn supervised_by(self, parent: ActorCell) -> Self {
        Self { parent: Some(parent), ..self }
    }

    /// Takes the time from a test's `clock`, so that leases, `ttl` and pre-warms follow tokio's time when that is paused.
    /// Controllers that share a store need the same clock, or [one made from it](crate::testing::TestClock::another_host).
    #[cfg(feature = "test-kit")]
    pub fn clock(mut self, clock: crate::testing::TestClock) -> Self {
        self.store.env = dormouse_core::Env::for_test(clock);
        self
    }

    /// Checks the settings, opens the store, proves that it honours conditional writes, and adopts this
    /// host's running workers.
    #[boxed]
    pub async fn build(mut self) -> Result<Controller> {
        self.settings.single_replica |= self.is_in_memory();
        let (storage, peers) = self.open().await?;
        let mut writers = self.writer_options(&storage);
        let mut server = None;
        if let Some(url) = &self.advertise_url {
            let listener = self.network.listen(url, self.peer_listen).await?;
            server = Some(Server::spawn(listener, &mut writers, peers.secret().clone(), true));
        }

        let settings = self.settings;
        let starts_processes = self.placement.starts_processes();
        let launcher =
            self.placement.launcher(writers, &peers, settings.spare_workers, settings.warm_deadline).await?;
        let mut options = SupervisorOptions::new(storage.store.clone(), launcher);
        options.profiles = self.profiles;
        if starts_processes {
            // The start of a process takes a CPU, where a wake in process mostly waits.
            options.max_concurrent_warms /= 8;
        }
        settings.copy_to(Destination { supervisor: Some(&mut options), ..Destination::default() });
        let supervisor = Supervisor::spawn_with_peers(options, peers, self.parent).await?;

        // A single replica has no others to be found by.
        let findable = server.as_ref().filter(|_| !settings.single_replica);
        let drainer = Drainer::spawn(supervisor.clone(), findable.map(|server| server.endpoint().to_owned()));
        if let Some(server) = &server {
            server.introduce(drainer.peer_handler());
        }

        let mut options = ReconcilerOptions::default();
        settings.copy_to(Destination { reconciler: Some(&mut options), ..Destination::default() });
        let reconciler = Reconciler::spawn(supervisor.clone(), storage.engines.clone(), options);
        Ok(Controller::new(storage, supervisor, reconciler, drainer, server))
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        let is_memory = |url: &str| url.trim().to_ascii_lowercase().starts_with("memory://");
        matches!(&self.location, Location::Url(url) if url.to_str().is_some_and(is_memory))
    }

    pub(crate) async fn open(&self) -> Result<(Storage, Peers)> {
        let storage = self.open_storage(Opener::Host).await?;
        let peers = Peers::new(storage.store.clone(), self.network.clone()).await?;
        Ok((storage, peers))
    }

    fn store_config(&self) -> StoreConfig {
        let mut config = self.store.clone();
        self.settings.copy_to(Destination { store: Some(&mut config.options), ..Destination::default() });
        config.gc_delay = self.settings.reconcile_interval;
        budgets::apply(&self.settings, &mut config);
        config
    }

    /// The engines, and the store's configuration with the share of the disk cache that the engines leave.
    fn engines_and_store_config(&self) -> (Engines, StoreConfig) {
        #[cfg(feature = "postgres")]
        if self.engines.get(dormouse_postgres::PostgresEngine::KIND).is_err() {
            use dormouse_postgres::PostgresEngine;
            let mut config = self.store_config();
            let store = &mut config.options;
            let cache =
                store.cache_dir.as_ref().map(|folder| (folder.join("postgres"), store.cache_size / 2));
            if cache.is_some() && PostgresEngine::is_installed(&self.postgres) {
                store.cache_size /= 2;
            }
            let postgres = PostgresEngine::new(self.postgres.clone(), cache);
            return (self.engines.clone().with(Arc::new(postgres)), config);
        }
        (self.engines.clone(), self.store_config())
    }

    #[boxed]
    async fn open_storage(&self, opener: Opener) -> Result<Storage> {
        let timing = self.check()?;
        let (engines, mut config) = self.engines_and_store_config();
        if opener == Opener::Worker {
            config.options.cache_dir = None;
        }
        if opener == Opener::Worker || self.placement.starts_processes() {
            let url = if let Location::Url(url) = &self.location { Some(url) } else { None };
            budgets::share_temp_space(&config, url);
        }
        let open = async |backend| match opener {
            Opener::Host => config.open(backend).await,
            Opener::Worker => config.open_unchecked(backend).await,
        };
        let store = match &self.location {
            Location::Backend(backend) => open(backend.clone()).await?,
            Location::Url(url) => {
                let url = url
                    .to_str()
                    .ok_or_else(|| Error::invalid(format!("the store {url:?} is not UTF-8; rename it")))?;
                let opened = open(Backend::from_url(url)?).await;
                opened.map_err(|error| Error::from(error).context(format_args!("cannot open {url}")))?
            }
        };
        Ok(Storage {
            store,
            engines,
            default_engine: self.default_engine.clone(),
            profiles: self.profiles.clone(),
            timing,
            writers: None,
        })
    }

    fn check(&self) -> Result<Timing> {
        self.settings.check()?;
        budgets::check(&self.settings)?;
        if self.is_in_memory() && !matches!(self.placement, Placement::InProcess | Placement::Own(_)) {
            return Err(Error::invalid(
                "workers cannot share memory://; use a folder or a bucket, or run writers in process",
            ));
        }
        self.profiles.check()?;
        self.settings.timing()
    }

    fn writer_options(&self, storage: &Storage) -> WriterOptions {
        let mut writers = WriterOptions::new(storage.store.clone(), storage.engines.clone());
        writers.timing = storage.timing;
        writers.profiles = self.profiles.clone();
        writers.set_wake_hook(self.wake_hook.clone());
        self.settings.copy_to(Destination { writers: Some(&mut writers), ..Destination::default() });
        writers
    }
}
