//! Edits to a hot set.

use bytes::{BufMut, Bytes};
use dormouse_core::Id;

use super::edits::Edits;
use super::sample::Sample;
use crate::io::codec::{self, Decoder};
use crate::timeline::hot::HotSet;

/// The magic, the format and the id.
const HEADER_SIZE: usize = 14;

/// Edits a hot set: its header, its blocks, or their compressed form.
pub fn hot_set(input: &[u8]) -> bool {
    let sample = Sample::get();
    let mut edits = Edits(input);
    let (key, sound) = edits.pick(sample.objects("/hot/"));
    let (header, compressed) = sound[..sound.len() - 4].split_at(HEADER_SIZE);
    let id = Id::from_bits(Decoder(sound.slice(6..)).u64().expect("the sample is sound"));
    let blocks = Decoder(Bytes::copy_from_slice(compressed)).decompress(usize::MAX);
    let mut bytes = header.to_vec();
    match (edits.byte() % 4, blocks) {
        (0 | 1, Ok(blocks)) => codec::put_compressed(&mut bytes, &edits.bytes(blocks.0.to_vec())),
        (2, _) => bytes = [&edits.bytes(bytes), compressed].concat(),
        _ => bytes.extend(edits.bytes(compressed.to_vec())),
    }
    bytes.put_u32_le(crc32fast::hash(&bytes));

    let Ok(read) = HotSet::decode(bytes.clone().into(), id) else { return false };
    assert_eq!(HotSet::decode(read.encode(id), id).as_ref(), Ok(&read));
    let size = bytes.len();
    let mut changed = vec![(key.clone(), bytes.into())];
    for (record, content) in sample.objects("records/branches/") {
        let mut json: serde_json::Value = serde_json::from_slice(content).expect("the sample is sound");
        if let Some(listed) = json.pointer_mut("/content/manifest/hot/size") {
            *listed = size.into();
            changed.push((record.clone(), super::sealed(json)));
        }
    }
    sample.use_with(changed);
    true
}
