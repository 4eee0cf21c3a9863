//! A small database with every kind of object, and every way to use it.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use dormouse_core::{BranchRef, Clock, DatabaseName, Env, Lsn, Timestamp};
use futures::TryStreamExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::time::Instant;

use crate::catalog::{Acquired, NoHooks, Page};
use crate::conflict::Purpose;
use crate::lease::Claim;
use crate::maintenance::Purge;
use crate::record::BranchExt;
use crate::store::{Config, Options, Store, StoreExt};
use crate::timeline::hot::HotSet;
use crate::timeline::{At, Changes, Compaction, LayerSizes, Snapshot};
use crate::{Appended, Error, Result};

const START: Timestamp = Timestamp::from_millis(1_000_000_000);
const TTL: Duration = Duration::from_secs(10);
const RETENTION: Duration = Duration::from_secs(3600);
/// All the uses together take less than this, on a paused clock. If not, one of them hangs.
const PATIENCE: Duration = Duration::from_secs(900);
const BRANCHES: [&str; 3] = ["main", "child", "leaf"];

pub(super) fn db() -> DatabaseName {
    target("main").db
}

pub(super) fn target(branch: &str) -> BranchRef {
    BranchRef::new("db", branch).expect("the name is valid")
}

/// `main` has three layers, a hot set, and a lease and a log that a crash left. `child` was made from it, and reset
/// twice. `leaf` inherits log entries.
pub(super) struct Sample(BTreeMap<Path, Bytes>);

impl Sample {
    pub fn get() -> &'static Self {
        static SAMPLE: LazyLock<Sample> =
            LazyLock::new(|| run(Sample::build()).expect("nothing disturbs it"));
        &SAMPLE
    }

    async fn build() -> Result<Self> {
        let objects = Arc::new(InMemory::new());
        let store = host(&objects, 0, RETENTION).await?;
        store.create_database(&db(), "test").await?;
        for _ in 0..3 {
            close(write(&store, "main", 3).await?).await?;
        }
        // Only a layer that is too large for a sample gets a hot set by itself.
        let main = store.find(&target("main")).await?;
        let mut record = main.record().clone();
        let mut blocks = Vec::new();
        for layer in store.catalog().timelines.open_layers(&db(), &record.manifest.layers).await? {
            for key in 0..3 {
                blocks
                    .extend(layer.newest(key, None, &[]).await?.map(|version| (layer.reference.id, version)));
            }
        }
        record.mark.1 += 1;
        let home = record.home(&target("main").branch);
        record.manifest.hot =
            Some(store.timelines().write_hot_set(&db(), home, record.mark, &HotSet::new(blocks)).await?);
        store.records().swap(&main.stored, Some(record)).await?;
        write(&store, "main", 3).await?.lease.renew(None).await?;
        branch(&store, "main", "child", At::Head).await?;
        for at in [None, Some(At::Lsn(Lsn::new(15)))] {
            close(write(&store, "child", 2).await?).await?;
            store.catalog().reset_branch(&target("child"), at, &NoHooks, |_| Ok(())).await?;
        }
        write(&store, "child", 1).await?;
        branch(&store, "child", "leaf", At::Head).await?;

        let mut all = BTreeMap::new();
        for object in objects.list(None).try_collect::<Vec<_>>().await.expect("memory does not fail") {
            let (bytes, _) =
                store.catalog().objects.get(&object.location).await?.expect("it was just listed");
            all.insert(object.location, bytes);
        }
        Ok(Self(all))
    }

    /// The objects that have `part` in their names.
    pub fn objects(&self, part: &str) -> impl Iterator<Item = (&Path, &Bytes)> {
        self.0.iter().filter(move |(key, _)| key.as_ref().contains(part))
    }

    /// Uses a copy of the database that has `changed` in it, and says whether every use succeeded.
    pub fn use_with(&self, changed: Vec<(Path, Bytes)>) -> bool {
        run(async {
            let objects = Arc::new(InMemory::new());
            for (key, bytes) in self.0.clone().into_iter().chain(changed) {
                objects.put(&key, bytes.into()).await.expect("memory does not fail");
            }
            tokio::time::timeout(PATIENCE, use_all(&objects)).await.expect("no use hangs")
        })
    }
}

