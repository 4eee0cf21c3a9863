//! The part of a branch's record that lists its layers.

use dormouse_core::{DatabaseName, Id, Lsn, Timestamp};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::io::{DataObject, Home, LayerName};
use crate::record::Unknown;

/// A commit's place in a history, and when it was made. Along a history neither goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Point {
    /// Its position.
    pub lsn: Lsn,
    /// Its time, by its writer's clock.
    pub time: Timestamp,
}

/// The stored part of a timeline: its layers, and where its log takes over from them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// Newest first, inherited ones included.
    pub(crate) layers: Vec<LayerRef>,
    /// The first log position that the layers do not hold.
    pub(crate) floor: u64,
    /// The last commit that the layers hold.
    pub(crate) flushed: Point,
    /// The earliest state that the layers can still show.
    pub(crate) oldest: Point,
    /// When the branch first wrote something of its own.
    pub(crate) first_write: Option<Timestamp>,
    /// What a wake fetches beside the layers' starts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hot: Option<HotRef>,
    #[serde(flatten)]
    pub(crate) unknown: Unknown,
}

impl Manifest {
    /// A timeline that starts at `start` with what `layers` hold.
    pub(crate) fn starting(start: Point, layers: Vec<LayerRef>) -> Self {
        Self {
            layers,
            floor: 0,
            flushed: start,
            oldest: start,
            first_write: None,
            hot: None,
            unknown: Unknown::new(),
        }
    }

    /// How many layers a read may have to look in.
    pub fn layer_count(&self) -> usize {
        self.layers.len()
    }

    /// The first log position that the layers do not hold.
    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// The last commit that the layers hold.
    pub fn flushed(&self) -> Point {
        self.flushed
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

/// Some objects of one timeline.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub home: Home,
    pub objects: ExtentObjects,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ExtentObjects {
    /// All parts of a layer, or the hot set that has this name.
    Layer(LayerName),
    /// Log entries that a branch inherited from a running parent. It reads them as one more layer.
    Entries(std::ops::Range<u64>),
}

impl Extent {
    pub fn contains(&self, home: &Home, object: DataObject) -> bool {
        self.home == *home
            && match (&self.objects, object) {
                (ExtentObjects::Layer(name), DataObject::LayerPart(other) | DataObject::HotSet(other)) => {
                    *name == other
                }
                (ExtentObjects::Entries(positions), DataObject::Entry(position)) => {
                    positions.contains(&position)
                }
                _ => false,
            }
    }
}

/// A hot set, as a manifest names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HotRef {
    pub home: Home,
    /// From the same sequence as its writer's layers, so that GC keeps and collects it as it does them.
    pub name: LayerName,
    pub id: Id,
    pub size: u64,
    #[serde(flatten)]
    pub unknown: Unknown,
}

impl HotRef {
    pub fn extent(&self) -> Extent {
        Extent { home: self.home.clone(), objects: ExtentObjects::Layer(self.name) }
    }

    pub fn key(&self, db: &DatabaseName) -> Path {
        self.home.hot_set(db, self.name)
    }
}
