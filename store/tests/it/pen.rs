//! A writer in its plainest form, and other helpers.

use std::time::Duration;

use bytes::Bytes;
use dormouse_store::*;
use dormouse_testkit::{Bucket, Host, target};
use dormouse_wire::Lsn;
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
pub async fn with_database(bucket: &Bucket) -> Host {
    let host = bucket.host().await;
    host.store.create_database(&target("db").db, "test").await.unwrap();
    host
}

pub async fn keeping_no_history(bucket: &Bucket) -> Host {
    bucket.host_with(|options| options.history_retention = Duration::ZERO).await
}

pub async fn branch_at(store: &Store, parent: &str, name: &str, at: At) -> Result<Branch> {
    store.create_branch(&target(parent), &name.parse().unwrap(), at, Default::default(), |_| Ok(())).await
}

pub async fn branch(store: &Store, parent: &str, name: &str) -> Branch {
    branch_at(store, parent, name, At::Head).await.unwrap()
}

/// One commit, by a writer that then stops cleanly.
pub async fn write(store: &Store, name: &str, key: u64, value: &str) -> Lsn {
    let mut pen = Pen::take(store, name).await;
    let lsn = pen.put(key, value).await;
    pen.close().await;
    lsn
}

/// A block as a new host with no cache would wake to it.
pub async fn read(bucket: &Bucket, name: &str, key: u64) -> Option<String> {
    let pen = Pen::take(&bucket.host().await.store, name).await;
    let value = pen.get(key).await;
    pen.close().await;
    value
}

pub async fn stored_bytes(bucket: &Bucket) -> u64 {
    bucket.list("data").await.iter().map(|(_, size)| size).sum()
}

pub async fn gc(store: &Store) -> u64 {
    store.gc(&target("db").db, &Unattended).await.unwrap()
}

pub struct Pen {
    pub tenure: Tenure,
    pub timeline: Timeline,
    pub appender: Appender,
}

impl Pen {
    pub async fn try_take(store: &Store, name: &str, purpose: Purpose) -> Result<Self> {
        let Acquired { tenure, timeline, appender, .. } =
            store.acquire(store.find(&target(name)).await?, &Claim::new(purpose, TTL)).await?;
        Ok(Self { tenure, timeline, appender })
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
        self.tenure = self.tenure.renew(Some(&self.timeline.publication())).await.unwrap();
    }

    pub async fn close(mut self) {
        self.flush().await;
        self.merge(Compaction::Crowded).await;
        self.tenure.release(Some(&self.timeline.publication()), true).await.unwrap();
    }
}