/// Goes on after an error, since each use meets damage in its own way.
async fn use_all(objects: &Arc<InMemory>) -> bool {
    let store = host(objects, 1, RETENTION).await.expect("opening sends no request");
    let mut sound = store.maintenance().check(&db()).await.is_ok_and(|report| report.problems.is_empty());
    sound &= store.catalog().list_branches(&db(), &Page::default()).await.is_ok();
    let past = [At::Lsn(Lsn::new(1)), At::Time(START.plus(Duration::from_millis(4)))];
    for (name, at) in BRANCHES.map(|name| (name, At::Head)).into_iter().chain(past.map(|at| ("main", at))) {
        sound &= async { read(&store.catalog().read(store.find(&target(name)).await?, at).await?).await }
            .await
            .is_ok();
    }
    // This is in the timeline before the two resets.
    sound &= branch(&store, "child", "past", At::Lsn(Lsn::new(13))).await.is_ok();
    let copy = "copy".parse().expect("the name is valid");
    sound &= async {
        let leaf = store.catalog().read(store.find(&target("leaf")).await?, At::Head).await?;
        store.catalog().copy(&leaf, None, &copy, "test", Default::default(), TTL).await
    }
    .await
    .is_ok();
    for name in BRANCHES {
        sound &= async { close(write(&store, name, 1).await?).await }.await.is_ok();
    }
    sound &= store.catalog().reset_branch(&target("leaf"), None, &NoHooks, |_| Ok(())).await.is_ok();
    sound &= store.maintenance().gc(&db(), &Purge::All, &NoHooks).await.is_ok();

    let forgetful = host(objects, 2, Duration::ZERO).await.expect("opening sends no request");
    sound &= forgetful.maintenance().sweep(&NoHooks).await.is_ok();
    sound &= forgetful.maintenance().gc(&db(), &Purge::All, &NoHooks).await.is_ok();
    sound &= store.catalog().delete_branch(&target("child"), true, &NoHooks).await.is_ok();
    sound & store.catalog().delete_database(&db(), &NoHooks).await.is_ok()
}

async fn read(snapshot: &Snapshot) -> Result<()> {
    for key in (0..7).chain([u64::MAX]) {
        snapshot.read(key).await?;
    }
    snapshot.cached_pct();
    Ok(())
}

async fn branch(store: &Store, parent: &str, name: &str, at: At) -> Result<()> {
    store
        .catalog()
        .create_branch(&target(parent), &target(name).branch, at, Default::default(), |_| Ok(()))
        .await
        .map(drop)
}

/// Takes the lease, and makes some commits.
async fn write(store: &Store, name: &str, commits: u64) -> Result<Acquired> {
    let branch = store.find(&target(name)).await?;
    let epoch = branch.record().epoch;
    let mut acquired = store.catalog().acquire(branch, &Claim::new(Purpose::Serve, TTL)).await?;
    assert!(acquired.lease.epoch() > epoch, "no epoch is used twice");
    for number in 0..commits {
        tokio::time::advance(Duration::from_millis(1)).await;
        let mut changes = Changes::new();
        changes.put(0, "a").put(1 + number, "b").remove(5);
        let commit = acquired.timeline.apply(changes);
        acquired.appender.begin(std::slice::from_ref(&commit));
        if acquired.appender.send().await? != Appended::Durable {
            return Err(Error::Fenced(target(name)));
        }
        acquired.timeline.appended(commit.point, acquired.appender.position());
    }
    Ok(acquired)
}

/// Flushes, merges and releases.
async fn close(Acquired { lease, mut timeline, .. }: Acquired) -> Result<()> {
    if let Some(job) = timeline.flush() {
        timeline.install(job.run().await?);
    }
    if let Some(job) = timeline.merge(Compaction::Tiered) {
        job.input_bytes();
        timeline.install(job.run().await?);
    }
    read(&timeline.snapshot()).await?;
    if let Some(job) = timeline.hot_set() {
        timeline.install(job.run().await?);
    }
    lease.renew(None).await?.release(Some(&timeline.publication()), true).await
}

/// Each host's clock starts well after the leases and timers of the one before it have run out.
async fn host(objects: &Arc<InMemory>, number: u32, history_retention: Duration) -> Result<Store> {
    struct Paused(Timestamp, Instant);
    impl Clock for Paused {
        fn now(&self) -> Timestamp {
            self.0.plus(self.monotonic())
        }

        fn monotonic(&self) -> Duration {
            self.1.elapsed()
        }
    }
    let clock = Paused(START.plus(number * Duration::from_secs(300)), Instant::now());
    let options = Options { memory_cache_size: 1 << 20, cache_dir: None, cache_size: 0, history_retention };
    let config = Config {
        options,
        env: Env::seeded(number.into(), Arc::new(clock)),
        gc_delay: Duration::from_secs(60),
        layer_sizes: LayerSizes::NORMAL,
        holder: None,
    };
    config.open_unchecked(objects.clone().into()).await
}

fn run<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime with no I/O can be built").block_on(Box::pin(work))
}
