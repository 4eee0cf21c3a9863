//! A timer's name, which says all about it, and what a notice holds beside that.

use dormouse_core::{BranchRef, Id, Timestamp};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::io::{TimelineId, paths};
use crate::record::Document;

/// A timer's name: `due/{time}/{db}/{branch}`, and `.{timeline}` after that for a notice, or `.warm`.
#[derive(Clone, Debug)]
pub(crate) struct Timer {
    pub due: Timestamp,
    pub target: BranchRef,
    /// For a notice, the timeline of the branch that is being deleted.
    pub notice: Option<TimelineId>,
    /// The branch may need waking, and no other maintenance.
    pub is_prewarm: bool,
}

/// What a notice holds: the engine must be told that this branch is gone.
#[derive(Serialize, Deserialize)]
pub(crate) struct Notice {
    pub id: Id,
    pub engine: String,
}

impl Document for Notice {}

impl Timer {
    pub fn new(target: &BranchRef, due: Timestamp) -> Self {
        Self { due, target: target.clone(), notice: None, is_prewarm: false }
    }

    pub fn key(&self) -> Path {
        let kind = match self.notice {
            Some(timeline) => format!(".{timeline}"),
            None if self.is_prewarm => ".warm".to_owned(),
            None => String::new(),
        };
        Path::from(format!("{}/{:015}/{}{kind}", paths::timers(), self.due.as_millis(), self.target))
    }

    pub fn parse(key: &Path) -> Option<Self> {
        let [_, due, db, name] = key.as_ref().split('/').collect::<Vec<_>>()[..] else { return None };
        let (branch, kind) = name.split_once('.').unwrap_or((name, ""));
        let timer = Self::new(&BranchRef::new(db, branch).ok()?, Timestamp::from_millis(due.parse().ok()?));
        let timer = Self { notice: kind.parse().ok(), is_prewarm: kind == "warm", ..timer };
        (timer.key() == *key).then_some(timer)
    }
}
