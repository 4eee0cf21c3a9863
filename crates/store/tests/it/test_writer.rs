//! A writer in its plainest form, and other helpers.

use std::time::Duration;

use bytes::Bytes;
use dormouse_core::Lsn;
use dormouse_store::{StoreExt, *};
use dormouse_testkit::{Bucket, TestHost, target};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

pub const TTL: Duration = Duration::from_secs(10);
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn folder_bucket(path: &std::path::Path) -> Bucket {
    Bucket::new(Backend::from_url_with(path.to_str().unwrap(), []).unwrap())
}

/// Bytes that do not compress.
pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

pub fn one(key: u64, value: &str) -> Changes {
    let mut changes = Changes::new();
    changes.put(key, value.to_owned());
    changes
}

/// A host, and the database `db` on it.
pub async fn with_database(bucket: &Bucket) -> TestHost {
    let host = bucket.host().await;
    host.store.create_database(&target("db").db, "test").await.unwrap();
    host
}

pub async fn keeping_no_history(bucket: &Bucket) -> TestHost {
    bucket.host_with(|options| options.history_retention = Duration::ZERO).await
}

pub async fn branch_at(store: &Store, parent: &str, name: &str, at: At) -> Result<Branch> {
    store
        .catalog()
        .create_branch(&target(parent), &name.parse().unwrap(), at, Default::default(), |_| Ok(()))
        .await
}

pub async fn branch(store: &Store, parent: &str, name: &str) -> Branch {
    branch_at(store, parent, name, At::Head).await.unwrap()
}

/// One commit, by a writer that then stops cleanly.
pub async fn write(store: &Store, name: &str, key: u64, value: &str) -> Lsn {
    let mut writer = TestWriter::take(store, name).await;
    let lsn = writer.put(key, value).await;
    writer.close().await;
    lsn
}

/// A block as a new host with no cache would wake to it.
pub async fn read(bucket: &Bucket, name: &str, key: u64) -> Option<String> {
    let writer = TestWriter::take(&bucket.host().await.store, name).await;
    let value = writer.get(key).await;
    writer.close().await;
    value
}

pub async fn stored_bytes(bucket: &Bucket) -> u64 {
    bucket.list("data").await.iter().map(|(_, size)| size).sum()
}

pub async fn gc(store: &Store) -> u64 {
    store.maintenance().gc(&target("db").db, &Purge::All, &NoHooks).await.unwrap().freed_bytes
}

pub struct TestWriter {
    pub lease: HeldLease,
    pub timeline: Timeline,
    pub appender: Appender,
}

impl TestWriter {
    pub async fn try_take(store: &Store, name: &str, purpose: Purpose) -> Result<Self> {
        let Acquired { lease, timeline, appender, .. } =
            store.catalog().acquire(store.find(&target(name)).await?, &Claim::new(purpose, TTL)).await?;
        Ok(Self { lease, timeline, appender })
    }

    pub async fn take(store: &Store, name: &str) -> Self {
        Self::try_take(store, name, Purpose::Serve).await.unwrap()
    }

    /// Takes the lease from a live holder, as if that had been paused for longer than its TTL.
    pub async fn steal(store: &Store, name: &str) -> Self {
        Self::try_take(store, name, Purpose::Manage).await.unwrap()
    }

    pub fn begin(&mut self, changes: Changes) {
        self.appender.begin(&[self.timeline.apply(changes)]);
    }

    pub async fn send(&mut self) -> Result<Appended> {
        let outcome = self.appender.send().await?;
        if outcome == Appended::Durable {
            self.timeline.appended(self.timeline.head(), self.appender.position());
        }
        Ok(outcome)
    }

    pub async fn commit(&mut self, changes: Changes) -> Lsn {
        self.begin(changes);
        assert_eq!(self.send().await.unwrap(), Appended::Durable);
        self.timeline.head().lsn
    }

    pub async fn put(&mut self, key: u64, value: &str) -> Lsn {
        self.commit(one(key, value)).await
    }

    /// Writes `count` blocks of 4 KiB that do not compress.
    pub async fn fill(&mut self, count: u64, seed: u64) {
        let mut changes = Changes::new();
        for key in 0..count {
            changes.put(1000 + key, noise(seed << 32 | key, 4096));
        }
        self.commit(changes).await;
    }

    pub async fn get(&self, key: u64) -> Option<String> {
        self.timeline
            .snapshot()
            .read(key)
            .await
            .unwrap()
            .map(|bytes| String::from_utf8(bytes.to_vec()).unwrap())
    }

    pub async fn run(&mut self, job: Option<Job>) {
        if let Some(job) = job {
            self.timeline.install(job.run().await.unwrap());
        }
    }

    pub async fn flush(&mut self) {
        let job = self.timeline.flush();
        self.run(job).await;
    }

    pub async fn merge(&mut self, compaction: Compaction) {
        let job = self.timeline.merge(compaction);
        self.run(job).await;
    }

    pub async fn publish(&mut self) {
        self.lease = self.lease.renew(Some(&self.timeline.publication())).await.unwrap();
    }

    pub async fn close(mut self) {
        self.flush().await;
        self.merge(Compaction::Crowded).await;
        self.lease.release(Some(&self.timeline.publication()), true).await.unwrap();
    }
}
