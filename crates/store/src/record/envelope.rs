//! The envelope of every JSON object: its format, features, revision and checksum.

use bytes::Bytes;
use object_store::ObjectMeta;
use object_store::path::Path;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::io::codec::MAX_COUNT;
use crate::{Error, FORMAT, Result};

/// Every tombstone has this size and no live record does, so a listing tells them apart with no GET.
const TOMBSTONE_SIZE: usize = 128;

/// Fields that a newer release wrote. A rewrite keeps them.
pub(crate) type Unknown = serde_json::Map<String, serde_json::Value>;

/// The feature of a token that is bound to a role, and of an owner whose password has changed. A release that ignored
/// those would let in whom it must not.
pub(crate) const ROLES: &str = "roles";

/// The feature of a branch whose lease a host's record renews. A release that ignored that would take a live lease.
pub(crate) const HOST_LEASE: &str = "host_lease";

/// What a JSON object holds.
pub(crate) trait Document: DeserializeOwned {
    /// Whether it is removed once it has served, so that finding it gone is no sign of damage.
    const IS_TEMPORARY: bool = false;

    /// What it has that an older release must not ignore.
    fn features(&self) -> Vec<&'static str> {
        Vec::new()
    }

    /// The largest of its numbers that are counted on from or added up.
    fn largest_count(&self) -> u64 {
        0
    }

    /// Whether the host that writes it should keep it in its record cache.
    fn is_worth_caching(&self) -> bool {
        false
    }
}

/// A timer or a mark, whose name says it all.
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
        features: value.into_iter().flat_map(Document::features).map(str::to_owned).collect(),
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
    if let Some(feature) =
        needs.features.iter().find(|feature| ![ROLES, HOST_LEASE].contains(&feature.as_str()))
    {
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
