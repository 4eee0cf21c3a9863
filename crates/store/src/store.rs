//! An open store, which puts the parts together.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dormouse_core::{BranchRef, DatabaseName, Env, boxed};
use tokio::sync::OnceCell;

use crate::Result;
use crate::cache::Cache;
use crate::catalog::{Catalog, Initial};
use crate::cluster::Cluster;
use crate::io::{Backend, Objects};
use crate::lease::Leases;
use crate::maintenance::Maintenance;
use crate::record::{Branch, Records};
use crate::schedule::Schedule;
use crate::timeline::{LayerSizes, Timelines};

/// How a host uses a store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How many bytes of layers to keep in memory.
    pub memory_cache_size: u64,
    /// Where to keep layers on disk. With none, only memory is used.
    pub cache_dir: Option<PathBuf>,
    /// How many bytes to keep there.
    pub cache_size: u64,
    /// How far back a branch can be made.
    pub history_retention: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memory_cache_size: 256 << 20,
            cache_dir: None,
            cache_size: 1 << 30,
            history_retention: Duration::from_secs(24 * 3600),
        }
    }
}

/// A host's [`Options`], with what only the controller and tests set.
#[derive(Clone, Debug)]
pub struct Config {
    /// What the host chose.
    pub options: Options,
    /// Its clocks, random numbers and metrics.
    pub env: Env,
    /// About how long garbage waits for a [sweep](Maintenance::sweep), so that one look collects much of it.
    pub gc_delay: Duration,
    /// How new layers are cut up.
    pub layer_sizes: LayerSizes,
    /// The id for its leases to carry, in place of a fresh one. No other process may ever have had it. Its leases then
    /// name no process, so only whoever gave the id can [tell of its end](Leases::note_end).
    pub holder: Option<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            options: Options::default(),
            env: Env::system(),
            gc_delay: Duration::from_secs(60),
            layer_sizes: LayerSizes::NORMAL,
            holder: None,
        }
    }
}

impl Config {
    /// As [`Store::open`].
    #[boxed]
    pub async fn open(self, backend: Backend) -> Result<Store> {
        let store = self.open_unchecked(backend).await?;
        store.check_layout().await?;
        store.catalog().objects.prove_conditional_writes().await?;
        store.cluster().identity().await?;
        Ok(store)
    }

    /// Opens a store with no request to it: to read it only, or where [`open`](Self::open) has been run.
    #[boxed]
    pub async fn open_unchecked(self, backend: Backend) -> Result<Store> {
        let Self { options, env, gc_delay, layer_sizes, holder } = self;
        let Options { memory_cache_size, cache_dir, cache_size, history_retention } = options;
        let env = if holder.is_some() { env.without_process() } else { env };

        let objects = Arc::new(Objects::new(backend, env.clone()));
        let records = Arc::new(Records::new(objects.clone()));
        let schedule = Arc::new(Schedule::new(objects.clone(), gc_delay));
        let timelines = Arc::new(Timelines {
            env: env.clone(),
            objects: objects.clone(),
            records: records.clone(),
            schedule: schedule.clone(),
            cache: Cache::open(memory_cache_size, cache_dir, cache_size, env.metrics().clone()).await?,
            layer_sizes,
            history_retention,
        });
        let leases = Arc::new(Leases::new(timelines.clone(), holder.unwrap_or_else(|| env.uuid())));
        let catalog = Arc::new(Catalog {
            env: env.clone(),
            objects: objects.clone(),
            records: records.clone(),
            schedule: schedule.clone(),
            timelines,
            leases: leases.clone(),
        });
        let maintenance = Maintenance::new(catalog.clone());
        let cluster = Cluster { env, objects, records, schedule, leases, identity: OnceCell::new() };
        Ok(Store(Arc::new(Parts { catalog, maintenance, cluster })))
    }
}

/// One host's handle on a store. Clones are cheap, and share a cache and a holder id.
#[derive(Clone)]
pub struct Store(Arc<Parts>);

/// The catalog has the parts below it.
struct Parts {
    catalog: Arc<Catalog>,
    maintenance: Maintenance,
    cluster: Cluster,
}

impl Store {
    /// Opens a store, and refuses one that does not honour conditional writes, is of a newer format, or was
    /// copied from a folder.
    pub async fn open(backend: Backend, options: Options) -> Result<Self> {
        Config { options, ..Config::default() }.open(backend).await
    }

    /// Creates a database with an empty `main`. Nothing runs, and no lease is taken.
    pub async fn create_database(&self, db: &DatabaseName, engine: &str) -> Result<Branch> {
        self.catalog().create_database(db, engine, Initial::default()).await
    }

    /// Reads a branch that can be used, in one round trip. This wakes nothing.
    pub async fn find(&self, target: &BranchRef) -> Result<Branch> {
        self.catalog().find(target).await
    }
}

/// How the inner crates reach a [`Store`]'s parts. The `dormouse` crate does not export it.
pub trait StoreExt {
    /// This host's clocks, random numbers and metrics.
    fn env(&self) -> &Env;

    /// Whether the object store refuses some requests for this process's load, so that the others wait their turn.
    fn is_throttled(&self) -> bool;

    /// Records, and this host's cache of them.
    fn records(&self) -> &Records;

    /// Durable timers.
    fn schedule(&self) -> &Schedule;

    /// Logs, layers and their cache.
    fn timelines(&self) -> &Timelines;

    /// This host's leases, and what it knows of others'.
    fn leases(&self) -> &Leases;

    /// The operations on databases and branches.
    fn catalog(&self) -> &Catalog;

    /// Sweeps, GC and checks.
    fn maintenance(&self) -> &Maintenance;

    /// What replicas share.
    fn cluster(&self) -> &Cluster;

    /// Refuses a folder store that was copied into a bucket.
    fn check_layout(&self) -> impl Future<Output = Result<()>> + Send;
}

impl StoreExt for Store {
    fn env(&self) -> &Env {
        &self.0.catalog.env
    }

    fn is_throttled(&self) -> bool {
        self.0.catalog.objects.is_throttled()
    }

    fn records(&self) -> &Records {
        &self.0.catalog.records
    }

    fn schedule(&self) -> &Schedule {
        &self.0.catalog.schedule
    }

    fn timelines(&self) -> &Timelines {
        &self.0.catalog.timelines
    }

    fn leases(&self) -> &Leases {
        &self.0.catalog.leases
    }

    fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    fn maintenance(&self) -> &Maintenance {
        &self.0.maintenance
    }

    fn cluster(&self) -> &Cluster {
        &self.0.cluster
    }

    async fn check_layout(&self) -> Result<()> {
        self.0.catalog.objects.check_layout().await
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("holder", &self.leases().holder()).finish_non_exhaustive()
    }
}
