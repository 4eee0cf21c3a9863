//! One store, and the hosts that share it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use dormouse_core::Env;
use dormouse_store::{Backend, Config, Options, Store};
use dormouse_writer::{Engine, Engines, Progress, Ready, Writer, WriterOptions};
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use crate::{FaultyStore, TestClock};

/// A store that several hosts can share.
pub struct Bucket {
    backend: Backend,
    clock: TestClock,
    hosts: AtomicU64,
}

/// One host that uses a [`Bucket`], with its own faults, clocks and cache.
#[derive(Clone)]
pub struct TestHost {
    /// The open store.
    pub store: Store,
    /// What its requests go through.
    pub faults: FaultyStore,
    /// Its clocks.
    pub clock: TestClock,
}

impl Bucket {
    /// An empty store in memory.
    pub fn memory() -> Self {
        Self::new(Backend::from_url_with("memory://", []).expect("memory is always there"))
    }

    /// A new prefix in the bucket that the variable `name` gives, such as `DORMOUSE_TEST_S3`.
    ///
    /// # Panics
    /// Unless its endpoint and credentials are set too, since a client would otherwise look for them
    /// beyond this machine.
    pub fn of_service(name: &str) -> Self {
        let is_set = |name: &&str| std::env::var_os(name).is_some();
        let url = std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run `.ci/run s3`"));
        let explicit = match url.starts_with("az://") {
            true => ["AZURITE_BLOB_STORAGE_URL", "AZURE_STORAGE_USE_EMULATOR"].iter().all(is_set),
            false => ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].iter().all(is_set),
        };
        assert!(explicit, "{name} needs its endpoint and credentials; run `.ci/run s3`");
        Self::new(
            Backend::from_url(&format!("{url}/{}", Env::system().id())).expect("the service's URL is valid"),
        )
    }

    /// Any store.
    pub fn new(backend: Backend) -> Self {
        Self { backend, clock: TestClock::new(), hosts: AtomicU64::new(0) }
    }

    /// The store, with no faults.
    pub fn objects(&self) -> &Arc<dyn ObjectStore> {
        self.backend.objects()
    }

    /// What a new host needs to open the store: a backend and an environment, and the faults and clock
    /// behind them.
    pub fn connect(&self) -> (Backend, Env, FaultyStore, TestClock) {
        let faults = FaultyStore::new(self.objects().clone());
        let clock = self.clock.another_host();
        let env = Env::seeded(self.hosts.fetch_add(1, Ordering::Relaxed), Arc::new(clock.clone()));
        (self.backend.clone().wrapped(|_| faults.objects()), env, faults, clock)
    }

    /// A new host, with an empty cache. Its count of requests starts after it has opened the store.
    pub async fn host(&self) -> TestHost {
        self.host_with(|_| {}).await
    }

    /// As [`host`](Self::host), with other options.
    pub async fn host_with(&self, adjust: impl FnOnce(&mut Options)) -> TestHost {
        let (backend, env, faults, clock) = self.connect();
        let mut config = Config { env, ..Config::default() };
        adjust(&mut config.options);
        let store = config.open(backend).await.expect("the store opens");
        faults.take_requests();
        TestHost { store, faults, clock }
    }

    /// The name and size of each object under `prefix`, in order.
    pub async fn list(&self, prefix: &str) -> Vec<(String, u64)> {
        let listing = self
            .objects()
            .list(Some(&Path::from(prefix)))
            .map_ok(|meta| (meta.location.to_string(), meta.size));
        let mut objects: Vec<_> = listing.try_collect().await.expect("the store lists");
        objects.sort();
        objects
    }

    /// An object that exists.
    pub async fn get(&self, key: &str) -> Bytes {
        let found = self.objects().get(&Path::from(key)).await.expect("the object exists");
        found.bytes().await.expect("it is read")
    }

    /// Changes an object directly, with no host's knowledge.
    pub async fn tamper(&self, key: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let key = Path::from(key);
        let objects = self.objects();
        let found = objects.get(&key).await.expect("the object exists");
        let version = object_store::UpdateVersion {
            e_tag: found.meta.e_tag.clone(),
            version: found.meta.version.clone(),
        };
        let mut bytes = found.bytes().await.expect("it is read").to_vec();
        change(&mut bytes);
        let mode =
            if key.as_ref().starts_with("records/") { PutMode::Update(version) } else { PutMode::Overwrite };
        objects.put_opts(&key, bytes.into(), mode.into()).await.expect("it is written");
    }

    /// Removes an object directly, with no host's knowledge.
    pub async fn remove(&self, key: &str) {
        self.objects().delete(&Path::from(key)).await.expect("it is deleted");
    }
}

impl TestHost {
    /// Options for this host's writers, with one engine and the default timing.
    pub fn writer_options(&self, engine: Arc<dyn Engine>) -> WriterOptions {
        WriterOptions::new(self.store.clone(), Engines::default().with(engine))
    }

    /// Starts a writer, with no controller.
    pub async fn start(
        &self,
        engine: Arc<dyn Engine>,
        target: &str,
    ) -> dormouse_store::Result<(Writer, Ready)> {
        let (writer, ready) =
            Writer::spawn(self.writer_options(engine), crate::target(target), Progress::default());
        Ok((writer, ready.await?))
    }
}
