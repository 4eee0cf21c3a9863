//! Reading what lands in the store. This shares no code with the product, so that one mistake cannot hide itself.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::CommitId;

/// The magic and the format, and then the timeline, the position and the epoch.
const ENTRY_HEADER: usize = 6 + 3 * 8;
const CHECKSUM: usize = 4;
pub(super) const HEAD_PREFIX: &str = "head=";

#[derive(Deserialize)]
struct Envelope<T> {
    content: Option<T>,
}

#[derive(Deserialize)]
struct DeletedList {
    #[serde(default)]
    deleted: Vec<Deleted>,
}

/// A deleted branch that the record of its name keeps.
#[derive(Deserialize)]
pub(super) struct Deleted {
    pub id: String,
    pub deletion: Deletion,
}

#[derive(Deserialize)]
pub(super) struct Deletion {
    pub at: u64,
}

#[derive(Clone, Deserialize)]
pub(super) struct Database {
    pub id: String,
    pub deleting: bool,
}

#[derive(Deserialize)]
pub(super) struct Record {
    pub database: String,
    pub id: String,
    pub timeline: String,
    pub parent: Option<Parent>,
    pub settings: Settings,
    pub epoch: u64,
    pub lease: Option<Lease>,
    pub clean: bool,
    pub importing: bool,
    pub deleting: bool,
    pub cascade: bool,
    pub manifest: Manifest,
    pub retired: Vec<Extent>,
    pub source: Option<Home>,
    pub kept_from: Option<u64>,
    pub logged: u64,
    pub usage: Usage,
}

impl Record {
    pub fn membership(&self) -> Option<&Membership> {
        self.lease.as_ref()?.host.as_ref()
    }
}

