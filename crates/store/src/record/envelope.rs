//! The envelope of every JSON object: its format, features, revision and checksum.

use bytes::Bytes;
use object_store::ObjectMeta;
use object_store::path::Path;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::io::codec::MAX_COUNT;
use crate::record::Deleted;
use crate::{Error, FORMAT, Result};

/// A tombstone that lists no deleted branch has this size and no other record does, so a listing tells them apart with no GET.
const TOMBSTONE_SIZE: usize = 128;

/// Fields that a newer release wrote. A rewrite keeps them.
pub(crate) type Unknown = serde_json::Map<String, serde_json::Value>;

/// The feature of a token that is bound to a role, and of an owner whose password has changed. A release that ignored
/// those would let in whom it must not.
pub(crate) const ROLES: &str = "roles";

/// The feature of a branch whose lease a host's record renews. A release that ignored that would take a live lease.
pub(crate) const HOST_LEASE: &str = "host_lease";

/// The feature of a record that lists deleted branches. A release that ignored those would collect their data.
const DELETED: &str = "deleted";

/// The feature of a branch that has its own `history_retention`. A release that ignored that could drop its history early.
pub(crate) const RETENTION: &str = "retention";

/// The feature of a token that has a `max_ttl`. A release that ignored that would let it make branches that stay.
pub(crate) const MAX_TTL: &str = "max_ttl";

const KNOWN_FEATURES: [&str; 5] = [ROLES, HOST_LEASE, DELETED, RETENTION, MAX_TTL];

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
    /// Of the revision, the content and the deleted branches.
    crc32: u32,
    /// `null` in a tombstone.
    #[serde(borrow)]
    content: &'a RawValue,
    #[serde(borrow, default, skip_serializing_if = "Option::is_none")]
    deleted: Option<&'a RawValue>,
}

/// What an envelope has in it.
pub(crate) struct Opened<T> {
    pub revision: u64,
    pub value: Option<T>,
    pub deleted: Vec<Deleted>,
}

pub(crate) fn checksum(revision: u64, content: &RawValue, deleted: Option<&RawValue>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&revision.to_le_bytes());
    hasher.update(content.get().as_bytes());
    hasher.update(deleted.map_or("", RawValue::get).as_bytes());
    hasher.finalize()
}

/// An object that is written once, and so has no revision.
pub(crate) fn encode_once<T: Document + Serialize>(value: &T) -> Bytes {
    encode(0, Some(value), &[])
}

pub(crate) fn encode<T: Document + Serialize>(
    revision: u64,
    value: Option<&T>,
    deleted: &[Deleted],
) -> Bytes {
    let content = serde_json::value::to_raw_value(&value).expect("our documents have only string keys");
    let deleted =
        (!deleted.is_empty()).then(|| serde_json::value::to_raw_value(deleted).expect("it is plain data"));
    let features = value.into_iter().flat_map(Document::features).chain(deleted.as_ref().map(|_| DELETED));
    let envelope = Envelope {
        format: FORMAT,
        features: features.map(str::to_owned).collect(),
        revision,
        crc32: checksum(revision, &content, deleted.as_deref()),
        content: &content,
        deleted: deleted.as_deref(),
    };
    let mut bytes = serde_json::to_vec(&envelope).expect("an envelope is plain data");
    let is_bare_tombstone = value.is_none() && deleted.is_none();
    let size = if is_bare_tombstone { TOMBSTONE_SIZE } else { (bytes.len() + 1).max(TOMBSTONE_SIZE + 1) };
    assert!(bytes.len() < size, "a tombstone outgrew its fixed size");
    bytes.resize(size - 1, b' ');
    bytes.push(b'\n');
    bytes.into()
}

pub(crate) fn decode<T: Document>(key: &Path, bytes: &[u8]) -> Result<Opened<T>> {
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
    if let Some(feature) = needs.features.iter().find(|feature| !KNOWN_FEATURES.contains(&feature.as_str())) {
        return Err(newer(format!("the feature {feature:?}")));
    }
    let envelope: Envelope<'_> = serde_json::from_slice(bytes).map_err(damaged)?;
    if envelope.format != FORMAT
        || envelope.crc32 != checksum(envelope.revision, envelope.content, envelope.deleted)
    {
        return Err(Error::corrupt(key, "is damaged (its checksum is wrong)"));
    }
    let value: Option<T> = serde_json::from_str(envelope.content.get()).map_err(damaged)?;
    if value.as_ref().map_or(0, T::largest_count).max(envelope.revision) > MAX_COUNT {
        return Err(Error::corrupt(key, "is damaged (a number is too large)"));
    }
    let deleted =
        envelope.deleted.map(|list| serde_json::from_str(list.get())).transpose().map_err(damaged)?;
    Ok(Opened { revision: envelope.revision, value, deleted: deleted.unwrap_or_default() })
}

/// Whether a record is a tombstone that lists no deleted branch. One that lists some has to be read.
pub(crate) fn is_bare_tombstone(object: &ObjectMeta) -> bool {
    object.size == TOMBSTONE_SIZE as u64
}
