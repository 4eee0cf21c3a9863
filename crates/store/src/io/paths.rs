//! The names of objects, but for the last parts of pins and timers. `docs/internals/format.md` has them all.
//!
//! Numbers are padded, so that a listing gives them in order.

use std::fmt;
use std::str::FromStr;

use dormouse_core::{BranchName, BranchRef, DatabaseName, Epoch, Id};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::io::codec::MAX_COUNT;

/// Only objects under this prefix are ever replaced.
pub(crate) const RECORDS: &str = "records";

pub(crate) fn installation() -> Path {
    Path::from("records/installation")
}

pub(crate) fn reconciler() -> Path {
    Path::from("records/reconciler")
}

pub(crate) fn host(id: Id) -> Path {
    Path::from(format!("records/hosts/{id}"))
}

pub(crate) fn awake() -> Path {
    Path::from("awake")
}

pub(crate) fn replicas() -> Path {
    Path::from("replicas")
}

pub(crate) fn probe(id: Id) -> Path {
    Path::from(format!("records/probes/{id}"))
}

pub(crate) fn databases() -> Path {
    Path::from("records/databases")
}

pub(crate) fn database(db: &DatabaseName) -> Path {
    Path::from(format!("records/databases/{db}"))
}

/// The tokens of a database, or with none those that manage databases by prefix.
pub(crate) fn tokens(db: Option<&DatabaseName>) -> Path {
    Path::from(db.map_or("records/prefix-tokens".to_owned(), |db| format!("records/tokens/{db}")))
}

pub(crate) fn branches(db: &DatabaseName) -> Path {
    Path::from(format!("records/branches/{db}"))
}

pub(crate) fn branch(target: &BranchRef) -> Path {
    Path::from(format!("records/branches/{target}"))
}

pub(crate) fn data(db: &DatabaseName) -> Path {
    Path::from(format!("data/{db}"))
}

pub(crate) fn branch_data(target: &BranchRef) -> Path {
    Path::from(format!("data/{target}"))
}

pub(crate) fn pins(db: &DatabaseName) -> Path {
    Path::from(format!("pins/{db}"))
}

pub(crate) fn branch_pins(target: &BranchRef) -> Path {
    Path::from(format!("pins/{target}"))
}

/// The copies of deleted branches' records.
pub(crate) fn deleted() -> Path {
    Path::from("deleted")
}

pub(crate) fn database_deleted(db: &DatabaseName) -> Path {
    Path::from(format!("deleted/{db}"))
}

pub(crate) fn branch_deleted(target: &BranchRef) -> Path {
    Path::from(format!("deleted/{target}"))
}

/// The copy of the record that the branch `id` had at `revision`.
pub(crate) fn deleted_record(target: &BranchRef, revision: u64, id: Id) -> Path {
    Path::from(format!("deleted/{target}/{revision}-{id}"))
}

/// The name and the revision in a [`deleted_record`].
pub(crate) fn parse_deleted(key: &Path) -> Option<(BranchRef, u64)> {
    let ["deleted", db, branch, name] = key.as_ref().split('/').collect::<Vec<_>>()[..] else { return None };
    let (revision, id) = name.split_once('-')?;
    let (target, revision) = (BranchRef::new(db, branch).ok()?, revision.parse().ok()?);
    (deleted_record(&target, revision, id.parse().ok()?) == *key).then_some((target, revision))
}

pub(crate) fn timers() -> Path {
    Path::from("due")
}

/// Names one history. It is never used again, not even by a retry.
///
/// It is written as the revision of the record that first named it, a hyphen and a random id. The
/// revision orders the timelines that one name has had.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct TimelineId {
    pub(crate) born: u64,
    pub(crate) id: Id,
}

impl fmt::Display for TimelineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.born, self.id)
    }
}

impl fmt::Debug for TimelineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for TimelineId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (born, id) = text.split_once('-').unwrap_or((text, ""));
        Ok(Self { born: born.parse()?, id: id.parse()? })
    }
}

impl TryFrom<String> for TimelineId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<TimelineId> for String {
    fn from(id: TimelineId) -> Self {
        id.to_string()
    }
}

/// A layer's name within its timeline: who wrote it, and which of that writer's uploads it was.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LayerName(pub(crate) Epoch, pub(crate) u64);

/// A timeline and the branch name that it is filed under: where its objects are, within a database.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Home {
    pub branch: BranchName,
    pub timeline: TimelineId,
}

impl Home {
    pub fn log(&self, db: &DatabaseName) -> Path {
        Path::from(format!("data/{db}/{}/{}/log", self.branch, self.timeline))
    }

    pub fn entry(&self, db: &DatabaseName, position: u64) -> Path {
        Path::from(format!("data/{db}/{}/{}/log/{position:020}", self.branch, self.timeline))
    }

    pub fn layer(&self, db: &DatabaseName, name: LayerName, part: u32) -> Path {
        let LayerName(epoch, sequence) = name;
        Path::from(format!("data/{db}/{}/{}/layers/{epoch}-{sequence}-{part}", self.branch, self.timeline))
    }

    /// The name that the object `other`, of another timeline, would have in this one.
    pub fn same_object(&self, db: &DatabaseName, other: &Path) -> Path {
        let folder = Path::from(format!("data/{db}/{}/{}", self.branch, self.timeline));
        let depth = folder.parts().count();
        folder.parts().chain(other.parts().skip(depth)).collect()
    }

    pub fn hot_set(&self, db: &DatabaseName, name: LayerName) -> Path {
        let LayerName(epoch, sequence) = name;
        Path::from(format!("data/{db}/{}/{}/hot/{epoch}-{sequence}", self.branch, self.timeline))
    }
}

/// What an object under `data/` is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataObject {
    Entry(u64),
    LayerPart(LayerName),
    HotSet(LayerName),
}

/// Reads a name that [`Home`] wrote. Anything else is not ours, and is left alone.
pub(crate) fn parse_data(key: &Path) -> Option<(Home, DataObject)> {
    let ["data", db, branch, timeline, kind, name] = key.as_ref().split('/').collect::<Vec<_>>()[..] else {
        return None;
    };
    let db = db.parse().ok()?;
    let home = Home { branch: branch.parse().ok()?, timeline: timeline.parse().ok()? };
    let numbers = name.split('-').map(|n| n.parse().ok()).collect::<Option<Vec<u64>>>()?;
    let (object, written) = match (kind, &numbers[..]) {
        ("log", &[position]) if position <= MAX_COUNT => {
            (DataObject::Entry(position), home.entry(&db, position))
        }
        ("layers", &[epoch, sequence, part]) => {
            let name = LayerName(Epoch::new(epoch), sequence);
            (DataObject::LayerPart(name), home.layer(&db, name, part.try_into().ok()?))
        }
        ("hot", &[epoch, sequence]) => {
            let name = LayerName(Epoch::new(epoch), sequence);
            (DataObject::HotSet(name), home.hot_set(&db, name))
        }
        _ => return None,
    };
    // Numbers and names have other spellings, such as "+1" and "MAIN".
    (written == *key).then_some((home, object))
}
