//! The store of one part, the hosts on it, and the bare requests that are their baselines.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dormouse::{Controller, ControllerBuilder};
use dormouse_store::{Backend, Env};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use super::Result;
use super::link::{Link, Weather};
use super::load::{Latencies, OpenLoop};
use super::options::{Options, Scale};
use super::place::{Place, is_memory};

/// The time between the calls of an open loop that waits for the store.
pub const PACE: Duration = Duration::from_millis(20);
/// About the size of a record.
const BARE_BYTES: usize = 1000;

#[derive(Clone)]
pub struct Rig {
    /// With no delay.
    pub store: Backend,
    pub in_memory: bool,
    pub weather: Weather,
    pub scale: Scale,
}

/// A controller with its own cache, and its own way to the store.
#[derive(Clone)]
pub struct Host {
    pub controller: Controller,
    pub link: Link,
}

impl Rig {
    pub fn open(place: &Place, options: &Options) -> Result<Self> {
        let (weather, scale) = (options.weather()?, options.scale());
        Ok(Self { store: place.open()?, in_memory: is_memory(&options.store), weather, scale })
    }

    /// A way to the store that has the delay.
    pub fn link(&self) -> Link {
        let link = Link::new(self.store.objects().clone());
        link.set(self.weather);
        link
    }

    /// A host for setting up, with no delay.
    pub async fn seeder(&self) -> Result<Controller> {
        Ok(Controller::builder_with_store(self.store.clone()).memory_cache_size(16 << 20).build().await?)
    }

    /// A new host with the default settings, and nothing cached.
    pub async fn host(&self) -> Result<Host> {
        self.host_with(|builder| builder).await
    }

    pub async fn host_with(&self, set: impl FnOnce(ControllerBuilder) -> ControllerBuilder) -> Result<Host> {
        let link = Link::new(self.store.objects().clone());
        let store = self.store.clone().wrapped(|_| Arc::new(link.clone()));
        let controller = set(Controller::builder_with_store(store)).build().await?;
        link.set(self.weather);
        Ok(Host { controller, link })
    }

    /// The times of this many bare requests in a row: GETs, and then one conditional PUT.
    pub async fn round_trips(&self, trips: usize, pace: Duration) -> Result<Latencies> {
        let (link, read) = (self.link(), Path::from("bare/read"));
        self.store.objects().put(&read, vec![0; BARE_BYTES].into()).await?;
        let call = move |_| {
            let (link, read) = (link.clone(), read.clone());
            async move {
                for _ in 1..trips {
                    link.get(&read).await?.bytes().await?;
                }
                bare_put(&link, vec![0; BARE_BYTES].into()).await
            }
        };
        Ok(OpenLoop::start(pace, self.scale.samples, call).finish().await?.0)
    }
}

impl Host {
    /// Shuts it down, with no delay.
    pub async fn close(&self) -> Result<()> {
        self.link.set(Weather::default());
        Ok(self.controller.shutdown().await?)
    }
}

/// Creates an object with a new name.
pub async fn bare_put(link: &Link, bytes: Bytes) -> Result<()> {
    static NAMES: std::sync::LazyLock<Env> = std::sync::LazyLock::new(Env::system);
    link.put_opts(&format!("bare/{}", NAMES.id()).into(), bytes.into(), PutMode::Create.into()).await?;
    Ok(())
}
