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
use dormouse_core::Lsn;
pub(crate) use merge::{Horizon, merge};
pub use policy::MAX_LAYERS;
pub(crate) use policy::{crowded, tiered, wasteful, with_any_expired};
pub(crate) use read::{Body, Layer};
pub(crate) use verify::verify;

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
