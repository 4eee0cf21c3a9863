//! Setting up a [`Controller`].

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dormouse_control::{InProcessLauncher, Launcher, Supervisor, SupervisorOptions};
use dormouse_store::{Backend, Env, Store};
use dormouse_writer::{Engines, Timing, WriterOptions};

use crate::engine::Engine;
use crate::{Controller, Error, Result};

type MakeLauncher = Box<dyn FnOnce(WriterOptions) -> Arc<dyn Launcher> + Send + Sync>;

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
    launcher: Option<MakeLauncher>,
    advertise_url: Option<String>,
    idle_timeout: Option<Duration>,
    warm_deadline: Option<Duration>,
    max_concurrent_warms: Option<usize>,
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
            launcher: None,
            advertise_url: None,
            idle_timeout: None,
            warm_deadline: None,
            max_concurrent_warms: None,
            drain_deadline: timing.drain_deadline(),
            lease_ttl: timing.lease_ttl(),
            heartbeat_interval: None,
        };
        #[cfg(feature = "sqlite")]
        let builder = builder.engine(Arc::new(crate::sqlite::SqliteEngine::new()));
        builder
    }

    /// How long a branch with no work and no holds stays awake. The default is 30 s.
    pub fn idle_timeout(self, timeout: Duration) -> Self {
        Self { idle_timeout: Some(timeout), ..self }
    }

    /// How long a wake may take, once it has its turn. The default is 10 s.
    pub fn warm_deadline(self, deadline: Duration) -> Self {
        Self { warm_deadline: Some(deadline), ..self }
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

    /// How many branches may wake at once. The default is 64 for each CPU.
    pub fn max_concurrent_warms(self, warms: usize) -> Self {
        Self { max_concurrent_warms: Some(warms), ..self }
    }

    /// How far back a branch can be made or reset. The default is 24 h; zero keeps only what branches need.
    pub fn history_retention(mut self, retention: Duration) -> Self {
        self.store.history_retention = retention;
        self
    }

    /// How often the store is swept for garbage and expired branches. The default is 60 s.
    pub fn reconcile_interval(mut self, interval: Duration) -> Self {
        self.store.gc_delay = interval;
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

    /// Where other hosts can reach this one. Its leases carry it.
    pub fn advertise_url(self, url: impl Into<String>) -> Self {
        Self { advertise_url: Some(url.into()), ..self }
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

    /// Runs writers through a launcher of the host's own, which `make` builds from what they need.
    pub fn launcher(
        self,
        make: impl FnOnce(WriterOptions) -> Arc<dyn Launcher> + Send + Sync + 'static,
    ) -> Self {
        Self { launcher: Some(Box::new(make)), ..self }
    }

    /// Takes clocks and random numbers from `env`, for a test that must be repeatable.
    pub fn env(mut self, env: Env) -> Self {
        self.store.env = env;
        self
    }

    /// Checks the settings, opens the store, and proves that it honours conditional writes.
    pub async fn build(self) -> Result<Controller> {
        let timing = Timing::new(self.lease_ttl, self.heartbeat_interval, self.drain_deadline)?;
        for (name, is_zero, example) in [
            ("warm_deadline", self.warm_deadline == Some(Duration::ZERO), "10s"),
            ("reconcile_interval", self.store.gc_delay.is_zero(), "60s"),
            ("max_concurrent_warms", self.max_concurrent_warms == Some(0), "128"),
        ] {
            if is_zero {
                return Err(Error::invalid(format!("{name} is zero; set it above that, such as {example}")));
            }
        }
        let sweep_interval = self.store.gc_delay;
        let store = match self.location {
            Location::Backend(backend) => Store::open(backend, self.store).await?,
            Location::Url(url) => {
                let url = url
                    .to_str()
                    .ok_or_else(|| Error::invalid(format!("the store {url:?} is not UTF-8; rename it")))?;
                let opened = Store::open(Backend::from_url(url)?, self.store).await;
                opened.map_err(|error| Error::from(error).context(format_args!("cannot open {url}")))?
            }
        };

        let mut writers = WriterOptions::new(store.clone(), self.engines.clone());
        (writers.timing, writers.endpoint) = (timing, self.advertise_url);
        let launcher = match self.launcher {
            Some(make) => make(writers),
            None => Arc::new(InProcessLauncher::new(writers)),
        };
        let mut options = SupervisorOptions::new(store.clone(), launcher);
        options.idle_timeout = self.idle_timeout.unwrap_or(options.idle_timeout);
        options.warm_deadline = self.warm_deadline.unwrap_or(options.warm_deadline);
        options.max_concurrent_warms = self.max_concurrent_warms.unwrap_or(options.max_concurrent_warms);
        let supervisor = Supervisor::spawn(options).await?;
        Ok(Controller::new(store, supervisor, self.engines, self.default_engine, timing, sweep_interval))
    }
}
