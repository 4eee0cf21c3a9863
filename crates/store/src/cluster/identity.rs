//! The record that tells one store from another, and has the key that its hosts share.

use dormouse_core::{Error as Refusal, boxed};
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
    /// In a backup, the id of the store that it is a copy of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    copy_of: Option<String>,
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

    /// The installation record, unless no server has used the store. This writes nothing.
    pub(crate) async fn installation(&self) -> Result<Option<Installation>> {
        Ok(self.records.load(paths::installation()).await?.value)
    }

    /// Makes an empty store a backup of `source`, with its key. Any other store is refused, unless it is that already.
    #[boxed]
    pub(crate) async fn become_copy_of(&self, source: &Installation) -> Result<()> {
        let refuse = |what: &str| {
            Error::from(Refusal::invalid(format!("the target {what}; back up to an empty folder or prefix")))
        };
        let stored = self.records.load::<Installation>(paths::installation()).await?;
        if stored.value.is_none() {
            if !self.objects.list_while(&paths::databases(), None, 1, &|_| Some(true)).await?.is_empty() {
                return Err(refuse("has databases of its own"));
            }
            self.objects.prove_conditional_writes().await?;
        }
        let copy_of = Some(source.id.clone());
        let new =
            Installation { id: self.env.uuid(), key: source.key.clone(), copy_of, unknown: Unknown::new() };
        let create = |stored: &Stored<Installation>| match &stored.value {
            None => Ok(Change::Set(new.clone())),
            Some(found) if found.copy_of == new.copy_of => Ok(Change::Keep),
            Some(found) if found.id == source.id => Err(refuse("is the source itself")),
            Some(found) if found.copy_of.is_some() => Err(refuse("is a backup of another store")),
            Some(_) => Err(refuse("is a store that a server uses or has used, and no backup")),
        };
        self.records.update(stored, create).await.map(drop)
    }

    /// Reads the installation record, and creates it in a new store.
    #[boxed]
    async fn install(&self) -> Result<Installation> {
        let env = &self.env;
        let key = (0..4).map(|_| env.id().to_string()).collect();
        let new = Installation { id: env.uuid(), key, copy_of: None, unknown: Unknown::new() };
        let stored = self.records.load(paths::installation()).await?;
        let create = |stored: &Stored<Installation>| {
            Ok(if stored.value.is_some() { Change::Keep } else { Change::Set(new.clone()) })
        };
        let stored = self.records.update(stored, create).await?;
        stored.value.ok_or_else(|| Error::missing(stored.key))
    }
}