#[derive(Deserialize)]
pub(super) struct Usage {
    pub awake_ms: u64,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub(super) struct Host {
    pub renewed_in: u64,
    pub age_ms: u64,
    pub revoked: bool,
    pub notices: BTreeMap<u64, u64>,
    pub logged: BTreeMap<u64, u64>,
    pub ended: BTreeMap<u64, u64>,
}

#[derive(Clone, Deserialize)]
pub(super) struct Membership {
    pub id: String,
    pub member: u64,
    pub age_ms: u64,
}

#[derive(Deserialize)]
pub(super) struct Pin {
    pub extents: Vec<Extent>,
}

#[derive(Deserialize)]
pub(super) struct Parent {
    pub id: String,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Settings {
    pub protected: bool,
    pub expires_at: Option<u64>,
}

#[derive(Deserialize)]
pub(super) struct Leadership {
    pub lease: Option<Lease>,
}

#[derive(Deserialize)]
pub(super) struct Lease {
    pub holder: String,
    pub nonce: String,
    pub purpose: String,
    pub ttl_ms: u64,
    pub expires_at: u64,
    pub renewals: u64,
    pub host: Option<Membership>,
}

#[derive(Deserialize)]
pub(super) struct Manifest {
    pub layers: Vec<Layer>,
    pub floor: u64,
    pub flushed: Point,
    pub oldest: Point,
    pub hot: Option<Hot>,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Hot {
    pub home: Home,
    name: (u64, u64),
}

impl Hot {
    pub fn key(&self, db: &str) -> String {
        let Home { branch, timeline } = &self.home;
        let (epoch, sequence) = self.name;
        format!("data/{db}/{branch}/{timeline}/hot/{epoch}-{sequence}")
    }
}

impl Manifest {
    /// What it lists, with only the first part of each layer.
    pub fn keys(&self, db: &str) -> Vec<String> {
        let layers = self.layers.iter().flat_map(|layer| layer.extent.keys(db));
        layers.chain(self.hot.iter().map(|hot| hot.key(db))).collect()
    }
}

#[derive(Deserialize)]
pub(super) struct Layer {
    pub extent: Extent,
    pub last: Point,
}

#[derive(Clone, Copy, Deserialize)]
pub(super) struct Point {
    pub lsn: u64,
    pub time: u64,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Extent {
    pub home: Home,
    pub objects: Objects,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Home {
    pub branch: String,
    pub timeline: String,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
pub(super) enum Objects {
    Layer(u64, u64),
    Entries(Range<u64>),
}

impl Extent {
    pub fn keys(&self, db: &str) -> Vec<String> {
        let Home { branch, timeline } = &self.home;
        match &self.objects {
            Objects::Layer(epoch, sequence) => {
                vec![format!("data/{db}/{branch}/{timeline}/layers/{epoch}-{sequence}-0")]
            }
            Objects::Entries(positions) => positions
                .clone()
                .map(|position| format!("data/{db}/{branch}/{timeline}/log/{position:020}"))
                .collect(),
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Manifest { layers, floor, flushed, .. } = &self.manifest;
        let timeline = &self.timeline;
        let epoch = self.epoch;
        let lsn = flushed.lsn;
        write!(f, "{timeline}, epoch {epoch}, floor {floor}, LSN {lsn} in {} layers", layers.len())?;
        if let Some(lease) = &self.lease {
            write!(f, ", leased to {} ({} renewals)", lease.purpose, lease.renewals)?;
        }
        if let Some(Membership { id, member, .. }) = self.membership() {
            write!(f, ", member {member} of {id}")?;
        }
        let flags = [(self.clean, "clean"), (self.importing, "importing"), (self.deleting, "deleting")];
        flags.iter().filter(|(set, _)| *set).try_for_each(|(_, flag)| write!(f, ", {flag}"))
    }
}

/// None for a tombstone.
pub(super) fn content<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_json::from_slice::<Envelope<T>>(bytes).expect("the oracle knows the format of records").content
}

pub(super) fn deleted(bytes: &[u8]) -> Vec<Deleted> {
    serde_json::from_slice::<DeletedList>(bytes).expect("the oracle knows the format of records").deleted
}

/// Whether the record has no branch, live or deleted.
pub(crate) fn is_tombstone(bytes: &[u8]) -> bool {
    content::<serde::de::IgnoredAny>(bytes).is_none() && deleted(bytes).is_empty()
}

pub(crate) fn is_fence(entry: &[u8]) -> bool {
    entry.len() == ENTRY_HEADER + CHECKSUM
}

/// A log entry's epoch, and its commits.
pub(super) fn entry(bytes: &[u8]) -> (u64, Vec<(Point, CommitId)>) {
    let epoch = u64::from_le_bytes(bytes[ENTRY_HEADER - 8..ENTRY_HEADER].try_into().expect("it is 8 bytes"));
    let mut commits = Vec::new();
    if !is_fence(bytes) {
        let mut packed = &bytes[ENTRY_HEADER..bytes.len() - CHECKSUM];
        let size = varint(&mut packed) as usize;
        let body = lz4_flex::decompress(packed, size).expect("the oracle knows the format of entries");
        let mut body = &body[..];
        while !body.is_empty() {
            let point = Point { lsn: varint(&mut body), time: varint(&mut body) };
            for _ in 0..varint(&mut body) {
                let key = varint(&mut body);
                let size = varint(&mut body).saturating_sub(1);
                let block;
                (block, body) = body.split_at(size as usize);
                commits.extend((key == 0).then(|| (point, commit_in(block))));
            }
        }
    }
    (epoch, commits)
}

fn varint(bytes: &mut &[u8]) -> u64 {
    let length = bytes.iter().position(|byte| *byte < 0x80).expect("a number ends") + 1;
    let digits;
    (digits, *bytes) = bytes.split_at(length);
    digits.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f))
}

/// The commit that a head block names, or the empty state if there is none.
///
/// This also finds it in a layer, where it comes first, with nothing before it for compression to refer to.
pub(crate) fn commit_in(bytes: &[u8]) -> CommitId {
    let Some(start) = bytes.windows(HEAD_PREFIX.len()).position(|it| it == HEAD_PREFIX.as_bytes()) else {
        return 0;
    };
    let digits = bytes[start + HEAD_PREFIX.len()..].iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |number, digit| number * 10 + CommitId::from(digit - b'0'))
}
