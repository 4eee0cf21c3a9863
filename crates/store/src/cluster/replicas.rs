//! Marks by which a replica that is draining finds the others: `replicas/{time}.{id}`.
//!
//! Each replica stores a new one every [`ReplicaMark::RENEW_EVERY`]. A mark proves nothing: its replica may have died.

use std::time::Duration;

use dormouse_core::{Timestamp, boxed};
use futures::future::try_join_all;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cluster::Cluster;
use crate::io::paths;
use crate::record::{Document, envelope};

/// One that this replica has stored.
#[derive(Clone, Debug)]
pub struct ReplicaMark(Path);

impl ReplicaMark {
    /// One that is three times as old is removed by whoever sees it.
    pub const RENEW_EVERY: Duration = Duration::from_secs(3600);
}

#[derive(Serialize, Deserialize)]
struct Address {
    endpoint: String,
}

impl Document for Address {}

fn parse(key: &Path) -> Option<(Timestamp, &str)> {
    let (time, holder) = key.filename()?.split_once('.')?;
    Some((Timestamp::from_millis(time.parse().ok()?), holder))
}

impl Cluster {
    /// A mark for this replica. It is not stored yet.
    pub fn new_replica_mark(&self) -> ReplicaMark {
        ReplicaMark(paths::replicas().join(format!(
            "{:015}.{}",
            self.env.now().as_millis(),
            self.leases.holder()
        )))
    }

    /// Says where this replica is reached, and removes its earlier marks and those that are long out of date.
    #[boxed]
    pub async fn mark_replica(&self, mark: &ReplicaMark, endpoint: &str) -> Result<()> {
        let key = &mark.0;
        self.objects.put_unique(key, envelope::encode_once(&Address { endpoint: endpoint.into() })).await?;
        let oldest = self.env.now().minus(3 * ReplicaMark::RENEW_EVERY);
        let is_spent = |other: &Path| {
            other != key
                && parse(other).is_some_and(|(time, holder)| time < oldest || holder == self.leases.holder())
        };
        let listed = self.objects.list(&paths::replicas()).await?.into_iter().map(|object| object.location);
        self.objects.delete(&listed.filter(is_spent).collect::<Vec<_>>()).await
    }

    /// Removes a mark.
    pub async fn unmark_replica(&self, mark: &ReplicaMark) -> Result<()> {
        self.objects.delete(std::slice::from_ref(&mark.0)).await
    }

    /// The endpoints in other replicas' marks, in order.
    #[boxed]
    pub async fn other_replicas(&self) -> Result<Vec<String>> {
        let listed = self.objects.list(&paths::replicas()).await?.into_iter().map(|object| object.location);
        let others =
            listed.filter(|key| parse(key).is_some_and(|(_, holder)| holder != self.leases.holder()));
        let stored = try_join_all(others.map(|key| self.records.load::<Address>(key))).await?;
        let endpoints = stored.into_iter().filter_map(|stored| Some(stored.value?.endpoint));
        Ok(endpoints.collect::<std::collections::BTreeSet<_>>().into_iter().collect())
    }
}
