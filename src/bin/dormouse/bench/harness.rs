//! The store of one part, the hosts on it, and the bare requests that are their baselines.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse::{Controller, ControllerBuilder};
use dormouse_core::Env;
use dormouse_delayed_store::Latency;
use dormouse_store::Backend;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use super::Result;
use super::load::{Latencies, OpenLoop};
use super::options::{Options, Scale};
use super::prefix::{RunPrefix, is_memory};
use super::store::{self, BenchStore};

/// The time between the calls of an open loop that waits for the store.
pub const CALL_INTERVAL: Duration = Duration::from_millis(20);
/// About the size of a record.
const BARE_BYTES: usize = 1000;

#[derive(Clone)]
pub struct Harness {
    /// The store itself, with no delay.
    pub backend: Backend,
    pub in_memory: bool,
    pub latency: Latency,
    pub scale: Scale,
}

/// A controller with its own cache, and its own delay and record of store requests.
#[derive(Clone)]
pub struct BenchHost {
    pub controller: Controller,
    pub store: BenchStore,
}

impl Harness {
    pub fn open(prefix: &RunPrefix, options: &Options) -> Result<Self> {
        let latency = options.latency()?;
        let scale = options.scale();
        Ok(Self { backend: prefix.open()?, in_memory: is_memory(&options.store), latency, scale })
    }

    /// A new wrapper of the store, with the delay.
    pub fn delayed_store(&self) -> BenchStore {
        let store = store::wrap(self.backend.objects().clone());
        store.set_latency(self.latency);
        store
    }

    /// A host for setting up, with no delay.
    pub async fn seeder(&self) -> Result<Controller> {
        Ok(Controller::builder_with_store(self.backend.clone()).memory_cache_size(16 << 20).build().await?)
    }

    /// A new host with the default settings, and nothing cached.
    pub async fn host(&self) -> Result<BenchHost> {
        self.host_with(|builder| builder).await
    }

    pub async fn host_with(
        &self,
        adjust: impl FnOnce(ControllerBuilder) -> ControllerBuilder,
    ) -> Result<BenchHost> {
        let store = store::wrap(self.backend.objects().clone());
        let backend = self.backend.clone().wrapped(|_| Arc::new(store.clone()));
        let controller = adjust(Controller::builder_with_store(backend)).build().await?;
        store.set_latency(self.latency);
        Ok(BenchHost { controller, store })
    }

    /// The times of this many bare requests in a row: GETs, and then one conditional PUT.
    pub async fn round_trips(&self, trips: usize, interval: Duration) -> Result<Latencies> {
        let store = self.delayed_store();
        let key = Path::from("bare/read");
        self.backend.objects().put(&key, vec![0; BARE_BYTES].into()).await?;
        let call = move |_| {
            let store = store.clone();
            let key = key.clone();
            async move {
                for _ in 1..trips {
                    store.get(&key).await?.bytes().await?;
                }
                bare_put(&store, vec![0; BARE_BYTES].into()).await
            }
        };
        let (times, _) = OpenLoop::start(interval, self.scale.samples, call).finish().await?;
        Ok(times)
    }
}

impl BenchHost {
    /// Shuts it down, with no delay.
    pub async fn close(&self) -> Result<()> {
        self.store.set_latency(Latency::default());
        Ok(self.controller.shutdown().await?)
    }
}

/// Creates an object with a new name.
pub async fn bare_put(store: &BenchStore, bytes: Bytes) -> Result<()> {
    static NAMES: std::sync::LazyLock<Env> = std::sync::LazyLock::new(Env::system);
    store.put_opts(&format!("bare/{}", NAMES.id()).into(), bytes.into(), PutMode::Create.into()).await?;
    Ok(())
}
