//! Reading a record, and changing it by compare-and-swap.

use bytes::Bytes;
use object_store::path::Path;
use object_store::{PutMode, UpdateVersion};
use serde::Serialize;

use crate::io::Put;
use crate::record::envelope::{Opened, decode, encode};
use crate::record::{Deleted, Document, Records};
use crate::{Error, Result};

/// Tries of one swap. Their pauses add up to over a second, since R2 and GCS take about one write a second to a key.
const SWAP_ATTEMPTS: u32 = 7;
/// How many lost races one change may meet.
pub(crate) const MAX_RACES: u32 = 24;

/// One version of a record.
#[derive(Clone, Debug)]
pub(crate) struct Stored<T> {
    pub key: Path,
    /// Zero if the record was never written.
    pub revision: u64,
    /// None if the record is absent or a tombstone.
    pub value: Option<T>,
    /// The branches of this name that can be undeleted, oldest first. They outlast any change of `value`.
    pub deleted: Vec<Deleted>,
    pub version: Option<UpdateVersion>,
}

impl<T: Serialize + Document> Stored<T> {
    pub fn encode(&self) -> Bytes {
        encode(self.revision, self.value.as_ref(), &self.deleted)
    }
}

impl<T> Stored<T> {
    pub fn absent(key: Path) -> Self {
        Self { key, revision: 0, value: None, deleted: Vec::new(), version: None }
    }

    /// The version that would follow this one with `value`.
    pub fn next(&self, value: Option<T>) -> Self {
        let (key, deleted) = (self.key.clone(), self.deleted.clone());
        Self { key, revision: self.revision + 1, value, deleted, version: None }
    }
}

/// The settled outcome of a compare-and-swap.
pub(crate) enum Swap<T> {
    Won(Stored<T>),
    /// The record is at this later version, and the swap can no longer land. It may have landed before
    /// this version did, so a caller must look for its own effect.
    Lost(Stored<T>),
}

impl<T> Swap<T> {
    /// The record as it is now, for a caller that looks for its own effect either way.
    pub fn latest(self) -> Stored<T> {
        let (Self::Won(stored) | Self::Lost(stored)) = self;
        stored
    }
}

/// What to do to a record.
pub(crate) enum Change<T> {
    Keep,
    Set(T),
    Tombstone,
}

impl Records {
    pub(crate) async fn load<T: Document>(&self, key: Path) -> Result<Stored<T>> {
        let found = self.objects.get_small(&key).await?;
        parse(key, found)
    }

    /// Replaces `old` with `value`, or with a tombstone. After an error the swap may still land.
    pub(crate) async fn swap<T: Serialize + Document>(
        &self,
        old: &Stored<T>,
        value: Option<T>,
    ) -> Result<Swap<T>> {
        self.swap_to(old, old.next(value)).await
    }

    /// As [`swap`](Self::swap), for a version that may also list other deleted branches, or skip revisions.
    pub(crate) async fn swap_to<T: Serialize + Document>(
        &self,
        old: &Stored<T>,
        new: Stored<T>,
    ) -> Result<Swap<T>> {
        assert!(new.revision > old.revision);
        let key = old.key.clone();
        let bytes = new.encode();
        let mode = old.version.clone().map_or(PutMode::Create, PutMode::Update);
        let mut failure = Error::Contended(key.to_string());
        for attempt in 0..SWAP_ATTEMPTS {
            if attempt > 0 {
                self.env.back_off(attempt).await;
            }
            match self.objects.put(&key, bytes.clone(), mode.clone()).await {
                Ok(Put::Stored(version)) => {
                    let kept = new.value.as_ref().is_some_and(T::is_worth_caching);
                    self.cache.set(&key, kept.then_some((&bytes, &version)));
                    return Ok(Swap::Won(Stored { version: Some(version), ..new }));
                }
                Ok(Put::Refused) => {}
                Err(error) => failure = error,
            }
            let found = self.objects.get(&key).await?;
            let ours = found.as_ref().is_some_and(|(found, _)| *found == bytes);
            let current = parse(key.clone(), found)?;
            if ours {
                return Ok(Swap::Won(current));
            }
            if current.revision < old.revision && !T::IS_TEMPORARY {
                return Err(Error::corrupt(key, "is missing, or went back to an earlier revision"));
            }
            if current.revision != old.revision {
                return Ok(Swap::Lost(current));
            }
        }
        Err(failure)
    }

    /// Applies `change` to the latest version, starting from `current`, and returns the result.
    ///
    /// `change` runs again after each lost race, perhaps on a version that already has its effect.
    pub(crate) async fn update<T: Serialize + Document>(
        &self,
        mut current: Stored<T>,
        mut change: impl FnMut(&Stored<T>) -> Result<Change<T>>,
    ) -> Result<Stored<T>> {
        for race in 0..MAX_RACES {
            let value = match change(&current)? {
                Change::Keep => return Ok(current),
                Change::Set(value) => Some(value),
                Change::Tombstone => None,
            };
            current = match self.swap(&current, value).await? {
                Swap::Won(new) => return Ok(new),
                Swap::Lost(new) => new,
            };
            if race >= 2 {
                self.env.back_off(race.min(4) - 2).await;
                current = self.load(current.key).await?;
            }
        }
        Err(Error::Contended(current.key.to_string()))
    }
}

pub(crate) fn parse<T: Document>(key: Path, found: Option<(Bytes, UpdateVersion)>) -> Result<Stored<T>> {
    let Some((bytes, version)) = found else { return Ok(Stored::absent(key)) };
    let Opened { revision, value, deleted } = decode(&key, &bytes)?;
    Ok(Stored { key, revision, value, deleted, version: Some(version) })
}
