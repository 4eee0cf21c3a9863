//! Layers: immutable, indexed, compressed and checksummed runs of versioned blocks.
//!
//! A layer has two sections. The *top* has the newest version of each block, and is all that a read at
//! the head needs. The *history* has the older versions, so however much of it is kept, it costs a wake
//! nothing. Each section is a sorted run of chunks, and a chunk is the unit that is fetched and cached.
//!
//! Part 0 of a layer starts with the top's index and first chunks, so one read fetches all of a small
//! layer and the start of a large one. Further parts hold the rest, which bounds a builder's memory.

mod ahead;
mod build;
mod bulk;
pub(crate) mod chunk;
mod cursor;
pub(crate) mod index;
mod merge;
mod policy;
mod read;
mod verify;

pub(crate) use build::Builder;
pub use build::LayerSizes;
use bytes::Bytes;
pub(crate) use cursor::Versions;
use dormouse_wire::Lsn;
pub(crate) use merge::{Horizon, merge};
pub use policy::MAX_LAYERS;
pub(crate) use policy::{crowded, tiered, wasteful};
pub(crate) use read::{Body, Layer};
use serde::{Deserialize, Serialize};
pub(crate) use verify::verify;

use crate::document::Unknown;
use crate::keys::{DataObject, Home, LayerName};
use crate::{Id, Point};

/// One block as one commit left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Version {
    pub key: u64,
    pub lsn: Lsn,
    /// None if the commit removed it.
    pub value: Option<Bytes>,
}

/// The order within a section: by key, and then newest first.
pub(crate) type Place = (u64, std::cmp::Reverse<Lsn>);

impl Version {
    pub fn place(&self) -> Place {
        (self.key, std::cmp::Reverse(self.lsn))
    }
}

/// One of a layer's two sections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Section {
    Top,
    History,
}

/// Some objects of one timeline.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub home: Home,
    pub objects: Objects,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Objects {
    /// All parts of a layer, or the hot set that has this name.
    Layer(LayerName),
    /// Log entries that a branch inherited from a running parent. It reads them as one more layer.
    Entries(std::ops::Range<u64>),
}

impl Extent {
    pub fn contains(&self, home: &Home, object: DataObject) -> bool {
        self.home == *home
            && match (&self.objects, object) {
                (Objects::Layer(name), DataObject::LayerPart(other) | DataObject::HotSet(other)) => {
                    *name == other
                }
                (Objects::Entries(positions), DataObject::Entry(position)) => positions.contains(&position),
                _ => false,
            }
    }
}

/// A layer, as a manifest lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LayerRef {
    pub extent: Extent,
    /// Also in the layer itself. Caches go by this and not by name, since a store that was restored
    /// from a backup may give an old name to new content.
    pub id: Id,
    /// The first commit that it covers.
    pub first: Lsn,
    /// The last commit that shows through this reference. A branch hides what came after its base.
    pub last: Point,
    /// The bytes of all its objects.
    pub size: u64,
    /// How much of part 0 a wake fetches.
    pub lead: u64,
    #[serde(flatten)]
    pub unknown: Unknown,
}

impl LayerRef {
    /// The larger of their total size and their last LSN.
    pub fn largest_count(layers: &[Self]) -> u64 {
        let size = layers.iter().map(|layer| layer.size).fold(0, u64::saturating_add);
        layers.iter().map(|layer| layer.last.lsn.get()).fold(size, u64::max)
    }
}
