//! Pins: what keeps one timeline's objects for another timeline, or for a reader.

use std::fmt;
use std::sync::Arc;

use dormouse_core::{DatabaseName, Id, Timestamp, boxed};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::io::{Home, paths};
use crate::record::{Document, Extent, LayerRef, envelope};
use crate::timeline::{FormerTimeline, Timelines};
use crate::{Error, Result};

/// A pin's name: `pins/{db}/{branch}/{timeline}/{claimant}`, under the timeline that it keeps objects of.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PinName {
    pub under: Home,
    pub claimant: Claimant,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Claimant {
    /// `{branch}.{timeline}`. The timeline's birth says which revision of that record it is to replace.
    Timeline(Home),
    /// `{branch}.{timeline}.link`. It keeps nothing: it stands in for the pin of a child that no longer
    /// reads what it inherited, so that the parent can still find its children. It sorts after that pin,
    /// so a listing cannot miss both.
    ChildMarker(Home),
    /// `_reader.{expiry}.{id}`.
    Reader(Timestamp, Id),
}

impl fmt::Display for Claimant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Timeline(Home { branch, timeline }) => write!(f, "{branch}.{timeline}"),
            Self::ChildMarker(Home { branch, timeline }) => write!(f, "{branch}.{timeline}.link"),
            Self::Reader(expires, id) => write!(f, "_reader.{}.{id}", expires.as_millis()),
        }
    }
}

impl PinName {
    pub fn key(&self, db: &DatabaseName) -> Path {
        Path::from(format!(
            "{}/{}/{}/{}",
            paths::pins(db),
            self.under.branch,
            self.under.timeline,
            self.claimant
        ))
    }

    pub fn parse(key: &Path) -> Option<Self> {
        let home = |branch: &str, timeline: &str| {
            Some(Home { branch: branch.parse().ok()?, timeline: timeline.parse().ok()? })
        };
        let [_, db, branch, timeline, claimant] = key.as_ref().split('/').collect::<Vec<_>>()[..] else {
            return None;
        };
        let claimant = match claimant.split('.').collect::<Vec<_>>()[..] {
            ["_reader", expires, id] => {
                Claimant::Reader(Timestamp::from_millis(expires.parse().ok()?), id.parse().ok()?)
            }
            [branch, timeline] => Claimant::Timeline(home(branch, timeline)?),
            [branch, timeline, "link"] => Claimant::ChildMarker(home(branch, timeline)?),
            _ => return None,
        };
        let name = Self { under: home(branch, timeline)?, claimant };
        (name.key(&db.parse().ok()?) == *key).then_some(name)
    }

    /// The timeline that it is for, unless it is a reader's.
    pub fn child(&self) -> Option<&Home> {
        match &self.claimant {
            Claimant::Timeline(child) | Claimant::ChildMarker(child) => Some(child),
            Claimant::Reader(..) => None,
        }
    }

    pub fn keeps_objects(&self) -> bool {
        !matches!(self.claimant, Claimant::ChildMarker(_))
    }
}

/// What a pin holds.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pin {
    pub created_at: Timestamp,
    /// All that the claimant reads.
    pub extents: Vec<Extent>,
    /// For a reset, the timeline that it ended.
    pub former: Option<FormerTimeline>,
}

impl Document for Pin {
    fn largest_count(&self) -> u64 {
        let history = self.former.as_ref().map(|former| &former.history);
        history.map_or(0, |history| LayerRef::largest_count(&history.layers).max(history.head.lsn.get()))
    }
}

impl Timelines {
    #[boxed]
    pub(crate) async fn put_pin(&self, db: &DatabaseName, name: &PinName, pin: &Pin) -> Result<()> {
        self.objects.put_unique(&name.key(db), envelope::encode_once(pin)).await
    }

    #[boxed]
    pub(crate) async fn get_pin(&self, db: &DatabaseName, name: &PinName) -> Result<Option<Pin>> {
        Ok(self.records.load(name.key(db)).await?.value)
    }

    /// The pins under `prefix`. One whose name cannot be read is an error, since it may keep something.
    #[boxed]
    pub(crate) async fn list_pins(&self, prefix: &Path) -> Result<Vec<PinName>> {
        let unknown = |key: &Path| Error::NewerFormat { key: key.to_string(), needs: "a kind of pin".into() };
        let listed = self.objects.list(prefix).await?;
        listed
            .iter()
            .map(|object| PinName::parse(&object.location).ok_or_else(|| unknown(&object.location)))
            .collect()
    }
}

/// Removes a reader's pin when dropped.
pub(crate) struct ReaderPin {
    pub timelines: Arc<Timelines>,
    pub runtime: tokio::runtime::Handle,
    pub target: dormouse_core::BranchRef,
    pub key: Path,
}

impl Drop for ReaderPin {
    fn drop(&mut self) {
        let timelines = self.timelines.clone();
        let target = self.target.clone();
        let key = self.key.clone();
        // If this fails, the pin expires. The timer is for what a GC had to leave meanwhile.
        self.runtime.spawn(async move {
            tokio::join!(
                timelines.objects.delete(std::slice::from_ref(&key)),
                timelines.schedule.add(&target, timelines.schedule.soon())
            )
        });
    }
}
