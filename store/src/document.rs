//! JSON objects: their envelope, and changing one by compare-and-swap.

use bytes::Bytes;
use object_store::path::Path;
use object_store::{ObjectMeta, PutMode, UpdateVersion};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::codec::MAX_COUNT;
use crate::objects::Put;
use crate::{Error, FORMAT, Result, Store};

/// Every tombstone has this size and no live record does, so a listing tells them apart with no GET.
const TOMBSTONE_SIZE: usize = 128;
/// Tries of one swap. Their pauses add up to over a second, since R2 and GCS take about one write a second to a key.
const SWAP_ATTEMPTS: u32 = 7;
/// How many lost races one change may meet.
pub(crate) const RACES: u32 = 24;

/// Fields that a newer release wrote. A rewrite keeps them.
pub(crate) type Unknown = serde_json::Map<String, serde_json::Value>;

/// The feature of a token that is bound to a role, and of an owner whose password has changed. A release that ignored
/// those would let in whom it must not.
pub(crate) const ROLES: &str = "roles";

/// What a JSON object holds.
pub(crate) trait Document: DeserializeOwned {
    /// What it has that an older release must not ignore.
    fn feature(&self) -> Option<&'static str> {
        None
    }

    /// The largest of its numbers that are counted on from or added up.
    fn largest_count(&self) -> u64 {
        0
    }

    /// Whether the host that writes it may later [recall](Store::recall) it.
    fn is_worth_remembering(&self) -> bool {
        false
    }
}

/// A hint or a mark, whose name says it all.
impl Document for Unknown {}

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    format: u32,
    /// What a reader must know beyond the format.
    #[serde(default)]
    features: Vec<String>,
    /// Raised by each write, so that no two versions have the same bytes, and so the same ETag.
    revision: u64,
    /// Of the revision and the content.
    crc32: u32,
    /// `null` in a tombstone.
    #[serde(borrow)]
    content: &'a RawValue,
}

pub(crate) fn checksum(revision: u64, content: &RawValue) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&revision.to_le_bytes());
    hasher.update(content.get().as_bytes());
    hasher.finalize()
}

pub(crate) fn encode<T: Document + Serialize>(revision: u64, value: Option<&T>) -> Bytes {
    let content = serde_json::value::to_raw_value(&value).expect("our documents have only string keys");
    let envelope = Envelope {
        format: FORMAT,
        features: value.and_then(Document::feature).map(str::to_owned).into_iter().collect(),
        revision,
        crc32: checksum(revision, &content),
        content: &content,
    };
    let mut bytes = serde_json::to_vec(&envelope).expect("an envelope is plain data");
    let size = if value.is_none() { TOMBSTONE_SIZE } else { (bytes.len() + 1).max(TOMBSTONE_SIZE + 1) };
    assert!(bytes.len() < size, "a tombstone outgrew its fixed size");
    bytes.resize(size - 1, b' ');
    bytes.push(b'\n');
    bytes.into()
}

pub(crate) fn decode<T: Document>(key: &Path, bytes: &[u8]) -> Result<(u64, Option<T>)> {
    #[derive(Deserialize)]
    struct Needs {
        format: u64,
        #[serde(default)]
        features: Vec<String>,
    }
    let damaged =
        |error: serde_json::Error| Error::corrupt(key, format!("is damaged or cut short ({error})"));
    let newer = |needs: String| Error::NewerFormat { key: key.to_string(), needs };

    let needs: Needs = serde_json::from_slice(bytes).map_err(damaged)?;
    if needs.format > u64::from(FORMAT) {
        return Err(newer(format!("format {}", needs.format)));
    }
    if let Some(feature) = needs.features.iter().find(|feature| *feature != ROLES) {
        return Err(newer(format!("the feature {feature:?}")));
    }
    let envelope: Envelope<'_> = serde_json::from_slice(bytes).map_err(damaged)?;
    if envelope.format != FORMAT || envelope.crc32 != checksum(envelope.revision, envelope.content) {
        return Err(Error::corrupt(key, "is damaged (its checksum is wrong)"));
    }
    let value: Option<T> = serde_json::from_str(envelope.content.get()).map_err(damaged)?;
    if value.as_ref().map_or(0, T::largest_count).max(envelope.revision) > MAX_COUNT {
        return Err(Error::corrupt(key, "is damaged (a number is too large)"));
    }
    Ok((envelope.revision, value))
}

pub(crate) fn is_tombstone(object: &ObjectMeta) -> bool {
    object.size == TOMBSTONE_SIZE as u64
}

/// One version of a record.
#[derive(Clone, Debug)]
pub(crate) struct Stored<T> {
    pub key: Path,
    /// Zero if the record was never written.
    pub revision: u64,
    /// None if the record is absent or a tombstone.
    pub value: Option<T>,
    pub version: Option<UpdateVersion>,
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

impl Store {
    pub(crate) async fn load<T: Document>(&self, key: Path) -> Result<Stored<T>> {
        let found = self.objects().get_small(&key).await?;
        parse(key, found)
    }

    /// Replaces `old` with `value`, or with a tombstone. After an error the swap may still land.
    pub(crate) async fn swap<T: Serialize + Document>(
        &self,
        old: &Stored<T>,
        value: Option<T>,
    ) -> Result<Swap<T>> {
        let (key, revision) = (old.key.clone(), old.revision + 1);
        let bytes = encode(revision, value.as_ref());
        let mode = old.version.clone().map_or(PutMode::Create, PutMode::Update);
        let mut failure = Error::Contended(key.to_string());
        for attempt in 0..SWAP_ATTEMPTS {
            if attempt > 0 {
                self.env().back_off(attempt).await;
            }
            match self.objects().put(&key, bytes.clone(), mode.clone()).await {
                Ok(Put::Stored(version)) => {
                    let kept = value.as_ref().is_some_and(T::is_worth_remembering);
                    self.remembered().set(&key, kept.then_some((&bytes, &version)));
                    return Ok(Swap::Won(Stored { key, revision, value, version: Some(version) }));
                }
                Ok(Put::Refused) => {}
                Err(error) => failure = error,
            }
            let found = self.objects().get(&key).await?;
            let ours = found.as_ref().is_some_and(|(found, _)| *found == bytes);
            let current = parse(key.clone(), found)?;
            if ours {
                return Ok(Swap::Won(current));
            }
            if current.revision < old.revision {
                return Err(Error::corrupt(key, "is missing, or went back to an earlier revision"));
            }
            if current.revision > old.revision {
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
        for race in 0..RACES {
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
                self.env().back_off(race.min(4) - 2).await;
                current = self.load(current.key).await?;
            }
        }
        Err(Error::Contended(current.key.to_string()))
    }
}

/// What to do to a record.
pub(crate) enum Change<T> {
    Keep,
    Set(T),
    Tombstone,
}

pub(crate) fn parse<T: Document>(key: Path, found: Option<(Bytes, UpdateVersion)>) -> Result<Stored<T>> {
    let Some((bytes, version)) = found else {
        return Ok(Stored { key, revision: 0, value: None, version: None });
    };
    let (revision, value) = decode(&key, &bytes)?;
    Ok(Stored { key, revision, value, version: Some(version) })
}
