//! A layer that is put together from pieces, so that one can be edited under right checksums.

use std::cmp::Reverse;

use bytes::Bytes;
use dormouse_core::Lsn;

use super::edits::Edits;
use super::sample::{Sample, db, target};
use crate::io::{codec, paths};
use crate::record::{BranchRecord, ExtentObjects, Point, envelope};
use crate::timeline::layer::Version;
use crate::timeline::layer::chunk::{self, Chunk};
use crate::timeline::layer::index::{ChunkRef, HistoryIndex, Index, Span};

/// The keys and LSNs in each chunk: two of the top, and two of the history.
const CHUNKS: [&[(u64, u64)]; 4] =
    [&[(0, 3), (1, 3)], &[(2, 2), (5, 1)], &[(0, 2), (0, 1)], &[(1, 1), (2, 1)]];
/// Where an index has its length, and where what that counts starts.
const INDEX_HEADER: (usize, usize) = (6, 14);

/// Edits the oldest layer of `main`: a chunk, its compressed form, or one of the two indexes.
pub fn layer(input: &[u8]) -> bool {
    let sample = Sample::get();
    let mut edits = Edits(input);
    let key = paths::branch(&target("main"));
    let (_, stored) = edits.pick(sample.objects(key.as_ref()));
    let envelope::Opened { revision, value: record, .. } =
        envelope::decode::<BranchRecord>(&key, stored).expect("the sample is sound");
    let mut record = record.expect("main is live");
    let reference = record.manifest.layers.last_mut().expect("main has layers");
    let ExtentObjects::Layer(name) = reference.extent.objects else { unreachable!("main inherits nothing") };

    let piece = usize::from(edits.byte() % 12);
    let lead_has_chunks = edits.byte().is_multiple_of(2);
    let mut edit = |edited: bool, bytes: Vec<u8>| if edited { edits.bytes(bytes) } else { bytes };
    let mut data = Vec::new();
    let mut chunks = Vec::new();
    let mut readable = true;
    let mut append = |bytes: &[u8]| {
        let offset = data.len() as u32;
        data.extend_from_slice(bytes);
        Span { part: 0, offset, len: bytes.len() as u32, crc32: crc32fast::hash(bytes) }
    };
    for (number, versions) in CHUNKS.into_iter().enumerate() {
        let mut raw = Vec::new();
        let mut stored = Vec::new();
        for &(key, lsn) in versions {
            let value = (lsn != 2).then(|| Bytes::from_static(b"x"));
            chunk::put_version(&mut raw, &Version { key, lsn: Lsn::new(lsn), value });
        }
        codec::put_compressed(&mut stored, &edit(piece == number, raw));
        let stored = edit(piece == 4 + number / 2 && number % 2 == 0, stored);
        let span = append(&stored);
        readable &= Chunk::decode(stored.into(), span.crc32).is_ok();
        chunks.push(ChunkRef { first: (versions[0].0, Reverse(Lsn::new(versions[0].1))), span });
    }
    let commits = (1..=3).map(|lsn| Point { lsn: Lsn::new(lsn), ..reference.last }).collect();
    let history =
        edit((6..8).contains(&piece), HistoryIndex { chunks: chunks.split_off(2), commits }.encode());
    let span = append(&history);
    readable &= HistoryIndex::decode(history.into(), span.crc32).is_ok();

    let id = reference.id;
    let last = reference.last.lsn;
    let index = Index { id, last, keys: vec![0..=2, 5..=5], chunks, history: span, data_start: 0 }.encode();
    let body = edit((8..11).contains(&piece), index[INDEX_HEADER.1..].to_vec());
    let summed = [body.len() as u32, crc32fast::hash(&body)].map(u32::to_le_bytes).concat();
    let head = [edit(piece == 11, [&index[..INDEX_HEADER.0], &summed].concat()), body].concat();
    if !readable || Index::decode(head.clone().into(), id).is_err() {
        return false;
    }
    reference.size = (head.len() + data.len()) as u64;
    reference.lead = if lead_has_chunks { reference.size } else { head.len() as u64 };
    let part = (reference.extent.home.layer(&db(), name, 0), [head, data].concat().into());
    let sound = sample.use_with(vec![part, (key, envelope::encode(revision, Some(&record), &[]))]);
    assert!(sound || input.len() > 3, "with no edits the layer is sound");
    true
}
