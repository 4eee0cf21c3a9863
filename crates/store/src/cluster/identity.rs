//! The record that tells one store from another, and has the key that its hosts share.

use dormouse_core::boxed;
use serde::{Deserialize, Serialize};

use crate::cluster::Cluster;
use crate::io::paths;
use crate::record::{Change, Document, Stored, Unknown};
use crate::{Error, Result};

/// The record that a store has one of.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Installation {
    pub id: String,
    /// 256 random bits in hex, from which secrets derive.
    pub key: String,
    #[serde(flatten)]
    unknown: Unknown,
}

impl Document for Installation {}

/// What tells one store from another, and the key that all who can read it share. It has no `Debug`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Identity {
    /// A UUID.
    pub id: String,
    /// A secret, from which others derive.
    pub key: String,
}

impl Cluster {
    /// The store's identity. Only the first call makes a request.
    pub async fn identity(&self) -> Result<&Identity> {
        let read = async || self.install().await.map(|Installation { id, key, .. }| Identity { id, key });
        self.identity.get_or_try_init(read).await
    }

    /// Reads the installation record, and creates it in a new store.
    #[boxed]
    async fn install(&self) -> Result<Installation> {
        let env = &self.env;
        let key = (0..4).map(|_| env.id().to_string()).collect();
        let new = Installation { id: env.uuid(), key, unknown: Unknown::new() };
        let stored = self.records.load(paths::installation()).await?;
        let create = |stored: &Stored<Installation>| {
            Ok(if stored.value.is_some() { Change::Keep } else { Change::Set(new.clone()) })
        };
        let stored = self.records.update(stored, create).await?;
        stored.value.ok_or_else(|| Error::missing(stored.key))
    }
}
