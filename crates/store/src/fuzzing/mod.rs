//! Entry points for `tests/fuzz/` and for the property tests. This is no part of the API.
//!
//! Each reads its input as edits to a small, sound database, repairs the checksums, and then uses the
//! database in every way. So any bytes are a useful input, and no corpus is needed. Each says whether its
//! parser took the edited object, and panics if a property is broken.

mod edits;
mod hot;
mod layers;
#[cfg(test)]
mod properties;
mod sample;

use bytes::{BufMut, Bytes};
use edits::Edits;
pub use hot::hot_set;
pub use layers::layer;
use object_store::path::Path;
use sample::{Sample, db};
use serde::Serialize;
use serde_json::Value;

use crate::io::{DataObject, codec, paths};
use crate::record::{BranchRecord, DatabaseRecord, Document, envelope};
use crate::schedule::Timer;
use crate::timeline::log::entry;
use crate::timeline::{Pin, PinName};

/// The most memory that an entry point may hold at once, for an input of this length. LZ4 can expand a
/// byte 255 times, and three bytes of the result can be a commit.
pub fn allocation_limit(input_bytes: usize) -> u64 {
    (4 << 20) + input_bytes as u64 * 255 * 64
}

/// Edits a log entry: its header, its commits, or their compressed form.
pub fn log_entry(input: &[u8]) -> bool {
    let sample = Sample::get();
    let mut edits = Edits(input);
    let (key, sound) = edits.pick(sample.objects("/log/"));
    let Some((home, DataObject::Entry(position))) = paths::parse_data(key) else {
        unreachable!("it is an entry")
    };
    let (header, compressed) = sound[..sound.len() - 4].split_at(entry::FENCE_SIZE as usize - 4);
    let commits = codec::Decoder(Bytes::copy_from_slice(compressed)).decompress(usize::MAX);
    let mut bytes = header.to_vec();
    match (edits.byte() % 4, commits) {
        (0 | 1, Ok(commits)) => codec::put_compressed(&mut bytes, &edits.bytes(commits.0.to_vec())),
        (2, _) => bytes = [&edits.bytes(bytes), compressed].concat(),
        _ => bytes.extend(edits.bytes(compressed.to_vec())),
    }
    bytes.put_u32_le(crc32fast::hash(&bytes));

    let Ok(read) = entry::decode(home.timeline, position, bytes.clone().into()) else { return false };
    let written = entry::encode(home.timeline, position, read.epoch, &read.commits);
    assert_eq!(entry::decode(home.timeline, position, written), Ok(read));
    sample.use_with(vec![(key.clone(), bytes.into())]);
    true
}

/// Edits a record or a pin: the values in it, or its text.
pub fn record(input: &[u8]) -> bool {
    let sample = Sample::get();
    let mut edits = Edits(input);
    let kind = edits.pick(["records/branches/", "records/branches/", "pins/", "records/databases/"]);
    let (key, sound) = edits.pick(sample.objects(kind));
    let json = match edits.byte() % 8 {
        0 => serde_json::from_slice(&edits.bytes(sound.to_vec())).unwrap_or_default(),
        _ => edits.json(serde_json::from_slice(sound).expect("the sample is sound")),
    };
    use_document(key, json)
}

/// A document with a right checksum.
fn sealed(mut json: Value) -> Bytes {
    if let (Some(revision), Ok(content)) =
        (json["revision"].as_u64(), serde_json::value::to_raw_value(&json["content"]))
    {
        json["crc32"] = envelope::checksum(revision, &content, None).into();
    }
    json.to_string().into()
}

/// Puts `json` at `key` with a right checksum, and uses the database if it can be read.
fn use_document(key: &Path, json: Value) -> bool {
    fn reads<T: Document + Serialize>(key: &Path, bytes: &[u8]) -> bool {
        let Ok(read) = envelope::decode::<T>(key, bytes) else { return false };
        let written = envelope::encode(read.revision, read.value.as_ref(), &read.deleted);
        let again = envelope::decode::<T>(key, &written).expect("what we wrote can be read");
        assert_eq!(read.value.is_some(), again.value.is_some());
        true
    }
    let bytes = sealed(json);
    let readable = match key {
        _ if key.prefix_matches(&paths::pins(&db())) => reads::<Pin>(key, &bytes),
        _ if key.prefix_matches(&paths::databases()) => reads::<DatabaseRecord>(key, &bytes),
        _ => reads::<BranchRecord>(key, &bytes),
    };
    if readable {
        Sample::get().use_with(vec![(key.clone(), bytes)]);
    }
    readable
}

/// Copies an entry, a layer, a hot set, a pin or a timer to an edited name.
pub fn object_name(input: &[u8]) -> bool {
    let sample = Sample::get();
    let mut edits = Edits(input);
    let kind = edits.pick(["/log/", "/layers/", "/hot/", "pins/", "due/"]);
    let (sound, content) = edits.pick(sample.objects(kind));
    let Ok(key) = Path::parse(edits.name(sound.as_ref())) else { return false };
    let in_db = |prefix: Path| key.prefix_matches(&prefix);
    // A name that is taken for ours must be the one that we would write, or else we would judge one
    // object and then read or delete another.
    let written = match kind {
        "due/" => Timer::parse(&key).filter(|_| in_db(paths::timers())).map(|timer| timer.key()),
        "pins/" => PinName::parse(&key).filter(|_| in_db(paths::pins(&db()))).map(|pin| pin.key(&db())),
        _ => {
            paths::parse_data(&key).filter(|_| in_db(paths::data(&db()))).map(|(home, object)| match object {
                DataObject::Entry(position) => home.entry(&db(), position),
                DataObject::HotSet(name) => home.hot_set(&db(), name),
                DataObject::LayerPart(name) => {
                    let part = key.as_ref().rsplit('-').next().and_then(|part| part.parse().ok());
                    home.layer(&db(), name, part.unwrap_or(0))
                }
            })
        }
    };
    let Some(written) = written else { return false };
    assert_eq!(written, key);
    sample.use_with(vec![(key, content.clone())]);
    true
}
