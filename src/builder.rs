//! Setting up a [`Controller`].

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dormouse_control::{
    Drainer, InProcessLauncher, Launcher, Reconciler, ReconcilerOptions, Supervisor, SupervisorOptions,
};
use dormouse_link::{Network, Peers, Server, Tcp};
use dormouse_store::{Backend, Env, Store};
use dormouse_writer::{Engines, Profile, Profiles, Timing, WriterOptions};

use crate::catalog::Catalog;
use crate::engine::Engine;
#[cfg(unix)]
use crate::worker::{self, ProcessLauncher, WorkerCommand};
use crate::{Controller, Error, Result};

type MakeLauncher = Box<dyn FnOnce(WriterOptions) -> Arc<dyn Launcher> + Send + Sync>;

/// Shorter leases would be lost to ordinary scheduling delays.
const MIN_RECONCILER_LEASE_TTL: Duration = Duration::from_millis(100);

enum Placement {
    InProcess,
    #[cfg(unix)]
    Workers(WorkerCommand),
    #[cfg(feature = "kubernetes")]
    Pods(Box<crate::kubernetes::Options>),
    Own(MakeLauncher),
}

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
#[must_use = "call `build`"]
pub struct ControllerBuilder {
    location: Location,
    store: dormouse_store::Options,
    engines: Engines,
    default_engine: Option<String>,
    #[cfg(feature = "postgres")]
    postgres: crate::postgres::Options,
    placement: Placement,
    spare_workers: usize,
    network: Arc<dyn Network>,
    advertise_url: Option<String>,
    peer_listen: Option<SocketAddr>,
    reconciler: ReconcilerOptions,
    idle_timeout: Duration,
    warm_deadline: Duration,
    max_concurrent_warms: Option<usize>,
    max_instances: Option<usize>,
    warm_pool_size: usize,
    profiles: Profiles,
    freeze_deadline: Duration,
    scale_cooldown: Duration,
    scale_down_delay: Duration,
    drain_deadline: Duration,
    lease_ttl: Duration,
    heartbeat_interval: Option<Duration>,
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
        let timing = Timing::default();
        let builder = Self {
            location,
            store: Default::default(),
            engines: Engines::default(),
            default_engine: None,
            #[cfg(feature = "postgres")]
            postgres: Default::default(),
            placement: Placement::InProcess,
            spare_workers: 2,
            network: Arc::new(Tcp),
            advertise_url: None,
            peer_listen: None,
            reconciler: ReconcilerOptions::default(),
            idle_timeout: SupervisorOptions::IDLE_TIMEOUT,
            warm_deadline: SupervisorOptions::WARM_DEADLINE,
            max_concurrent_warms: None,
            max_instances: None,
            warm_pool_size: 0,
            profiles: Profiles::default(),
            freeze_deadline: WriterOptions::FREEZE_DEADLINE,
            scale_cooldown: SupervisorOptions::SCALE_COOLDOWN,
            scale_down_delay: SupervisorOptions::SCALE_DOWN_DELAY,
            drain_deadline: timing.drain_deadline(),
            lease_ttl: timing.lease_ttl(),
            heartbeat_interval: None,
        };
        #[cfg(feature = "sqlite")]
        let builder = builder.engine(Arc::new(crate::sqlite::SqliteEngine::new()));
        builder
    }

    /// How long a branch with no work and no holds stays awake. The default is 30 s.
    pub fn idle_timeout(self, idle_timeout: Duration) -> Self {
        Self { idle_timeout, ..self }
    }

    /// How long a wake may take, once it has its turn. The default is 10 s.
    pub fn warm_deadline(self, warm_deadline: Duration) -> Self {
        Self { warm_deadline, ..self }
    }

    /// How long a stop waits for holds and open transactions. The default is 5 s.
    pub fn drain_deadline(self, drain_deadline: Duration) -> Self {
        Self { drain_deadline, ..self }
    }

    /// How long a writer's lease lasts if it is not renewed. The default is 10 s.
    pub fn lease_ttl(self, lease_ttl: Duration) -> Self {
        Self { lease_ttl, ..self }
    }

    /// How often a lease is renewed. It must be below a third of `lease_ttl`; the default is a quarter.
    pub fn heartbeat_interval(self, interval: Duration) -> Self {
        Self { heartbeat_interval: Some(interval), ..self }
    }

    /// How many branches may wake at once. The default is 64 for each CPU, or 8 with worker processes.
    pub fn max_concurrent_warms(self, warms: usize) -> Self {
        Self { max_concurrent_warms: Some(warms), ..self }
    }

    /// How many branches may be awake on this host. At that many, a start stops the longest idle, or waits until one
    /// is idle. By default there is no limit.
    pub fn max_instances(self, instances: usize) -> Self {
        Self { max_instances: Some(instances), ..self }
    }

    /// How many of each database's most recently used branches outlive their idle timeout. The default is 0.
    pub fn warm_pool_size(self, warm_pool_size: usize) -> Self {
        Self { warm_pool_size, ..self }
    }

    /// Adds a size that branches can be [scaled](Controller::scale) to, in place of any of the same name.
    pub fn profile(self, profile: Profile) -> Self {
        Self { profiles: self.profiles.with(profile), ..self }
    }

    /// The profile of a branch that has not been scaled. The default is `small`.
    pub fn default_profile(self, name: impl Into<String>) -> Self {
        Self { profiles: self.profiles.with_default(name), ..self }
    }

    /// How long a handoff may keep new requests waiting for those under way, before it backs out. The default is 2 s.
    pub fn freeze_deadline(self, freeze_deadline: Duration) -> Self {
        Self { freeze_deadline, ..self }
    }

    /// How long the autoscaler leaves a branch be after a handoff. The default is 30 s.
    pub fn scale_cooldown(self, scale_cooldown: Duration) -> Self {
        Self { scale_cooldown, ..self }
    }

    /// How long a smaller profile must have been enough before the autoscaler chooses it. The default is 5 minutes.
    pub fn scale_down_delay(self, scale_down_delay: Duration) -> Self {
        Self { scale_down_delay, ..self }
    }

    /// How far back a branch can be made or reset. The default is 24 h; zero keeps only what branches need.
    pub fn history_retention(mut self, retention: Duration) -> Self {
        self.store.history_retention = retention;
        self
    }

    /// How often the reconciler repairs, and sweeps for garbage and expired branches. The default is 60 s.
    pub fn reconcile_interval(mut self, interval: Duration) -> Self {
        (self.store.gc_delay, self.reconciler.interval) = (interval, interval);
        self
    }

    /// How long the reconciler's lease lasts if it is not renewed. The default is 30 s.
    pub fn reconciler_lease_ttl(mut self, ttl: Duration) -> Self {
        self.reconciler.lease_ttl = ttl;
        self
    }

    /// How long something must look orphaned before the reconciler removes it. The default is 5 minutes.
    pub fn orphan_grace(mut self, grace: Duration) -> Self {
        self.reconciler.orphan_grace = grace;
        self
    }

    /// With true it is always the reconciler, and spends no request on that lease. If there are other
    /// replicas after all, they only repeat its work. The default is false, except on `memory://`.
    pub fn single_replica(mut self, single_replica: bool) -> Self {
        self.reconciler.single_replica = single_replica;
        self
    }

    /// Where to cache on disk. It may be wiped at any time. By default only memory is used.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.store.cache_dir = Some(folder.into());
        self
    }

    /// How many bytes to keep in the cache folder. The default is 1 GiB.
    pub fn cache_size(mut self, bytes: u64) -> Self {
        self.store.cache_size = bytes;
        self
    }

    /// How many bytes to cache in memory, for all branches together. The default is 256 MiB.
    pub fn memory_cache_size(mut self, bytes: u64) -> Self {
        self.store.memory_cache_size = bytes;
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

    /// Makes and takes those calls through `network` and not TCP, for a test that must be repeatable.
    #[doc(hidden)]
    pub fn network(self, network: Arc<dyn Network>) -> Self {
        Self { network, ..self }
    }

    /// Runs each writer in a process of its own, which outlives this controller. See
    /// [`run_worker`](Self::run_worker).
    ///
    /// With no [`advertise_url`](Self::advertise_url), only this host reaches them.
    #[cfg(unix)]
    pub fn worker_command(self, command: WorkerCommand) -> Self {
        Self { placement: Placement::Workers(command), ..self }
    }

    /// Runs each writer in a Kubernetes Pod of its own, whose program calls [`run_worker`](Self::run_worker).
    ///
    /// The cluster is the one that `KUBECONFIG` or `~/.kube/config` names, or else the one that this process runs in.
    /// [`warm_deadline`](Self::warm_deadline) must leave a Pod the time to start.
    #[cfg(feature = "kubernetes")]
    pub fn kubernetes(self, options: crate::kubernetes::Options) -> Self {
        Self { placement: Placement::Pods(Box::new(options)), ..self }
    }

    /// How many worker processes or Pods are kept started and unassigned, so that a wake does not wait for one.
    /// The default is 2.
    pub fn spare_workers(self, spare_workers: usize) -> Self {
        Self { spare_workers, ..self }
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

    /// Takes clocks and random numbers from `env`, for a test that must be repeatable.
    #[doc(hidden)]
    pub fn env(mut self, env: Env) -> Self {
        self.store.env = env;
        self
    }

    /// Cuts layers up in another way, for a test whose databases are small.
    #[doc(hidden)]
    pub fn layer_sizes(mut self, sizes: dormouse_store::LayerSizes) -> Self {
        self.store.layer_sizes = sizes;
        self
    }

    /// Checks the settings, opens the store, proves that it honours conditional writes, and adopts this
    /// host's running workers.
    pub async fn build(mut self) -> Result<Controller> {
        self.reconciler.single_replica |= self.is_in_memory();
        let (catalog, peers) = self.open().await?;
        let (mut writers, mut server) = (self.writer_options(&catalog), None);
        let mut warms = SupervisorOptions::default_concurrent_warms();
        if let Some(url) = &self.advertise_url {
            let listener = self.network.listen(url, self.peer_listen).await?;
            server = Some(Server::spawn(listener, &mut writers, peers.secret().clone(), true));
        }
        let launcher: Arc<dyn Launcher> = match self.placement {
            Placement::InProcess => Arc::new(InProcessLauncher::new(writers)),
            Placement::Own(make) => make(writers),
            #[cfg(feature = "kubernetes")]
            Placement::Pods(options) => {
                let pace = (self.spare_workers, self.warm_deadline);
                Arc::new(
                    dormouse_kubernetes::PodLauncher::new(*options, &writers, peers.clone(), pace).await?,
                )
            }
            #[cfg(unix)]
            Placement::Workers(command) => {
                // The start of a process takes a CPU, where a wake in process mostly waits.
                warms /= 8;
                let reach = (catalog.store.clone(), peers.clone());
                Arc::new(ProcessLauncher::new(command, reach, self.spare_workers).await?)
            }
        };
        let mut options = SupervisorOptions::new(catalog.store.clone(), launcher);
        (options.peers, options.max_concurrent_warms) =
            (Some(peers), self.max_concurrent_warms.unwrap_or(warms));
        (options.idle_timeout, options.warm_deadline) = (self.idle_timeout, self.warm_deadline);
        (options.max_instances, options.warm_pool_size) = (self.max_instances, self.warm_pool_size);
        (options.scale_cooldown, options.scale_down_delay) = (self.scale_cooldown, self.scale_down_delay);
        options.profiles = self.profiles;
        let supervisor = Supervisor::spawn(options).await?;
        let findable = server.as_ref().filter(|_| !self.reconciler.single_replica);
        let drainer = Drainer::spawn(supervisor.clone(), findable.map(|server| server.endpoint().to_owned()));
        server.iter().for_each(|server| server.introduce(drainer.colleague()));
        let reconciler = Reconciler::spawn(supervisor.clone(), catalog.engines.clone(), self.reconciler);
        Ok(Controller::new(catalog, supervisor, reconciler, drainer, server))
    }

    /// Is the whole life of a worker process: it waits for the controller that started it to name a branch,
    /// and runs that branch's writer. Exit once it returns.
    ///
    /// Call it on a builder with the same store, engines and settings as the controller's. When `shutdown`
    /// is ready, as on SIGTERM, the writer drains and releases its lease. A worker caches blocks only in memory.
    ///
    /// ```no_run
    /// # tokio_test::block_on(async {
    /// use dormouse::{Controller, WorkerCommand};
    ///
    /// let builder = Controller::builder("s3://bucket/prefix");
    /// if std::env::args().any(|arg| arg == "--worker") {
    ///     return builder.run_worker(std::future::pending()).await;
    /// }
    /// let this_program = WorkerCommand::new(std::env::current_exe().unwrap()).arg("--worker");
    /// let controller = builder.worker_command(this_program).build().await?;
    /// # controller.shutdown().await
    /// # }).unwrap();
    /// ```
    #[cfg(unix)]
    pub async fn run_worker(mut self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Some(pod) = worker::life::Pod::of_this_process()? else {
            let setup = async {
                let url = self.advertise_url.as_deref().unwrap_or("http://127.0.0.1:0");
                let (host, _) = Tcp::parse(url).map_err(|error| error.context("advertise_url"))?;
                let address = self.peer_listen.map(|address| (address.ip(), 0).into());
                self.set_up_worker(&format!("http://{host}:0"), address).await
            };
            return worker::life::run_as_child(setup, shutdown).await;
        };
        let profile = self.profiles.get(&pod.profile)?.clone();
        // The Pod is killed if it outgrows its profile.
        self.store.memory_cache_size = self.store.memory_cache_size.min(profile.memory / 4);
        self.store.holder = Some(pod.holder);
        let mut setup = self.set_up_worker(&pod.endpoint, None).await?;
        setup.writers.fixed_profile = Some(profile);
        worker::life::run_in_pod(setup, shutdown).await
    }

    #[cfg(unix)]
    async fn set_up_worker(&self, url: &str, address: Option<SocketAddr>) -> Result<worker::life::Setup> {
        Ok(worker::life::Setup {
            writers: self.writer_options(&self.open_catalog(Opener::Worker).await?),
            listener: self.network.listen(url, address).await?,
            limits: worker::life::Limits {
                idle_timeout: self.idle_timeout,
                warm_deadline: self.warm_deadline,
            },
        })
    }

    pub(crate) fn is_in_memory(&self) -> bool {
        let is_memory = |url: &str| url.trim().to_ascii_lowercase().starts_with("memory://");
        matches!(&self.location, Location::Url(url) if url.to_str().is_some_and(is_memory))
    }

    pub(crate) async fn open(&self) -> Result<(Catalog, Peers)> {
        let catalog = self.open_catalog(Opener::Host).await?;
        let peers = Peers::new(catalog.store.clone(), self.network.clone()).await?;
        Ok((catalog, peers))
    }

    /// The engines, and the store's options with what those leave of the disk.
    fn parts(&self) -> (Engines, dormouse_store::Options) {
        #[cfg(feature = "postgres")]
        if self.engines.get(crate::postgres::PostgresEngine::KIND).is_err() {
            use crate::postgres::PostgresEngine;
            let mut store = self.store.clone();
            let cache =
                store.cache_dir.as_ref().map(|folder| (folder.join("postgres"), store.cache_size / 2));
            if cache.is_some() && PostgresEngine::is_installed(&self.postgres) {
                store.cache_size /= 2;
            }
            return (
                self.engines.clone().with(Arc::new(PostgresEngine::new(self.postgres.clone(), cache))),
                store,
            );
        }
        (self.engines.clone(), self.store.clone())
    }

    async fn open_catalog(&self, opener: Opener) -> Result<Catalog> {
        let (timing, (engines, mut options)) = (self.check()?, self.parts());
        options.cache_dir.take_if(|_| opener == Opener::Worker);
        let open = async |backend| match opener {
            Opener::Host => Store::open(backend, options).await,
            Opener::Worker => Store::open_unchecked(backend, options).await,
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
        Ok(Catalog {
            store,
            engines,
            default_engine: self.default_engine.clone(),
            profiles: self.profiles.clone(),
            timing,
            writers: None,
        })
    }

    fn check(&self) -> Result<Timing> {
        for (name, is_zero, example) in [
            ("warm_deadline", self.warm_deadline.is_zero(), "10s"),
            ("reconcile_interval", self.store.gc_delay.is_zero(), "60s"),
            ("max_concurrent_warms", self.max_concurrent_warms == Some(0), "128"),
            ("max_instances", self.max_instances == Some(0), "1000"),
            ("freeze_deadline", self.freeze_deadline.is_zero(), "2s"),
        ] {
            if is_zero {
                return Err(Error::invalid(format!("{name} is zero; set it above that, such as {example}")));
            }
        }
        if self.reconciler.lease_ttl < MIN_RECONCILER_LEASE_TTL {
            return Err(Error::invalid(
                "reconciler_lease_ttl is too short to keep; use at least 100ms, such as 30s",
            ));
        }
        if self.is_in_memory() && !matches!(self.placement, Placement::InProcess | Placement::Own(_)) {
            return Err(Error::invalid(
                "workers cannot share memory://; use a folder or a bucket, or run writers in process",
            ));
        }
        self.profiles.check()?;
        Timing::new(self.lease_ttl, self.heartbeat_interval, self.drain_deadline)
    }

    fn writer_options(&self, catalog: &Catalog) -> WriterOptions {
        let mut writers = WriterOptions::new(catalog.store.clone(), catalog.engines.clone());
        (writers.timing, writers.freeze_deadline) = (catalog.timing, self.freeze_deadline);
        writers.profiles = self.profiles.clone();
        writers
    }
}
