//! A small database with every kind of object, and every way to use it.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use dormouse_wire::{BranchRef, DatabaseName, Lsn};
use futures::TryStreamExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::time::Instant;

use crate::hot::HotSet;
use crate::{
    Acquired, Appended, At, Changes, Claim, Clock, Compaction, Env, Options, Page, Purpose, Result, Snapshot,
    Store, Timestamp, Unattended,
};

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
        let (mut record, mut blocks) = (main.record().clone(), Vec::new());
        for layer in store.open_layers(&db(), &record.manifest.layers).await? {
            for key in 0..3 {
                blocks.extend(layer.newest(key, None).await?.map(|version| (layer.reference.id, version)));
            }
        }
        record.mark.1 += 1;
        let place = (record.home(&target("main").branch), record.mark);
        record.manifest.hot = Some(store.write_hot_set(&db(), place, &HotSet::new(blocks)).await?);
        store.swap(&main.stored, Some(record)).await?;
        write(&store, "main", 3).await?.tenure.renew(None).await?;
        branch(&store, "main", "child", At::Head).await?;
        for at in [None, Some(At::Lsn(Lsn::new(15)))] {
            close(write(&store, "child", 2).await?).await?;
            store.reset_branch(&target("child"), at, &Unattended, |_| Ok(())).await?;
        }
        write(&store, "child", 1).await?;
        branch(&store, "child", "leaf", At::Head).await?;

        let mut all = BTreeMap::new();
        for object in objects.list(None).try_collect::<Vec<_>>().await.expect("memory does not fail") {
            let (bytes, _) = store.objects().get(&object.location).await?.expect("it was just listed");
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
    let mut sound = store.check(&db()).await.is_ok_and(|report| report.problems.is_empty());
    sound &= store.list_branches(&db(), &Page::default()).await.is_ok();
    let past = [At::Lsn(Lsn::new(1)), At::Time(START.plus(Duration::from_millis(4)))];
    for (name, at) in BRANCHES.map(|name| (name, At::Head)).into_iter().chain(past.map(|at| ("main", at))) {
        sound &= async { read(&store.read(store.find(&target(name)).await?, at).await?).await }.await.is_ok();
    }
    // This is in the timeline before the two resets.
    sound &= branch(&store, "child", "past", At::Lsn(Lsn::new(13))).await.is_ok();
    let copy = "copy".parse().expect("the name is valid");
    sound &= async {
        store.copy(&store.find(&target("leaf")).await?, &copy, Default::default(), TTL, || ()).await
    }
    .await
    .is_ok();
    for name in BRANCHES {
        sound &= async { close(write(&store, name, 1).await?).await }.await.is_ok();
    }
    sound &= store.reset_branch(&target("leaf"), None, &Unattended, |_| Ok(())).await.is_ok();
    sound &= store.gc(&db(), &Unattended).await.is_ok();

    let forgetful = host(objects, 2, Duration::ZERO).await.expect("opening sends no request");
    sound &= forgetful.sweep(&Unattended).await.is_ok();
    sound &= forgetful.gc(&db(), &Unattended).await.is_ok();
    sound &= store.delete_branch(&target("child"), true, &Unattended).await.is_ok();
    sound & store.delete_database(&db(), &Unattended).await.is_ok()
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
        .create_branch(&target(parent), &target(name).branch, at, Default::default(), |_| Ok(()))
        .await
        .map(drop)
}

/// Takes the lease, and makes some commits.
async fn write(store: &Store, name: &str, commits: u64) -> Result<Acquired> {
    let branch = store.find(&target(name)).await?;
    let epoch = branch.record().epoch;
    let mut held = store.acquire(branch, &Claim::new(Purpose::Serve, TTL)).await?;
    assert!(held.tenure.epoch() > epoch, "no epoch is used twice");
    for number in 0..commits {
        tokio::time::advance(Duration::from_millis(1)).await;
        let mut changes = Changes::new();
        changes.put(0, "a").put(1 + number, "b").remove(5);
        let commit = held.timeline.apply(changes);
        held.appender.begin(std::slice::from_ref(&commit));
        if held.appender.send().await? != Appended::Durable {
            return Err(crate::Error::Fenced(target(name)));
        }
        held.timeline.appended(commit.point, held.appender.position());
    }
    Ok(held)
}

/// Flushes, merges and releases.
async fn close(Acquired { tenure, mut timeline, .. }: Acquired) -> Result<()> {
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
    tenure.renew(None).await?.release(Some(&timeline.publication()), true).await
}

/// Each host's clock starts well after the leases and hints of the one before it have run out.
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
    let options = Options {
        layer_sizes: crate::LayerSizes::NORMAL,
        holder: None,
        env: Env::seeded(number.into(), Arc::new(clock)),
        memory_cache_size: 1 << 20,
        cache_dir: None,
        cache_size: 0,
        history_retention,
        gc_delay: Duration::from_secs(60),
    };
    Store::open_unchecked(objects.clone().into(), options).await
}

fn run<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime with no I/O can be built").block_on(Box::pin(work))
}
