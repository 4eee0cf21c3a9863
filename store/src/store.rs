//! An open store.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OnceCell;

use crate::cache::Cache;
use crate::lease::Watch;
use crate::objects::Objects;
use crate::recall::Remembered;
use crate::{Backend, Env, Identity, LayerSizes, Meters, Result};

/// How a host uses a store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Its clocks and random numbers.
    #[doc(hidden)]
    pub env: Env,
    /// How many bytes of layers to keep in memory.
    pub memory_cache_size: u64,
    /// Where to keep layers on disk. With none, only memory is used.
    pub cache_dir: Option<PathBuf>,
    /// How many bytes to keep there.
    pub cache_size: u64,
    /// How far back a branch can be made.
    pub history_retention: Duration,
    /// About how long garbage waits for a [sweep](Store::sweep), so that one visit collects much of it.
    #[doc(hidden)]
    pub gc_delay: Duration,
    /// How new layers are cut up.
    #[doc(hidden)]
    pub layer_sizes: LayerSizes,
    /// The id for its leases to carry, in place of a fresh one. No other process may ever have had it. Its leases then
    /// name no process, so only whoever gave the id can [tell of its end](Store::note_end).
    #[doc(hidden)]
    pub holder: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            env: Env::system(),
            memory_cache_size: 256 << 20,
            cache_dir: None,
            cache_size: 1 << 30,
            history_retention: Duration::from_secs(24 * 3600),
            gc_delay: Duration::from_secs(60),
            layer_sizes: LayerSizes::NORMAL,
            holder: None,
        }
    }
}

/// One host's handle on a store. Clones are cheap, and share a cache and a holder id.
#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    objects: Objects,
    env: Env,
    meters: Arc<Meters>,
    cache: Cache,
    remembered: Remembered,
    holder: String,
    identity: OnceCell<Identity>,
    watch: Watch,
    history_retention: Duration,
    gc_delay: Duration,
    layer_sizes: LayerSizes,
}

impl Store {
    /// Opens a store, and refuses one that does not honour conditional writes, is of a newer format, or was
    /// copied from a folder.
    pub async fn open(backend: Backend, options: Options) -> Result<Self> {
        let store = Self::open_unchecked(backend, options).await?;
        store.check_layout().await?;
        store.prove_conditional_writes().await?;
        store.identity().await?;
        Ok(store)
    }

    /// Opens a store with no request to it: to read it only, or where [`open`](Self::open) has been run.
    #[doc(hidden)]
    pub async fn open_unchecked(backend: Backend, options: Options) -> Result<Self> {
        let Options {
            env,
            memory_cache_size,
            cache_dir,
            cache_size,
            history_retention,
            gc_delay,
            layer_sizes,
            holder,
        } = options;
        let env = if holder.is_some() { env.without_process() } else { env };
        let meters = Arc::<Meters>::default();
        Ok(Self(Arc::new(Inner {
            objects: Objects::new(backend.objects, backend.sorted, env.clone(), meters.clone()),
            cache: Cache::open(
                memory_cache_size,
                cache_dir.map(|folder| (folder, cache_size)),
                meters.clone(),
            )
            .await?,
            meters,
            remembered: Remembered::new(),
            holder: holder.unwrap_or_else(|| env.uuid()),
            identity: OnceCell::new(),
            watch: Watch::new(),
            history_retention,
            gc_delay,
            layer_sizes,
            env,
        })))
    }

    /// This host's clocks and random numbers.
    #[doc(hidden)]
    pub fn env(&self) -> &Env {
        &self.0.env
    }

    /// What this host has counted.
    #[doc(hidden)]
    pub fn meters(&self) -> &Meters {
        &self.0.meters
    }

    /// The UUID that this host's leases carry. Each [`open`](Self::open) has a fresh one.
    #[doc(hidden)]
    pub fn holder(&self) -> &str {
        &self.0.holder
    }

    /// How far back a branch can be made.
    #[doc(hidden)]
    pub fn history_retention(&self) -> Duration {
        self.0.history_retention
    }

    /// How many bytes of layers are cached in memory.
    #[doc(hidden)]
    pub fn cached_bytes(&self) -> u64 {
        self.0.cache.memory_used()
    }

    pub(crate) fn known_identity(&self) -> &OnceCell<Identity> {
        &self.0.identity
    }

    pub(crate) fn gc_delay(&self) -> Duration {
        self.0.gc_delay
    }

    pub(crate) fn layer_sizes(&self) -> LayerSizes {
        self.0.layer_sizes
    }

    pub(crate) fn objects(&self) -> &Objects {
        &self.0.objects
    }

    pub(crate) fn cache(&self) -> &Cache {
        &self.0.cache
    }

    pub(crate) fn remembered(&self) -> &Remembered {
        &self.0.remembered
    }

    pub(crate) fn watch(&self) -> &Watch {
        &self.0.watch
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("holder", &self.0.holder).finish_non_exhaustive()
    }
}
